"""Elastic and piezoelectric tensors against the Materials Project's: de Jong et al., Sci. Data 2, 150009 and 150053.

    python benchmarks/published_tensors.py {elastic,piezo}.json WORK_FOLDER [--count N] [--refine NAME...]

The crystals are the cheapest of the file by their dry runs, among those whose elements are all in PseudoDojo, which
must be installed for PBE. Each is relaxed and run with plain `balanced`. `--refine` runs some again on that structure
with `stringent`. A difference is that of the entry that differs most, over the largest published entry.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.accuracy.changes import relative_change
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import dojo

JOB = {"task": "elastic", "relax": True, "model": {"pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
OURS = {"elastic_GPa": "elastic_gpa", "piezoelectric_C_m2": "piezoelectric_c_m2"}


def cheapest(entries: dict[str, dict], count: int) -> list[str]:
    table, prices = set(dojo.table("pbe")), {}
    for name, entry in entries.items():
        if table >= set(entry["structure"]["symbols"]):
            prices[name] = dry_run(make_job(JOB | {"structure": entry["structure"]}))["estimate"]["cpu_seconds"]
    chosen = sorted(prices, key=prices.get)[:count]
    print({name: round(prices[name]) for name in chosen}, flush=True)
    return chosen


def measure(entry: dict, folder: Path, **keys) -> dict:
    results = run(make_job(JOB | {"structure": entry["structure"]} | keys), folder).results
    (key,) = OURS.keys() & entry.keys()
    if not results["converged"] or OURS[key] not in results:
        return {"error": results.get("error") or "It is a metal here."}
    published, ours = np.array(entry[key]), np.array(results[OURS[key]])
    if key != "elastic_GPa":  # The file leaves the overall sign open.
        ours *= np.sign(np.vdot(ours, published))
    worst = np.unravel_index(np.abs(ours - published).argmax(), ours.shape)
    volume = results["volume_angstrom3"] / abs(np.linalg.det(entry["structure"]["cell_angstrom"]))
    row = {
        "difference_percent": round(100 * relative_change(published, ours), 2),
        "worst_entry": [f"{worst[0] + 1}{worst[1] + 1}", round(ours[worst], 3), round(published[worst], 3)],
        "volume_percent": round(100 * (volume - 1), 2),
        "is_metal": results["is_metal"],
        "cpu_seconds": round(results["cpu_seconds"]),
        "structure": results.get("relaxed_structure"),
    }
    if key == "elastic_GPa":
        return row | {"stated_percent": round(100 * results["errors"]["elastic_relative"], 2)}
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
        keys = {"structure": row["structure"], "relax": False, "protocol": "stringent"}
        finer = measure(entries[name], arguments.work / name, **keys)
        save_row(path, name, row | {"stringent": {key: finer[key] for key in ("difference_percent", "worst_entry")}})
    for name in [] if arguments.refine else cheapest(entries, arguments.count):
        if name not in load_rows(path):
            save_row(path, name, measure(entries[name], arguments.work / name))
    rows = load_rows(path)
    for name, row in rows.items():
        print(name, {key: value for key, value in row.items() if key != "structure"})
    done = [row for row in rows.values() if "error" not in row]
    differences = [row["difference_percent"] for row in done]
    print(f"{len(done)} crystals, {sum(row['is_metal'] for row in done)} of them metals: ", end="")
    print(f"{np.median(differences):.1f}% at the median, {max(differences):.1f}% at most")


if __name__ == "__main__":
    main()
