// Draws the figures that the tasks declare (job/results/figures.py), and tabulates them at special points and at 300 K.

const ROOM_TEMPERATURE_K = 300;
const WIDEST_SHARE = 0.05;

// A declared figure as a plot of chart.js, in the shown units.
function plotOf(declared, arrays, record = {}) {
  const curvesOf = ({ array, unit }) => {
    const { factor } = shownUnit(unit);
    return unpackCurves(arrays[array]).map((curve) => curve.map((value) => value && value * factor));
  };
  const present = declared.curves.filter((curve) => curve.array in arrays);
  if (![declared.x, declared.widths].every((one) => !one || one.array in arrays) || !present.length) return null;
  const [xs] = curvesOf(declared.x);
  const error = record[`errors.${declared.error}`] * shownUnit(present[0].unit).factor || null;
  const named = present.flatMap((curve) => arrays[curve.names]?.map((name) => [name, curve.label].filter(Boolean).join(", ")) ?? []);
  let series = present.flatMap((curve, index) =>
    curvesOf(curve).map((y, place, all) => ({
      x: xs,
      y,
      name: named[index * all.length + place] ?? curve.label,
      part: !curve.names && all.length > 1 && `${declared.ticks ? "band" : "curve"} ${place + 1}`,
      colour: seriesColour(curve.names ? place : index),
      dashed: Boolean(curve.names) && (index > 0 || place >= 7),
      dots: declared.points,
      yErrors: error && y.map(() => error),
    })),
  );
  if (declared.widths) series = thickened(series, unpackCurves(arrays[declared.widths.array]), declared.widths);
  if (declared.magnifies) series = series.map((one) => magnified(one, series[0]));
  const stored = present[0].unit;
  const x = { label: declared.x.label, unit: shownUnit(declared.x.unit).unit, integer: xs.every(Number.isInteger), log: declared.logarithmic_x };
  const y = { label: declared.y_label.replace(` (${stored})`, ""), unit: shownUnit(stored).unit, log: declared.logarithmic };
  if (!declared.ticks) return { x, y, series };

  const [positions, labels] = declared.ticks.map((name) => arrays[name]);
  const ticks = unpackCurves(positions)[0].map((value, index) => [value, labels[index]]);
  const [low, high] = extent(series.flatMap((one) => [...one.y, ...(one.high ?? [])]).filter((value) => value != null));
  const range = declared.y_range?.map((value) => value * shownUnit(stored).factor) ?? [low - 0.03 * (high - low), high + 0.05 * (high - low)];
  const plot = { x: { ...x, ticks, range: [xs[0], xs.at(-1)] }, y: { ...y, range }, series };
  const density = declared.beside && plotOf(declared.beside, arrays);
  return { ...plot, level: range[0] < 0 && range[1] > 0 ? { value: 0 } : null, beside: density && onItsSide(density, range) };
}

// The widths are far too small to see on the axis, so they get a scale of their own.
function thickened(series, widths, { label, unit }) {
  const [low, high] = extent(series.flatMap((one) => one.y));
  const scale = (WIDEST_SHARE * (high - low)) / (extent(widths.flat())[1] || 1);
  const edge = (one, band, sign) => one.y.map((value, index) => value + sign * scale * widths[band][index]);
  return series.map((one, band) => ({ ...one, low: edge(one, band, -1), high: edge(one, band, 1), widths: { label, unit, values: widths[band] } }));
}

function widthNote({ series }) {
  if (!series[0].widths) return null;
  const [{ label, unit }, widest] = [series[0].widths, extent(series.flatMap((one) => one.widths.values))[1]];
  return `A band's thickness shows its ${label}, up to ${formatNumber(widest, 3)} ${unit}.`;
}

function magnified(one, first) {
  const factor = Math.trunc(extent(first.y)[1] / extent(one.y)[1]);
  return Number.isFinite(factor) && factor > 1 ? { ...one, name: `${one.name}, × ${factor}`, y: one.y.map((value) => value * factor) } : one;
}

function onItsSide({ x, y, series }, range) {
  const inside = (_, index) => series[0].x[index] >= range[0] && series[0].x[index] <= range[1];
  const shared = series[0].x.filter(inside);
  return {
    x: { ...y, zero: true, short: y.unit || y.label },
    y: { ...x, range, hidden: true },
    series: series.map((one) => ({ ...one, x: one.y.filter(inside), y: shared, unlisted: true })),
    sideways: true,
  };
}

