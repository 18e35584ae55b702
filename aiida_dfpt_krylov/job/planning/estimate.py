"""Dry runs and the time left: what a job would do and cost, without computing or storing anything."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from math import prod
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.memory import MemoryRefusal, memory_aim
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.execution.session import duration
from aiida_dfpt_krylov.job.planning.plan import checked_plan, plan, representative
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.schema import Job, Settings
from aiida_dfpt_krylov.job.planning.sweep import expand
from aiida_dfpt_krylov.job.protocol.valence import is_likely_a_metallic_compound
from aiida_dfpt_krylov.job.pseudos.tables import table_results
from aiida_dfpt_krylov.job.settings.sections import Screening
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.job.tasks.step import Outcomes, Step
from aiida_dfpt_krylov.notices import Notice, notice_keys, notices_in

_SHARE_AFTER_A_START = 0.4
"""The share of its time that a step needs when it starts from the solution of an earlier one."""
_GROWTH_IN_RELAXATION = 1.25
"""Memory is allowed for a cell that expands, and for the denser mesh of one that shrinks."""
_WORTH_SAYING_SECONDS = 20
_MOST_ATOMS_PRICED = 300
_ENOUGH_GIB = 4096


def step_cost(step: Step) -> Cost:
    request = step.request
    cost = request.step_kind.cost(request, checked_system(request, Team()))
    return cost._replace(cpu_seconds=cost.cpu_seconds * (_SHARE_AFTER_A_START if step.start_from else 1))


def seconds_of(steps: list[Step]) -> float:
    return sum(cost.cpu_seconds for _, cost in _costs(steps))


def over_budget(seconds: float) -> str:
    return f"it would take about {duration(seconds)} of processor time, past screening.max_cpu_hours"


def dry_run(job: Job, settle: Callable[[Job], Settings] = resolve) -> dict[str, Any]:
    """`settings` and `estimate`; with a sweep, also those of each of its `runs`. Raises InputError as a run would."""
    if job.sweep is None:
        return _of_one_run(settle(job), {}, job.screening)
    counted: dict[str, Cost] = {}
    runs = []
    for run in expand(job):
        try:
            if run.job is None:
                raise InputError(run.error)
            runs.append(run.swept | _of_one_run(settle(run.job), counted, job.screening))
        except InputError as error:
            runs.append(run.swept | {"error": str(error)})
    if not (possible := [run for run in runs if "error" not in run]):
        raise InputError(runs[0]["error"] if runs else "there is no structure to screen; give files or folders")
    estimate = _total(counted.values()) | {"memory_gib": max(run["estimate"]["memory_gib"] for run in possible)}
    settings = job.model_dump(mode="json", exclude={"structure": True, "sweep": {"structure"}}, exclude_none=True)
    return {"task": job.task, "settings": settings, "estimate": estimate, "runs": runs}


def _of_one_run(settings: Settings, counted: dict[str, Cost], limits: Screening | None) -> dict[str, Any]:
    """`counted` gathers the steps of all runs, so that a ground state which they share counts once."""
    try:
        steps = checked_plan(settings)
    except MemoryRefusal as refusal:
        raise MemoryRefusal(f"{refusal}{_price_with_enough_memory(settings)}") from None
    costs = _costs(steps)
    memory_gib = _total(cost for _, cost in costs)["memory_gib"]
    with suppress(InputError):  # The run itself may yet turn out to be an insulator, and fit.
        costs = _costs(_if_a_metal(settings, steps)) or costs
    estimate = _total(cost for _, cost in costs)
    is_too_dear = limits and limits.max_cpu_hours and estimate["cpu_seconds"] > 3600 * limits.max_cpu_hours
    counted |= {} if is_too_dear else dict(costs)
    estimate["memory_gib"] = max(estimate["memory_gib"], memory_gib)
    if settings.relax and settings.relax.cell:  # A step that grows still keeps within its aim, as far as it can.
        aim = max(memory_aim(step.request) for step in steps) / 2**30
        estimate["memory_gib"] = min(_GROWTH_IN_RELAXATION * estimate["memory_gib"], max(aim, estimate["memory_gib"]))
    unpriced = TASKS[settings.task].unpriced
    return {
        "task": settings.task,
        "formula": settings.structure.repeat(settings.supercell).formula,
        **table_results(settings.model.pseudos),
        "settings": settings.plain(),
        "steps": [step.name for step in steps],
        "estimate": estimate,
        **({"skipped": over_budget(estimate["cpu_seconds"])} if is_too_dear else {}),
        **notice_keys(notices_in(dict(settings)) + [Notice("price_incomplete", unpriced)] * bool(unpriced)),
    }


def _costs(steps: list[Step]) -> list[tuple[str, Cost]]:
    """A step that is left out of the sample costs as much as the last one of its kind that is in it."""
    sample, last, costs = set(representative(steps)), {}, []
    for step in steps:
        if step in sample or step.request.kind not in last:
            last[step.request.kind] = step_cost(step)
        costs.append((str(step.identity), last[step.request.kind]))
    return costs


def _if_a_metal(settings: Settings, steps: list[Step]) -> list[Step]:
    """The steps of a compound whose ground state will probably show that it needs a metal's meshes; else none."""
    model, follows_gap = settings.model, any(step.request.kind == "qmesh" for step in steps)
    may_close_shells = model.smearing == "none" or model.hubbard_u_ev or any(model.magnetic_moments or ())
    if not follows_gap or may_close_shells or not is_likely_a_metallic_compound(settings.structure):
        return []
    metal = StepOutcome(Status.converged, results={"is_metal": True})
    return plan(settings, dict.fromkeys(("scf", "dense_scf"), metal))


def _price_with_enough_memory(settings: Settings) -> str:
    """The end of a refusal's message. It is empty for a cell so large that even finding its symmetry would be slow."""
    if len(settings.structure.symbols) * prod(settings.supercell) > _MOST_ATOMS_PRICED:
        return ""
    roomy = settings.changed(resources=settings.resources.changed(memory_gib=_ENOUGH_GIB))
    with suppress(InputError):
        seconds = sum(step_cost(step).cpu_seconds for step in checked_plan(roomy))
        return f" (with enough memory it would take about {duration(seconds)} of processor time)"
    return ""


def _total(costs: Iterable[Cost]) -> dict[str, float]:
    seconds, memory, disk, scratch = zip(Cost(0, 0, 0), *costs, strict=True)
    return {
        "cpu_seconds": sum(seconds),
        "memory_gib": max(memory) / 2**30,
        "disk_gib": sum(disk) / 2**30,
        "scratch_gib": max(scratch) / 2**30,
    }


class Countdown:
    """The time left of a run: the estimate of the steps to come, scaled by how the finished ones bore theirs out."""

    def __init__(self) -> None:
        self._estimates: dict[str, float] = {}

    def time_left(self, steps: list[Step], outcomes: Outcomes, elapsed_seconds: float) -> str:
        """The time left, as the end of a line of progress. It is empty while the run is short."""
        left = [step for step in steps if step.name not in outcomes]
        if elapsed_seconds < _WORTH_SAYING_SECONDS or not left or len(left) == len(steps):
            return ""
        new = [step for step in steps if step.name not in self._estimates]
        try:
            self._estimates |= {step.name: cost.cpu_seconds for step, (_, cost) in zip(new, _costs(new), strict=True)}
        except InputError:  # The step itself says so, or runs on a larger machine.
            return ""
        ahead = sum(self._estimates[step.name] for step in left)
        behind = sum(self._estimates[step.name] for step in steps if step.name in outcomes)
        return f"; about {duration(elapsed_seconds * ahead / behind)} left"
