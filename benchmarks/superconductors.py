"""Task electron_phonon with nothing said but `relax`: against denser meshes, and against a published screening.

    python benchmarks/superconductors.py WORK_FOLDER [NAME...] [OPTIONS]

It needs PseudoDojo (`aiida-dfpt-krylov pseudos install`). Steps that are in WORK_FOLDER are not computed again. Without
`--published` the crystals are Al, Pb, Nb and MgB2 in PBE. With it they are the named ones of that file, in PBEsol.
`--denser` runs the relaxed crystal again with the k, q and Fermi surface meshes and the solver one rung finer.
`--qmesh` runs it again on that q mesh, and `--smeared` with wide Gaussians for the phonons and the Fermi surface.
`--experimental-lda` takes MgB2 in LDA, with GTH and without relaxing.
`--espresso` gives pw.x and ph.x, which must be on the PATH, the same q and the phonons' k mesh. They are stopped once
they have taken ten times our processor time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import RESULTS, load_rows, save_row
from espresso import write_inputs

from aiida_dfpt_krylov.job.accuracy.ladders import Rungs, protocol_on
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import protocol_values
from aiida_dfpt_krylov.job.planning.runner import run

FILE = RESULTS / "superconductors.json"
CRYSTALS = {
    "Al": bulk("Al", a=4.04),
    "Pb": bulk("Pb", a=5.03),
    "Nb": bulk("Nb", a=3.31),
    "MgB2": Atoms(
        "MgB2",
        scaled_positions=[[0, 0, 0], [1 / 3, 2 / 3, 0.5], [2 / 3, 1 / 3, 0.5]],
        cell=[3.08, 3.08, 3.52, 90, 90, 120],
        pbc=True,
    ),
}
MGB2_IN_LDA = {
    "structure": Atoms(
        "MgB2",
        scaled_positions=CRYSTALS["MgB2"].get_scaled_positions(),
        cell=[3.086, 3.086, 3.524, 90, 90, 120],
        pbc=True,
    ),
    "model": {"functional": "lda", "pseudos": {"Mg": "GTH-PADE-q2", "B": "GTH-PADE"}},
    "basis": {"ecut_ha": 30},
    "relax": False,
}
WIDE_HA = 0.015
KEYS = (
    *("coupling_lambda", "omega_log_k", "tc_allen_dynes_k", "tc_eliashberg_k", "superconducting_gap_mev"),
    *("resistivity_300k_microohm_cm", "dos_at_fermi_level_per_ev", "coupling_kpoints", "phonon_kpoints"),
    *("space_group", "stability", "lowest_frequency_thz", "errors", "error_parts", "cpu_seconds"),
)


def say(line: str) -> None:
    if line.startswith("step"):
        print(line, file=sys.stderr, flush=True)


def measure(job: dict[str, Any], folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A row, and all results."""
    job = job | {"resources": {"cores": 1}}
    result = run(make_job(job | {"task": "electron_phonon"}), folder, say)
    results = result.results
    if not results["converged"]:
        return {"error": results["error"]}, results
    phonons = run(
        make_job({key: job[key] for key in job if key != "electron_phonon"} | {"task": "phonons"}), folder
    ).results
    row = {key: results.get(key) for key in KEYS} | {"qmesh": results["settings"]["phonons"]["qmesh"]}
    row |= {"lambda_on_half_mesh": float(result.arrays["lambda_on_half_mesh"][0])}
    return row | {"phonons_cpu_seconds": phonons["cpu_seconds"], "peak_memory_mib": results["peak_memory_mib"]}, results


def denser(job: dict[str, Any], results: dict[str, Any], folder: Path) -> dict[str, Any]:
    qmesh, structure = results["settings"]["phonons"]["qmesh"], results["relaxed_structure"]
    qmesh = [size + 2 for size in qmesh]
    values = protocol_values("balanced")
    with patch.dict(values, protocol_on(values, Rungs(k_mesh=1, solver=1, fermi_mesh=1))):
        return measure(job | {"structure": structure, "phonons": {"qmesh": qmesh}}, folder)[0]


