"""Tasks elastic, raman and expansion against measurement, against each other and against ABINIT.

    python benchmarks/linear_response.py WORK_FOLDER [CASE...]

It needs PseudoDojo (`aiida-dfpt-krylov pseudos install`), and for the case `abinit` the programs abinit and anaddb.
Steps that are in WORK_FOLDER are not computed again. Every crystal is relaxed first, except where times are compared.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import abinit
import numpy as np
from ase.build import bulk
from ase.spacegroup import crystal
from common import RESULTS, save_row
from speed import BIN, timed

from aiida_dfpt_krylov.analysis.elastic import sound_velocities
from aiida_dfpt_krylov.engine.units import PER_CM_PER_HARTREE, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run

SILICON = {"structure": bulk("Si", a=5.39), "model": {"functional": "lda"}, "basis": {"ecut_ha": 14}}
WURTZITE = {
    "structure": {
        "cell_angstrom": [[3.85, 0, 0], [-1.925, 1.925 * 3**0.5, 0], [0, 0, 6.23]],
        "symbols": ["Al", "Al", "P", "P"],
        "scaled_positions": [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5], [1 / 3, 2 / 3, 0.377], [2 / 3, 1 / 3, 0.877]],
    },
    "model": {"functional": "lda", "pseudos": {"Al": "GTH-PADE-q3", "P": "GTH-PADE-q5"}, "smearing": "none"},
    "basis": {"ecut_ha": 20, "kpoints": [3, 3, 2], "kshift": [0, 0, 0.5], "fft_size": [30, 30, 48]},
}
SILICON_EXPANSION_300K = 3 * 2.6e-6
"""Measured, of the volume."""


def computed(job: dict, folder: Path):
    result = run(make_job({"relax": True} | job), folder, lambda line: print(line, flush=True))
    if not result.results["converged"]:
        sys.exit(result.results["error"])
    return result


def conditions(results: dict) -> dict:
    settings = results["settings"]
    used = {
        key: results[key] for key in ("n_kpoints", "field_kpoints", "volume_angstrom3", "warnings") if key in results
    }
    return (
        used
        | {"functional": settings["model"]["functional"]}
        | {key: settings["basis"][key] for key in ("ecut_ha", "kpoints")}
    )


def sound(folder: Path) -> dict:
    """From raw DFPT frequencies at 1/12 and 1/6 of the way to X and to L, extrapolated to q = 0.

    Nearer to Gamma, the plane waves that k + q has and k lacks add noise of the size of the frequencies.
    """
    basis = {"ecut_ha": 20, "kpoints": [12, 12, 12]}
    results = computed(SILICON | {"task": "elastic", "basis": basis}, folder).results
    structure, directions = results["relaxed_structure"], np.array([[1, 0, 0], [1, 1, 1]])
    qpoints = np.array([[share * np.array(end) for end in ([0, 0.5, 0.5], [0.5] * 3)] for share in (1 / 12, 1 / 6)])
    job = SILICON | {"task": "phonons", "relax": False, "structure": structure, "basis": basis}
    job |= {"response": {"tolerance": 1e-3}, "phonons": {"qpoints": [[0, 0, 0], *qpoints.reshape(-1, 3).tolist()]}}
    gamma, *near = np.array(computed(job, folder).results["frequencies_thz"])[:, :3]
    # The grid gives all three branches the same small squared frequency at Gamma.
    squares = np.square(near).reshape(2, 2, 3) - np.mean(gamma * np.abs(gamma))
    wave_numbers = np.linalg.norm(qpoints @ np.linalg.inv(structure["cell_angstrom"]).T, axis=2)
    short, long = 100 * np.sqrt(squares) / wave_numbers[..., None]
    slopes = (4 * short - long) / 3
    velocities = np.array(
        [sound_velocities(results["elastic_gpa"], results["density_kg_m3"], one) for one in directions]
    )
    return conditions(results) | {
        "directions": directions.tolist(),
        "from_elastic_m_s": velocities.round().tolist(),
        "from_phonons_m_s": slopes.round().tolist(),
        "largest_difference_percent": round(100 * np.abs(slopes / velocities - 1).max(), 2),
    }


def expansion(folder: Path) -> dict:
    result = computed(SILICON | {"task": "expansion"}, folder)
    results, arrays = result.results, result.arrays
    at_80_k = np.interp(80, arrays["expansion_temperatures_k"], arrays["thermal_expansion_per_k"])
    return conditions(results) | {
        "qmesh": results["settings"]["phonons"]["qmesh"],
        "expansion_80k_per_k": float(f"{at_80_k:.3e}"),
        "expansion_300k_per_k": float(f"{results['thermal_expansion_300k_per_k']:.3e}"),
        "measured_300k_per_k": SILICON_EXPANSION_300K,
        "difference_percent": round(100 * (results["thermal_expansion_300k_per_k"] / SILICON_EXPANSION_300K - 1), 1),
        **{
            key: round(results[key], 3)
            for key in ("gruneisen_300k", "bulk_modulus_300k_gpa", "static_bulk_modulus_gpa")
        },
    }


def quartz(folder: Path) -> dict:
    sites = [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7858)]
    atoms = crystal(["Si", "O"], sites, spacegroup=154, cellpar=[4.916, 4.916, 5.405, 90, 90, 120])
    job = {"task": "raman", "structure": atoms, "model": {"functional": "lda"}}
    job |= {"basis": {"kpoints": [3, 3, 2], "kshift": [0, 0, 0.5]}}
    results = computed(job, folder).results
    lines = zip(results["gamma_frequencies_thz"], results["gamma_labels"], results["raman_intensities"], strict=True)
    to_per_cm = PER_CM_PER_HARTREE / THZ_PER_HARTREE
    return conditions(results) | {
        "strongest_line_per_cm": results["raman_strongest_line_per_cm"],
        "a1_lines": [[round(to_per_cm * thz), round(share, 3)] for thz, label, share in lines if label == "A1"],
        "measured_a1_per_cm": [207, 356, 465, 1085],
    }


def whole_job(job: dict, folder: Path) -> tuple[dict, dict]:
    (folder / "job.json").write_text(json.dumps(job))
    used, (output,) = timed([[str(BIN / "dfpt-krylov-engine"), "job.json", "--json"]], folder, 1)
    return used, json.loads(output)


def against_abinit(_: Path) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        ours, results = whole_job(WURTZITE | {"task": "elastic"}, Path(scratch))
        theirs = timed(abinit.write_inputs(WURTZITE, Path(scratch)), Path(scratch), 1)[0]
        stiffness, piezoelectric = abinit.relaxed_tensors(Path(scratch))
    return {
        "ours": ours,
        "abinit": theirs | abinit.TOLERANCES,
        "cpu_over_abinit": round(ours["cpu_s"] / theirs["cpu_s"], 3),
        "largest_difference_gpa": round(np.abs(stiffness - results["elastic_gpa"]).max(), 2),
        "largest_difference_c_m2": round(np.abs(piezoelectric - results["piezoelectric_c_m2"]).max(), 4),
    }


def raman_cost(_: Path) -> dict:
    """With the job's own k mesh, and with the protocol's meshes, where the field's is the denser."""
    phosphide = {"cell_angstrom": (2.71 * (1 - np.eye(3))).tolist(), "symbols": ["Al", "P"]}
    phosphide["scaled_positions"] = [[0, 0, 0], [0.25, 0.25, 0.25]]
    row = {}
    for name, job in {"wurtzite": WURTZITE, "zinc_blende": SILICON | {"structure": phosphide}}.items():
        seconds = {}
        for task in ("dielectric", "raman"):
            with tempfile.TemporaryDirectory() as scratch:
                used, results = whole_job(job | {"task": task}, Path(scratch))
            seconds[f"{task}_cpu_s"] = used["cpu_s"]
        row[name] = seconds | {"ratio": round(seconds["raman_cpu_s"] / seconds["dielectric_cpu_s"], 2)}
    return row | {"zinc_blende_chi2_pm_v": round(results["chi2_pm_v"][0][1][2], 1)}


CASES = {"sound": sound, "expansion": expansion, "quartz": quartz, "abinit": against_abinit, "raman_cost": raman_cost}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    for name in arguments.cases:
        row = CASES[name](arguments.folder)
        print(name, row, flush=True)
        save_row(RESULTS / "linear_response.json", name, row)


if __name__ == "__main__":
    main()
