"""Relaxed volumes and total energies of cubic lanthanide compounds against ABINIT, and the price of NdFeO3's phonons.

    python benchmarks/lanthanides.py NdFeO3.cif

Both codes read the same psp8 files: the installed lanthanides, and for the other elements those that Debian's
abinit-data holds. ABINIT's volume is where its pressure vanishes, from ground states at our relaxed volume and at 1%
more. Its own relaxation would need `ecutsm`, which changes the energy.
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.structures import as_structure

FILE = RESULTS / "lanthanides.json"
OTHERS = Path("/usr/share/abinit/psp/Pseudodojo_nc_sr_04_pbe_standard_psp8")
PEROVSKITE = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
CRYSTALS = {
    "NdN": bulk("NdN", "rocksalt", a=5.1),
    "ErAs": bulk("ErAs", "rocksalt", a=5.7),
    "GdH2": bulk("GdH2", "fluorite", a=5.2),
    "DyAl": bulk("DyAl", "cesiumchloride", a=3.55),
    "PrAlO3": Atoms("PrAlO3", scaled_positions=PEROVSKITE, cell=[3.75] * 3, pbc=True),
}
"""The lattice constants are rough starts."""
MESH, SMEARING_HA, EXPANSION = [4, 4, 4], 0.005, 0.01


def ours(job: dict) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        results = run(make_job(job), Path(folder)).results
    assert results["converged"], results["error"]
    return results


def abinit(atoms: Atoms, files: dict[str, str], ecut_ha: float, grid: list[int], bands: int) -> tuple[float, float]:
    """The free energy in Hartree and the pressure in GPa."""
    deck = {
        "natom": len(atoms),
        "ntypat": len(files),
        "znucl": Atoms(list(files)).numbers,
        "typat": [1 + list(files).index(symbol) for symbol in atoms.symbols],
        "acell": [1 / ANGSTROM_PER_BOHR] * 3,
        "rprim": atoms.cell,
        "xred": atoms.get_scaled_positions(),
        "pseudos": '"' + ", ".join(f"{element}.psp8" for element in files) + '"',
    }
    deck |= {"ecut": ecut_ha, "ngfft": grid, "ngkpt": MESH, "shiftk": [0, 0, 0], "occopt": 3, "tsmear": SMEARING_HA}
    deck |= {"nband": bands, "tolvrs": 1e-10, "nstep": 60, "diemac": 30, "prtwf": 0, "prtden": 0, "chksymtnons": 0}
    with tempfile.TemporaryDirectory() as name:
        for element, file in files.items():
            Path(name, f"{element}.psp8").symlink_to(file)
        lines = (f"{key} " + "\n  ".join(map(str, np.ravel(value))) for key, value in deck.items())
        Path(name, "run.abi").write_text("\n".join(lines) + "\n")
        subprocess.run(["abinit", "run.abi"], cwd=name, check=True, capture_output=True)
        text = Path(name, "run.abo").read_text()
    assert "=>converged" in text
    echo = text.split("-outvars: echo values")[-1]
    stress = np.array(echo.split("strten")[1].split()[:3], float)
    return float(re.search(r"etotal\s+(\S+)", echo)[1]), -GPA_PER_HARTREE_PER_BOHR3 * stress.mean()


def compare(start: Atoms) -> dict:
    chosen = resolve(make_job({"task": "scf", "structure": start}))
    files = {
        element: source if source.endswith(".psp8") else str(OTHERS / f"{element}.psp8")
        for element, source in chosen.model.pseudos.items()
    }
    job = {
        "model": {"pseudos": files, "smearing": "fermi-dirac", "temperature_ha": SMEARING_HA},
        "basis": {"ecut_ha": chosen.basis.ecut_ha, "kpoints": MESH},
    }
    relaxed = ours(job | {"task": "relax", "structure": start, "relax": {"stress_gpa": 0.01}})
    volume = abs(np.linalg.det(as_structure(relaxed["relaxed_structure"]).cell_angstrom))

    def scaled(to: float) -> Atoms:
        atoms = start.copy()
        atoms.set_cell(start.cell * np.cbrt(to / start.get_volume()), scale_atoms=True)
        return atoms

    # One grid, roomy enough for both volumes, and whose sizes both codes take.
    least = 1.01 * np.sqrt(8 * chosen.basis.ecut_ha) * scaled(volume).cell.lengths()[0] / ANGSTROM_PER_BOHR / np.pi
    grid = [next(size for size in (32, 36, 40, 48, 54, 60, 64, 72) if size > least + 1)] * 3
    own = ours(job | {"task": "scf", "structure": scaled(volume), "basis": job["basis"] | {"fft_size": grid}})
    bands = round(sum(load_pseudopotential(symbol, files[symbol]).valence for symbol in start.symbols) / 2) + 6
    (energy, pressure), (_, expanded) = (
        abinit(scaled(volume * factor), files, chosen.basis.ecut_ha, grid, bands) for factor in (1, 1 + EXPANSION)
    )
    theirs = volume * (1 + EXPANSION * pressure / (pressure - expanded))
    return {
        "ecut_ha": chosen.basis.ecut_ha,
        "start_angstrom3": round(start.get_volume(), 3),
        "volume_angstrom3": round(volume, 4),
        "abinit_volume_angstrom3": round(theirs, 4),
        "volume_error_percent": round(100 * (volume / theirs - 1), 4),
        "energy_error_mev_per_atom": round(27211.386 * (own["energy_ha"] - energy) / len(start), 4),
        "pressure_error_gpa": round(own["pressure_gpa"] - pressure, 4),
    }


def price(file: Path, model: dict) -> dict:
    """With the defaults. A job that is given a budget may use all of it, so that only shows that it is not refused."""
    job = {"task": "phonons", "structure": file, "model": model}
    dry_run(make_job(job | {"resources": {"memory_gib": 8}}))
    found = dry_run(make_job(job))
    return {"ecut_ha": found["settings"]["basis"]["ecut_ha"]} | {
        key: round(value, 2) for key, value in found["estimate"].items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("ndfeo3", type=Path, help="the orthorhombic cell of 20 atoms")
    file = parser.parse_args().ndfeo3
    for name, model in (("NdFeO3 dry run", {}), ("NdFeO3 dry run with spin", {"magnetic_moments": "auto"})):
        save_row(FILE, name, price(file, model))
    for name, atoms in CRYSTALS.items():
        if name not in load_rows(FILE):
            save_row(FILE, name, row := compare(atoms))
            print(name, row, flush=True)


if __name__ == "__main__":
    main()
