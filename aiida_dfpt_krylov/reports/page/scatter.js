// Any two quantities against each other, over the converged runs that pass the filter.

class Scatter {
  constructor(container) {
    this.container = container;
    const converged = report.runs.filter((run) => run.record.converged);
    const valuesOf = (key) => converged.map((run) => run.record[key]).filter((value) => typeof value === "number");
    const shown = [...document.querySelectorAll("#runs th")].map((header) => header.dataset.key);
    const keys = [...new Set([...shown, ...report.keys])].filter((key) => !["pk", "replaces", "replaced_by"].includes(key) && valuesOf(key).length > 1);
    const varying = keys.filter((key) => new Set(extent(valuesOf(key)).map((value) => formatAs(value, report.quantities[key]?.format))).size > 1);
    this.keys = [...new Set([...varying, ...keys])];
    this.axes = [{ name: "x", index: 0, log: false }, { name: "y", index: 1, log: false }];
    remembered("scatter")?.forEach(({ key, log }, axis) => this.keys.includes(key) && Object.assign(this.axes[axis], { index: this.keys.indexOf(key), log }));
    container.closest("section").hidden = varying.length === 0;
    this.makeMenus();
  }

  axis({ index, log }) {
    const key = this.keys[index];
    const { label = key.replace(/^entry\./, ""), unit } = report.quantities[key] ?? {};
    return { key, label, log, unit: shownUnit(unit).unit };
  }

  // The menus name each quantity with its unit, so they are made again when that changes.
  makeMenus() {
    const titles = this.keys.map((_, index) => this.axis({ index })).map(({ label, unit }) => withUnit(label, unit));
    const controls = this.axes.map((axis) => {
      const change = (changes) => {
        Object.assign(axis, changes);
        remembered("scatter", this.axes.map((one) => this.axis(one)));
        this.draw();
      };
      const box = html("input", { type: "checkbox", checked: axis.log ? "" : null, onchange: () => change({ log: box.checked }) });
      return html("span", {}, menu(axis.name, titles, axis.index, (index) => change({ index })), " ", html("label", {}, box, ` log ${axis.name}`));
    });
    this.container.closest("section").querySelector(".controls").replaceChildren(...controls);
  }

  draw(passing = this.runs) {
    this.runs = passing;
    if (this.container.closest("section").hidden) return;
    const [x, y] = this.axes.map((axis) => this.axis(axis));
    const has = (run, axis) => typeof run.record[axis.key] === "number" && drawable(run.record[axis.key], axis);
    const runs = this.runs.filter((run) => run.record.converged && has(run, x) && has(run, y));
    runs.sort((a, b) => a.record[x.key] - b.record[x.key]);
    const kindOf = (run) => ["unstable", "stable", "undecided"].find((trait) => run.traits.includes(trait)) ?? run.solver ?? run.record.task;
    const others = new Set(report.runs.filter((run) => run.record.converged).map(kindOf));
    const series = [...new Set(["stable", "unstable", ...others])].map((name, index) => {
      const own = runs.filter((run) => kindOf(run) === name);
      const values = (axis, { key }) => plottedValues(axis, report.quantities[key] ?? { key }, own);
      return { name, colour: seriesColour(index), runs: own, ...values("x", x), ...values("y", y), dots: true, unjoined: true };
    });
    const note = `${formatNumber(runs.length)} of the ${formatNumber(this.runs.length)} runs that pass the filter have converged and have both values.`;
    const title = `${capitalised(y.label)} against ${x.label}`;
    replaceContent(this.container, [chart(title, { x, y, series }, { note, wide: true }) ?? html("p", { class: "note" }, note)]);
  }
}
