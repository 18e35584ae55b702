// Line and scatter charts.
//
// A plot is {x, y, series, level, beside}. An axis is {label, unit, log, zero, integer, range, ticks}. A series is
// {x, y, colour, name} and optionally: `part`, which tells it from others of that name; `dashed`, `dots`, `open` (rings)
// and `unjoined`; `low` and `high`, which bound a shaded range, and `widths`, which that stands for; `xErrors` and `yErrors`, drawn as bars if it has
// dots; `run` or `runs`, which it or its points lead to; and `pick`, which is called with the index of a chosen point.
// `level` is a horizontal line {value, label}. `beside` is a plot on its side that shares the vertical axis.

const CHART_HEIGHT = 240;

function seriesColour(index) {
  return `var(--series-${index % 7})`;
}

function drawable(value, axis) {
  return value != null && (!axis.log || value > 0);
}

function extent(values) {
  return values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
}

// The smallest step of 1, 2 or 5 times a power of ten that cuts `span` into at most `count` parts.
function niceStep(span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= span / count);
}

// The ticks of an axis, and the function that maps its values to pixels between `from` and `to`.
function makeScale(axis, values, from, to, tickCount) {
  const transform = axis.log ? Math.log10 : (value) => value;
  const known = (axis.range ?? values).filter((value) => drawable(value, axis)).map(transform);
  let [low, high] = extent(axis.zero ? [0, ...known] : known);
  if (high - low <= 1e-9 * Math.abs(high)) [low, high] = [axis.zero && low === 0 ? 0 : low - 1, high + 1];
  let step = niceStep(high - low, Math.max(tickCount, 2.5)); // With 2.5 parts even a narrow axis has two ticks.
  if (axis.log || axis.integer) step = Math.max(1, step);
  if (!axis.range) {
    const margin = 0.04 * (high - low);
    [low, high] = axis.log ? [Math.floor(low), Math.ceil(high)] : [low && low - margin, high + margin];
  }
  const ticks = [];
  for (let index = Math.ceil(low / step - 1e-9); index * step <= high + step * 1e-9; index++) {
    const value = index * step;
    ticks.push(axis.log ? [10 ** value, value ? `1e${value}` : "1"] : [value, tickText(value, Math.max(-low, high))]);
  }
  const pixel = (value) => Number((from + ((transform(value) - low) / (high - low)) * (to - from)).toFixed(1));
  return { pixel, ticks: axis.ticks ?? ticks };
}

function tickText(value, size) {
  if (value === 0) return "0";
  if (size >= 1e6) return `${formatNumber(value / 1e6, 10)}M`;
  return size >= 1e4 ? `${formatNumber(value / 1e3, 10)}k` : formatNumber(Number(value.toPrecision(12)), 10);
}

function indicesToDraw(xs, ys, { x, y }) {
  return [...xs.keys()].filter((index) => drawable(xs[index], x) && drawable(ys[index], y));
}

// The grid, the frame and the labels of a plot, inside `box`.
function axesOf({ x, y, level }, box, xScale, yScale) {
  const across = (value, kind) => svg("path", { class: kind, d: `M${box.left} ${yScale.pixel(value)}H${box.right}` });
  let taken = -Infinity;
  const xTicks = xScale.ticks.map(([value, text]) => {
    // Special points may lie too close for their labels, so such a label moves down a line.
    const [centre, half] = [xScale.pixel(value), 2 + 3.2 * text.length];
    const lowered = x.ticks && centre - half < taken;
    if (!lowered) taken = centre + half;
    return [
      svg("path", { class: "grid", d: `M${centre} ${box.top}V${box.bottom}` }),
      svg("text", { x: centre, y: box.bottom + (lowered ? 26 : 14), "text-anchor": "middle" }, text),
    ];
  });
  const yTicks = yScale.ticks.map(([value, text]) => [
    across(value, "grid"),
    !y.hidden && svg("text", { x: box.left - 5, y: yScale.pixel(value) + 4, "text-anchor": "end" }, text),
  ]);
  const xTitle = x.short ?? withUnit(x.label, x.unit);
  const yPlace = `translate(10 ${(box.top + box.bottom) / 2}) rotate(-90)`;
  return [
    xTicks,
    yTicks,
    svg("rect", { class: "frame", x: box.left, y: box.top, width: box.right - box.left, height: box.bottom - box.top }),
    level && across(level.value, "level"),
    level?.label && svg("text", { class: "halo", x: box.left + 4, y: yScale.pixel(level.value) - 4 }, level.label),
    !x.ticks && svg("text", { x: (box.left + box.right) / 2, y: box.bottom + 30, "text-anchor": "middle" }, xTitle),
    !y.hidden && svg("text", { transform: yPlace, "text-anchor": "middle" }, withUnit(y.label, y.unit)),
  ];
}

