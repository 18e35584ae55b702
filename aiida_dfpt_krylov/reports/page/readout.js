// Reads values off a chart with the mouse, a finger or the keys.

const SNAP_PIXELS = 6;
const REST_MS = 150;

function pointText({ plot: { x, y, sideways }, series, index }) {
  const reading = (axis, values, errors) =>
    [formatNumber(values[index], series.runs ? 7 : 5), errors?.[index] && `± ${formatNumber(errors[index], 2)}`, axis.unit].filter(Boolean).join(" ");
  const abscissa = pointLabel(x, series.x, index) ?? `${x.label} ${reading(x, series.x, series.xErrors)}`;
  const width = series.widths ? `, ${series.widths.label} ${reading(series.widths, series.widths.values)}` : "";
  const ordinate = `${y.label} ${reading(y, series.y, series.yErrors)}${width}`;
  const name = series.runs?.[index].name ?? (series.name === (sideways ? x : y).label ? series.part : seriesName(series));
  return [name, ...(sideways ? [ordinate, abscissa] : [abscissa, ordinate])].filter(Boolean).join(" · ");
}

function isLabelled({ plot, series, index }) {
  return Boolean(pointLabel(plot.x, series.x, index));
}

function runOf(point) {
  return point?.series.runs?.[point.index] ?? point?.series.run;
}

function nearest(items, distance) {
  return items.reduce((best, item) => (distance(item) < distance(best) ? item : best));
}

// Close to a special point of a band structure, that point wins over its neighbours on the path.
function pointNear(curves, left, top) {
  const distance = (point) => Math.hypot(point.left - left, point.top - top);
  const points = curves.flat();
  const labelled = points.filter((point) => Math.abs(point.left - left) <= SNAP_PIXELS && isLabelled(point));
  return nearest(labelled.length ? labelled : points, distance);
}

// The point that a key leads to, or undefined for a key that means nothing here.
function pointAfterKey(curves, from, key) {
  const which = curves.findIndex((points) => points.includes(from));
  const points = curves[which];
  const place = points.indexOf(from);
  const along = (steps) => points[Math.max(0, Math.min(points.length - 1, place + steps))];
  const jump = (sign) => {
    const ahead = sign > 0 ? points.slice(place + 1) : points.slice(0, place).reverse();
    return ahead.find((point) => isLabelled(point) && point.left !== from.left) ?? along(10 * sign);
  };
  const across = (steps) => {
    const other = curves.at((which + steps) % curves.length);
    const twin = other.find((point) => point.plot === from.plot && point.index === from.index && point.left === from.left);
    return twin ?? nearest(other, (point) => Math.abs(point.left - from.left));
  };
  const moves = {
    ArrowLeft: () => along(-1),
    ArrowRight: () => along(1),
    ArrowUp: () => across(1),
    ArrowDown: () => across(-1),
    PageUp: () => jump(-1),
    PageDown: () => jump(1),
    Home: () => points[0],
    End: () => points.at(-1),
  };
  return moves[key]?.();
}

function addReadout(canvas, title) {
  const output = html("output", { class: "readout" });
  const marker = svg("circle", { class: "marker", r: 5 });
  const drawing = () => canvas.firstElementChild;
  let current = null;

  function show(point) {
    current = point;
    output.replaceChildren();
    marker.remove();
    if (!point) return;
    drawing().append(fill(marker, { cx: point.left, cy: point.top }, []));
    const run = runOf(point);
    const button = point.series.pick && [" · ", html("button", { onclick: open }, "show motion")];
    fill(output, {}, [pointText(point), run && [" · ", html("a", { href: `#${run.record.uuid}` }, "open")], button]);
  }

  let resting;

  // On its way to the link in the read-out, the pointer crosses the plot. So a run is given up only for another
  // point that the pointer comes to rest on.
  function follow(event) {
    const frame = drawing().getBoundingClientRect();
    const [left, top] = [event.clientX - frame.left, event.clientY - frame.top];
    const point = pointNear(drawing().curves, left, top);
    const leads = Boolean(runOf(point) ?? point.series.pick) && Math.hypot(point.left - left, point.top - top) < 2 * SNAP_PIXELS;
    canvas.classList.toggle("leads", leads);
    clearTimeout(resting);
    if (event.type === "pointerdown" || !runOf(current) || runOf(point) === runOf(current)) show(point);
    else if (leads) resting = setTimeout(() => show(point), REST_MS);
  }

  let pointerType;
  const open = () => (runOf(current) ? (location.hash = runOf(current).record.uuid) : current?.series.pick?.(current.index));
  const isCurrent = () => drawing().curves.some((points) => points.includes(current));
  canvas.before(output);
  fill(canvas, { tabindex: 0, role: "application", "aria-label": `${title}. The arrow keys read values.` }, []);
  canvas.onpointermove = follow;
  canvas.onpointerleave = () => clearTimeout(resting);
  canvas.onpointerdown = (event) => {
    pointerType = event.pointerType;
    follow(event);
  };
  // A tap only reads the value; the read-out has the link.
  canvas.onclick = () => pointerType === "mouse" && canvas.classList.contains("leads") && open();
  canvas.onfocus = () => isCurrent() || show(drawing().curves[0][0]);
  canvas.onkeydown = (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Enter") return open();
    if (event.key === "Escape") return show(null);
    const next = pointAfterKey(drawing().curves, isCurrent() ? current : drawing().curves[0][0], event.key);
    if (!next) return;
    event.preventDefault();
    show(next);
  };
}
