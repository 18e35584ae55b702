"""Audited solves with `auto` over kinds of crystal, perturbations and tolerances from 1e-3 to 1e-10.

python benchmarks/never_misses.py

Each solve has its own seeded displacement. An interrupted run goes on with the solves that are missing.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row, solve_dyson

from aiida_dfpt_krylov.job.planning.files import make_job

FCC = (1 - np.eye(3)) / 2
METAL = {"smearing": "fermi-dirac", "temperature_ha": 0.005}


def crystal(cell, symbols, positions, ecut, kpoints, model, supercell=(1, 1, 1)):
    structure = {"cell_angstrom": np.array(cell).tolist(), "symbols": symbols, "scaled_positions": positions}
    basis = {"ecut_ha": ecut, "kpoints": kpoints}
    return {"structure": structure, "basis": basis, "model": model, "supercell": list(supercell)}


CRYSTALS = {
    "insulator Si": crystal(5.43 * FCC, ["Si", "Si"], [[0, 0, 0], [0.25] * 3], 10, [2, 2, 2], {"smearing": "none"}),
    "insulator NaCl": crystal(
        5.6 * FCC, ["Na", "Cl"], [[0, 0, 0], [0.5] * 3], 10, [2, 2, 2],
        {"smearing": "none", "pseudos": {"Na": "GTH-PBE-q1"}},
    ),
    "metal Al": crystal(
        np.diag([2.86, 2.86, 4.05]), ["Al"] * 2, [[0, 0, 0], [0.48, 0.51, 0.53]], 8, [3, 3, 2],
        {"smearing": "cold", "temperature_ha": 0.01},
    ),
    "magnet Fe": crystal(
        2.84 * np.eye(3), ["Fe"] * 2, [[0, 0, 0], [0.5, 0.5, 0.52]], 18, [2, 2, 1],
        {"smearing": "gaussian", "temperature_ha": 0.02, "magnetic_moments": [3, 3], "functional": "lda",
         "pseudos": {"Fe": "GTH-PADE-q8"}},
    ),
    "slab Al": crystal(
        np.diag([2.86, 2.86, 14.0]), ["Al"] * 3, [[0, 0, 0], [0.5, 0.5, 0.145], [0, 0, 0.29]], 6, [2, 2, 1], METAL
    ),
    "long Al": crystal(np.diag([4.05, 2.86, 2.86]), ["Al"] * 2, [[0, 0, 0], [0.5] * 3], 5, [1, 2, 2], METAL, (6, 1, 1)),
    "long Si": crystal(5.43 * FCC, ["Si"] * 2, [[0, 0, 0], [0.25] * 3], 5, [1, 2, 2], {"smearing": "none"}, (4, 1, 1)),
}  # fmt: skip


def main() -> None:
    path = RESULTS / "never_misses.json"
    seeds = iter(range(1000))
    for name, settings in CRYSTALS.items():
        with tempfile.TemporaryDirectory() as scratch:
            for digits, local_only in [(digits, local) for digits in range(3, 11) for local in (False, True)]:
                seed, label = next(seeds), f"{name}, 1e-{digits:02}, {'local part' if local_only else 'whole'}"
                if label in load_rows(path):
                    continue
                count = len(settings["structure"]["symbols"]) * np.prod(settings["supercell"])
                response = {
                    "displacement_bohr": np.random.default_rng(seed).uniform(-1, 1, (count, 3)).tolist(),
                    "local_only": local_only,
                    "tolerance": 10.0**-digits,
                    "audit": True,
                }
                job = make_job({"task": "dyson", "scf": {"tolerance": 1e-11}, "response": response} | settings)
                outcome = solve_dyson(job, Path(scratch) / "scf", Path(scratch) / str(seed))
                results = outcome.results
                row = {"status": outcome.status, "steps": results["iterations"]}
                if "true_residual" in results:
                    row["over_tolerance"] = round(results["true_residual"] * 10.0**digits, 3)
                    row["per_equation"] = round(results["hamiltonian_applications"] / results["n_occupied"], 1)
                save_row(path, label, row)
                print(label, row, outcome.message, flush=True)
    rows = load_rows(path).values()
    ratios = [row["over_tolerance"] for row in rows if "over_tolerance" in row]
    print(f"{sum(row['status'] == 'converged' for row in rows)} of {len(rows)} converged; true residual over ", end="")
    print(f"tolerance: worst {max(ratios):.2f}, median {np.median(ratios):.2f}")


if __name__ == "__main__":
    main()
