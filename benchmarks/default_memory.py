"""The peak memory of default phonons with PseudoDojo and PBEsol on one core, beside the estimate that a step states.

    python benchmarks/default_memory.py FILE.cif...

It runs the ground state, and the step `qmesh` with only Gamma and the q of least symmetry, each in a process of its
own. Needs `pseudos install`.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import RESULTS, save_row
from whole_crystals import JOB

from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.execution.system import final_system
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import StepRequest

KEYS = ("peak_memory_mib", "memory_estimate_mib", "cpu_seconds")


def measure(request: StepRequest, folder: Path) -> tuple[StepOutcome, dict]:
    folder.mkdir()
    (folder / "request.json").write_text(request.model_dump_json())
    subprocess.run(
        [Path(sys.executable).with_name("dfpt-krylov-engine"), "request.json", "--step"], cwd=folder, check=True
    )
    outcome = StepOutcome.read(folder)
    return outcome, {key: round(outcome.results[key]) for key in KEYS}


def at_general_q(file: Path, scratch: Path) -> tuple[StepRequest, dict]:
    """The request for Gamma and that q, and what the ground states under it used."""
    settings, outcomes, row = resolve(make_job(JOB | {"structure": file})), {}, {}
    while scf := next((step for step in plan(settings, outcomes) if not step.ground_state and not step.outcome), None):
        outcomes[scf.name], row[scf.name] = measure(scf.request, scratch / scf.name)
    step = plan(settings, outcomes)[-1]
    qpoints = step.request.own_settings["qpoints"]
    worst = qpoints[final_system(step.request, Team()).symmetry.keeps(np.array(qpoints)).sum(axis=0).argmin()]
    own = step.request.own_settings | {"qpoints": [qpoints[0], worst]}
    return step.request.changed(own_settings=own, ground_state_folder=scratch / step.ground_state), row | {"q": worst}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    for file in parser.parse_args().files:
        with tempfile.TemporaryDirectory() as scratch:
            request, row = at_general_q(file, Path(scratch))
            row["qmesh"] = measure(request, Path(scratch, "qmesh"))[1]
        print(file.stem, row, flush=True)
        save_row(RESULTS / "default_memory.json", file.stem, row)


if __name__ == "__main__":
    main()
