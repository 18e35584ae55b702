"""Task conductivity with nothing said but `relax`: against published values, and against finer settings.

    python benchmarks/conductivities.py published conductivity.json WORK_FOLDER [CRYSTAL...]
    python benchmarks/conductivities.py finer conductivity.json WORK_FOLDER CRYSTAL...

conductivity.json holds the values of Pota, Ahlawat, Csanyi and Simoncelli, arXiv:2408.00755, from the forces of Togo,
Chaput and Tanaka, Phys. Rev. B 91, 094306. PseudoDojo must be installed for PBE.
A crystal is named like `MgO rock salt`. Peak memory is that of the process, so give one crystal at a time for that.
"""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.job.accuracy.ladders import Rungs, protocol_on
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import protocol_values
from aiida_dfpt_krylov.job.planning.runner import run

FILE, KEY = RESULTS / "conductivities.json", "thermal_conductivity_300k_mean_w_m_k"
CRYSTALS = [
    *(f"{formula} rock salt" for formula in ("LiF", "LiCl", "LiBr", "NaH", "NaF", "MgO")),
    *(f"{formula} zinc blende" for formula in ("BN", "SiC", "AlP", "BeO", "AlN", "BeS")),
    *(f"{formula} wurtzite" for formula in ("BN", "BP", "BeO")),
]
"""Light ones, as they are cheap. They were chosen before any was run."""


def results_of(crystal: dict, folder: Path, **keys) -> dict:
    job = {"task": "conductivity", "structure": crystal["structure"], "relax": True, "resources": {"cores": 1}}
    results = run(make_job(job | keys), folder).results
    assert results["converged"], results["error"]
    return results


def published(crystal: dict, folder: Path) -> dict:
    found, phonons = (results_of(crystal, folder, task=task) for task in ("conductivity", "phonons"))
    kept = ("conductivity_qmesh", "third_order_supercell", "third_order_sum_rule_violation", "warnings")
    return {key: found[key] for key in kept} | {
        "kappa": round(found[KEY], 3),
        "published": crystal["kappa_W_mK"],
        "stated": {name: round(part, 3) for name, part in found["error_parts"]["conductivity_relative"].items()},
        "highest_thz": [round(found["highest_frequency_thz"], 2), crystal["highest_frequency_THz"]],
        "volume_change_percent": round(found["volume_change_percent"], 2),
        "cpu_seconds": [round(one["cpu_seconds"]) for one in (phonons, found)],
        "peak_gib": round(found["peak_memory_mib"] / 1024, 2),
    }


def finer(crystal: dict, folder: Path) -> dict:
    """One rung up in the range and in the q mesh, each alone. The former is compared on a coarse mesh, to save time."""
    values, found = protocol_values("balanced"), {}
    for source, share in (("third_order_range", 0.6), ("boltzmann_mesh", 1.0)):
        coarse, pair = values | {"boltzmann_spacings": share * values["boltzmann_spacings"]}, []
        for rungs in (Rungs(), Rungs().raised(source)):
            with patch.dict(values, protocol_on(coarse, rungs)):
                pair.append(results_of(crystal, folder)[KEY])
        found[source] = round(pair[1] / pair[0] - 1, 3)
    return {"finer": found}


def report(rows: dict[str, dict]) -> None:
    for name, row in rows.items():
        phonons, whole = row["cpu_seconds"]
        print(
            f"| {name} | {row['kappa']:.3g} | {row['published']:.3g} | {row['kappa'] / row['published'] - 1:+.0%} "
            f"| {sum(row['stated'].values()):.0%} | {whole} | {whole / phonons:.1f} "
            f"| {row['peak_gib']:.1f} |"
        )
    apart = np.abs([row["kappa"] / row["published"] - 1 for row in rows.values()])
    print(f"{len(apart)} crystals: {np.median(apart):.1%} at the median, {(apart <= 0.2).sum()} within 20%")


if __name__ == "__main__":
    measure = {"published": published, "finer": finer}[sys.argv[1]]
    listed = {
        f"{one['formula']} {one['prototype']}": one for one in json.loads(Path(sys.argv[2]).read_text())["crystals"]
    }
    for name in sys.argv[4:] or CRYSTALS:
        row = measure(listed[name], Path(sys.argv[3]).absolute() / name.replace(" ", "_"))
        save_row(FILE, name, load_rows(FILE).get(name, {}) | row)
        print(name, row, flush=True)
    report(load_rows(FILE))
