"""`balanced` phonons with PseudoDojo and PBEsol through AiiDA, by this checkout and by an earlier release.

    python benchmarks/whole_crystals.py --pseudos DIR --release BIN FOLDER [CRYSTAL...] [--parts PART...]

DIR holds the UPF files, and BIN the commands of an environment with the release. Each run has one core and a profile
of its own. Runs that FOLDER already holds are not repeated. The reference is DFPT on a far denser k mesh, directly at
points of the band path which mostly lie on neither q mesh, so it also shows the error of the interpolation.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.build import bulk
from common import RESULTS, save_row
from speed import BIN, timed

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run

FCC_POINTS = [[0.5, 0, 0.5], [0.5, 0.5, 0.5], [0.375, 0.375, 0.75], [0.125, 0, 0.125], [0.35, 0.35, 0.35]]
HEXAGONAL_POINTS = [[0.5, 0, 0], [0.125, 0, 0], [0, 0, 0.25], [0.2, 0.2, 0]]
CRYSTALS = {
    "AlP": (bulk("AlP", "zincblende", a=5.47), [12, 12, 12], FCC_POINTS),
    "MgO": (bulk("MgO", "rocksalt", a=4.215), [8, 8, 8], FCC_POINTS),
    "Al": (bulk("Al", a=4.015), [40, 40, 40], [q for q in FCC_POINTS if q[2] != 0.75]),
    "wurtzite AlP": (bulk("AlP", "wurtzite", a=3.86, c=6.33, u=0.3745), [10, 10, 6], HEXAGONAL_POINTS),
}
"""The structure, and the reference's k mesh and q."""
EXPORT = """
import sys
from aiida import orm
for node in orm.QueryBuilder().append(orm.SinglefileData).all(flat=True):
    if "phonopy" in node.filename:
        open(sys.argv[1], "wb").write(node.get_content("rb"))
"""


def job_for(name: str, pseudos: Path) -> dict:
    atoms = CRYSTALS[name][0]
    structure = {"cell_angstrom": atoms.cell.tolist(), "symbols": list(atoms.symbols)}
    structure["scaled_positions"] = atoms.get_scaled_positions().tolist()
    files = {symbol: str(pseudos.resolve() / f"{symbol}.upf") for symbol in set(atoms.symbols)}
    return {"task": "phonons", "structure": structure, "model": {"functional": "pbesol", "pseudos": files}}


def through_aiida(commands: Path, job: dict, phonopy_file: Path) -> dict:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "job.json").write_text(json.dumps(job))
        (scratch / "export.py").write_text(EXPORT)
        os.environ["AIIDA_PATH"] = str(scratch / ".aiida")
        used, (output,) = timed([[str(commands / "aiida-dfpt-krylov"), "run", "job.json", "--json"]], scratch, 1)
        timed([[str(commands / "verdi"), "run", "export.py", str(phonopy_file.resolve())]], scratch, 1)
    return {"used": used, "results": json.loads(output)}


def reference(name: str, job: dict, folder: Path) -> dict:
    ecut_ha = resolve(make_job(job)).basis.ecut_ha
    _, kpoints, qpoints = CRYSTALS[name]
    basis = {"basis": {"ecut_ha": ecut_ha, "kpoints": kpoints}, "phonons": {"qpoints": [[0, 0, 0], *qpoints]}}
    found = run(make_job(job | basis | {"response": {"tolerance": 2e-2}}), folder)
    kept = {"constants": found.arrays["force_constants"].view(float).tolist()}
    if not found.results["is_metal"]:
        field = {"task": "dielectric", "basis": {"ecut_ha": ecut_ha}, "response": {"field_k_error": 3e-4}}
        kept |= run(make_job(job | field), folder).results
    return kept


def errors(name: str, results: dict, phonopy_file: Path, exact: dict) -> dict:
    import phonopy

    from aiida_dfpt_krylov.analysis.phonons.force_constants import frequencies_thz, with_sum_rule

    atoms, _, qpoints = CRYSTALS[name]
    constants = np.array(exact["constants"]).view(complex).reshape(-1, len(atoms), 3, len(atoms), 3)
    direct = frequencies_thz(with_sum_rule(constants), atoms.get_masses())[1:]
    bands = phonopy.load(phonopy_file, primitive_matrix=np.eye(3), symmetrize_fc=False)
    bands.run_qpoints(qpoints)
    found = {"bands_error_thz": np.abs(bands.qpoints.frequencies - direct).max()}
    for key in {"epsilon_infinity", "epsilon_static", "born_charges"} & exact.keys() & results.keys():
        found[f"{key}_error"] = np.abs(np.subtract(results[key], exact[key])).max() / np.abs(exact[key]).max()
    return {key: round(float(value), 4) for key, value in sorted(found.items())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("crystals", nargs="*", default=list(CRYSTALS))
    parser.add_argument("--pseudos", type=Path, required=True)
    parser.add_argument("--release", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", default=["ours", "release", "reference"])
    arguments = parser.parse_args()
    for name in arguments.crystals:
        folder, job, parts = arguments.folder / name, job_for(name, arguments.pseudos), {}
        folder.mkdir(parents=True, exist_ok=True)
        for part in arguments.parts:
            if not (file := folder / f"{part}.json").exists():
                if part == "reference":
                    found = reference(name, job, folder)
                else:
                    found = through_aiida(BIN if part == "ours" else arguments.release, job, folder / f"{part}.yaml")
                file.write_text(json.dumps(found))
            parts[part] = json.loads(file.read_text())
            print(name, part, parts[part].get("used", ""), file=sys.stderr, flush=True)
        if {"ours", "reference"} <= parts.keys():
            row = {}
            for part in (part for part in ("ours", "release") if part in parts):
                results = parts[part]["results"]
                row[part] = parts[part]["used"] | errors(name, results, folder / f"{part}.yaml", parts["reference"])
                row[part] |= {"n_kpoints": results["n_kpoints"], "n_qpoints": len(results["qpoints"])}
            if "release" in row:
                row["cpu_over_release"] = round(row["ours"]["cpu_s"] / row["release"]["cpu_s"], 3)
            print(name, row, flush=True)
            save_row(RESULTS / "whole_crystals.json", name, row)


if __name__ == "__main__":
    main()
