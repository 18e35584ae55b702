"""What the files that are new in PseudoDojo 0.5.1 change: the relaxed volume of each element's rock-salt oxide.

    python benchmarks/superseded_files.py OLD_FOLDER

The PBE table 0.5.1 must be installed, and OLD_FOLDER holds the files of 0.4.1. Most of these oxides are not found in
nature. Both files get the same cutoff and k mesh, so the errors of those cancel.
"""

import argparse
import tempfile
from pathlib import Path

from ase.build import bulk
from ase.data import atomic_numbers, covalent_radii
from common import RESULTS, save_row

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import dojo

FILE = RESULTS / "superseded_files.json"


def relaxed_length(element: str, file: Path, start: float) -> float:
    job = {
        "task": "relax",
        "structure": bulk(f"{element}O", "rocksalt", a=start),
        "model": {"pseudos": {element: str(file)}, "smearing": "gaussian", "temperature_ha": 0.02, "spin_orbit": False},
        "basis": {"ecut_ha": 42, "kpoints": [4, 4, 4]},
    }
    with tempfile.TemporaryDirectory() as folder:
        results = run(make_job(job), Path(folder)).results
    assert results["converged"], results["error"]
    return (4 * results["volume_angstrom3"]) ** (1 / 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("old", type=Path)
    folder = parser.parse_args().old.resolve()
    for element, file in dojo.table("pbe", "0.4.1").items():
        if dojo.is_superseded(file):
            start = max(2 * covalent_radii[atomic_numbers[element]] + 1.3, 5.0)
            new = relaxed_length(element, dojo.table("pbe", "0.5.1")[element].path, start)
            old = relaxed_length(element, folder / file.name, new)
            row = {"volume_angstrom3": new**3 / 4, "old_volume_change_percent": 100 * ((old / new) ** 3 - 1)}
            save_row(FILE, f"{element}O", {key: round(value, 3) for key, value in row.items()})


if __name__ == "__main__":
    main()
