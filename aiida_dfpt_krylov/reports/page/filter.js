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
  if (report.keys.includes(name)) return { key: name, factor: 1 };
  const lower = name.toLowerCase();
  const asTyped = (title) => title?.normalize("NFKC").replaceAll(" ", "").toLowerCase(); // ε0 stands for ε₀
  const titled = report.keys.filter((key) => asTyped(report.quantities[key]?.column) === asTyped(name));
  const keys = titled.length ? titled : report.keys.filter((key) => key.includes(lower));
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
  if (operator in MIRRORED && Number.isNaN(number)) throw new FilterError(`“${name} ${operator}” needs a number.`);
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
  return (run) => {
    const { label, formula, task, strategy, pk, uuid } = run.record;
    run.words ??= [run.name, task, run.solver && strategy, pk].filter(Boolean).join(" ").toLowerCase().split(/[^\p{L}\p{N}]+/u);
    const starts = [label, formula, word.length >= 4 && uuid];
    return run.record[word] === true || run.words.includes(lower) || starts.some((text) => text && text.toLowerCase().startsWith(lower));
  };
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

// A function that tells whether a run passes. Terms must all hold, `not` negates one, and `or` starts an alternative.
function parseFilter(text) {
  const alternatives = [[]];
  let negated = false;
  for (const term of text.replace(/\s*(<=|>=|!=|==?|<|>|\.\.)\s*/g, "$1").match(/(?:"[^"]*"|'[^']*'|[^\s,])+/g) ?? []) {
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
  return (run) => !given.length || given.some((tests) => tests.every((test) => test(run)));
}
