"""Where the time of a job of the speed benchmark goes, on one core.

python benchmarks/profile_job.py --pseudos DIR [CASE...]
"""

import argparse
import cProfile
import pstats
import tempfile
from pathlib import Path

from common import RESULTS, save_row
from speed_cases import CASES

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run

PARTS = {
    "orbital_transforms": [("fused.py", "_run")],
    "field_transforms": [("fields.py", "to_grid"), ("fields.py", "from_grid")],
    "matrix_products": [("blocks.py", "overlaps"), ("blocks.py", "add_combinations")],
    "ground_state": [("loop.py", "solve_ground_state")],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--pseudos", type=Path, required=True)
    arguments = parser.parse_args()
    for name in arguments.cases:
        job = make_job(CASES[name].job(arguments.pseudos) | {"resources": {"cores": 1}})
        with tempfile.TemporaryDirectory() as scratch, cProfile.Profile() as profile:
            run(job, Path(scratch))
        stats = pstats.Stats(profile)
        inside = {(Path(file).name, function): entry[3] for (file, _, function), entry in stats.stats.items()}
        row = {part: round(sum(map(inside.get, places)) / stats.total_tt, 2) for part, places in PARTS.items()}
        save_row(RESULTS / "profile.json", name, row)
        print(name, row, flush=True)


if __name__ == "__main__":
    main()