// A row for each band and a column for each special point. A point gets several columns if its values depend on the
// direction from which the path reaches it, as those of LO modes at Gamma do.
function specialPointsTable({ x, y, series }) {
  const distances = series[0].x;
  const visits = [...distances.keys()]
    .map((index) => ({ index, label: pointLabel(x, distances, index), values: series.map((one) => one.y[index]) }))
    .filter((visit) => visit.label);
  const tolerance = 1e-4 * (y.range[1] - y.range[0]);
  const alike = (a, b) => a.label === b.label && a.values.every((value, band) => Math.abs(value - b.values[band]) < tolerance);
  const distinct = visits.filter((visit) => visits.find((other) => alike(visit, other)) === visit);
  const heading = (visit) => {
    if (distinct.filter((other) => other.label === visit.label).length === 1) return visit.label;
    const startsSegment = visit.index === 0 || distances[visit.index - 1] === distances[visit.index];
    return `${visit.label} (towards ${visits[visits.indexOf(visit) + (startsSegment ? 1 : -1)]?.label})`;
  };
  const several = new Set(series.map((one) => one.name)).size > 1;
  const rows = series.map((one, band) => [several ? seriesName(one) : one.part || one.name, ...distinct.map((visit) => visit.values[band])]);
  const title = withUnit(`${capitalised(y.label)} at the special points`, y.unit);
  return tableFigure(title, ["", ...distinct.map(heading)], rows, { format: y.unit === "cm⁻¹" ? ".1f" : ".3f", note: errorNote({ y, series }) });
}

// The value of each curve at 300 K, interpolated linearly if that is no point of its own.
function roomTemperatureTable(plots, note) {
  const rows = plots.flatMap(({ y, series }) =>
    series.flatMap((one) => {
      const above = one.x.findIndex((temperature) => temperature >= ROOM_TEMPERATURE_K);
      const below = one.x[above] === ROOM_TEMPERATURE_K ? above : above - 1;
      if (one.y[below] == null || one.y[above] == null) return [];
      const weight = above === below ? 0 : (ROOM_TEMPERATURE_K - one.x[below]) / (one.x[above] - one.x[below]);
      return [[withUnit(seriesName(one), y.unit), one.y[below] + weight * (one.y[above] - one.y[below])]];
    }),
  );
  return tableFigure(`At ${ROOM_TEMPERATURE_K} K`, null, rows, { format: ".5g", note });
}

function errorNote({ y, series: [{ yErrors }] }) {
  return yErrors && `The estimated error is ± ${formatNumber(yErrors[0], 2)} ${y.unit}.`;
}

// `crystal` is the figure that shows a mode which is picked on the phonon bands.
function declaredFigures(run, crystal) {
  const { results: arrays = {}, bandMotions, motionsLeftOut } = arraysOf(run);
  const drawn = report.tasks[run.record.task].figures.map((declared) => [declared, plotOf(declared, arrays, run.record)]).filter(([, plot]) => plot);
  const isThermal = (plot) => plot.x.unit === "K";
  const caution = run.record.dynamically_stable === false && "The crystal is unstable, so these values have no physical meaning.";
  const charts = drawn.map(([declared, plot]) => {
    const canPick = declared.name === bandMotions?.figure;
    if (canPick) plot.series.forEach((one, band) => (one.pick = (index) => crystal.pick(index, band)));
    const hint = canPick
      ? "Click a band to see its motion."
      : motionsLeftOut && declared.kpoints && `To pick modes on these bands, give this run a page of its own: aiida-dfpt-krylov report ${run.record.pk} --output run.html`;
    const note = [declared.note, errorNote(plot), widthNote(plot), isThermal(plot) && caution, hint].filter(Boolean).join(" ");
    return [chart(capitalised(declared.title), plot, { note, wide: Boolean(plot.x.ticks) }), canPick && crystal];
  });
  const plots = drawn.map(([, plot]) => plot);
  const tables = [plots.filter((plot) => plot.x.ticks && !plot.series[0].widths).map(specialPointsTable), roomTemperatureTable(plots.filter(isThermal), caution)];
  return { charts, tables };
}
