"""The steps of a run, as far as its outcomes tell them. The bare runner and the work chains follow this one plan."""

from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.accuracy.refinement import Refinement
from aiida_dfpt_krylov.job.accuracy.results import with_errors
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.planning.resolve import protocol_values
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.steps import check_step
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.job.tasks.relax import relax_first
from aiida_dfpt_krylov.job.tasks.step import Outcomes, Step
from aiida_dfpt_krylov.job.tasks.task import Run

_MOST_CHECKED = 100


class Plan:
    """A relaxation if the job asks for one, then its task, on finer and finer settings if it asks for `accuracy`."""

    def __init__(self, settings: Settings, outcomes: Outcomes) -> None:
        converged = {name: outcome for name, outcome in outcomes.items() if outcome.status == Status.converged}
        whole = Run(TASKS[settings.task], settings, protocol_values(settings.protocol), converged)
        if settings.states_errors:
            whole.judge = lambda run: with_errors(run.result, run)
        self.main: Run[Any] = whole
        """The run of the task that the results come from."""
        self.refinement: Refinement | None = None
        self.judged: Run[Any] | None = None
        """The run whose errors a result without `accuracy` states. It has no step that `main` lacks."""
        self.refusal: InputError | None = None
        """Why the run cannot go on, if an outcome leads to a step that cannot be asked for."""
        try:
            settings = relax_first(whole) if settings.relax else settings
            start = whole.relaxations[-1] if whole.relaxations else None
            if settings.accuracy:
                self.refinement = Refinement(whole, settings, start)
                self.main = self.refinement.final or self.refinement.latest
            else:
                self.main = whole.subrun(whole.task, settings, start=start)
                if settings.states_errors and (task := whole.task.judged()):
                    self.judged = self.main if task is whole.task else whole.subrun(task, settings, start=start)
        except InputError as error:
            self.refusal = error
        self.steps = list(dict.fromkeys(whole.steps.values()))
        """Every step known by now, each after those that it names. One that waits for another may yet change."""
        self.notices = whole.notices + self.main.notices
        self.relaxations = list(dict.fromkeys(whole.relaxations + self.main.relaxations))


def plan(settings: Settings, outcomes: Outcomes | None = None) -> list[Step]:
    """The steps of the `Plan`. Raises InputError if the run cannot go on."""
    if (found := Plan(settings, outcomes or {})).refusal:
        raise found.refusal
    return found.steps


def ready_steps(steps: list[Step], outcomes: Outcomes) -> list[Step]:
    """The steps that can start now. There are none once a step has failed, as the run is then lost."""
    if any(outcome.status != Status.converged for outcome in outcomes.values()):
        return []
    return [step for step in steps if step.name not in outcomes and all(name in outcomes for name in step.waits_for)]


def checked_plan(settings: Settings) -> list[Step]:
    """The plan before any outcome or refinement, after the engine's cheap checks of every step. Raises InputError."""
    steps = plan(settings.model_copy(update={"accuracy": None}))
    for step in representative(steps):
        check_step(step.request)
    return steps


def representative(steps: list[Step]) -> list[Step]:
    """All of a short plan. Of a long series of q, a sample with those that a check is likeliest to refuse."""
    series = [step for step in steps if any(step.request.qpoint or ())]
    if len(series) <= _MOST_CHECKED:
        return steps
    offsets = np.abs((np.array([step.request.qpoint for step in series]) + 0.5) % 1 - 0.5)
    places = {*np.linspace(0, len(series) - 1, _MOST_CHECKED // 2, dtype=int), offsets.sum(axis=1).argmin()}
    left_out = set(series) - {series[place] for place in (*places, offsets[:, 2].argmax())}
    return [step for step in steps if step not in left_out]
