// The phases that task distortions tried: a tree, with the energy upwards and each distortion a step to the right.

const TREE_HEIGHT = 300;
const LABEL_HEIGHT = 14;

function modeText({ qpoint, frequency_thz: frequency, elastic_eigenvalue_gpa: stiffness }) {
  if (frequency === undefined) return `strain, ${formatNumber(stiffness, 3)} GPa`;
  const { unit, factor } = shownUnit("THz");
  return `${formatNumber(-frequency * factor, 3)}i ${unit} at ${wavevectorText(qpoint)}`;
}

function phaseState({ stability, same_as: twin }) {
  return twin === null ? stability : `same as ${twin}`;
}

function phaseRows(phases) {
  return [
    ["phase", "space group", "atoms", "energy (meV/atom)", "k mesh", "state", "parent", "mode"],
    ...phases.map((one) => [String(one.number), one.space_group, one.atoms, one.energy_mev_per_atom, one.coarse_mesh ? "coarse" : "full", phaseState(one), one.parent, one.mode && modeText(one.mode)]),
  ];
}

function phaseTable({ record: { distortions: phases } }) {
  if (!phases) return null;
  const [head, ...rows] = phaseRows(phases);
  const left = phases.flatMap((one) => one.unfollowed.map((mode) => [String(one.number), modeText(mode), mode.reason]));
  return [
    tableFigure("Phases", head, rows, { format: (_, column) => (head[column + 1].startsWith("energy") ? ".2f" : "") }),
    tableFigure("Unstable modes that were not followed", ["phase", "mode", "why"], left),
  ];
}

function phaseTree({ record: { distortions: phases } }) {
  if (!(phases?.length > 1)) return null;
  const colours = { stable: seriesColour(2), unstable: seriesColour(1), undecided: seriesColour(4), "not checked": seriesColour(6) };
  const colourOf = (one) => colours[phases[one.same_as ?? one.number].stability];
  const columns = 1 + Math.max(...phases.map((one) => one.depth));
  const inColumn = (depth) => phases.filter((one) => one.depth === depth).sort((a, b) => b.energy_mev_per_atom - a.energy_mev_per_atom);
  const height = Math.max(TREE_HEIGHT, ...phases.map((one) => 40 + LABEL_HEIGHT * inColumn(one.depth).length));
  const draw = (width) => {
    const box = { left: 58, right: width - 12, top: 8, bottom: height - 12 };
    const y = { label: "energy", unit: "meV/atom" };
    const energies = phases.map((one) => one.energy_mev_per_atom);
    const scale = makeScale(y, energies, box.bottom - 8, box.top + 12, 7);
    const step = (box.right - box.left) / columns;
    const place = (one) => [box.left + 14 + one.depth * step, scale.pixel(one.energy_mev_per_atom)];
    // Phases of nearly the same energy would have their labels on top of each other.
    const labelled = new Map();
    for (let depth = 0; depth < columns; depth++) {
      let above = -Infinity;
      inColumn(depth).forEach((one, index, all) => {
        above = Math.min(Math.max(place(one)[1], above + LABEL_HEIGHT), box.bottom - LABEL_HEIGHT * (all.length - index - 0.5));
        labelled.set(one, above);
      });
    }
    const branch = (one) => svg("path", { class: "frame", d: `M${place(phases[one.parent]).join(" ")}L${place(one).join(" ")}` });
    const node = (one) => {
      const [cx, cy] = place(one);
      const text = `${one.number} ${one.space_group}, ${formatAs(one.energy_mev_per_atom, ".2f")}`;
      return svg(
        "g",
        { style: `color: ${colourOf(one)}` },
        svg("title", {}, [text, phaseState(one), one.mode && modeText(one.mode)].filter(Boolean).join("; ")),
        svg("circle", { class: one.same_as === null ? "dot" : "dot open", cx, cy, r: 4 }),
        svg("text", { class: "halo", x: cx + 9, y: labelled.get(one) + 4 }, text),
      );
    };
    const axes = axesOf({ x: { ticks: [] }, y }, box, { ticks: [] }, scale);
    return picture("Tree of phases", width, height, axes, phases.slice(1).map(branch), phases.map(node));
  };
  const rows = phaseRows(phases);
  return figure("Tree of phases", {
    draw,
    wide: true,
    columns: () => rows[0].map((_, column) => rows.map((row) => row[column])),
    legend: Object.entries(colours).filter(([state]) => phases.some((one) => one.stability === state && one.same_as === null)),
    note: "Each line is an unstable mode, frozen in and relaxed. A ring is a phase that was found before.",
  });
}
