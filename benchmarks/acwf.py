"""Relaxed volumes against ABINIT's, with the same pseudopotentials and cutoffs: Bosoni et al., Nat. Rev. Phys. 6, 45.

    python benchmarks/acwf.py acwf.json

The file lists `name`, `structure` and `abinit` (volume and bulk modulus) for each crystal. The elements are sorted by
atomic number into 20 bins, and a seed draws one of each: in turn as a close-packed element and as a rock-salt oxide.
The smearing is the paper's. The k spacing starts at 0.17 per angstrom, and is refined towards its 0.06 for a
crystal that is off by more than 0.15%. PseudoDojo must be installed.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run

FILE = RESULTS / "acwf.json"
SPACINGS = (0.17, 0.12, 0.08, 0.06)
COUNT = 20


def drawn(entries, seed):
    by_name = {entry["name"]: entry for entry in entries}
    elements = sorted({name.split("-")[0] for name in by_name} - {"O"}, key=atomic_numbers.get)
    random = np.random.default_rng(seed)
    kinds = ("X/FCC", "XO", "X/BCC", "XO")
    bins = np.array_split(elements, COUNT)
    return [by_name[f"{random.choice(some)}-{kinds[place % 4]}"] for place, some in enumerate(bins)]


def relax(entry, spacing):
    job = {
        "task": "relax",
        "structure": entry["structure"],
        "protocol": "stringent",  # for the table's high cutoffs
        "model": {"pseudos": "PseudoDojo", "smearing": "fermi-dirac", "temperature_ha": 0.00225},
        "basis": {"k_spacing_per_angstrom": spacing},
        "scf": {"tolerance": 1e-5},
        "relax": {"stress_gpa": 2e-4 * entry["abinit"]["bulk_modulus_gpa"]},
    }
    with tempfile.TemporaryDirectory() as folder:
        return run(make_job(job), Path(folder)).results


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--levels", type=int, default=len(SPACINGS), help="How many of the spacings may be tried.")
    arguments = parser.parse_args()
    for spacing in SPACINGS[: arguments.levels]:
        for entry in drawn(json.loads(arguments.data.read_text()), arguments.seed):
            row = load_rows(FILE).get(entry["name"])
            if row and (abs(row["error_percent"]) <= 0.15 or row["k_spacing_per_angstrom"] <= spacing):
                continue
            results = relax(entry, spacing)
            assert results["converged"], results["error"]
            row = {
                "volume_angstrom3": round(results["volume_angstrom3"], 4),
                "error_percent": round(
                    100 * (results["volume_angstrom3"] / entry["abinit"]["volume_angstrom3"] - 1), 3
                ),
                "k_spacing_per_angstrom": spacing,
                "ecut_ha": results["settings"]["basis"]["ecut_ha"],
                "relaxation_steps": results["relaxation_steps"],
                "cpu_seconds": round(results["cpu_seconds"], 1),
            }
            save_row(FILE, entry["name"], row)
            print(entry["name"], row, flush=True)
    errors = np.abs([row["error_percent"] for row in load_rows(FILE).values()])
    print(f"{(errors <= 0.2).sum()} of {len(errors)} within 0.2%; median {np.median(errors):.3f}%")


if __name__ == "__main__":
    main()
