"""A run's result from the outcomes of its steps, for the bare engine and the work chains alike."""

from typing import Any

from aiida_dfpt_krylov.analysis.magnetism import order_notices
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.accuracy.results import meshes_of, with_errors, with_refinement
from aiida_dfpt_krylov.job.execution.identity import IDENTITY_KEY, Identity
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome, not_finite, not_finite_message, without
from aiida_dfpt_krylov.job.planning.plan import Plan
from aiida_dfpt_krylov.job.planning.result_keys import QUANTITIES
from aiida_dfpt_krylov.job.pseudos.tables import table_results
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.tasks.relax import relaxation_result
from aiida_dfpt_krylov.job.tasks.step import Outcomes
from aiida_dfpt_krylov.job.tasks.task import Run
from aiida_dfpt_krylov.notices import notice_keys, notices_in
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import space_group_results

_OF_ONE_SOLVE = ("iterations", "residual")


def assemble(settings: Settings, outcomes: Outcomes, skipped: str | None = None) -> TaskResult:
    """If a step failed or is missing, `converged` is false, and `error` or `skipped` says why."""
    planned, body = Plan(settings, outcomes), TaskResult({})
    main, names = planned.main, [step.name for step in planned.steps]
    status, error = (Status.refused, str(planned.refusal)) if planned.refusal else _verdict(names, outcomes)
    if skipped:
        status, error = Status.skipped, skipped
    try:
        if main.answer and (answer := outcomes.get(main.answer.name)):  # Even an unconverged one is worth showing.
            body = TaskResult(answer.results, answer.arrays)
        elif error is None and planned.refinement:
            body = with_refinement(planned.refinement)
        elif error is None:
            body = with_errors(main.result, planned.judged) if planned.judged else main.result
    except InputError as refusal:
        status, error = Status.refused, str(refusal)
    # What a coarser run warns of is not true of the result.
    telling = [*planned.relaxations, *main.steps.values()] if planned.refinement and not error else planned.steps
    told = [dict(settings), *(outcomes[step.name].results for step in telling if step.name in outcomes), body.results]
    relaxed = relaxation_result(settings.structure, [outcomes.get(step.name) for step in planned.relaxations])
    results = _ground_state(planned, outcomes) | relaxed.results | body.results
    if error is None and (used := meshes_of(main)) != meshes_of(Run(main.task, settings, {}, {})):
        results.setdefault("refined_settings", used)
    arrays, notices = relaxed.arrays | body.arrays, [notice for part in told for notice in notices_in(part)]
    if (started := settings.model.magnetic_moments) and "site_moments_mub" in results:
        started = started * (len(results["site_moments_mub"]) // len(started))
        notices += order_notices(started, results["site_moments_mub"], results["absolute_magnetization_mub"])
    if broken := not_finite(results | arrays):
        results, arrays = without(results, broken), without(arrays, broken)
        status, error = (status, error) if error else (Status.not_converged, not_finite_message(broken))
    results |= _totals([outcomes[name] for name in names if name in outcomes]) | {
        "task": settings.task,
        "formula": settings.structure.repeat(settings.supercell).formula,
        **space_group_results(Structure.parse(results.get("relaxed_structure") or settings.structure)),
        **_symmetrization(settings),
        **table_results(settings.model.pseudos),
        "converged": error is None,
        "status": status.value,
        **notice_keys([*notices, *planned.notices]),
        "step_versions": _step_versions(planned),
    }
    results.pop(IDENTITY_KEY, None)
    return TaskResult(
        results | ({"skipped" if status == Status.skipped else "error": error} if error else {}),
        arrays,
        body.phonopy_yaml,
    )


def _symmetrization(settings: Settings) -> dict[str, Any]:
    if not settings.symmetry_shift_angstrom:
        return {}
    group = space_group_results(settings.structure)["space_group"]
    return {"symmetrized_space_group": group, "symmetry_shift_angstrom": settings.symmetry_shift_angstrom}


def _ground_state(planned: Plan, outcomes: Outcomes) -> dict[str, Any]:
    """The results of the ground state. Its iterations and residual get a prefix, unless it is the whole answer."""
    step, answer = planned.main.ground_state, planned.main.answer
    found = outcome.results if (outcome := outcomes.get(step.name if step else "scf")) else {}
    if answer and answer is step:
        return found
    return {f"scf_{key}" if key in _OF_ONE_SOLVE else key: value for key, value in found.items()}


def _step_versions(planned: Plan) -> dict[str, int]:
    """For each kind, the oldest version that the run rests on."""
    recorded = [Identity.recorded(step.results, step.request.kind) for step in planned.steps if step.outcome]
    return dict(sorted((pair for identity in recorded for pair in identity.versions.items()), reverse=True))


def _verdict(steps: list[str], outcomes: Outcomes) -> tuple[Status, str | None]:
    for name in steps:
        if (outcome := outcomes.get(name)) and outcome.status != Status.converged:
            message = outcome.message or outcome.status.replace("_", " ")
            is_plain = outcome.status in (Status.refused, Status.skipped)
            return outcome.status, message if is_plain else f"step {name}: {message}"
    if missing := [name for name in steps if name not in outcomes]:
        return Status.not_converged, f"step {missing[0]} gave no outcome"
    return Status.converged, None


def _totals(outcomes: list[StepOutcome]) -> dict[str, Any]:
    totals = {}
    for key, quantity in QUANTITIES.items():
        values = [outcome.results[key] for outcome in outcomes if outcome.results.get(key) is not None]
        if quantity.combine and values:
            totals[key] = quantity.combine(values)
    return totals
