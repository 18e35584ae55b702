"""Ten times the k-points, in time and memory; and how long `--help` takes.

python benchmarks/scaling.py
"""

import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from common import RESULTS, save_row
from speed import BIN, timed

JOB = {
    "task": "dyson",
    "structure": {
        "cell_angstrom": [[0, 2.7, 2.7], [2.7, 0, 2.7], [2.7, 2.7, 0]],
        "symbols": ["Si", "Si"],
        "scaled_positions": [[0, 0, 0], [0.26, 0.245, 0.253]],
    },
    "response": {"displacement_bohr": {"atom": 0, "vector": [1, 0.3, 0]}, "tolerance": 1e-6},
}


def run_on(kpoints: list[int]) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "job.json").write_text(json.dumps(JOB | {"basis": {"ecut_ha": 12, "kpoints": kpoints}}))
        row, outputs = timed([[str(BIN / "dfpt-krylov-engine"), "job.json", "--json"]], Path(scratch), 1)
    results = json.loads(outputs[0])
    return row | {"kpoints": results["n_kpoints"], "estimate_mib": results["memory_estimate_mib"]}


def help_seconds(command: str) -> float:
    times = []
    for _ in range(7):
        start = time.monotonic()
        subprocess.run([BIN / command, "--help"], check=True, capture_output=True)
        times.append(time.monotonic() - start)
    return round(statistics.median(times), 3)


def main() -> None:
    few, many = run_on([4, 4, 3]), run_on([8, 8, 8])
    rows = {
        "kpoints": {"few": few, "many": many, "ratios": {key: round(many[key] / few[key], 2) for key in few}},
        "help_seconds": {command: help_seconds(command) for command in ("aiida-dfpt-krylov", "dfpt-krylov-engine")},
    }
    for name, row in rows.items():
        save_row(RESULTS / "scaling.json", name, row)
        print(name, row)


if __name__ == "__main__":
    main()
