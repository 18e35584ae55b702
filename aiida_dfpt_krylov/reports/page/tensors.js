// Tables of the results that are arrays, labelled from their declarations (job/results/quantities.py).

const DIRECTIONS = { 3: ["x", "y", "z"], 6: ["1 (xx)", "2 (yy)", "3 (zz)", "4 (yz)", "5 (xz)", "6 (xy)"] };
const COUNTING_AXES = ["atom", "site", "spin", "q", "mode", "branch", "band", "volume"];

// Each row starts with its label. `format` is a specification, or a function that gives one for a row and a column.
function tableFigure(title, head, rows, { format = "", note } = {}) {
  if (!rows.length) return null;
  const cell = (value, row, column) => {
    const isNumber = typeof value === "number";
    return html("td", { class: isNumber ? "n" : "prose" }, formatAs(value, typeof format === "function" ? format(row, column) : format));
  };
  const line = ([label, ...values], row) => html("tr", {}, html("th", { scope: "row" }, label), values.map((value, column) => cell(value, row, column)));
  const heading = (text, index) => html("th", { scope: "col", class: rows.some((row) => typeof row[index] === "number") ? "n" : null }, text);
  const table = html(
    "table",
    {},
    head && html("thead", {}, html("tr", {}, head.map(heading))),
    html("tbody", {}, rows.map(line)),
  );
  return html(
    "figure",
    { "aria-label": title },
    captionWithButtons(title, { CSV: () => download(fileTitle(table, title), "csv", csvOfRows(head ? [head, ...rows] : rows)) }),
    html("div", { class: "scroll", tabindex: 0 }, table),
    note && html("p", {}, withCode(note)),
  );
}

function shapeOf(value) {
  return Array.isArray(value) ? [value.length, ...shapeOf(value[0])] : [];
}

function wavevectorText(q) {
  return `(${q.map((entry) => formatNumber(Number(entry.toFixed(4)) + 0)).join(", ")})`;
}

// The labels along one index of an array.
function axisLabels(axis, size, run) {
  const numbered = (label) => Array.from({ length: size }, (_, index) => label(index));
  const { symbols, record } = run;
  if (axis === "atom") return numbered((index) => `${symbols[index] ?? "atom"} ${index}`);
  if (axis === "q" && record.qpoints?.length === size) return record.qpoints.map((q) => `q = ${wavevectorText(q)}`);
  const name = axis && axis !== "direction" ? `${axis} ` : "";
  return directionsOf(axis, size)?.map((direction) => name + direction) ?? numbered((index) => name + (index + 1));
}

// The components that an index runs over, or undefined for one that only counts.
function directionsOf(axis, size) {
  if (!axis || COUNTING_AXES.includes(axis)) return undefined;
  return ["in-plane stress", "in-plane strain"].includes(axis) && size === 3 ? ["1 (xx)", "2 (yy)", "6 (xy)"] : DIRECTIONS[size];
}

// The format that suits a quantity after its change of unit.
function shownFormat({ unit, format }) {
  const lost = Math.trunc(Math.log10(shownUnit(unit).factor));
  return format.replace(/\.(\d+)f$/, (_, decimals) => `.${Math.max(0, decimals - lost)}f`);
}

function inShownUnit({ unit }, values) {
  const { factor } = shownUnit(unit);
  return values.map((value) => (typeof value === "number" ? value * factor : value));
}

function structureTables(title, { cell_angstrom: cell, symbols, scaled_positions: positions }) {
  const length = (vector) => Math.hypot(...vector);
  const angle = (a, b) => (Math.acos(a.reduce((sum, entry, axis) => sum + entry * b[axis], 0) / (length(a) * length(b))) * 180) / Math.PI;
  const vectors = cell.map((vector, axis) => ["abc"[axis], ...vector, length(vector), angle(cell[(axis + 1) % 3], cell[(axis + 2) % 3])]);
  const atoms = positions.map((position, index) => [`${symbols[index]} ${index}`, ...position]);
  return [
    tableFigure(`${title} (Å)`, ["", ...DIRECTIONS[3], "length", "α, β, γ (°)"], vectors, { format: ".4f" }),
    tableFigure(`${title}: fractional positions`, ["", "a", "b", "c"], atoms, { format: ".5f" }),
  ];
}

