"""Spin-orbit coupling: what it changes with the defaults, and what it costs, by default on one core.

    python benchmarks/spin_orbit.py WORK_FOLDER [GaAs] [Pb] [FILE.cif...] [--protocol NAME] [--cores N]
    python benchmarks/spin_orbit.py WORK_FOLDER CASE.json... --peer COMMAND

PseudoDojo's standard and relativistic tables must be installed. Steps that are in WORK_FOLDER are not computed again.
GaAs gives its bands and Pb its electron-phonon coupling, each with and without the coupling. A CIF file gives its
phonons and dielectric tensors with it, in PBEsol.

A case holds a `job` with fully relativistic files, and the `expected` results with their `tolerance`. It is timed from
process start: as it is, with the scalar table, and by `COMMAND CASE.json --tr2 X`, which must print Quantum ESPRESSO's
results as JSON. That gets the loosest threshold at which it meets the tolerances.
"""

import argparse
import json
import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from common import RESULTS, save_row
from speed import BIN, timed

from aiida_dfpt_krylov.cli.allocator import keep_freed_memory
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run

FILE = RESULTS / "spin_orbit.json"
JOBS = {
    "GaAs": {"task": "bands", "structure": bulk("GaAs", "zincblende", a=5.653)},
    "Pb": {"task": "electron_phonon", "structure": bulk("Pb", a=5.03), "relax": True},
}
KEYS = (
    *("error", "cpu_seconds", "peak_memory_mib", "volume_angstrom3", "direct_gap_ev", "band_gap_ha", "stability"),
    *("coupling_lambda", "omega_log_k", "tc_eliashberg_k", "resistivity_300k_microohm_cm", "errors"),
    *("epsilon_infinity", "epsilon_static", "born_charges", "gamma_frequencies_thz", "field_kpoints", "phonon_kpoints"),
)
FCC_POINTS = {"X": [0.5, 0, 0.5], "L": [0.5, 0.5, 0.5]}


def split_off_ev(arrays: dict[str, np.ndarray]) -> float:
    """At Gamma, from the top of the valence band to the fifth level below it."""
    levels = arrays["electron_bands_ev"][np.linalg.norm(arrays["electron_band_kpoints"], axis=1).argmin()]
    return float(-levels[levels < 1e-3][-5])


def with_defaults(name: str, job: dict[str, Any], folder: Path) -> dict[str, Any]:
    found = run(make_job(job), folder, lambda line: print(line, file=sys.stderr, flush=True))
    row = {key: found.results[key] for key in KEYS if found.results.get(key) is not None}
    row["notices"] = [notice["code"] for notice in found.results["notices"]]
    if name == "GaAs" and job["model"]["spin_orbit"]:
        row["split_off_ev"] = split_off_ev(found.arrays)
    if name == "Pb":
        points, vectors = np.array(found.results["qpoints"]), np.linalg.inv(JOBS[name]["structure"].cell).T
        images = (points[:, None] + np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ vectors
        lengths = np.linalg.norm(images, axis=2).min(axis=1)
        for label, point in FCC_POINTS.items():
            (place, *_) = np.flatnonzero(np.isclose(lengths, np.linalg.norm(point @ vectors)))
            row[f"{label}_thz"] = found.results["frequencies_thz"][place]
    return row


def against_others(path: Path, peer: list[str], folder: Path) -> dict[str, Any]:
    case, row = json.loads(path.read_text()), {}

    def share_of_tolerance(output: str) -> float:
        found = json.loads(output)
        shares = (
            np.abs(np.subtract(found[key], case["expected"][key])) / most for key, most in case["tolerance"].items()
        )
        return round(max(float(share.max()) for share in shares), 3)

    model = case["job"]["model"]
    files = {element: str((path.parent / name).resolve()) for element, name in model["pseudos"].items()}
    for label, keys in (("spinors", {"pseudos": files}), ("scalar", {"pseudos": "PseudoDojo", "spin_orbit": False})):
        (folder / "job.json").write_text(json.dumps(case["job"] | {"model": model | keys}))
        row[label], (output,) = timed([[str(BIN / "dfpt-krylov-engine"), "job.json", "--json"]], folder, 1)
        if label == "spinors":
            row[label]["share_of_tolerance"] = share_of_tolerance(output)
    for threshold in ("1e-10", "1e-12", "1e-14"):
        row["espresso"], (output,) = timed([[*peer, str(path.resolve()), "--tr2", threshold]], folder, 1)
        row["espresso"] |= {"tr2_ph": float(threshold), "share_of_tolerance": share_of_tolerance(output)}
        if row["espresso"]["share_of_tolerance"] <= 1:
            break
    ours = row["spinors"]["cpu_s"]
    return row | {f"over_{other}": round(ours / row[other]["cpu_s"], 3) for other in ("scalar", "espresso")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="*", default=list(JOBS))
    parser.add_argument("--protocol", default="balanced")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--peer", type=shlex.split, default=[])
    arguments = parser.parse_args()
    keep_freed_memory()
    for name in arguments.names:
        (folder := arguments.work.resolve() / Path(name).stem).mkdir(parents=True, exist_ok=True)
        if name.endswith(".json"):
            save_row(FILE, Path(name).stem, against_others(Path(name), arguments.peer, folder))
            continue
        job = JOBS.get(name, {"task": "phonons", "structure": name, "model": {"functional": "pbesol"}})
        job = job | {"protocol": arguments.protocol, "resources": {"cores": arguments.cores}}
        for is_on in (True, False) if name in JOBS else (True,):
            row = with_defaults(name, job | {"model": job.get("model", {}) | {"spin_orbit": is_on}}, folder)
            save_row(FILE, f"{Path(name).stem}, {arguments.protocol}, {'spinors' if is_on else 'scalar'}", row)


if __name__ == "__main__":
    main()
