// Numbers as text, and the unit in which frequencies are shown.

const UNITS_PER_THZ = { THz: 1, "cm⁻¹": 33.35640952, meV: 4.135667696 };
const AS_STORED = "their usual units"; // phonons in THz, and spectra in cm⁻¹
let frequencyUnit;

function isFrequency(unit) {
  return /(^|\/)(THz|cm⁻¹|cm\^?-1)$/.test(unit);
}

// The unit to show for a stored one, with the factor that leads there. A density, such as states/THz, scales inversely.
function shownUnit(unit = "") {
  if (frequencyUnit === AS_STORED || !isFrequency(unit)) return { unit, factor: 1 };
  const numerator = unit.slice(0, unit.lastIndexOf("/") + 1);
  const factor = UNITS_PER_THZ[frequencyUnit] / UNITS_PER_THZ[unit.slice(numerator.length) === "THz" ? "THz" : "cm⁻¹"];
  return { unit: numerator + frequencyUnit, factor: numerator ? 1 / factor : factor };
}

function withUnit(label, unit) {
  return unit ? `${label} (${unit})` : label;
}

function formatNumber(value, digits = 6) {
  if (Number.isInteger(value)) return value.toLocaleString("en");
  const rounded = Number(value.toPrecision(digits));
  return Math.abs(rounded) < 1e-3 ? rounded.toExponential() : String(rounded);
}

// Follows a Python format specification such as ",d", ".2f" or ".1e". A value that a change of unit has made `factor`
// times larger loses the decimals that it gained in front.
function formatAs(value, specification = "", factor = 1) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value !== "number") return value == null ? "" : plainText(value);
  const [, digits, kind] = specification.match(/\.(\d+)([efg])$/) ?? [];
  if (kind === "e") return value.toExponential(Number(digits)).replace(/(?<=e[+-])(?=\d$)/, "0");
  if (kind !== "f") return formatNumber(value, Number(digits ?? 6));
  const decimals = Math.max(0, digits - Math.trunc(Math.log10(factor)));
  const rounded = Number(value.toFixed(decimals)) + 0; // without a minus sign on zero
  return (specification.startsWith("+") && rounded >= 0 ? "+" : "") + rounded.toFixed(decimals);
}

function plainText(value) {
  if (typeof value === "number") return formatNumber(value, 10);
  if (Array.isArray(value)) return `[${value.map(plainText).join(", ")}]`;
  if (typeof value !== "object" || value === null) return String(value);
  return Object.entries(value).map(([key, entry]) => `${key}: ${plainText(entry)}`).join(", ");
}

// The error that a run estimated for a scalar result, in the shown unit, or null.
function errorOf({ key, unit, error, error_is_relative: isRelative }, record) {
  const bound = record[`errors.${error}`];
  if (bound == null || record[key] == null) return null;
  return bound * (isRelative ? Math.abs(record[key]) : 1) * shownUnit(unit).factor;
}

// One result of several runs as the `x` or `y` of a chart's series, with its errors.
function plottedValues(axis, quantity, runs) {
  const valueOf = ({ record }) => (typeof record[quantity.key] === "number" ? record[quantity.key] * shownUnit(quantity.unit).factor : null);
  return { [axis]: runs.map(valueOf), [`${axis}Errors`]: runs.map((run) => errorOf(quantity, run.record)) };
}

// A result in the shown unit, with its error.
function quantityText(quantity, record) {
  const { key, unit, format } = quantity;
  const { factor } = shownUnit(unit);
  const text = (value) => formatAs(typeof value === "number" ? value * factor : value, format, factor);
  if (Array.isArray(record[key])) return `(${record[key].map(text).join(", ")})`;
  const error = errorOf(quantity, record);
  return error === null ? text(record[key]) : `${text(record[key])} ± ${formatNumber(error, 2)}`;
}

function bytesOf(base64) {
  return Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
}

// The curves of an array that data.py packed, each a list along the first axis with null where no value was recorded.
function unpackCurves({ bytes, length, double }) {
  const values = Array.from(new (double ? Float64Array : Float32Array)(bytesOf(bytes).buffer), (value) => {
    if (!Number.isFinite(value)) return null;
    return double ? value : Number(value.toPrecision(7));
  });
  return Array.from({ length: length ? values.length / length : 1 }, (_, index) => values.slice(index * length, (index + 1) * length));
}
