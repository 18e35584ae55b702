"""Elastic and piezoelectric tensors against the Materials Project's: de Jong et al., Sci. Data 2, 150009 and 150053.

    python benchmarks/published_tensors.py {elastic,piezo}.json WORK_FOLDER [--count N] [--refine NAME...]

The crystals are the cheapest of the file by their dry runs, among those whose elements are all in PseudoDojo, which
must be installed for PBE. Each goes through task `relax` and then task `elastic`, with plain `balanced`. A compound
that the relaxation shows to be a metal is priced again, and waits for its turn. `--refine` runs some again with
`stringent`. A difference is that of the entry that differs most, over the largest published entry.
"""

import argparse
import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.accuracy.changes import relative_change
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.planning.estimate import step_cost
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import dojo

JOB = {"task": "elastic", "model": {"pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
OURS = {"elastic_GPa": "elastic_gpa", "piezoelectric_C_m2": "piezoelectric_c_m2"}


def price(structure: dict, found: dict | None = None) -> float:
    """`found` are the results of a ground state, which may ask for a denser mesh."""
    outcomes = dict.fromkeys(("scf", "dense_scf"), StepOutcome(Status.converged, results=found)) if found else {}
    steps = plan(resolve(make_job(JOB | {"structure": structure})), outcomes)
    return sum(step_cost(step).cpu_seconds for step in steps)


def cheapest(entries: dict[str, dict], work: Path) -> Iterator[tuple[str, dict]]:
    """Names with their relaxed structures."""
    table, relaxed = set(dojo.table("pbe")), {}
    prices = {name: price(one["structure"]) for name, one in entries.items() if table >= {*one["structure"]["symbols"]}}
    while prices:
        name = min(prices, key=prices.get)
        if name in relaxed:
            print(f"{name}: priced at {prices.pop(name):.0f} s", flush=True)
            yield name, relaxed[name]
            continue
        found = run(make_job(JOB | {"task": "relax", "structure": entries[name]["structure"]}), work / name).results
        relaxed[name] = found["relaxed_structure"]
        if found["is_metal"]:
            prices[name] = price(relaxed[name], {"is_metal": True})


def measure(entry: dict, structure: dict, folder: Path, **keys) -> dict:
    results = run(make_job(JOB | {"structure": structure} | keys), folder).results
    (key,) = OURS.keys() & entry.keys()
    if not results["converged"] or OURS[key] not in results:
        return {"error": results.get("error") or "It is a metal here."}
    published, ours = np.array(entry[key]), np.array(results[OURS[key]])
    if key != "elastic_GPa":  # The file leaves the overall sign open.
        ours *= np.sign(np.vdot(ours, published))
    worst = np.unravel_index(np.abs(ours - published).argmax(), ours.shape)
    volume = abs(np.linalg.det(structure["cell_angstrom"]) / np.linalg.det(entry["structure"]["cell_angstrom"]))
    row = {
        "difference_percent": round(100 * relative_change(published, ours), 2),
        "worst_entry": [f"{worst[0] + 1}{worst[1] + 1}", round(ours[worst], 3), round(published[worst], 3)],
        "volume_percent": round(100 * (volume - 1), 2),
        "is_metal": results["is_metal"],
        "cpu_seconds": round(results["cpu_seconds"]),
        "structure": structure,
    }
    if key == "elastic_GPa":
        return row | {"bulk_voigt_gpa": [round(tensor[:3, :3].mean(), 1) for tensor in (ours, published)]}
    return row | {"clamped": round(results["piezoelectric_clamped_c_m2"][worst[0]][worst[1]], 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--refine", nargs="+", default=[], metavar="NAME")
    arguments = parser.parse_args()
    path = RESULTS / f"published_{arguments.data.stem}.json"
    entries = {f"{one['formula']} {one['id']}": one for one in json.loads(arguments.data.read_text())["crystals"]}
    for name in arguments.refine:
        row = load_rows(path)[name]
        finer = measure(entries[name], row["structure"], arguments.work / name, protocol="stringent")
        save_row(path, name, row | {"stringent": {key: finer[key] for key in ("difference_percent", "worst_entry")}})
    waiting = {name: entry for name, entry in entries.items() if name not in load_rows(path)}
    missing = 0 if arguments.refine else max(arguments.count - len(load_rows(path)), 0)
    for name, structure in islice(cheapest(waiting, arguments.work), missing):
        save_row(path, name, measure(entries[name], structure, arguments.work / name))
    rows = load_rows(path)
    for name, row in rows.items():
        print(name, {key: value for key, value in row.items() if key != "structure"})
    done = [row for row in rows.values() if "error" not in row]
    differences = [row["difference_percent"] for row in done]
    print(f"{len(done)} crystals, {sum(row['is_metal'] for row in done)} of them metals: ", end="")
    print(f"{np.median(differences):.1f}% at the median, {max(differences):.1f}% at most")


if __name__ == "__main__":
    main()
