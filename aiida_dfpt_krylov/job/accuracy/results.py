"""What a run with `accuracy` says of its errors."""

from typing import Any

from aiida_dfpt_krylov.job.accuracy.ladders import stated_sources
from aiida_dfpt_krylov.job.accuracy.refinement import Refinement
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.notices import Notice


def with_errors(refinement: Refinement) -> TaskResult:
    """The result of the refinement's final run, with its errors."""
    assert refinement.final is not None
    settings, errors, parts = refinement.final.settings, refinement.errors(), refinement.parts
    missed, notices = [key for key, error in errors.items() if error > refinement.targets[key]], []
    for key in missed:
        source = max(parts, key=lambda source: parts[source].get(key, 0.0))
        text = (
            f"The error in {key} is {errors[key]:.2g}, above the target of {refinement.targets[key]:g}, after "
            f"{refinement.refinements} refinement(s). Most of it is from the {source.replace('_', ' ')}. "
            "Raise accuracy.max_refinements."
        )
        notices.append(Notice("accuracy_missed", text))
    if fixed := stated_sources(settings, refinement.ladder):
        names = " and ".join(source.replace("_", " ") for source in fixed)
        notices.append(Notice("errors_incomplete", f"The errors leave out that of the {names}, which the job fixes."))
    chosen = {"ecut_ha": settings.basis.ecut_ha, "kpoints": list(settings.basis.kpoints)}
    chosen |= refinement.ladder.mesh(settings) if refinement.ladder else {}
    found: dict[str, Any] = {
        "errors": errors,
        "error_parts": {key: {source: part[key] for source, part in parts.items() if key in part} for key in errors},
        "errors_leave_out": fixed,
        "accuracy_met": not missed,
        "refinements": refinement.refinements,
        "refined_settings": chosen,
    }
    if refinement.smearing_effect:
        found["smearing_effect"] = refinement.smearing_effect
    result = refinement.final.result.extended(found, notices=notices)
    for key, error in errors.items():
        result = refinement.measures[key].judge(settings, result, error)
    return result
