"""The job's `screening`: whether a run that is under way is worth its next step."""

from contextlib import suppress
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.estimate import over_budget, seconds_of
from aiida_dfpt_krylov.job.planning.plan import Plan
from aiida_dfpt_krylov.job.settings.sections import Screening
from aiida_dfpt_krylov.job.tasks.phonons import solved_qpoints
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.job.tasks.task import UnstableCrystal

_OF_PHONONS = ("qmesh", "qpoint")


def reason_to_skip(limits: Screening, planned: Plan) -> str | None:
    """None if the run should go on, and if it is complete."""
    if isinstance(planned.refusal, UnstableCrystal) and "unstable" in limits.skip:
        return "it is unstable"
    if planned.refusal or not (left := [step for step in planned.steps if not step.outcome]):
        return None
    ground_states = [step for step in (*planned.relaxations, planned.main.ground_state) if step and step.outcome]
    last = ground_states[-1] if ground_states else None
    if "metals" in limits.skip and last and (last.results.get("is_metal") or "gap_closes_at" in last.results):
        return "it is a metal"
    if "unstable" in limits.skip and last and (reason := _instability(planned, last)):
        return reason
    with suppress(InputError):  # The step itself says so, or runs on a larger machine.
        if (
            limits.max_cpu_hours
            and (seconds := _used_seconds(planned) + seconds_of(left)) > 3600 * limits.max_cpu_hours
        ):
            return over_budget(seconds)
    return None


def next_step(limits: Screening, ready: list[Step]) -> Step:
    """Phonons come before the other responses if they may end the run."""
    return min(ready, key=lambda step: "unstable" not in limits.skip or step.request.kind not in _OF_PHONONS)


def step_resources(limits: Screening, planned: Plan, step: Step) -> dict[str, Any]:
    """What lets a long step end the run by itself."""
    resources: dict[str, Any] = {}
    if limits.max_cpu_hours:
        resources["max_cpu_seconds"] = max(3600 * limits.max_cpu_hours - _used_seconds(planned), 1e-3)
    if "unstable" in limits.skip and step.ground_state == getattr(planned.main.ground_state, "name", None):
        resources["stop_if_unstable"] = True
    return resources


def _used_seconds(planned: Plan) -> float:
    return sum(step.results.get("cpu_seconds", 0.0) for step in planned.steps if step.outcome)


def _instability(planned: Plan, ground_state: Step) -> str | None:
    from aiida_dfpt_krylov.analysis.phonons.force_constants import plain_instability

    steps = [step for step in planned.steps if step.outcome and step.ground_state == ground_state.name]
    solved = [one for step in steps if step.request.kind in _OF_PHONONS for one in solved_qpoints(step)]
    if not solved or any(solved[0][0]):  # Without Gamma there is no sum rule, and noise may look like an instability.
        return None
    qpoints, constants, _ = zip(*solved, strict=True)
    return plain_instability(ground_state.request.final_structure(), qpoints, constants)
