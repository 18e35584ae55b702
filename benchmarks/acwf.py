"""Volumes against ABINIT's, with the same pseudopotentials: Bosoni et al., Nat. Rev. Phys. 6, 45.

    python benchmarks/acwf.py acwf.json [NAME...]

The file lists `name`, `structure` and `abinit` (volume and bulk modulus) for each crystal. Each element is taken in the
stiffer of its fcc and bcc crystals, at ABINIT's volume: the pressure over the bulk modulus is the error of the volume.
ABINIT's volumes come from energies, which feel the cutoff less than a pressure does, so the cutoff is above the table's
high hint. The smearing is the paper's. The k spacing is refined towards the paper's for a crystal that is off by more
than 0.1%. PseudoDojo 0.4.1 for PBE must be the table in use, as the paper used its files.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.structures import as_structure, to_atoms

FILE = RESULTS / "acwf.json"
SPACINGS = (0.16, 0.1, 0.06)
ABOVE_THE_HINT = 1.2


def stiffest(entries):
    by_name = {entry["name"]: entry for entry in entries}
    pairs = ([by_name.get(f"{element}-X/{kind}") for kind in ("FCC", "BCC")] for element in dojo.table("pbe"))
    return [max(pair, key=lambda entry: entry["abinit"]["bulk_modulus_gpa"]) for pair in pairs if all(pair)]


def measure(entry, spacing):
    atoms, abinit = to_atoms(as_structure(entry["structure"])), entry["abinit"]
    atoms.set_cell(atoms.cell * np.cbrt(abinit["volume_angstrom3"] / atoms.get_volume()), scale_atoms=True)
    cutoff = round(ABOVE_THE_HINT * max(dojo.table("pbe")[name].cutoffs_ha["stringent"] for name in atoms.symbols))
    job = {
        "task": "scf",
        "structure": atoms,
        "model": {"pseudos": "PseudoDojo", "smearing": "fermi-dirac", "temperature_ha": 0.00225},
        "basis": {"k_spacing_per_angstrom": spacing, "ecut_ha": cutoff},
        "scf": {"tolerance": 1e-5, "two_level": True},
    }
    with tempfile.TemporaryDirectory() as folder:
        results = run(make_job(job), Path(folder)).results
    assert results["converged"], results["error"]
    return {
        "error_percent": round(100 * results["pressure_gpa"] / abinit["bulk_modulus_gpa"], 3),
        "pressure_gpa": round(results["pressure_gpa"], 4),
        "k_spacing_per_angstrom": spacing,
        "ecut_ha": cutoff,
        "cpu_seconds": round(results["cpu_seconds"], 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help="These crystals in place of one for each element.")
    parser.add_argument("--levels", type=int, default=len(SPACINGS), help="How many of the spacings may be tried.")
    arguments = parser.parse_args()
    assert dojo.version_in_use("pbe") == "0.4.1", "install 0.4.1 alone, in a DFPT_KRYLOV_DATA of its own"
    entries = json.loads(arguments.data.read_text())
    chosen = [entry for entry in entries if entry["name"] in arguments.names] or stiffest(entries)
    for spacing in SPACINGS[: arguments.levels]:
        for entry in chosen:
            row = load_rows(FILE).get(entry["name"])
            if not row or (abs(row["error_percent"]) > 0.1 and row["k_spacing_per_angstrom"] > spacing):
                save_row(FILE, entry["name"], row := measure(entry, spacing))
                print(entry["name"], row, flush=True)
    errors = np.abs([row["error_percent"] for row in load_rows(FILE).values()])
    print(f"{(errors <= 0.2).sum()} of {len(errors)} within 0.2%; median {np.median(errors):.3f}%")


if __name__ == "__main__":
    main()
