// Line charts. A series is {x, y, colour, name, uuid, dashed, dots, open, low, high}; all but x and y are optional.

const CHART_HEIGHT = 230;

function seriesColour(index) {
  return `var(--series-${index % 7})`;
}

function drawable(value, axis) {
  return value != null && (!axis.log || value > 0);
}

function niceStep(span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= span / count);
}

// An axis is {label, log, zero, integer, range, ticks}. This gives its ticks, and maps its values to pixels.
function makeScale(axis, values, from, to, tickCount) {
  const transform = axis.log ? Math.log10 : (value) => value;
  const known = (axis.range ?? values).filter((value) => drawable(value, axis)).map(transform);
  let low = known.reduce((a, b) => Math.min(a, b), axis.zero ? 0 : Infinity);
  let high = known.reduce((a, b) => Math.max(a, b), axis.zero ? 0 : -Infinity);
  if (high - low <= 1e-9 * Math.abs(high)) [low, high] = [axis.zero && low === 0 ? 0 : low - 1, high + 1];
  let step = niceStep(high - low, tickCount);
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
  if (size >= 1e6) return `${formatNumber(value / 1e6)}M`;
  return size >= 1e4 ? `${formatNumber(value / 1e3)}k` : formatNumber(value);
}

function pointsOf(xs, ys, x, y) {
  return xs.map((value, index) => [value, ys[index]]).filter(([a, b]) => drawable(a, x) && drawable(b, y));
}

// One frame with its axes and curves, inside `box`.
function plotArea({ x, y, series, level }, box) {
  const yValues = series.flatMap((one) => [one.y, one.low ?? [], one.high ?? []].flat());
  const xScale = makeScale(x, series.flatMap((one) => one.x), box.left, box.right, (box.right - box.left) / 42);
  const yScale = makeScale(y, [...yValues, level], box.bottom, box.top, 7);
  const path = (points) => points.map(([a, b]) => `${xScale.pixel(a)},${yScale.pixel(b)}`).join(" ");
  const across = (value, kind) =>
    svg("line", { class: kind, x1: box.left, x2: box.right, y1: yScale.pixel(value), y2: yScale.pixel(value) });
  const middle = (box.top + box.bottom) / 2;

  const curve = (one) => {
    const points = pointsOf(one.x, one.y, x, y);
    const outline = one.low && [...pointsOf(one.x, one.low, x, y), ...pointsOf(one.x, one.high, x, y).reverse()];
    const linked = (uuid, text, ...parts) =>
      uuid ? svg("a", { href: `#${uuid}`, style: `color: ${one.colour}` }, svg("title", {}, `${text}\n${uuid}`), parts) : parts;
    const dot = ([a, b], index) =>
      linked(
        one.uuids?.[index] ?? one.uuid,
        `${one.name ?? ""} ${formatNumber(b, 4)} at ${formatNumber(a)}`,
        svg("circle", { class: one.open ? "dot open" : "dot", cx: xScale.pixel(a), cy: yScale.pixel(b), r: 3 }),
      );
    const line = svg("polyline", { class: one.dashed ? "curve dashed" : "curve", points: path(points) });
    return svg(
      "g",
      { style: `color: ${one.colour}` },
      outline && svg("polygon", { class: "area", points: path(outline) }),
      !one.unjoined && linked(one.uuid, one.name ?? "", line),
      one.dots || points.length === 1 ? points.map(dot) : [],
    );
  };

  return [
    xScale.ticks.map(([value, text]) => [
      svg("line", { class: "grid", x1: xScale.pixel(value), x2: xScale.pixel(value), y1: box.top, y2: box.bottom }),
      svg("text", { x: xScale.pixel(value), y: box.bottom + 14, "text-anchor": "middle" }, text),
    ]),
    yScale.ticks.map(([value, text]) => [
      across(value, "grid"),
      y.label && svg("text", { x: box.left - 5, y: yScale.pixel(value) + 4, "text-anchor": "end" }, text),
    ]),
    svg("rect", { class: "frame", x: box.left, y: box.top, width: box.right - box.left, height: box.bottom - box.top }),
    level != null && across(level, "frame dashed"),
    svg("text", { x: (box.left + box.right) / 2, y: box.bottom + 30, "text-anchor": "middle" }, x.label),
    svg("text", { transform: `translate(9 ${middle}) rotate(-90)`, "text-anchor": "middle" }, y.label),
    series.map(curve),
  ];
}

function legend(series) {
  const colours = new Map(series.filter((one) => one.name).map((one) => [one.name, one.colour]));
  const entries = [...colours].map(([name, colour]) => html("span", {}, html("i", { style: `color: ${colour}` }), name));
  return colours.size > 1 && html("div", { class: "legend" }, entries);
}

// A figure, or null if there is nothing to draw.
function chart(title, plot, note) {
  const series = plot.series.filter((one) => one.x && one.y && pointsOf(one.x, one.y, plot.x, plot.y).length);
  if (!series.length) return null;
  const draw = (width) =>
    svg(
      "svg",
      { height: CHART_HEIGHT, role: "img", "aria-label": title },
      plotArea({ ...plot, series }, { left: 58, right: width - 10, top: 8, bottom: CHART_HEIGHT - 36 }),
    );
  return figure(title, draw, { below: [legend(series), note && html("p", {}, note)] });
}
