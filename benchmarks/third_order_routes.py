"""What the third-order force constants of a 3 x 3 x 3 supercell cost, by our route and by three others.

    python benchmarks/third_order_routes.py WORK_FOLDER [Si | MgO]

Of each other route one unit of work is run, and multiplied by the fewest units that it needs. Supercells get only the
k-point Gamma, which is a quarter of the k-points that our route uses. So the others' times are lower bounds.
"""

import sys
from math import ceil
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import RESULTS, save_row
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms
from symfc import Symfc
from symfc.utils.utils import SymfcAtoms

from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run

CRYSTALS = {"Si": bulk("Si", a=5.47), "MgO": bulk("MgO", "rocksalt", a=4.256)}
JOB = {"resources": {"cores": 1}, "primitive": False, "symmetry_tolerance_angstrom": 0}
FROZEN_WAVES = 4
"""One for each irreducible q. Each needs at least one displacement."""


def seconds(folder: Path, steps: str, **keys) -> float:
    results = run(make_job(JOB | keys), folder).results
    assert results["converged"], results["error"]
    return sum(StepOutcome.read(file.parent).results["cpu_seconds"] for file in folder.glob(f"{steps}/{OUTCOME_FILE}"))


def measure(atoms: Atoms, folder: Path) -> dict:
    own = {"supercell": [3, 3, 3], "qmesh": [5, 5, 5]}
    ours = seconds(folder / "ours", "third_*", task="conductivity", structure=atoms, conductivity=own)

    unit = PhonopyAtoms(atoms.get_chemical_symbols(), cell=atoms.cell[:], scaled_positions=atoms.get_scaled_positions())
    model = Phono3py(unit, [3, 3, 3], primitive_matrix="P")
    model.generate_displacements()
    cells = model.supercells_with_displacements
    displaced = Atoms(cells[-1].symbols, cell=cells[-1].cell, positions=cells[-1].positions, pbc=True)
    forces = {"task": "scf", "structure": displaced, "basis": {"kpoints": [1, 1, 1]}, "scf": {"tolerance": 1e-5}}
    one_cell = seconds(folder / "supercell", "scf-*", **forces)

    whole = model.supercell
    fit = Symfc(SymfcAtoms(whole.numbers, whole.scaled_positions, whole.cell)).compute_basis_set(orders=[3])
    # Opposite displacements are needed to part the third order from the second and the fourth.
    random_cells = 2 * ceil(fit.basis_set[3].basis_set.shape[1] / (3 * len(whole)))

    wave = atoms.repeat((3, 1, 1))
    wave.positions[::2, 0] += 0.02 * np.cos(2 * np.pi * np.arange(3) / 3)
    one_wave = seconds(folder / "wave", "[sq]*", task="phonons", structure=wave, phonons={"qmesh": [1, 3, 3]})
    units = {"phono3py": (len(cells), one_cell), "symfc": (random_cells, one_cell), "frozen": (FROZEN_WAVES, one_wave)}
    return {"ours": round(ours, 1)} | {name: [count, round(each, 1)] for name, (count, each) in units.items()}


if __name__ == "__main__":
    for name in sys.argv[2:] or CRYSTALS:
        row = measure(CRYSTALS[name], Path(sys.argv[1]).absolute() / name)
        save_row(RESULTS / "third_order_routes.json", name, row)
        print(name, row, flush=True)
