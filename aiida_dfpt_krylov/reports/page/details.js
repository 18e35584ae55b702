// The view of one run: its headline results first, then its figures, and every raw key on request.

// The declared results that a run has: with `kind` "own" those that its task is for, with "other" the rest.
function quantitiesOf({ record }, kind) {
  return report.tasks[record.task][kind].filter((key) => record[key] != null).map((key) => report.quantities[key]);
}

// A scalar does, and so does a short vector such as a k-point.
function fitsOnATile({ key, axes }, { record }) {
  const isScalar = (value) => typeof value !== "object";
  return isScalar(record[key]) || (!axes.length && record[key].length <= 3 && record[key].every(isScalar));
}

function headlineTiles(run) {
  const isShown = (quantity) => (quantity.headline || quantity.column) && fitsOnATile(quantity, run);
  const tile = (quantity) =>
    html(
      "div",
      { title: `${quantity.key}: ${quantity.meaning.replaceAll("`", "")}` },
      html("dt", {}, quantity.label),
      html("dd", { class: run.record[quantity.key] === false && quantity.verdict ? "no" : null }, quantityText(quantity, run.record), " ", html("small", {}, shownUnit(quantity.unit).unit)),
    );
  return html("dl", { class: "tiles headline" }, quantitiesOf(run, "own").filter(isShown).map(tile));
}

function otherNumbers(run) {
  const isNumber = ({ key }) => key !== "pk" && typeof run.record[key] === "number";
  const quantities = [...quantitiesOf(run, "own"), ...quantitiesOf(run, "other")].filter(isNumber);
  const rows = quantities.map((quantity) => [withUnit(quantity.label, shownUnit(quantity.unit).unit), ...inShownUnit(quantity, [run.record[quantity.key]])]);
  return tableFigure("Numbers", null, rows, { format: (row) => shownFormat(quantities[row]) });
}

function rawListings({ record, settings, nodes }) {
  const rows = (keys) => keys.map((key) => [key, record[key]]);
  const isResult = (key) => record[key] != null && !settings.includes(key) && !key.startsWith("errors.");
  const uuids = Object.entries({ run: record.uuid, campaign: record.campaign_uuid, ...nodes }).filter(([, uuid]) => uuid);
  return [
    tableFigure("Results, by key", null, rows(Object.keys(record).filter(isResult).sort()), { format: ".10g" }),
    tableFigure("Settings", null, rows(settings), { format: ".10g" }),
    tableFigure("Nodes", null, uuids),
  ];
}

function statusBadge({ record: { status }, cautions }) {
  return html("span", { class: `status ${status}${cautions.length ? " warned" : ""}` }, [status, ...cautions].join(", "));
}

function linkToRun(pk) {
  const other = [...runsByUuid.values()].find((run) => run.record.pk === pk);
  return other ? html("a", { href: `#${other.record.uuid}` }, `run ${pk}`) : `run ${pk}`;
}

function entryTable({ record }) {
  const rows = Object.entries(record).filter(([key]) => key.startsWith("entry.")).map(([key, value]) => [key.slice(6), value]);
  return tableFigure("From the structure's database", null, rows, { format: ".8g" });
}

function runDetails(run) {
  const { record } = run;
  const { slice, bandMotions } = arraysOf(run);
  const crystal = crystalFigure(run);
  const { charts, tables } = declaredFigures(run, crystal);
  const { leading, further } = resultTables(run);
  const plots = [phaseTree(run), charts, convergenceFigures([run]), groundStateFigure(run), slice && sliceFigure(slice)];
  const onRequest = (summary, figures) =>
    figures.some(Boolean) && html("details", {}, html("summary", {}, summary), html("div", { class: "tables" }, figures));
  const notes = [
    record.error && html("p", { class: "note error" }, withCode(record.error)),
    record.skipped && html("p", { class: "note" }, `Skipped: ${record.skipped}.`),
    record.status === "running" && html("p", { class: "note" }, `This run had not finished when the page was made${record.step ? `; it was at ${record.step}` : ""}.`),
    record.same_as && html("p", { class: "note" }, `This is the same crystal as ${record.same_as}. It was computed once, and the results are in the cell of that one.`),
    record.replaces && html("p", { class: "note" }, "This run was launched in place of ", linkToRun(record.replaces), "."),
    record.replaced_by && html("p", { class: "note" }, "This run was replaced by ", linkToRun(record.replaced_by), "."),
    !record.converged && record.energy_ha != null && html("p", { class: "note" }, "The numbers below are from where the run stopped. They are not answers."),
    record.warnings.map((text) => html("p", { class: "note" }, withCode(text))),
    run.leftOut && html("p", { class: "note" }, `This page is too large to hold all figures of its older runs. For this one: aiida-dfpt-krylov report ${record.pk} --output run.html`),
  ];
  return [
    html(
      "div",
      { class: "heading" },
      html("h2", { tabindex: -1 }, [run.name, record.task, run.solver].filter(Boolean).join(" · ")),
      statusBadge(run),
      html("span", { class: "faint" }, `pk ${record.pk} · `, html("code", {}, record.uuid)),
    ),
    notes,
    headlineTiles(run),
    html("div", { class: "figures" }, plots),
    html("div", { class: "tables" }, !bandMotions && crystal, phaseTable(run), tables, leading, entryTable(run)),
    onRequest("More results", [otherNumbers(run), ...further]),
    onRequest("Raw keys, settings and nodes", rawListings(run)),
  ];
}
