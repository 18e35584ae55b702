// Which figures a run, or a set of runs, gets.

const STEP_AXIS = { label: "outer step", integer: true, zero: true };
const APPLICATIONS_AXIS = { label: "Hamiltonian applications", integer: true, zero: true };
const RESIDUAL_AXIS = { label: "residual", log: true };

function solverStyles(runs) {
  const names = [...new Set(runs.map((run) => run.solver))];
  return (run) => ({ name: run.solver, colour: seriesColour(names.indexOf(run.solver)), uuid: run.record.uuid });
}

// The paper's pictures of one or more solves of the same equation.
function convergenceFigures(solves) {
  const runs = solves.filter((run) => run.history?.step?.length);
  if (!runs.length) return [];
  const style = solverStyles(runs);
  const residuals = (column) =>
    runs.flatMap((run) => {
      const x = run.history[column];
      return [
        { ...style(run), x, y: run.history.estimated_residual },
        { ...style(run), x, y: run.history.true_residual, dashed: true },
        { ...style(run), x: x.slice(-1), y: [run.record.true_residual], open: true },
      ];
    });
  const perStep = (columns) => runs.map((run) => ({ ...style(run), x: run.history.step, ...columns(run.history) }));
  const level = runs[0].record.tolerance;
  const note = "Solid: estimated. Dashed or ring: true.";
  return [
    chart("Residual against step", { x: STEP_AXIS, y: RESIDUAL_AXIS, level, series: residuals("step") }, note),
    chart(
      "Residual against cost",
      { x: APPLICATIONS_AXIS, y: RESIDUAL_AXIS, level, series: residuals("hamiltonian_applications") },
      note,
    ),
    chart(
      "Sternheimer tolerances",
      {
        x: STEP_AXIS,
        y: { label: "tolerance", log: true },
        series: perStep((steps) => ({ y: steps.tolerance_mean, low: steps.tolerance_min, high: steps.tolerance_max })),
      },
      "The mean over the orbitals, and their range.",
    ),
    chart(
      "CG iterations",
      {
        x: STEP_AXIS,
        y: { label: "iterations per orbital", zero: true },
        series: perStep(({ cg_iterations_mean: y, cg_iterations_max: high }) => ({ y, low: y, high })),
      },
      "The mean, shaded up to the most.",
    ),
  ];
}

function sizeFigures(solves) {
  const runs = solves.toSorted((a, b) => a.record.n_atoms - b.record.n_atoms);
  const style = solverStyles(solves);
  const against = (title, y, value, note) => {
    const series = [...new Set(solves.map((run) => run.solver))].map((solver) => {
      const own = runs.filter((run) => run.solver === solver);
      const uuids = own.map((run) => run.record.uuid);
      return { ...style(own[0]), uuid: null, uuids, dots: true, x: own.map((run) => run.record.n_atoms), y: own.map(value) };
    });
    return chart(title, { x: { label: "atoms", integer: true, zero: true }, y, series }, note);
  };
  return [
    against("Cost", APPLICATIONS_AXIS, ({ record }) => record.hamiltonian_applications),
    against(
      "Cost per Sternheimer equation",
      { label: "applications per equation", zero: true },
      ({ record }) => record.hamiltonian_applications / record.n_occupied,
    ),
    against("Time", { label: "CPU seconds", zero: true }, ({ cpuSeconds }) => cpuSeconds, "Without the audit."),
    against(
      "Force response",
      { label: "Ha/bohr" },
      ({ forceResponse }) => forceResponse && Math.hypot(...forceResponse),
      "The length of the derivative of the force on the displaced atom.",
    ),
  ];
}

function scfFigure({ history, record }) {
  const series = [{ x: history?.iteration, y: history?.residual, colour: seriesColour(0), uuid: record.uuid, dots: true }];
  const x = { label: "iteration", integer: true, zero: true };
  return chart("Ground state", { x, y: RESIDUAL_AXIS, level: record.scf_tolerance, series });
}

function bandsFigure(phonons) {
  const { band_distances: distances, band_frequencies_thz: bands, dos_states_per_thz: states } = phonons;
  const [low, high] = [Math.min(0, ...bands.map((band) => Math.min(...band))), Math.max(...bands.map((band) => Math.max(...band)))];
  const range = [low - 0.03 * (high - low), high + 0.05 * (high - low)];
  const colour = seriesColour(0);
  // The path may jump where a distance repeats, so each stretch is a curve of its own.
  const starts = distances.flatMap((value, index) => (index === 0 || value === distances[index - 1] ? [index] : []));
  const stretches = starts.map((start, index) => [start, starts[index + 1]]);
  const series = bands.flatMap((band) =>
    stretches.filter(([from, to]) => to - from !== 1).map((ends) => ({ x: distances.slice(...ends), y: band.slice(...ends), colour })),
  );
  const ticks = phonons.band_tick_distances.map((value, index) => [value, phonons.band_tick_labels[index]]);
  const inside = (_, index) => phonons.dos_frequencies_thz[index] >= range[0] && phonons.dos_frequencies_thz[index] <= range[1];
  const dos = { x: states.filter(inside), y: phonons.dos_frequencies_thz.filter(inside), colour };
  const draw = (width) => {
    const frame = { top: 8, bottom: 300 - 36 };
    const split = 46 + 0.76 * (width - 46);
    return svg(
      "svg",
      { height: 300, role: "img", "aria-label": "Phonon bands and density of states" },
      plotArea(
        { x: { range: [distances[0], distances.at(-1)], ticks }, y: { label: "frequency (THz)", range }, series, level: 0 },
        { ...frame, left: 46, right: split },
      ),
      plotArea(
        { x: { label: "states/THz", zero: true }, y: { range }, series: [dos] },
        { ...frame, left: split + 16, right: width - 10 },
      ),
    );
  };
  const below = low < -0.05 && html("p", {}, "Imaginary frequencies are drawn as negative.");
  return figure("Phonon bands and density of states", draw, { wide: true, below });
}

function thermalFigures(phonons, record) {
  const x = { label: "temperature (K)" };
  const curve = (name, y, index) => ({ name, x: phonons.temperatures_k, y, colour: seriesColour(index) });
  const note = record.dynamically_stable === false ? "The crystal is unstable, so these have no physical meaning." : "Per mole of cells.";
  return [
    chart("Free energy", { x, y: { label: "kJ/mol" }, series: [curve("free energy", phonons.free_energy_kj_mol, 0)] }, note),
    chart(
      "Entropy and heat capacity",
      {
        x,
        y: { label: "J/(K mol)", zero: true },
        series: [curve("entropy", phonons.entropy_j_k_mol, 1), curve("heat capacity", phonons.heat_capacity_j_k_mol, 2)],
      },
      note,
    ),
  ];
}
