"""The dielectric constants of forty crystals, against Petretto et al., Sci. Data 5, 180065.

    python benchmarks/petretto.py petretto.json WORK_FOLDER [--outliers | --table]

A seed draws 30 crystals of two atoms and 10 of more from the whole file. Each is run on its published structure with
`balanced` and PBEsol, the cheapest first; run again, it goes on. PseudoDojo must be installed.
`--outliers` takes those whose high-frequency constant is off by over 3%, and solves for the field again: on the
published Gamma-centred mesh, and on one for a tenth of the usual error, or a third with more than two atoms.
`--table` only prints and draws the results.
"""

import argparse
import json
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, StepOutcome
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.structures import as_structure

FILE = RESULTS / "petretto.json"
OUTLIERS = RESULTS / "petretto_outliers.json"
PLOT = Path(__file__).parents[1] / "docs" / "images" / "petretto.png"
JOB = {"task": "dielectric", "model": {"functional": "pbesol", "pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
COMPARED = {"epsilon_infinity_mean": "ε∞", "epsilon_static_mean": "ε₀"}


def drawn(entries, seed):
    """Entries whose own sum rule is badly broken are no reference."""
    sound = [entry for entry in entries if entry["sum_rule_breaking_cm1"] <= 30]
    shuffled, chosen = [sound[place] for place in np.random.default_rng(seed).permutation(len(sound))], []
    for is_small, count in ((False, 10), (True, 30)):
        chosen += islice((entry for entry in shuffled if (len(entry["structure"]["symbols"]) == 2) == is_small), count)
    return {f"{entry['formula']} {entry['id']}": entry for entry in chosen}


def screen(crystals, work):
    jobs = {name: make_job(JOB | {"structure": entry["structure"]}) for name, entry in crystals.items()}
    prices = {name: dry_run(job)["estimate"] for name, job in jobs.items() if name not in load_rows(FILE)}
    for name in sorted(prices, key=lambda name: prices[name]["cpu_seconds"]):
        if name not in load_rows(FILE):
            save_row(FILE, name, rounded(row_of(run(jobs[name], work / name).results, crystals[name])))
            print(name, load_rows(FILE)[name], flush=True)


def row_of(results, entry):
    if not results["converged"]:
        return {"error": results["error"]}
    return {
        **{key: [results.get(key), entry[key]] for key in COMPARED},
        "errors": results.get("errors"),
        "band_gap_ha": results.get("band_gap_ha"),
        "lowest_optical_thz": min(filter(None, results["gamma_frequencies_thz"])),
        "field_kpoints": results.get("field_kpoints"),
        "warnings": results["warnings"],
    }


def epsilon_of(job, folder):
    """Its field step alone, on the ground state that `folder` may hold already."""
    stored = {file.parent: StepOutcome.read(file.parent) for file in folder.glob(f"*/{OUTCOME_FILE}")}
    outcomes, folders, settings = {}, {}, resolve(make_job(job))
    while "dielectric" not in outcomes:
        step = next(step for step in plan(settings, outcomes) if step.name not in outcomes and step.name != "qpoint_0")
        place = next((place for place, one in stored.items() if step.is_served_by(one.results)), None)
        folders[step.name] = place or Path(tempfile.mkdtemp(dir=folder))
        request = step.request.changed(ground_state_folder=folders.get(step.ground_state))
        outcomes[step.name] = stored.get(place) or run_step(request, folders[step.name])
        assert outcomes[step.name].status == "converged", outcomes[step.name].message
    found = outcomes["dielectric"].results
    return [np.trace(found["epsilon_infinity"]) / 3, found.get("field_kpoints") or job["basis"]["kpoints"]]


def explain(crystals, work):
    for name, error in errors_percent(load_rows(FILE), "epsilon_infinity_mean").items():
        if abs(error) > 3 and name not in load_rows(OUTLIERS):
            structure = as_structure(crystals[name]["structure"])
            lengths = np.linalg.norm(structure.cell_angstrom, axis=1)
            sizes = (np.cbrt(1500 / len(structure.symbols) * lengths.prod()) / lengths).astype(int).tolist()
            stated = {"basis": {"kpoints": sizes}, "scf": {"tolerance": 1e-4}, "response": {"tolerance": 0.1}}
            denser = {"response": {"field_k_error": 1e-3 if len(structure.symbols) == 2 else 3e-3}}
            jobs = {"published_mesh": stated | {"primitive": False}, "denser": denser}
            (folder := work / name).mkdir(parents=True, exist_ok=True)
            row = {key: epsilon_of(JOB | {"structure": structure} | keys, folder) for key, keys in jobs.items()}
            save_row(OUTLIERS, name, rounded(row))
            print(name, load_rows(FILE)[name]["epsilon_infinity_mean"], row, flush=True)


def report():
    rows = load_rows(FILE)
    done = {name: row for name, row in rows.items() if "error" not in row}
    print(f"{len(done)} of {len(rows)} finished")
    for key, label in COMPARED.items():
        errors = errors_percent(done, key)
        far = {name: round(error, 1) for name, error in errors.items() if abs(error) > 2}
        print(f"{label}: median error {np.median(np.abs(list(errors.values()))):.2f}% of {len(errors)}; past 2%: {far}")
    plot(done)


def rounded(row):
    return json.loads(json.dumps(row), parse_float=lambda text: float(f"{float(text):.6g}"))


def errors_percent(rows, key):
    return {name: 100 * (row[key][0] / row[key][1] - 1) for name, row in rows.items() if row.get(key, [None])[0]}


def plot(rows):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(7, 3), layout="constrained")
    for axes, (key, label) in zip(figure.subplots(1, 2), COMPARED.items(), strict=True):
        errors = errors_percent(rows, key)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.plot([rows[name][key][1] for name in errors], list(errors.values()), "o", color="#1f5fa8", markersize=4)
        axes.set(xlabel=f"published {label}", ylabel="difference (%)", xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    figure.savefig(PLOT, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--outliers", action="store_true")
    parser.add_argument("--table", action="store_true")
    arguments = parser.parse_args()
    crystals = drawn(json.loads(arguments.data.read_text()), arguments.seed)
    if not arguments.table:
        (explain if arguments.outliers else screen)(crystals, arguments.work)
    report()


if __name__ == "__main__":
    main()
