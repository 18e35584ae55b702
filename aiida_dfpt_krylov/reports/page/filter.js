// The filter on runs. It reads the language of `report --where` (reports/conditions.py), and also searches names.

const COMPARISONS = {
  "<": (a, b) => a < b,
  "<=": (a, b) => a <= b,
  ">": (a, b) => a > b,
  ">=": (a, b) => a >= b,
  "=": (a, b) => Math.abs(a - b) <= 1e-9 * Math.abs(b),
  "!=": (a, b) => Math.abs(a - b) > 1e-9 * Math.abs(b),
};
const MIRRORED = { "<": ">", "<=": ">=", ">": "<", ">=": "<=" };

class FilterError extends Error {}

// The key that a name stands for, and the factor from its stored unit to the one that the user has in mind: the
// stored one for a full key, and the shown one for a column's title or a part of a key.
function keyNamed(name) {
  const whole = [name, `entry.${name.replace(/^_+/, "")}`].find((key) => report.keys.includes(key));
  const asTyped = (title) => title.normalize("NFKC").replace(/\s|\(.*/g, "").toLowerCase(); // ε0 stands for ε₀
  const titled = Object.entries(report.titles).filter(([title, key]) => asTyped(title) === asTyped(name) && report.keys.includes(key));
  if (whole === name || (whole && !titled.length)) return { key: whole, factor: 1 };
  const keys = titled.length ? titled.map(([, key]) => key) : report.keys.filter((key) => key.toLowerCase().includes(name.toLowerCase()));
  if (keys.length === 1) return { key: keys[0], factor: shownUnit(report.quantities[keys[0]]?.unit).factor };
  throw new FilterError(keys.length ? `“${name}” could be ${keys.slice(0, 6).join(", ")}.` : `No run has a value called “${name}”.`);
}

function comparison(name, operator, text) {
  const { key, factor } = keyNamed(name);
  const ends = text.split("..");
  if (operator === "=" && ends.length === 2 && ends.some(Boolean)) {
    const tests = [ends[0] && comparison(name, ">=", ends[0]), ends[1] && comparison(name, "<=", ends[1])].filter(Boolean);
    return (run) => tests.every((test) => test(run));
  }
  const number = text === "" ? NaN : Number(text);
  const kinds = new Set(report.runs.filter(({ record }) => record[key] != null).map(({ record }) => typeof record[key]));
  const isNumeric = kinds.has("number") && kinds.size === 1;
  if ((operator in MIRRORED || isNumeric) && Number.isNaN(number)) throw new FilterError(`“${name} ${operator}” needs a number, with no unit.`);
  if (operator in MIRRORED && !kinds.has("number")) throw new FilterError(`“${name}” is no number; compare it with = or !=.`);
  const choices = kinds.has("boolean") && kinds.size === 1 ? ["yes", "no", "true", "false"] : report.choices[key];
  if (text === "" || (choices && !choices.some((word) => word.toLowerCase() === text.toLowerCase()))) {
    throw new FilterError(`“${name} ${operator}” needs ${choices ? `one of ${choices.join(", ")}` : "a value"}.`);
  }
  const wanted = { true: "yes", false: "no" }[text.toLowerCase()] ?? text.toLowerCase();
  return ({ record }) => {
    const value = record[key];
    if (value == null) return false;
    if (typeof value === "number") return COMPARISONS[operator](value * factor, number);
    const shown = Array.isArray(value) ? value.join("x") : formatAs(value);
    return !(operator in MIRRORED) && (shown.toLowerCase() === wanted) === (operator === "=");
  };
}

// Any other word finds a whole word of a run's name, task, strategy or pk, or the start of its label, formula or UUID.
function wordTest(word) {
  const lower = word.toLowerCase();
  if (report.traits.includes(lower)) return (run) => run.traits.includes(lower);
  if (report.symbols.includes(word)) return (run) => run.symbols.includes(word);
  const test = (run) => {
    const { label, formula, task, strategy, pk, uuid } = run.record;
    run.words ??= [run.name, task, run.solver && strategy, pk].filter(Boolean).join(" ").toLowerCase().split(/[^\p{L}\p{N}]+/u);
    const starts = [label, formula, word.length >= 4 && uuid];
    const isSet = run.record[word] === true || run.record[`entry.${word}`] === true;
    return isSet || run.words.includes(lower) || starts.some((text) => text && text.toLowerCase().startsWith(lower));
  };
  const isFlag = report.runs.some(({ record }) => record[word] === false || record[`entry.${word}`] === false);
  if (!isFlag && !report.runs.some(test)) throw new FilterError(`“${word}” is no condition, and is in no run's name.`);
  return test;
}

function termTest(term) {
  const parts = term.split(/(<=|>=|!=|==?|<|>)/).map((part) => (part === "==" ? "=" : part.replace(/^(["'])(.*)\1$/, "$2")));
  if (parts.length === 1) return wordTest(parts[0]);
  const isBound = !Number.isNaN(Number(parts[0])) && parts[1] in MIRRORED;
  if (parts[0] === "" || parts.length > (isBound ? 5 : 3)) throw new FilterError(`Cannot read “${term}”.`);
  if (!isBound) return comparison(...parts);
  const tests = [comparison(parts[2], MIRRORED[parts[1]], parts[0]), parts.length === 5 && comparison(...parts.slice(2))].filter(Boolean);
  return (run) => tests.every((test) => test(run));
}

// A column's title beside an operator may be written as it stands, with its spaces and its unit.
function withTitlesAsWords(text) {
  const written = Object.keys(report.titles).sort((a, b) => b.length - a.length).map((title) => title.replace(/[^\p{L}\p{N} ]/gu, (sign) => `\\u{${sign.codePointAt(0).toString(16)}}`));
  const title = new RegExp(`("[^"]*"|'[^']*')|(?<![^\\s,<>=])(${written.join("|")})(\\s*\\((?:[^()]|\\([^()]*\\))*\\))?(?=\\s*(<|>|!?=))`, "giu");
  const plain = text.replaceAll("\xa0", " ").replace(title, (_, quoted, name) => quoted ?? name.replaceAll(" ", ""));
  if (/[()]/.test(plain.replace(/"[^"]*"|'[^']*'/g, ""))) throw new FilterError("The filter knows no brackets; `or` starts an alternative.");
  return plain;
}

// A function that tells whether a run passes. Terms must all hold, `not` negates one, and `or` starts an alternative.
function parseFilter(text) {
  const alternatives = [[]];
  let negated = false;
  for (const term of withTitlesAsWords(text).replace(/\s*(<=|>=|!=|==?|<|>|\.\.)\s*/g, "$1").match(/(?:"[^"]*"|'[^']*'|[^\s,])+/g) ?? []) {
    const lower = term.toLowerCase();
    if (lower === "or") alternatives.push([]);
    else if (lower === "not") negated = !negated;
    else if (lower !== "and") {
      const [test, wanted] = [termTest(term), !negated];
      alternatives.at(-1).push((run) => test(run) === wanted);
      negated = false;
    }
  }
  const given = alternatives.filter((tests) => tests.length);
  if (negated || /(^|\s)and\s*$/i.test(text) || (alternatives.length > 1 && given.length < alternatives.length)) {
    throw new FilterError("The condition is incomplete.");
  }
  return (run) => !given.length || given.some((tests) => tests.every((test) => test(run)));
}
