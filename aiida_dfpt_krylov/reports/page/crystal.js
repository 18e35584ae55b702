// The crystal, with the motion of a chosen vibrational mode.

const CRYSTAL_HEIGHT = 250;
const MOST_ATOMS_DRAWN = 64;
const ARROW_ANGSTROM = 1.3;
const SWING_ANGSTROM = 0.35;
const BOND_OVER_RADII = 1.2;

function combine(weights, vectors) {
  return [0, 1, 2].map((axis) => weights.reduce((sum, weight, index) => sum + weight * vectors[index][axis], 0));
}

// A block of two cells a side if that stays small, so that neighbouring cells show how a mode's phase changes.
function atomsOf({ cell, positions, symbols }) {
  const corners = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => [bits >> 2, (bits >> 1) & 1, bits & 1]);
  const shifts = 8 * positions.length <= MOST_ATOMS_DRAWN ? corners : corners.slice(0, 1);
  const atoms = shifts.flatMap((shift) =>
    positions.map((position, index) => ({ index, shift, symbol: symbols[index], position: combine([1, ...shift], [position, ...cell]) })),
  );
  const edges = corners.flatMap((from) =>
    [0, 1, 2].filter((axis) => !from[axis]).map((axis) => [combine(from, cell), combine(from.with(axis, 1), cell)]),
  );
  const isBond = (a, b) => {
    const length = Math.hypot(...combine([1, -1], [a.position, b.position]));
    return length < BOND_OVER_RADII * (report.elements[a.symbol].radius + report.elements[b.symbol].radius);
  };
  const bonds = atoms.flatMap((a, first) => atoms.slice(0, first).flatMap((b, second) => (isBond(a, b) ? [[first, second]] : [])));
  return { atoms, edges, bonds };
}

// u(atom, cell R) = Re[d(atom) exp(i (2 pi q.R - phase))]. motions.py packs d as signed bytes [mode, atom, axis, re/im].
function displacementOf(point, mode, { index, shift }, phase) {
  point.values ??= new Int8Array(bytesOf(point.displacements).buffer);
  const angle = 2 * Math.PI * shift.reduce((sum, count, axis) => sum + count * point.q[axis], 0) - phase;
  return [0, 1, 2].map((axis) => {
    const at = 2 * (mode * point.frequencies.length + 3 * index + axis);
    return (point.values[at] * Math.cos(angle) - point.values[at + 1] * Math.sin(angle)) / 127;
  });
}

// A point of the band path, in the form of those in the menu.
function pointOnBands(run, index) {
  const { bandMotions: motions, results } = arraysOf(run);
  motions.values ??= new Int8Array(bytesOf(motions.displacements).buffer);
  const frequencies = unpackCurves(results[motions.frequencies]).map((curve) => curve[index]);
  const size = 2 * frequencies.length ** 2;
  return { q: motions.qpoints[index], label: "on the bands", frequencies, values: motions.values.subarray(index * size, (index + 1) * size) };
}

