"""The geometries that a relaxation needs, against ASE's BFGS with its FrechetCellFilter on the same forces and stress.

Both start from the same strained cell and stop at the same thresholds. The bases are small, as only steps are counted.
"""

import tempfile

import numpy as np
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import Bohr, GPa, Hartree
from common import RESULTS, save_row

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run

CRYSTALS = {
    "Si": (bulk("Si", a=5.56), [3, 3, 3]),
    "Mg": (bulk("Mg", a=3.05, c=5.3), [4, 4, 3]),
    "AlP, wurtzite": (bulk("AlP", "wurtzite", a=3.95, c=6.2, u=0.385), [3, 3, 2]),
}
FORCE_HA_BOHR, STRESS_GPA, MOST_STEPS = 5e-5, 0.01, 40


def results_of(task, atoms, kpoints):
    model = {"functional": "lda", "pseudos": {"Mg": "GTH-PADE-q2"} if "Mg" in atoms.symbols else "GTH"}
    job = {"task": task, "structure": atoms, "model": model, "basis": {"ecut_ha": 7, "kpoints": kpoints}}
    with tempfile.TemporaryDirectory() as folder:
        return run(make_job(job | {"scf": {"tolerance": 1e-5}}), folder).results


class Engine(Calculator):
    implemented_properties = ("energy", "free_energy", "forces", "stress")

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        found = results_of("scf", atoms.copy(), self.parameters["kpoints"])
        self.results = dict.fromkeys(("energy", "free_energy"), found["energy_ha"] * Hartree)
        self.results["forces"] = np.array(found["forces_ha_bohr"]) * Hartree / Bohr
        self.results["stress"] = np.array(found["stress_gpa"]).flat[[0, 4, 8, 5, 2, 1]] * GPa


def steps_of_ase(atoms, kpoints):
    atoms = atoms.copy()
    atoms.calc = Engine(kpoints=kpoints)
    for count, _ in enumerate(BFGS(FrechetCellFilter(atoms), logfile=None).irun(0, MOST_STEPS - 1), start=1):
        force = np.linalg.norm(atoms.get_forces(), axis=1).max() * Bohr / Hartree
        if force < FORCE_HA_BOHR and np.abs(atoms.get_stress()).max() < STRESS_GPA * GPa:
            return count
    return None


if __name__ == "__main__":
    for name, (atoms, kpoints) in CRYSTALS.items():
        row = {"ours": results_of("relax", atoms, kpoints)["relaxation_steps"], "ase": steps_of_ase(atoms, kpoints)}
        save_row(RESULTS / "relaxation_steps.json", name, row)
        print(name, row, flush=True)
