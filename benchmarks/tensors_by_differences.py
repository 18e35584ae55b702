"""Where a cubic crystal's tensor differs from the Materials Project's: what does pw.x give, by finite differences?

    python benchmarks/tensors_by_differences.py {elastic,piezo}.json WORK_FOLDER NAME... [--files UPF...]

Each crystal keeps its published structure, and both codes use PseudoDojo's PBE files. pw.x, from the PATH, takes C11
and C12 of a rock salt from stresses, and e14 of a zincblende from Berry phases and forces. Neither involves any
perturbation theory. For e14, our plain `balanced` run is repeated on 10 x 10 x 10, the published density of k-points.
`--files` gives pw.x other pseudopotentials, such as PAW ones, from one folder and in the order of the elements.
"""

import argparse
import json
import re
import subprocess
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.io import read, write
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.structures import as_structure, to_atoms

FILE = RESULTS / "tensors_by_differences.json"
JOB = {"task": "elastic", "model": {"pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
STRAIN, SHEAR, STEP_ANGSTROM = 0.01, 0.02, 0.01
MESH, STRING = 6, 16
METAL = {"mesh": 10, "occupations": "smearing", "smearing": "mv", "degauss": 0.02}
BERRY = {"calculation": "nscf", "lberry": True, "gdir": 3, "nppstr": STRING, "nosym": True}
"""With symmetry, pw.x reduces the strings by rotations that the strained crystal lacks."""
Basis = tuple[dict[str, Path], float]
"""The file of each element, and the cutoff in Ha."""


def pw(basis: Basis, atoms: Atoms, folder: Path, name: str, mesh: int = MESH, **control) -> Path:
    output = folder / f"{name}.pwo"
    if not output.exists() or "JOB DONE" not in output.read_text():
        folder.mkdir(parents=True, exist_ok=True)
        files, cutoff_ha = basis
        keys = {"pseudo_dir": str(next(iter(files.values())).parent), "ecutwfc": 2 * cutoff_ha, "conv_thr": 1e-10}
        write(
            folder / f"{name}.pwi",
            atoms,
            input_data=keys | control,
            pseudopotentials={symbol: file.name for symbol, file in files.items()},
            kpts=(mesh, mesh, control.get("nppstr", mesh)),
        )
        with output.open("w") as stream:
            subprocess.run(["pw.x", "-in", f"{name}.pwi"], cwd=folder, stdout=stream, check=True)
    return output


def strained(atoms: Atoms, row: int, column: int, amount: float) -> Atoms:
    """By an engineering strain."""
    strain, atoms = np.zeros((3, 3)), atoms.copy()
    strain[row, column] = amount / 2
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain + strain.T), scale_atoms=True)
    return atoms


def stiffness(basis: Basis, atoms: Atoms, folder: Path, **control) -> list[float]:
    longer, shorter = (
        read(pw(basis, strained(atoms, 0, 0, amount), folder, str(amount), tstress=True, **control)).get_stress()
        for amount in (STRAIN, -STRAIN)
    )
    return ((longer - shorter)[:2] / (2 * STRAIN) / units.GPa).tolist()


def piezoelectricity(basis: Basis, atoms: Atoms, folder: Path) -> list[float]:
    """The whole e14 and its clamped part. The phase and the force are odd in both changes, so one side will do."""
    moved, phases, forces = atoms.copy(), [], []
    moved.positions[0, 2] += STEP_ANGSTROM
    for name, one in {"shear": strained(atoms, 0, 1, SHEAR), "move": moved, "rest": atoms}.items():
        found = read(pw(basis, one, folder / name, "scf", tprnfor=True)).get_forces()
        berry = pw(basis, one, folder / name, "berry", **BERRY)
        phases.append(float(re.findall(r"TOTAL PHASE:\s*(\S+)", berry.read_text())[0]))
        forces.append((found[0, 2] - found[1, 2]) / 2)
    # A change of the phase at fixed lattice vectors gives the proper tensor (Vanderbilt's, which a current measures).
    turns = (np.subtract(phases[:2], phases[2]) + 0.5) % 1 - 0.5
    by_shear, by_move = turns / atoms.cell.reciprocal()[2, 2] / atoms.get_volume() * units._e * 1e20
    return [(by_shear - by_move * forces[0] / forces[1]) / SHEAR, by_shear / SHEAR]


def entries_of(results: dict, is_elastic: bool) -> list[float]:
    if is_elastic:
        return results["elastic_gpa"][0][:2]
    return [results[key][0][3] for key in ("piezoelectric_c_m2", "piezoelectric_clamped_c_m2")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="+", metavar="NAME", help="such as 'BeO mp-1778'")
    parser.add_argument("--files", nargs="+", metavar="UPF")
    arguments = parser.parse_args()
    entries = {f"{one['formula']} {one['id']}": one for one in json.loads(arguments.data.read_text())["crystals"]}
    for name in arguments.names:
        entry = entries[name]
        folder, is_elastic = arguments.work.absolute() / entry["id"], "elastic_GPa" in entry
        job = JOB | {"structure": entry["structure"]}
        ours = {"balanced": run(make_job(job), folder).results}
        if not is_elastic:
            ours["on_10_cubed"] = run(make_job(job | {"basis": {"kpoints": [10] * 3}}), folder).results
        atoms = to_atoms(as_structure(entry["structure"]))
        elements = list(dict.fromkeys(atoms.symbols))
        paths = arguments.files or [dojo.installed_path(dojo.table("pbe")[element]) for element in elements]
        files = {element: Path(path).absolute() for element, path in zip(elements, paths, strict=True)}
        basis, code = (files, ours["balanced"]["settings"]["basis"]["ecut_ha"]), "pw.x"
        if arguments.files:
            code += " with " + " and ".join(file.name for file in files.values())
        control = METAL if ours["balanced"]["is_metal"] else {}
        peer = (stiffness if is_elastic else piezoelectricity)(basis, atoms, folder / code, **control)
        row = {"published": entry["elastic_GPa"][0][:2] if is_elastic else entry["piezoelectric_C_m2"][0][3:4]}
        row |= {label: entries_of(results, is_elastic) for label, results in ours.items()} | {code: peer}
        save_row(FILE, name, {label: np.round(values, 3).tolist() for label, values in row.items()})
        print(name, load_rows(FILE)[name], flush=True)


if __name__ == "__main__":
    main()
