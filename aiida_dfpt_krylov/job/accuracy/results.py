"""What a run says of its errors."""

from typing import Any

from aiida_dfpt_krylov.job.accuracy.estimates import Parts, error_parts, totals
from aiida_dfpt_krylov.job.accuracy.ladders import stated_sources
from aiida_dfpt_krylov.job.accuracy.refinement import Refinement
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.tasks.task import Run
from aiida_dfpt_krylov.notices import Notice


def with_errors(result: TaskResult, judged: Run[Any]) -> TaskResult:
    """The result of a run without `accuracy`, with the errors of `judged`."""
    return _stating(result, judged.settings, error_parts(judged))


def with_refinement(refinement: Refinement) -> TaskResult:
    """The result of the refinement's final run, with its errors and whether they meet the targets."""
    assert refinement.final is not None
    settings, parts, targets = refinement.final.settings, refinement.parts, refinement.targets
    errors, notices = totals(parts), []
    missed = [key for key, target in targets.items() if errors.get(key, 0.0) > target]
    for key in missed:
        source = max(parts[key], key=lambda source: parts[key][source])
        text = (
            f"The error in {key} is {errors[key]:.2g}, above the target of {targets[key]:g}, after "
            f"{refinement.refinements} refinement(s). Most of it is from the {source.replace('_', ' ')}. "
            "Raise accuracy.max_refinements."
        )
        notices.append(Notice("accuracy_missed", text))
    if unmeasured := [key for key in targets if key not in errors]:
        text = (
            f"No error was estimated for accuracy.{' and '.join(unmeasured)}: this run has no such quantity, or the "
            "job fixes every setting that it depends on."
        )
        notices.append(Notice("accuracy_not_measured", text))
    if fixed := stated_sources(settings):
        names = " and ".join(source.replace("_", " ") for source in fixed)
        notices.append(Notice("errors_incomplete", f"The errors leave out that of the {names}, which the job fixes."))
    found: dict[str, Any] = {
        "accuracy_met": not missed if len(unmeasured) < len(targets) else None,
        "refinements": refinement.refinements,
        "refined_settings": meshes_of(refinement.final),
    }
    if refinement.smearing_effect:
        found["smearing_effect"] = refinement.smearing_effect
    return _stating(refinement.final.result.extended(found, notices=notices), settings, parts)


def meshes_of(run: Run[Any]) -> dict[str, Any]:
    """The result `refined_settings`."""
    basis = run.ground_state.request.basis if run.ground_state else run.settings.basis
    chosen = {"ecut_ha": basis.ecut_ha, "kpoints": list(basis.kpoints)}
    if phonons := dict(run.settings).get("phonons"):
        chosen |= phonons.model_dump(mode="json", include={"qmesh", "centrings"}, exclude_none=True)
    return chosen


def _stating(result: TaskResult, settings: Settings, parts: Parts) -> TaskResult:
    errors = totals(parts)
    result = result.extended({"errors": errors, "error_parts": parts, "errors_leave_out": stated_sources(settings)})
    if "dynamically_stable" not in result.results or "frequency_thz" not in errors:
        return result
    from aiida_dfpt_krylov.analysis.phonons.doubts import stability_within_error

    phonons = result.results | result.arrays
    return result.extended(stability_within_error(settings.structure, phonons, errors["frequency_thz"]))