// The elements of one plot, and for each series the points that the read-out can visit.
function plotArea(plot, box) {
  const { x, y, series, level } = plot;
  const barEnds = (one, axis, index) => (one.dots && one[`${axis}Errors`]?.[index] ? [-1, 1].map((sign) => one[axis][index] + sign * one[`${axis}Errors`][index]) : []);
  const valuesOf = (one, axis) => one[axis].flatMap((value, index) => [value, ...barEnds(one, axis, index)]);
  const yValues = series.flatMap((one) => [valuesOf(one, "y"), one.low ?? [], one.high ?? []].flat());
  const xScale = makeScale(x, series.flatMap((one) => valuesOf(one, "x")), box.left, box.right, (box.right - box.left) / 50);
  const yScale = makeScale(y, [...yValues, level?.value], box.bottom, box.top, 7);
  const pointsOf = (one, ys) =>
    indicesToDraw(one.x, ys, plot).map((index) => ({ plot, series: one, index, left: xScale.pixel(one.x[index]), top: yScale.pixel(ys[index]) }));
  const curves = series.map((one) => pointsOf(one, one.y));

  const drawCurve = (one, points) => {
    // A path through the Brillouin zone may jump wherever its distance repeats.
    const breaks = (index, place) => place === 0 || (x.ticks && Math.abs(one.x[index] - one.x[index - 1]) < 1e-9);
    const line = points.map(({ index, left, top }, place) => `${breaks(index, place) ? "M" : "L"}${left} ${top}`).join("");
    const outline = one.low && one.high && [...pointsOf(one, one.low), ...pointsOf(one, one.high).reverse()];
    const dot = ({ left, top }) => svg("circle", { class: one.open ? "dot open" : "dot", cx: left, cy: top, r: 3 });
    const bars = points.flatMap(({ index, left, top }) => [
      ...barEnds(one, "x", index).filter((end) => drawable(end, x)).map((end) => `M${left} ${top}H${xScale.pixel(end)}`),
      ...barEnds(one, "y", index).filter((end) => drawable(end, y)).map((end) => `M${left} ${top}V${yScale.pixel(end)}`),
    ]);
    return svg(
      "g",
      { style: `color: ${one.colour}` },
      bars.length > 0 && svg("path", { class: "bars", d: bars.join("") }),
      outline && svg("polygon", { class: "area", points: outline.map(({ left, top }) => `${left},${top}`).join(" ") }),
      !one.unjoined && svg("path", { class: one.dashed ? "curve dashed" : "curve", d: line }),
      one.dots || points.length === 1 ? points.map(dot) : [],
    );
  };
  const frame = [box.left, box.top, box.right - box.left, box.bottom - box.top];
  const drawn = series.map((one, index) => drawCurve(one, curves[index]));
  // A nested <svg> clips the curves that leave a fixed range.
  const clipped = y.range && svg("svg", { x: frame[0], y: frame[1], width: frame[2], height: frame[3], viewBox: frame.join(" ") }, drawn);
  const visible = curves.map((points) => points.filter(({ top }) => top >= box.top && top <= box.bottom));
  return { elements: [axesOf(plot, box, xScale, yScale), clipped || drawn], curves: visible.filter((points) => points.length) };
}

function seriesName({ name, part }) {
  return [name, part].filter(Boolean).join(", ");
}

// The columns of a plot's CSV file. Series that share their abscissae share that column.
function columnsOf({ x, y, series, sideways }) {
  const [along, value] = sideways ? ["y", "x"] : ["x", "y"];
  const titles = { x: withUnit(x.label, x.unit), y: withUnit(y.label, y.unit) };
  return series.flatMap((one, index) => {
    const title = [seriesName(one), titles[value]].filter(Boolean).join(": ");
    const isNew = one[along] !== series[index - 1]?.[along];
    const columns = [
      one.runs && ["run", ...one.runs.map((run) => run.name)],
      one.runs && ["uuid", ...one.runs.map((run) => run.record.uuid)],
      isNew && [titles[along], ...one[along]],
      isNew && x.ticks && ["point", ...one.x.map((_, place) => pointLabel(x, one.x, place))],
      [title, ...one[value]],
      ...["x", "y"].map((axis) => one.dots && one[`${axis}Errors`]?.some(Boolean) && [`error of ${titles[axis]}`, ...one[`${axis}Errors`]]),
      one.widths && [`${seriesName(one)}: ${withUnit(one.widths.label, one.widths.unit)}`, ...one.widths.values],
      !one.widths && one.low && one.low !== one.y && [`${title}, least`, ...one.low],
      !one.widths && one.high && [`${title}, most`, ...one.high],
    ];
    return columns.filter(Boolean);
  });
}

// The label of the special point at `distances[index]`, if there is one. A jump such as U|K has one for each side.
function pointLabel({ ticks }, distances, index) {
  const isAt = (value) => Math.abs(value - distances[index]) <= 1e-6 * Math.abs(distances.at(-1));
  const names = ticks?.find(([value]) => isAt(value))?.[1].split("|");
  return names && (isAt(distances[index - 1]) ? names.at(-1) : names[0]);
}

// A figure, or null if there is nothing to draw.
function chart(title, whole, { note, wide, controls } = {}) {
  const pruned = (plot) => ({ ...plot, series: plot.series.filter((one) => one.x && one.y && indicesToDraw(one.x, one.y, plot).length) });
  const [plot, beside] = [pruned(whole), whole.beside && pruned(whole.beside)];
  if (!plot.series.length) return null;
  const height = wide ? 320 : CHART_HEIGHT;
  const draw = (width) => {
    const box = { left: 58, right: width - 12, top: 8, bottom: height - 36 };
    const split = box.right - Math.max(64, 0.2 * width);
    const areas = beside?.series.length
      ? [plotArea(plot, { ...box, right: split - 16 }), plotArea(beside, { ...box, left: split })]
      : [plotArea(plot, box)];
    const drawing = picture(title, width, height, areas.map((area) => area.elements));
    return Object.assign(drawing, { curves: areas.flatMap((area) => area.curves) });
  };
  const named = [...plot.series, ...(beside?.series ?? [])].filter((one) => one.name && !one.unlisted);
  const colours = new Map(named.map((one) => [one.name, [one.name, one.colour, named.every((other) => other.name !== one.name || other.dashed)]]));
  const needsLegend = new Set(whole.series.map((one) => one.name)).size > 1;
  const columns = () => [plot, beside].filter(Boolean).flatMap(columnsOf);
  const element = figure(title, { draw, columns, wide, note, controls, legend: needsLegend ? [...colours.values()] : [] });
  addReadout(element.querySelector(".canvas"), title);
  return element;
}
