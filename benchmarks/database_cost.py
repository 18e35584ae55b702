"""What default phonons would cost for the 1,521 crystals of Petretto et al., Sci. Data 5, 180065.

    python benchmarks/database_cost.py petretto.json

The file holds the 445 of them with up to five atoms. A seeded sample gets dry runs with PseudoDojo and PBEsol, whose
times are scaled by how the crystals of `whole_crystals.py` bore theirs out. The others count as nine atoms
each, and cost what those of four and five atoms do, times the square of the ratio of the sizes.
"""

import json
import sys
from pathlib import Path

import numpy as np
from common import RESULTS, load_rows, save_row
from whole_crystals import JOB

from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job

SAMPLE, WHOLE_DATABASE, ATOMS_OF_THE_OTHERS = 40, 1521, 9
METALS = ("MgB2", "Nb")  # The database has none.


def estimated_seconds(structure) -> float:
    return dry_run(make_job(JOB | {"structure": structure}))["estimate"]["cpu_seconds"]


if __name__ == "__main__":
    measured = {name: row for name, row in load_rows(RESULTS / "whole_crystals.json").items() if "ours" in row}
    shares = {name: row["ours"]["cpu_s"] / row["dry_run"]["cpu_s"] for name, row in measured.items()}
    scale = np.exp(np.mean(np.log([share for name, share in shares.items() if name not in METALS])))
    entries = json.loads(Path(sys.argv[1]).read_text())
    sample = [entries[place]["structure"] for place in np.random.default_rng(0).permutation(len(entries))[:SAMPLE]]
    hours = scale * np.array([estimated_seconds(structure) for structure in sample]) / 3600
    atoms = np.array([len(structure["symbols"]) for structure in sample])
    small, large = len(entries) * hours.mean(), np.mean((hours * (ATOMS_OF_THE_OTHERS / atoms) ** 2)[atoms >= 4])
    row = {"median_hours": np.median(hours), "mean_hours": hours.mean()}
    row |= {"hours_up_to_five_atoms": small, "hours_in_all": small + (WHOLE_DATABASE - len(entries)) * large}
    for name, values in (("measured over estimated", shares), ("database", row)):
        save_row(RESULTS / "database_cost.json", name, {key: round(value, 2) for key, value in values.items()})
    print(load_rows(RESULTS / "database_cost.json"))
