"""Forty crystals from strained CIF files to dielectric constants, against Petretto et al., Sci. Data 5, 180065.

    python benchmarks/petretto.py petretto.json WORK_FOLDER

A seed draws 30 crystals of two atoms and 10 of more, from those with at most `--electrons` valence electrons, and
strains each by 3% with its symmetry kept. They go through the daemon as one screening with `balanced` and PBEsol, in a
profile under WORK_FOLDER; run again, it goes on. Each finished crystal is then solved once from scratch in the same
basis, as the measure of its relaxation's cost. One whose high-frequency constant is off by over 3% is computed
again on the published k mesh. PseudoDojo must be installed.
`--table` only prints the results and draws the manual's plot.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.execution.system import input_crystal
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.structures import as_structure, to_atoms
from aiida_dfpt_krylov.structures.symmetry import rotations

FILE = RESULTS / "petretto.json"
OUTLIERS = RESULTS / "petretto_outliers.json"
PLOT = Path(__file__).parents[1] / "docs" / "images" / "petretto.png"
EXECUTABLES = Path(sys.executable).parent
JOB = {"task": "dielectric", "relax": True, "model": {"functional": "pbesol"}, "resources": {"cores": 1}}
COMPARED = {"volume_angstrom3": "volume", "epsilon_infinity_mean": "ε∞", "epsilon_static_mean": "ε₀"}


def valence_electrons(entry):
    job = make_job(JOB | {"structure": entry["structure"], "task": "scf", "relax": False})
    return input_crystal(plan(resolve(job))[0].request).n_electrons


def drawn(entries, seed, most_electrons):
    """Entries whose own sum rule is badly broken are no reference."""
    sound = [entry for entry in entries if entry["sum_rule_breaking_cm1"] <= 30]
    shuffled, chosen = [sound[place] for place in np.random.default_rng(seed).permutation(len(sound))], []
    for is_small, count in ((False, 10), (True, 30)):
        pool = (entry for entry in shuffled if (len(entry["structure"]["symbols"]) == 2) == is_small)
        chosen += islice((entry for entry in pool if valence_electrons(entry) <= most_electrons), count)
    return {f"{place:02}-{entry['formula']}-{entry['id']}.cif": entry for place, entry in enumerate(chosen)}


def strained(entry, random):
    structure = as_structure(entry["structure"])
    cell = np.array(structure.cell_angstrom)
    turns = cell.T @ rotations(structure) @ np.linalg.inv(cell).T
    strain = random.standard_normal((3, 3))
    strain = (turns @ (strain + strain.T) @ turns.mT).mean(axis=0)
    atoms = to_atoms(structure)
    atoms.set_cell(cell @ (np.eye(3) + 0.03 * strain / np.abs(np.linalg.eigvalsh(strain)).max()), scale_atoms=True)
    return atoms


def command(*arguments):
    return subprocess.run([EXECUTABLES / arguments[0], *arguments[1:]], check=True, stdout=subprocess.PIPE).stdout


def row_of(node, entry):
    from aiida_dfpt_krylov.workflows import results_of

    results = results_of(node)
    if not results["converged"]:
        return {"error": results["error"]}
    steps = {name: folder.creator.outputs.output_parameters for name, folder in node.outputs.remote_folders.items()}
    basis = node.outputs.remote_folders.scf.creator.inputs.parameters["basis"]
    with tempfile.TemporaryDirectory() as folder:
        keys = {"task": "scf", "relax": False, "structure": results["relaxed_structure"], "basis": basis}
        cold = run(make_job(JOB | keys), folder)
    relaxation = sum(step["cpu_seconds"] for name, step in steps.items() if name.startswith(("relax", "scf")))
    published = entry | {"volume_angstrom3": abs(np.linalg.det(entry["structure"]["cell_angstrom"]))}
    return {
        **{key: [results.get(key), published[key]] for key in COMPARED},
        "band_gap_ha": results.get("band_gap_ha"),
        "lowest_optical_thz": min(filter(None, results["gamma_frequencies_thz"])),
        "relaxation_steps": results["relaxation_steps"],
        "relaxation_in_ground_states": relaxation / cold.results["cpu_seconds"],
        "cpu_seconds": {name: round(step["cpu_seconds"], 1) for name, step in steps.items()},
        "field_kpoints": results.get("field_kpoints"),
        "peak_memory_gib": results["peak_memory_mib"] / 1024,
        "warnings": results["warnings"],
    }


def screen(crystals, work, concurrent):
    os.environ["AIIDA_PATH"] = str(work)
    (work / "job.json").write_text(json.dumps(JOB))
    options = "--daemon", "--clean-workdir", "--max-concurrent", str(concurrent)
    if not (note := work / "screening.pk").exists():
        note.write_bytes(command("aiida-dfpt-krylov", "run", work / "job.json", work / "crystals", *options))

    from aiida import load_profile, orm

    from aiida_dfpt_krylov.runtime.daemon import ensure_daemon

    load_profile()
    ensure_daemon()
    screening = orm.load_node(int(note.read_text()))
    group = orm.QueryBuilder().append(orm.Group, filters={"label": "job"}, tag="group")
    runs = group.append(orm.WorkChainNode, with_group="group")
    try:
        while True:
            is_over, known = screening.is_terminated, load_rows(FILE)
            for node in runs.all(flat=True):
                if node.label not in known:
                    save_row(FILE, node.label, rounded(row_of(node, crystals[node.label])))
                    print(node.label, load_rows(FILE)[node.label], flush=True)
            if is_over:
                return
            time.sleep(10)
    finally:
        command("verdi", "daemon", "stop")


def on_published_mesh(entry):
    """The high-frequency constant of the published cell on a Gamma-centred mesh of 1,500 points per reciprocal atom."""
    structure = as_structure(entry["structure"])
    lengths = np.linalg.norm(structure.cell_angstrom, axis=1)
    sizes = (np.cbrt(1500 / len(structure.symbols) * lengths.prod()) / lengths).astype(int)
    keys = {"basis": {"kpoints": sizes.tolist()}, "scf": {"tolerance": 1e-4}, "response": {"tolerance": 0.1}}
    job = make_job(JOB | keys | {"structure": structure, "relax": False, "primitive": False})
    scf, field, *_ = (step.request for step in plan(resolve(job)))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run_step(scf, folder / "scf")
        found = run_step(field.model_copy(update={"ground_state_folder": folder / "scf"}), folder / "field")
    return {"kpoints": sizes.tolist(), "epsilon_infinity_mean": np.trace(found.results["epsilon_infinity"]) / 3}


def explain(crystals):
    rows = load_rows(FILE)
    for name, error in errors_percent(rows, "epsilon_infinity_mean").items():
        if abs(error) > 3 and name not in load_rows(OUTLIERS):
            save_row(OUTLIERS, name, rounded(on_published_mesh(crystals[name])))
            print(name, rows[name]["epsilon_infinity_mean"], load_rows(OUTLIERS)[name], flush=True)


def rounded(row):
    return json.loads(json.dumps(row), parse_float=lambda text: float(f"{float(text):.6g}"))


def errors_percent(rows, key):
    return {name: 100 * (row[key][0] / row[key][1] - 1) for name, row in rows.items() if row.get(key, [None])[0]}


def report(work):
    rows = load_rows(FILE)
    done = {name: row for name, row in rows.items() if "error" not in row}
    print(f"{len(done)} of {len(rows)} finished")
    for (key, label), bound in zip(COMPARED.items(), (1, 3, 6), strict=True):
        errors = errors_percent(done, key)
        far = {name: round(error, 1) for name, error in errors.items() if abs(error) > bound}
        median = np.median(np.abs(list(errors.values())))
        print(f"{label}: median error {median:.3f}% of {len(errors)}; past {bound}%: {far}")
    costs = [row["relaxation_in_ground_states"] for row in done.values()]
    print(f"relaxation in cold ground states: median {np.median(costs):.2f}, largest {max(costs):.2f}")
    times, memories = [], []
    for name, row in done.items():
        estimate = dry_run(make_job(JOB | {"structure": work / "crystals" / name}))["estimate"]
        times.append(estimate["cpu_seconds"] / sum(row["cpu_seconds"].values()))
        memories.append(estimate["memory_gib"] / row["peak_memory_gib"])
    good = sum(0.5 <= ratio <= 2 and memory >= 1 for ratio, memory in zip(times, memories, strict=True))
    print(f"dry run over measured: time {min(times):.2f} to {max(times):.2f}, memory {min(memories):.2f} to ", end="")
    print(f"{max(memories):.2f}; both are good for {good} of {len(done)}")
    plot(done)


def plot(rows):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (key, label) in zip(figure.subplots(1, 3), COMPARED.items(), strict=True):
        errors = errors_percent(rows, key)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.plot([rows[name][key][1] for name in errors], list(errors.values()), "o", color="#1f5fa8", markersize=4)
        axes.set(xlabel=f"published {label}{' (Å³)' * (label == 'volume')}", ylabel="difference (%)", xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    figure.savefig(PLOT, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--concurrent", type=int, default=2)
    parser.add_argument("--electrons", type=float, default=24, help="The most valence electrons of a crystal drawn.")
    parser.add_argument("--table", action="store_true")
    arguments = parser.parse_args()
    crystals = drawn(json.loads(arguments.data.read_text()), arguments.seed, arguments.electrons)
    work = arguments.work.absolute()
    (work / "crystals").mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(arguments.seed)
    for name, entry in crystals.items():
        strained(entry, random).write(work / "crystals" / name)
    if not arguments.table:
        screen(crystals, work, arguments.concurrent)
        explain(crystals)
    report(work)


if __name__ == "__main__":
    main()
