"""Whether noise of 0.001 angstrom changes a crystal's space group, or the price of its relaxed phonons.

    python benchmarks/noisy_crystals.py FOLDER_OF_CIF_FILES

Each crystal is taken in its primitive and in its conventional cell. Every coordinate of its atoms and of its lattice
vectors gets Gaussian noise. The price is the processor time of the dry run.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from common import RESULTS, save_row

from aiida_dfpt_krylov.engine.basis.space_group import call_spglib
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.structures import as_structure, to_atoms
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import space_group_results

NOISE_ANGSTROM = 1e-3


def group_and_price(atoms: Atoms) -> tuple[str, float]:
    found = dry_run(make_job({"task": "phonons", "relax": True, "structure": atoms}))
    structure = Structure.parse(found["settings"]["structure"])
    return space_group_results(structure)["space_group"], float(found["estimate"]["cpu_seconds"])


def main(folder: Path) -> None:
    rng, missed = np.random.default_rng(0), []
    for path in sorted(folder.glob("*.cif")):
        given = to_atoms(as_structure(path))
        for name in ("primitive", "conventional"):
            crystal = given.cell.array, given.get_scaled_positions(), given.numbers
            cell, positions, numbers = call_spglib("standardize_cell", *crystal, to_primitive=name == "primitive")
            clean = Atoms(numbers, scaled_positions=positions, cell=cell, pbc=True)
            noisy = clean.copy()
            noisy.set_cell(cell + rng.normal(0, NOISE_ANGSTROM, (3, 3)), scale_atoms=True)
            noisy.positions += rng.normal(0, NOISE_ANGSTROM, (len(noisy), 3))
            (group, price), (found, paid) = group_and_price(clean), group_and_price(noisy)
            row = {"group": group, "found": found, "price_over_clean": round(paid / price, 3)}
            print(path.stem, name, row, flush=True)
            save_row(RESULTS / "noisy_crystals.json", f"{path.stem} {name}", row)
            missed += [path.stem] * (found != group or abs(paid / price - 1) > 0.1)
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
