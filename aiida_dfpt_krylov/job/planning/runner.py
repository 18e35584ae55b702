"""A whole job in one folder, without AiiDA. Each step has a subfolder, named after it and its identity."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_dfpt_krylov.analysis.conductivity.export import stored_model
from aiida_dfpt_krylov.analysis.conductivity.model import PHONO3PY_FILES
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team, run_as_team, world
from aiida_dfpt_krylov.job.execution.execute import execute
from aiida_dfpt_krylov.job.execution.memory import worker_count
from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, Status, StepOutcome, UnreadableOutcome
from aiida_dfpt_krylov.job.planning.assemble import assemble
from aiida_dfpt_krylov.job.planning.estimate import Countdown
from aiida_dfpt_krylov.job.planning.plan import Plan, checked_plan, ready_steps
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.results import PHONOPY_FILE, TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure
from aiida_dfpt_krylov.job.results.images import draw
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.steps.third_order import CONSTANTS
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.old_paths.folders import folder_without_version
from aiida_dfpt_krylov.parsing.writing import atomic_file

Progress = Callable[[str], None]


def run(job: Job, folder: Path, progress: Progress | None = None) -> TaskResult:
    """Run the steps of a job until one fails. Run again in the same folder, it goes on from where it was.

    Input that is refused before any work raises InputError. Under MPI every rank calls this.
    """
    say = progress or (lambda line: None)
    if job.screening:
        raise InputError("`screening` steers runs through AiiDA; launch it with `aiida-dfpt-krylov run`, or remove it")
    settings = resolve(job)
    first = checked_plan(settings)[0]
    folder = Path(folder).absolute()
    for warning in settings.warnings:
        say(f"warning: {warning}")
    if world().rank == 0:  # Tries the folder while an error can still be explained: within an MPI team it aborts.
        _own_folder(first, folder).mkdir(parents=True, exist_ok=True)
    # One team for all steps: after each fork, every page that is written to has to be copied.
    outcomes = run_as_team(lambda team: _run_steps(team, settings, folder, say), worker_count(first.request))
    return assemble(settings, outcomes).extended({"settings": Plan(settings, outcomes).main.settings.plain()})


def save(result: TaskResult, folder: Path) -> list[Path]:
    """Write a result's files, in place of those of an earlier result, and return them."""
    results, arrays, phonopy = (folder / name for name in ("results.json", "results.npz", PHONOPY_FILE))
    images = {figure: folder / f"{figure.name}.png" for task in TASKS.values() for figure in task.declared(Figure)}
    files = [results, arrays, phonopy, *(folder / name for name in PHONO3PY_FILES), *images.values()]
    for file in files:
        file.unlink(missing_ok=True)
    if result.arrays:
        with atomic_file(arrays) as stream:
            np.savez(stream, **result.arrays)  # type: ignore[arg-type]
    if result.phonopy_yaml is not None:
        with atomic_file(phonopy) as stream:
            stream.write(result.phonopy_yaml.encode())
    if result.phonopy_yaml is not None and CONSTANTS in result.arrays:
        crystal = result.results.get("relaxed_structure") or result.results["settings"]["structure"]
        where = crystal["cell_angstrom"], crystal["scaled_positions"]
        stored_model(result.phonopy_yaml, *where, result.results, result.arrays[CONSTANTS]).write(folder)
    for figure in TASKS[result.results["task"]].saved_figures(result.arrays):
        with atomic_file(images[figure]) as stream:
            draw(figure, result.arrays, result.results.get("errors")).savefig(stream, format="png", dpi=150)
    with atomic_file(results) as stream:
        stream.write(json.dumps({"format_version": 1} | result.results, indent=1).encode())
    return [file for file in files if file.exists()]


def _run_steps(team: Team, settings: Settings, root: Path, progress: Progress) -> dict[str, StepOutcome]:
    say = progress if team.rank == 0 else lambda line: None
    outcomes: dict[str, StepOutcome] = {}
    folders: dict[str | None, Path] = {}
    steps: dict[str, Step] = {}
    countdown, stored = Countdown(), _stored_results(root) if team.rank == 0 else {}

    def compute(step: Step) -> StepOutcome:
        folders[step.name], older = _own_folder(step, root), folder_without_version(step, root)
        start = older if older.is_dir() else folders.get(step.start_from)
        request = step.request.changed(
            ground_state_folder=folders.get(step.ground_state),
            response_folders=[folders[name] for name in step.responses],
            start_folder=start,
        )
        outcome = execute(request.step_kind, team, request, folders[step.name], say)
        # Members may differ in the last digit, and must still plan the very same next steps.
        arrays = team.broadcast(outcome.arrays) if step.ground_state or step.responses else outcome.arrays
        return replace(outcome, results=team.broadcast(outcome.results), arrays=arrays)

    ready: list[Step] = []
    while True:
        if not (ready := ready_steps(ready, outcomes)):
            planned = Plan(settings, outcomes)
            steps = {step.name: step for step in planned.steps}
            if planned.refusal or not (ready := ready_steps(planned.steps, outcomes)):
                return outcomes
        step = ready[0]
        folders[step.name], outcome = team.broadcast(_finished(step, stored) or (root, None))
        if team.rank == 0:
            elapsed = sum(done.results.get("seconds", 0.0) for done in outcomes.values())
            note = " was done before" if outcome else countdown.time_left(list(steps.values()), outcomes, elapsed)
            say(f"step {len(outcomes) + 1} of {len(steps)}: {step.name}{note}")
        outcome = outcome or compute(step)
        if outcome.status == Status.ground_state_missing and step.ground_state:
            say("the stored ground state is gone or damaged; computing it again")
            outcomes[step.ground_state] = compute(steps[step.ground_state])
            if outcomes[step.ground_state].status != Status.converged:
                return outcomes
            outcome = compute(step)
        outcomes[step.name] = outcome


def _own_folder(step: Step, root: Path) -> Path:
    assert step.identity is not None
    return root / f"{step.name}-{step.identity.key}"


def _stored_results(root: Path) -> dict[Path, dict]:
    stored = {}
    for file in sorted(root.glob(f"*/{OUTCOME_FILE}")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored[file.parent] = dict(json.loads(file.read_bytes())["results"])
    return stored


def _finished(step: Step, stored: dict[Path, dict]) -> tuple[Path, StepOutcome] | None:
    """A stored step that serves, under whichever name it was run."""
    for folder in (folder for folder, results in stored.items() if step.is_served_by(results)):
        with suppress(UnreadableOutcome):
            return folder, StepOutcome.read(folder)
    return None