def with_espresso(job: dict[str, Any], relaxed: dict[str, Any], folder: Path) -> dict[str, Any]:
    """ph.x sums over the phonons' k mesh and at the computed q alone, which is less than the task does."""
    row, results = measure(job | {"structure": relaxed["relaxed_structure"]}, folder)
    settings, allowed = results["settings"], 10 * row["cpu_seconds"]
    settings["basis"] |= {"kpoints": results["phonon_kpoints"], "fft_size": results["fft_size"]}
    settings["phonons"] = {"qpoints": results["qpoints"]}
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        commands = write_inputs(settings, 1e-12, Path(scratch), 1, electron_phonon="simple", fildvscf="dvscf")
        started, ends = os.times(), []
        for command in commands:
            limit = f"--cpu={max(round(allowed - (ends[-1] if ends else 0)), 1)}"
            done = subprocess.run(
                ["prlimit", limit, *command], cwd=scratch, capture_output=True, text=True, check=False
            )
            used = sum(os.times()[2:4]) - sum(started[2:4])
            if "JOB DONE" not in done.stdout:
                assert used > 0.99 * allowed, done.stdout[-2000:] + done.stderr
                break
            ends.append(used)
    found = {"espresso_cpu_seconds": used, "espresso_seconds_at_each_end": ends, "qpoints": len(results["qpoints"])}
    return {"cpu_seconds": row["cpu_seconds"], "espresso_qpoints_done": max(len(ends) - 1, 0)} | found


def published_jobs(file: Path, names: list[str]) -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    entries = {
        entry["formula"]: entry
        for rows in json.loads(file.read_text()).values()
        if isinstance(rows, list)
        for entry in rows
    }
    settings = {"model": {"functional": "pbesol"}, "symmetry_tolerance_angstrom": 0.1}
    return {
        f"published {name}": (
            settings | {"structure": entries[name]["structure"]},
            {"published_lambda": entries[name]["lambda"], "published_omega_log_k": entries[name]["omega_log_K"]},
        )
        for name in names or entries
    }


def summarise() -> None:
    published = {name: row for name, row in load_rows(FILE).items() if "published_lambda" in row}
    rows = [row for name, row in published.items() if "error" not in row and not name.endswith(("denser", "smeared"))]
    for own, theirs in (
        (("coupling_lambda", "published_lambda"), ("omega_log_k", "published_omega_log_k")) if rows else ()
    ):
        apart = [abs(row[own] / row[theirs] - 1) for row in rows]
        print(f"{own} of {len(rows)} crystals: {np.median(apart):.1%} at the median, {max(apart):.1%} at worst")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--denser", action="store_true")
    parser.add_argument("--qmesh", type=int, nargs=3)
    parser.add_argument("--smeared", action="store_true")
    parser.add_argument("--experimental-lda", action="store_true")
    parser.add_argument("--espresso", action="store_true")
    parser.add_argument("--published", type=Path)
    options = parser.parse_args()
    jobs = (
        published_jobs(options.published, options.names)
        if options.published
        else {name: ({"structure": CRYSTALS[name]}, {}) for name in options.names or CRYSTALS}
    )
    if options.experimental_lda:
        jobs = {"MgB2 in LDA": (MGB2_IN_LDA, {})}
    for name, (job, known) in jobs.items():
        folder = options.folder / name.replace(" ", "_")
        row, results = measure({"relax": True} | job, folder)
        if options.denser and results["converged"]:
            name, row = f"{name} denser", denser(job, results, folder)
        elif options.qmesh and results["converged"]:
            finer = {"structure": results["relaxed_structure"], "phonons": {"qmesh": options.qmesh}}
            name, row = f"{name} with q denser", measure(job | finer, folder)[0]
        elif options.smeared and results["converged"]:
            wide = {"model": job.get("model", {}) | {"smearing": "gaussian", "temperature_ha": WIDE_HA}}
            wide |= {"structure": results["relaxed_structure"], "electron_phonon": {"smearing_ha": WIDE_HA}}
            name, row = f"{name} smeared", measure(job | wide, folder)[0]
        elif options.espresso and results["converged"]:
            name, row = f"{name} with ph.x", with_espresso(job, results, folder)
        save_row(FILE, name, row | known)
        print(name, json.dumps(row | known), flush=True)
    summarise()
