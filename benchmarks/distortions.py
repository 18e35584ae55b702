"""Task distortions from a high-symmetry phase and nothing else, against two independent relaxations.

    python benchmarks/distortions.py WORK_FOLDER [CASE...]

It needs PseudoDojo (`aiida-dfpt-krylov pseudos install`). Steps that are in WORK_FOLDER are not computed again. The two
relaxations each have their own primitive cell, a denser k mesh, the high cutoff and tighter thresholds.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.build import bulk
from common import RESULTS, save_row

from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run


def perovskite(formula: str, length: float) -> Atoms:
    places = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    return Atoms(formula, scaled_positions=places, cell=[length] * 3, pbc=True)


# The structure, the groups of which one must be found, whether the search must end there, and the dense k spacing.
CASES = {
    "GeTe": (bulk("GeTe", "rocksalt", a=6.0), ["R3m"], True, 0.09),
    "Zr": (bulk("Zr", "bcc", a=3.57), ["P6_3/mmc", "P6/mmm"], True, 0.09),
    "BaTiO3": (perovskite("BaTiO3", 4.03), ["R3m"], True, 0.16),
    "ZrO2": (bulk("ZrO2", "fluorite", a=5.12), ["P4_2/nmc"], False, 0.16),
    "SrTiO3": (perovskite("SrTiO3", 3.94), ["I4/mcm"], False, 0.16),
}
ON_THE_WAY_CPU_HOURS = 0.3
"""The budget where a phase need only be found. Checking it would take the most time."""


def say(line: str) -> None:
    if line.startswith(("step", "relax")):
        print(line, file=sys.stderr, flush=True)


def independent_energy_mev(structure: dict[str, Any], spacing: float, folder: Path) -> float:
    job = {"task": "relax", "structure": structure, "protocol": "stringent", "model": {"temperature_ha": 0.01}}
    job |= {"basis": {"k_spacing_per_angstrom": spacing}, "scf": {"tolerance": 1e-5}}
    results = run(make_job(job | {"relax": {"force_ha_bohr": 5e-5, "stress_gpa": 0.01}}), folder, say).results
    return float(1000 * EV_PER_HARTREE * results["energy_ha"] / len(structure["symbols"]))


def measure(name: str, folder: Path) -> bool:
    structure, groups, is_the_end, spacing = CASES[name]
    budget = {} if is_the_end else {"max_cpu_hours": ON_THE_WAY_CPU_HOURS}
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
    high, low = (independent_energy_mev(one["structure"], spacing, folder) for one in (phases[0], phase))
    gain = -phase["energy_mev_per_atom"]
    row |= {"compared": phase["space_group"], "gain_mev_per_atom": gain, "independent_mev_per_atom": high - low}
    save_row(RESULTS / "distortions.json", name, row)
    print(name, {key: value for key, value in row.items() if key != "phases"}, flush=True)
    agrees = abs(high - low - gain) <= max(0.1 * gain, 0.3)
    return agrees and (not is_the_end or results["stable_space_group"] in groups)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    options = parser.parse_args()
    missed = [name for name in options.cases or CASES if not measure(name, options.folder / name)]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
