"""Measure the cutoffs of PseudoDojo files that come without hints, for `dojo.csv`.

    python scripts/measure_dojo_cutoffs.py Ba.upf Bi.upf ...

A cutoff must pass two tests: that of the pseudo-atom, and the energy of a compressed fcc crystal, which also probes the
projectors of shells that are empty in the atom.
"""

import sys
import tempfile
from pathlib import Path

from ase.build import bulk
from ase.data import atomic_numbers, covalent_radii

from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos.cutoffs import recommended_cutoff_ha

ERROR_EV_PER_ATOM = {"fast": 0.010, "balanced": 0.005, "stringent": 0.002}
REFERENCE_HA = 80
STEP_HA = 2


def crystal_energy_ev(file: Path, ecut_ha: float) -> float:
    distance = 2 * covalent_radii[atomic_numbers[file.stem]]
    job = {
        "task": "scf",
        "structure": bulk(file.stem, "fcc", a=distance * 2**0.5),
        "model": {"pseudos": {file.stem: file}, "smearing": "fermi-dirac", "temperature_ha": 0.02},
        "basis": {"ecut_ha": ecut_ha, "kpoints": [3, 3, 3]},
        "scf": {"tolerance": 1e-4},
    }
    with tempfile.TemporaryDirectory() as folder:
        return run(make_job(job), Path(folder)).results["energy_ha"] * EV_PER_HARTREE


def main() -> None:
    for file in (Path(name).absolute() for name in sys.argv[1:]):
        reference, cutoffs = crystal_energy_ev(file, REFERENCE_HA), {}
        for protocol, error in ERROR_EV_PER_ATOM.items():
            cutoff = max([recommended_cutoff_ha(file.stem, str(file), protocol) or 0.0, *cutoffs.values()])
            while crystal_energy_ev(file, cutoff) - reference > error:
                cutoff += STEP_HA
            cutoffs[protocol] = cutoff
        print(file.stem, *(f"{cutoff:g}" for cutoff in cutoffs.values()), sep=",", flush=True)


if __name__ == "__main__":
    main()
