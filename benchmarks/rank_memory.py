"""The peak memory of a rank among four, over that of one rank alone. Target: at most 0.4, with the same results.

The job is silicon's response to a displacement on a dense k mesh without symmetry, so that orbitals fill the memory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

TARGET = 0.4
EXECUTABLES = Path(sys.executable).parent
RESULTS = Path(__file__).parent / "results" / "rank_memory.json"
JOB = {
    "task": "dyson",
    "structure": str(Path(__file__).parents[1].absolute() / "examples" / "Si.cif"),
    "primitive": True,
    "model": {"functional": "lda", "pseudos": {"Si": "GTH-PADE-q4"}, "smearing": "none"},
    "scf": {"tolerance": 1e-5},
    "response": {"displacement_bohr": {"atom": 0, "vector": [1, 0, 0]}, "tolerance": 1e-2},
}
NOTING_ITS_PEAK = """
import atexit, os, pathlib, resource
from aiida_dfpt_krylov.cli.engine import main
peak = lambda: str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
atexit.register(lambda: pathlib.Path(f"peak-{os.getpid()}").write_text(peak()))
main()
"""


def run(job, ranks):
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "job.json").write_text(json.dumps(job))
        command = [
            EXECUTABLES / "mpiexec",
            "-n",
            str(ranks),
            sys.executable,
            "-c",
            NOTING_ITS_PEAK,
            "job.json",
            "--json",
        ]
        results = json.loads(subprocess.run(command, cwd=name, check=True, stdout=subprocess.PIPE).stdout)
        return max(float(file.read_text()) for file in Path(name).glob("peak-*")), results


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kpoints", type=int, default=13, help="along each axis")
    basis = {"ecut_ha": 30, "kpoints": [parser.parse_args().kpoints] * 3, "symmetry": False}
    job = JOB | {"basis": basis, "resources": {"cores": 1, "memory_gib": 16}}
    (alone, serial), (among_four, parallel) = run(job, 1), run(job, 4)
    keys = ("energy_ha", "delta_rho_norm", "delta_forces_ha_bohr")
    differences = {key: float(np.abs(np.subtract(serial[key], parallel[key])).max()) for key in keys}
    found = {
        "basis": basis,
        "one_rank_gib": round(alone, 2),
        "largest_of_four_gib": round(among_four, 2),
        "ratio": round(among_four / alone, 3),
        "estimates_gib": [round(results["memory_estimate_mib"] / 1024, 2) for results in (serial, parallel)],
        "differences": differences,
    }
    RESULTS.write_text(json.dumps(found, indent=1) + "\n")
    print(json.dumps(found, indent=1))
    if found["ratio"] > TARGET or max(differences.values()) > 1e-5:
        sys.exit(f"the ratio is above {TARGET}, or the results differ")


if __name__ == "__main__":
    main()
