// All that the page knows of one run.

function tableFigure(title, rows, { head, note, wide } = {}) {
  if (!rows.length) return null;
  const table = html(
    "table",
    {},
    head && html("thead", {}, html("tr", {}, head.map((text, index) => html("th", { class: index ? "n" : null }, text)))),
    html("tbody", {}, rows.map(([name, ...cells]) => html("tr", {}, html("th", { scope: "row" }, name), cells))),
  );
  const parts = [html("figcaption", {}, title), html("div", { class: "scroll" }, table), note && html("p", {}, note)];
  return html("figure", { class: wide ? "wide" : null }, parts);
}

function numberCells(values, decimals) {
  return values.map((value) => html("td", { class: "n" }, (Number(value.toFixed(decimals)) + 0).toFixed(decimals)));
}

function tensorRows(name, tensor) {
  return tensor ? tensor.map((row, index) => [index ? "" : name, ...numberCells(row, 4)]) : [];
}

function tensorFigures({ record, symbols }) {
  const atom = (index) => `${symbols[index % symbols.length]} ${index}`;
  const head = ["", "x", "y", "z"];
  const charges = (title, tensors, note) =>
    tableFigure(title, (tensors ?? []).flatMap((tensor, index) => tensorRows(atom(index), tensor)), { head, note });
  const vectors = (title, values) =>
    tableFigure(title, (values ?? []).map((row, index) => [atom(index), ...numberCells(row, 6)]), { head });
  const perQ = record.qpoints ?? (record.qpoint ? [record.qpoint] : []);
  const frequencies = record.qpoint ? [record.frequencies_thz] : record.frequencies_thz;
  return [
    tableFigure("Dielectric tensors", [...tensorRows("ε∞", record.epsilon_infinity), ...tensorRows("ε0", record.epsilon_static)], { head }),
    charges("Born charges, raw", record.born_charges, "A row is a direction of the field, a column one of the force."),
    charges("Born charges, neutral", record.born_charges_corrected, "With charge neutrality imposed."),
    tableFigure(
      "Modes at Γ",
      (record.infrared_intensities_d2_a2_amu ?? []).map((intensity, index) => [
        String(index + 1),
        ...numberCells([record.gamma_frequencies_thz[index], intensity], 3),
      ]),
      { head: ["mode", "THz", "infrared"], note: "Intensities in D²/(Å² amu)." },
    ),
    tableFigure(
      "Frequencies, raw (THz)",
      frequencies ? perQ.map((q, index) => [`(${q.map((entry) => formatNumber(entry, 3)).join(", ")})`, ...numberCells(frequencies[index], 3)]) : [],
      { wide: true },
    ),
    vectors("Force response (Ha/bohr)", record.delta_forces_ha_bohr),
    vectors("Forces (Ha/bohr)", record.forces_ha_bohr),
  ];
}

const SHOWN_ELSEWHERE = new Set([
  "pk", "uuid", "label", "formula", "task", "status", "converged", "error", "warnings", "campaign_uuid",
  "qpoints", "frequencies_thz", "gamma_frequencies_thz", "infrared_intensities_d2_a2_amu",
]);

function valueText(value) {
  if (typeof value === "number") return formatNumber(value, 10);
  if (Array.isArray(value)) return `[${value.map(valueText).join(", ")}]`;
  if (typeof value !== "object" || value === null) return String(value);
  return Object.entries(value).map(([key, entry]) => `${key}: ${valueText(entry)}`).join(", ");
}

function listings({ record, settings, nodes }) {
  const rows = (keys) => keys.map((key) => [key, html("td", { class: "prose" }, valueText(record[key]))]);
  const isResult = (key) =>
    record[key] != null && !settings.includes(key) && !SHOWN_ELSEWHERE.has(key) && !Array.isArray(record[key][0]);
  const uuids = Object.entries({ run: record.uuid, campaign: record.campaign_uuid, ...nodes }).filter(([, uuid]) => uuid);
  return [
    tableFigure("Results", rows(Object.keys(record).filter(isResult).sort()), { wide: true }),
    tableFigure("Settings", rows(settings)),
    tableFigure("Nodes", uuids.map(([label, uuid]) => [label, html("td", { class: "prose id" }, uuid)])),
  ];
}

function runDetails(run, mostPictured) {
  const { record } = run;
  const pictures = [
    run.phonons && [bandsFigure(run.phonons), thermalFigures(run.phonons, record)],
    record.task === "scf" ? scfFigure(run) : convergenceFigures([run]),
  ];
  const leftOut =
    `This page has slices and bands for the newest ${mostPictured} runs. ` +
    `For this one: aiida-dfpt-krylov report ${record.pk} --output run.html`;
  return [
    html(
      "div",
      { class: "heading" },
      html("h2", {}, [`Run ${record.pk}`, record.formula, record.task, record.label !== record.formula && record.label].filter(Boolean).join(" · ")),
      html("span", { class: `status ${record.status}` }, record.status),
      html("code", {}, record.uuid),
    ),
    record.error && html("p", { class: "note error" }, record.error),
    record.warnings.map((text) => html("p", { class: "note" }, text)),
    run.pictureLeftOut && html("p", { class: "note" }, leftOut),
    html("div", { class: "figures" }, pictures),
    html("div", { class: "figures" }, run.slice && sliceFigure(run.slice), tensorFigures(run)),
    html("div", { class: "figures" }, listings(run)),
  ];
}