// The last index runs along the columns, and all the others down the rows.
function arrayTable(quantity, run) {
  const value = run.record[quantity.key];
  const title = withUnit(capitalised(quantity.label), shownUnit(quantity.unit).unit);
  const format = shownFormat(quantity);
  const isObject = (entry) => typeof entry === "object" && entry !== null && !Array.isArray(entry);
  if (value.cell_angstrom) return structureTables(title, value);
  if (isObject(value)) {
    const entries = Object.entries(value);
    if (entries.every(([, entry]) => isObject(entry))) {
      const keys = [...new Set(entries.flatMap(([, entry]) => Object.keys(entry)))];
      return tableFigure(title, ["", ...keys], entries.map(([name, entry]) => [name, ...keys.map((key) => entry[key])]), { format });
    }
    const isFlat = entries.every(([, entry]) => typeof entry === "number");
    return isFlat && tableFigure(title, null, entries.map((entry) => inShownUnit(quantity, entry)), { format });
  }
  if (value.every(isObject)) {
    const keys = [...new Set(value.flatMap(Object.keys))];
    return tableFigure(title, ["", ...keys], value.map((entry, index) => [String(index + 1), ...keys.map((key) => entry[key])]));
  }
  const shape = shapeOf(value);
  const axes = quantity.axes.slice(-shape.length);
  const labels = shape.map((size, index) => axisLabels(axes[index], size, run));
  if (shape.length === 1) return tableFigure(title, null, inShownUnit(quantity, value).map((entry, index) => [labels[0][index], entry]), { format });
  const rowsOf = (part, depth, path) =>
    depth === shape.length - 1
      ? [[path.join(", "), ...inShownUnit(quantity, part)]]
      : part.flatMap((inner, index) => rowsOf(inner, depth + 1, [...path, labels[depth][index]]));
  // The name of the columns' direction stands once, in the corner.
  const across = axes.at(-1);
  const directions = across && across !== "direction" && directionsOf(across, shape.at(-1));
  const head = directions ? [`${across}\u00a0→`, ...directions] : ["", ...labels.at(-1)];
  return tableFigure(title, head, rowsOf(value, 0, []), { format, note: quantity.meaning });
}

// One row for each mode at Gamma. In a polar crystal the macroscopic field of a longitudinal mode raises its frequency.
function gammaModesTable(quantities, run) {
  if (!quantities.length) return null;
  const frequency = { unit: "THz", format: ".3f" };
  const longitudinal = (arraysOf(run).vibrations ?? []).filter((point) => point.along);
  const columns = [
    ...quantities.map((quantity) => ({ ...quantity, label: quantity.column ?? quantity.label, values: run.record[quantity.key] })),
    ...longitudinal.map((point) => ({ ...frequency, label: `with LO, q along ${point.along}`, values: point.frequencies })),
  ];
  const isPolar = run.record.born_charges_corrected?.flat(2).some((charge) => Math.abs(charge) > 0.01);
  const note =
    isPolar &&
    "These are the modes without a macroscopic field, so each infrared-active one has its TO frequency. Close to Γ that field " +
      `raises the LO modes${longitudinal.length ? ", as in the bands and in the columns “with LO”, which are sorted by themselves" : ""}.`;
  const values = columns.map((column) => inShownUnit(column, column.values));
  return tableFigure(
    "Modes at Γ",
    ["mode", ...columns.map((column) => withUnit(column.label, shownUnit(column.unit).unit))],
    values[0].map((_, mode) => [String(mode + 1), ...values.map((column) => column[mode])]),
    { format: (_, column) => shownFormat(columns[column]), note },
  );
}

// The tables of a run, split into those that lead and those shown on request.
function resultTables(run) {
  const isArray = ({ key }) => key !== "distortions" && typeof run.record[key] === "object" && Object.keys(run.record[key]).length > 0;
  const own = quantitiesOf(run, "own");
  const arrays = [...own, ...quantitiesOf(run, "other")].filter(isArray);
  const perMode = arrays.filter(({ axes }) => axes.join() === "mode");
  const others = arrays.filter((quantity) => !perMode.includes(quantity));
  const leads = (quantity) => quantity.headline && own.includes(quantity) && !fitsOnATile(quantity, run);
  const isTable = ({ key, axes }) => axes.length > 0 || !["number", "string"].includes(typeof run.record[key][0]);
  const tables = (quantities) => quantities.map((quantity) => arrayTable(quantity, run));
  return {
    leading: [tables(others.filter(leads)), gammaModesTable(perMode, run)],
    further: tables(others.filter((quantity) => !leads(quantity) && isTable(quantity))),
  };
}
