"""Task distortions from a high-symmetry phase and nothing else, against two independent relaxations.

    python benchmarks/distortions.py WORK_FOLDER [CASE...]

It needs PseudoDojo (`aiida-dfpt-krylov pseudos install`). Steps that are in WORK_FOLDER are not computed again. The two
relaxations each have their own primitive cell, the high cutoff, and another k mesh: shifted, in an insulator. Their
energies are then computed again on denser ones, until the gain moves by less than half of what it may be off by.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import RESULTS, save_row

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.protocol.meshes import mesh_with_spacing
from aiida_dfpt_krylov.job.protocol.superlattices import shifted
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations

DENSER_SPACING_SHARE = 0.75


def perovskite(formula: str, length: float) -> Atoms:
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    return Atoms(formula, scaled_positions=places, cell=[length] * 3, pbc=True)


class Case(NamedTuple):
    structure: Atoms
    groups: list[str]
    """One of them must be found."""
    k_spacing: float
    """Of the independent relaxations."""
    budget_cpu_hours: float | None = None
    """Where the phase need only be found, as checking it would take the most time. Else the search must end in it."""


CASES = {
    "GeTe": Case(bulk("GeTe", "rocksalt", a=6.0), ["R3m"], 0.185),
    "Zr": Case(bulk("Zr", "bcc", a=3.57), ["P6_3/mmc", "P6/mmm"], 0.09),
    "BaTiO3": Case(perovskite("BaTiO3", 4.03), ["R3m"], 0.27),
    "ZrO2": Case(bulk("ZrO2", "fluorite", a=5.12), ["P4_2/nmc"], 0.27, 0.3),
    "SrTiO3": Case(perovskite("SrTiO3", 3.94), ["I4/mcm"], 0.28, 0.3),
}


def say(line: str) -> None:
    if line.startswith(("step", "relax")):
        print(line, file=sys.stderr, flush=True)


def independent_energies_mev(given: dict[str, Any], spacing: float, is_metal: bool, folder: Path) -> Iterator[float]:
    """Relaxed, and then on ever denser meshes. An error in the structure changes those only in second order."""
    structure = Structure.parse(given)

    def results_of(job: dict[str, Any], spacing: float) -> dict[str, Any]:
        mesh = CentredMesh(tuple(mesh_with_spacing(structure, spacing)))
        if not is_metal:
            mesh = shifted(mesh, structure.cell_bohr, rotations(structure), [True] * 3)
        job |= {"protocol": "stringent", "model": {"temperature_ha": 0.01}, "scf": {"tolerance": 1e-4}}
        job |= {"basis": {"kpoints": mesh.sizes, "kshift": np.mod(mesh.shift, 1).tolist()}}
        print("mesh", mesh.sizes, file=sys.stderr, flush=True)
        return run(make_job(job), folder, say).results

    relax = {"force_ha_bohr": 1e-4, "stress_gpa": 0.03}
    results = results_of({"task": "relax", "structure": given, "relax": relax}, spacing)
    relaxed = results["relaxed_structure"]
    while True:
        yield 1000 * EV_PER_HARTREE * results["energy_ha"] / len(structure.symbols)
        spacing *= DENSER_SPACING_SHARE
        results = results_of({"task": "scf", "structure": relaxed}, spacing)


def measure(name: str, folder: Path) -> bool:
    structure, groups, spacing, hours = CASES[name]
    budget = {"max_cpu_hours": hours} if hours else {}
    results = run(make_job({"task": "distortions", "structure": structure, "distortions": budget}), folder, say).results
    if not results["converged"]:
        print(name, results["error"])
        return False
    phases = results["distortions"]
    row = {key: results[key] for key in ("stable_space_group", "energy_gain_mev_per_atom", "cpu_seconds")}
    row["phases"] = [{key: value for key, value in phase.items() if key != "structure"} for phase in phases]
    save_row(RESULTS / "distortions.json", name, row)
    found = [phase for phase in phases if phase["space_group"] in groups and phase["energy_mev_per_atom"] < 0]
    if not found:
        print(name, "did not find", groups)
        return False
    phase = min(found, key=lambda phase: phase["energy_mev_per_atom"])
    high, low = (
        independent_energies_mev(one["structure"], spacing, results["is_metal"], folder) for one in (phases[0], phase)
    )
    gain, gains = -phase["energy_mev_per_atom"], []
    allowed = max(0.1 * gain, 0.3)
    row |= {"compared": phase["space_group"], "gain_mev_per_atom": gain, "independent_mev_per_atom": gains}
    while len(gains) < 2 or abs(gains[-1] - gains[-2]) > allowed / 2:
        gains.append(next(high) - next(low))
        save_row(RESULTS / "distortions.json", name, row)
        print(name, {key: value for key, value in row.items() if key != "phases"}, flush=True)
    agrees = abs(gains[-1] - gain) <= allowed
    return agrees and (bool(hours) or results["stable_space_group"] in groups)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    options = parser.parse_args()
    missed = [name for name in options.cases or CASES if not measure(name, options.folder / name)]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