// The figure has a method `pick(index, band)`, which sets a mode of the bands in motion.
function crystalFigure(run) {
  const { crystal, vibrations = [] } = arraysOf(run);
  if (!crystal) return null;
  const { atoms, edges, bonds } = atomsOf(crystal);
  const centre = combine(atoms.map(() => 1 / atoms.length), atoms.map((atom) => atom.position));
  const outline = [...atoms.map((atom) => atom.position), ...edges.flat()].map((place) => combine([1, -1], [place, centre]));
  const view = { yaw: -0.45, pitch: 0.3, phase: null };
  // An unstable crystal opens on its softest mode, and any other on its highest mode at the first q.
  const softest = vibrations.length && nearest(vibrations, (one) => one.frequencies[0]);
  let point = run.record.dynamically_stable === false ? softest : vibrations[0];
  let mode = run.record.dynamically_stable === false ? 0 : point?.frequencies.length - 1;
  const motion = (atom, phase = 0) => (point ? displacementOf(point, mode, atom, phase) : [0, 0, 0]);
  const pointName = (one) => [one.label, one.along ? `with LO, q along ${one.along}` : wavevectorText(one.q)].filter(Boolean).join(" ");
  const modeName = (index) => {
    const { unit, factor } = shownUnit("THz");
    const size = formatAs(Math.abs(point.frequencies[index]) * factor, ".2f", factor);
    return `${index + 1}: ${size}${point.frequencies[index] < -0.005 ? "i" : ""} ${unit}`;
  };

  function draw(width) {
    const turned = ([x, y, z]) => {
      const [right, away] = [x * Math.cos(view.yaw) - y * Math.sin(view.yaw), x * Math.sin(view.yaw) + y * Math.cos(view.yaw)];
      return [right, -z * Math.cos(view.pitch) - away * Math.sin(view.pitch), away * Math.cos(view.pitch) - z * Math.sin(view.pitch)];
    };
    const reach = (axis) => Math.max(...outline.map((place) => Math.abs(turned(place)[axis]))) + 0.7 * ARROW_ANGSTROM;
    const scale = Math.min(width / reach(0), (CRYSTAL_HEIGHT - 24) / reach(1)) / 2;
    const projected = (position) => {
      const [x, y, depth] = turned(combine([1, -1], [position, centre]));
      return [width / 2 + scale * x, CRYSTAL_HEIGHT / 2 + scale * y, depth];
    };
    const line = (kind, [x1, y1], [x2, y2]) => svg("line", { class: kind, x1, y1, x2, y2 });
    const swing = view.phase === null ? 0 : SWING_ANGSTROM;
    const places = atoms.map((atom) => projected(combine([1, swing], [atom.position, motion(atom, view.phase ?? 0)])));
    const drawAtom = (index) => {
      const [atom, [cx, cy]] = [atoms[index], places[index]];
      const element = report.elements[atom.symbol];
      const tip = projected(combine([1, ARROW_ANGSTROM], [atom.position, motion(atom)]));
      return [
        svg("circle", { class: "ball", cx, cy, r: scale * (0.15 + 0.2 * element.radius), fill: element.colour }),
        !swing && arrow([cx, cy], tip),
      ];
    };
    const compass = DIRECTIONS[3].map((name, axis) => {
      const [x, y] = turned([0, 0, 0].with(axis, 1));
      const at = (length) => [32 + length * x, CRYSTAL_HEIGHT - 30 + length * y];
      return [line("frame", at(0), at(18)), svg("text", { x: at(26)[0], y: at(26)[1] + 3, "text-anchor": "middle" }, name)];
    });
    return picture(
      "The crystal",
      width,
      CRYSTAL_HEIGHT,
      edges.map((ends) => line("frame", ...ends.map(projected))),
      bonds.map(([first, second]) => line("bond", places[first], places[second])),
      [...atoms.keys()].sort((a, b) => places[b][2] - places[a][2]).map(drawAtom),
      compass,
      point && svg("text", { x: width - 4, y: 12, "text-anchor": "end" }, `${pointName(point)}, mode ${modeName(mode)}`),
    );
  }

  const columns = () => [
    ["element", ...atoms.map((atom) => atom.symbol)],
    ...DIRECTIONS[3].map((name, axis) => [`${name} (Å)`, ...atoms.map((atom) => atom.position[axis])]),
    ...(point ? DIRECTIONS[3] : []).map((name, axis) => [`relative displacement ${name}`, ...atoms.map((atom) => Number(motion(atom)[axis].toFixed(2)))]),
  ];
  const modeMenu = html("span");
  const choose = (chosenPoint, chosenMode) => {
    const isNewPoint = chosenPoint !== point;
    [point, mode] = [chosenPoint, chosenMode];
    if (isNewPoint) listModes();
    redraw(canvas);
  };
  const listModes = () => modeMenu.replaceChildren(menu("mode", point.frequencies.map((_, index) => modeName(index)), mode, (index) => choose(point, index)));
  const play = html("button", { onclick: () => togglePlaying(play, canvas, view) }, "Play");
  const pointMenu = html("span");
  const listPoints = (points) => pointMenu.replaceChildren(menu("q", points.map(pointName), points.indexOf(point), (index) => choose(points[index], mode)));
  const pick = (index, band) => {
    choose(pointOnBands(run, index), band);
    listPoints([...vibrations, point]);
    if (view.phase === null && !matchMedia("(prefers-reduced-motion: reduce)").matches) play.click();
    element.scrollIntoView({ block: "nearest" });
  };
  if (point) listModes();
  if (point) listPoints(vibrations);
  const element = figure(point ? "Crystal and modes" : "Crystal", {
    draw,
    columns,
    legend: [...new Set(crystal.symbols)].map((symbol) => [symbol, report.elements[symbol].colour]),
    note: `${point ? "Arrows show the motion, not to scale. " : ""}Drag to turn.`,
    controls: point && [pointMenu, modeMenu, play],
  });
  const canvas = element.querySelector(".canvas");
  allowTurning(canvas, view);
  return Object.assign(element, { pick });
}

function arrow([x1, y1], [x2, y2]) {
  const length = Math.hypot(x2 - x1, y2 - y1);
  if (length < 2) return null;
  const transform = `translate(${x1} ${y1}) rotate(${(Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI})`;
  return svg("path", { class: "arrow", transform, d: `M0 0H${length}m-5 -3l5 3l-5 3` });
}

function togglePlaying(button, canvas, view) {
  const advance = (milliseconds) => {
    if (!canvas.isConnected) return;
    view.phase = milliseconds / 250;
    redraw(canvas);
    view.request = requestAnimationFrame(advance);
  };
  const starts = button.textContent === "Play";
  button.textContent = starts ? "Stop" : "Play";
  cancelAnimationFrame(view.request);
  view.phase = null;
  if (starts) advance(0);
  else redraw(canvas);
}

function allowTurning(canvas, view) {
  const turn = (right, down) => {
    view.yaw += right;
    view.pitch += down;
    redraw(canvas);
  };
  let last;
  fill(canvas, { tabindex: 0, role: "application", "aria-label": "The crystal. The arrow keys turn it." }, []);
  canvas.classList.add("turns");
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = event;
  };
  canvas.onpointermove = (event) => {
    if (!canvas.hasPointerCapture(event.pointerId)) return;
    turn((event.clientX - last.clientX) / 100, (event.clientY - last.clientY) / 100);
    last = event;
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
    if (!step || event.altKey || event.metaKey) return;
    event.preventDefault();
    turn(...step);
  };
}
