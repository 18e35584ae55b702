"""What the engine's benchmarks share: running single steps, and results that survive an interruption."""

import json
import platform
from pathlib import Path

from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome, UnreadableOutcome, atomic_file
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.steps import run_step

RESULTS = Path(__file__).parent / "results"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())


def load_rows(path: Path) -> dict[str, dict]:
    return json.loads(path.read_text())["rows"] if path.exists() else {}


def save_row(path: Path, name: str, row: dict) -> None:
    """Reads the file again, as another process may be filling in other rows."""
    rows = load_rows(path) | {name: row}
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(rows.items()))
    with atomic_file(path) as stream:
        stream.write(f'{{"processor": {json.dumps(processor())}, "rows": {{\n{lines}\n}}}}\n'.encode())


def solve_dyson(job: Job, ground_state: Path, folder: Path, progress=None) -> StepOutcome:
    """A `dyson` job on the ground state in `ground_state`, which is computed if it is not there yet."""
    scf, dyson = (step.request for step in plan(resolve(job)))
    try:
        outcome = StepOutcome.read(ground_state)
    except UnreadableOutcome:
        outcome = None
    if outcome is None or outcome.status != Status.converged:
        outcome = run_step(scf, ground_state, progress)
    if outcome.status != Status.converged:
        return outcome
    return run_step(dyson.model_copy(update={"ground_state_folder": ground_state}), folder, progress)
