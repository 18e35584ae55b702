"""`balanced` phonons of whole crystals through AiiDA on one core, by this checkout and by release 93dae1e.

    python benchmarks/whole_crystals.py CIFS FOLDER --release BIN [CRYSTAL...] [--parts ours release reference]

CIFS holds NAME.cif for each crystal, BIN the release's commands, and PseudoDojo must be installed. Runs that FOLDER
already holds are not repeated, nor is a run of the release that the results hold. Times are compared in units of the
yardstick of `crystal_runs.py`, which the release runs before each crystal. The reference is DFPT on one far denser k
mesh, directly at two q off the q mesh, so it also shows the error of the interpolation.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row
from crystal_runs import run_once
from speed import BIN

from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.steps import run_step

FILE = RESULTS / "whole_crystals.json"
JOB = {"task": "phonons", "model": {"functional": "pbesol", "pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
CRYSTALS = {
    "CaF2": ({"kpoints": [8, 8, 8]}, [[3 / 8, 0, 3 / 8], [3 / 8, 3 / 8, 3 / 8]]),
    "SrTiO3_cubic": ({"kpoints": [8, 8, 8], "kshift": [0.5] * 3}, [[3 / 8, 0, 0], [3 / 8, 3 / 8, 3 / 8]]),
    "MgAl2O4": ({"kpoints": [6, 6, 6]}, [[1 / 3, 0, 1 / 3], [1 / 3, 1 / 3, 1 / 3]]),
    "Al2O3": ({"kpoints": [6, 6, 6]}, [[1 / 3, 0, 0], [1 / 3, 1 / 3, 1 / 3]]),
    "MgB2": ({"kpoints": [24, 24, 24]}, [[0, 0, 3 / 8], [1 / 4, 0, 0]]),
    "Nb": ({"kpoints": [24, 24, 24]}, [[1 / 8, 1 / 8, -1 / 8], [1 / 4, 1 / 4, 1 / 4]]),
    "GaN": ({"kpoints": [16, 16, 8]}, [[0, 0, 3 / 8], [1 / 4, 0, 0]]),
    "TiO2_rutile": ({"kpoints": [8, 8, 8], "kshift": [0.5] * 3}, [[0, 0, 3 / 8], [3 / 8, 3 / 8, 0]]),
}
"""The reference's k mesh and q."""
CENTRED = {"MgAl2O4": {"centrings": [[3, 3, 3]]}}
"""Spinel's phonons take half the points of that mesh, which still reach 24 angstrom."""


def reference(file: Path, folder: Path) -> dict:
    """With no window, the step `qmesh` iterates on its one mesh. The engine keeps finished steps in `folder`."""
    settings, (mesh, qpoints) = resolve(make_job(JOB | {"structure": file})), CRYSTALS[file.stem]
    job = JOB | {"structure": settings.structure.plain(), "primitive": False, "scf": settings.scf.plain()}
    job["basis"] = {"ecut_ha": settings.basis.ecut_ha, "symmetry_beyond_grid": True} | mesh
    ground_state = run(make_job(job | {"task": "scf"}), folder).results
    request = plan(settings)[-1].request
    own = {
        "qpoints": [[0, 0, 0], *qpoints],
        "dense_kpoints": None,
        "coarse_error": 0.07,
        "largest_correction_thz": 0.08,
    }
    own["kpoints"] = {"sizes": mesh["kpoints"], "shift": mesh.get("kshift", [0, 0, 0])} | CENTRED.get(file.stem, {})
    request = request.changed(
        basis=request.basis.changed(**mesh),
        own_settings=request.own_settings | own,
        ground_state_folder=next(folder.glob("scf-*")),
    )
    found = run_step(request, folder / "qmesh")
    assert found.status == "converged", found.message
    kept = {"frequencies_thz": found.results["frequencies_thz"][1:]}
    kept["residual_correction_thz"] = round(found.results["residual_correction_thz"], 4)
    if not ground_state["is_metal"]:
        field = plan(resolve(make_job(job | {"task": "dielectric", "response": {"tolerance": 0.05}})))[1].request
        tensors = run_step(field.changed(ground_state_folder=request.ground_state_folder), folder / "field").results
        kept |= {key: tensors[key] for key in ("epsilon_infinity", "born_charges")}
    return kept


def errors(file: Path, folder: Path, exact: dict) -> dict:
    import phonopy

    results = json.loads((folder / "run.json").read_text())["results"]
    bands = phonopy.load(folder / "phonopy.yaml", primitive_matrix=np.eye(3), symmetrize_fc=False)
    cell = resolve(make_job(JOB | {"structure": file})).structure.cell_angstrom  # The export may have a shorter one.
    bands.run_qpoints(CRYSTALS[file.stem][1] @ np.linalg.inv(cell).T @ bands.primitive.cell.T)
    found = {"bands_error_thz": np.abs(bands.qpoints.frequencies - exact["frequencies_thz"]).max()}
    for key in {"epsilon_infinity", "born_charges"} & exact.keys():
        found[f"{key}_error"] = np.abs(np.subtract(results[key], exact[key])).max() / np.abs(exact[key]).max()
    return {key: round(float(value), 4) for key, value in sorted(found.items())}


def measure(file: Path, folder: Path, release: Path, parts: list[str]) -> dict:
    row = load_rows(FILE).get(file.stem, {})
    for part, commands in (("ours", BIN), ("release", release)):
        if part in parts and (part == "ours" or part not in row):
            found = run_once(commands, release, file, folder / part)
            row[part] = found["used"] | {"stable": found["results"]["dynamically_stable"]}
    if "ours" in parts:
        estimate = dry_run(make_job(JOB | {"structure": file}))["estimate"]
        row["dry_run"] = {"cpu_s": round(estimate["cpu_seconds"]), "memory_mib": round(1024 * estimate["memory_gib"])}
    if "reference" in parts and "reference" not in row:
        row["reference"] = reference(file, folder / "reference")
    row = load_rows(FILE).get(file.stem, {}) | row
    for part in ("ours", "release"):
        if part in row and "reference" in row and (folder / part / "run.json").exists():
            row[part] |= errors(file, folder / part, row["reference"])
    if {"ours", "release"} <= row.keys():
        ours, theirs = (row[part]["cpu_s"] / row[part]["yardstick_s"] for part in ("ours", "release"))
        row["cpu_over_release"] = round(ours / theirs, 3)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cifs", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("crystals", nargs="*", default=list(CRYSTALS))
    parser.add_argument("--release", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", default=["ours", "release", "reference"])
    given = parser.parse_args()
    for name in given.crystals:
        row = measure(given.cifs.resolve() / f"{name}.cif", given.folder / name, given.release.resolve(), given.parts)
        print(name, {key: value for key, value in row.items() if key != "reference"}, flush=True)
        save_row(FILE, name, row)


if __name__ == "__main__":
    main()
