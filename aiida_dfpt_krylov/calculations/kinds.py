"""For each kind of step, its calculation in-process and as a scheduler job: ScfCalculation and ScfJob, and so on."""

from typing import Any, TypeVar

from aiida_dfpt_krylov.calculations import in_process, jobs
from aiida_dfpt_krylov.data.process_types import class_name
from aiida_dfpt_krylov.job.steps import STEP_KINDS

T = TypeVar("T", bound=type)


def named_subclass(base: T, name: str, suffix: str, doc: str, module: dict[str, Any], **attributes: Any) -> T:
    """A process class such as `ScfJob`, put among the globals of `module`, where AiiDA's checkpoints look for it."""
    title = class_name(name, suffix)
    made: Any = type(base)(title, (base,), {"__module__": module["__name__"], "__doc__": doc, **attributes})
    module[title] = made
    return made


CALCULATIONS = {
    name: named_subclass(in_process.InProcessStep, name, "Calculation", f"{kind.summary}.", globals(), kind=name)
    for name, kind in STEP_KINDS.items()
}
JOBS = {
    name: named_subclass(jobs.StepJob, name, "Job", f"{kind.summary}, as a scheduler job.", globals(), kind=name)
    for name, kind in STEP_KINDS.items()
}

# Scripts and checkpoints of the first release look for these classes beside their bases.
vars(in_process).update({made.__name__: made for made in CALCULATIONS.values()})
vars(jobs).update({made.__name__: made for made in JOBS.values()})
