"""The schema of a whole job: the shared sections, and those of the tasks. The reference page is made from it."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, create_model

from aiida_dfpt_krylov.job.settings import job as shared
from aiida_dfpt_krylov.job.settings.sections import (
    Accuracy,
    Basis,
    Model,
    Relax,
    Resources,
    Response,
    Scf,
    Screening,
    Sweep,
    is_absent,
)
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.parsing.validation import Section, any_case

TASK_SECTIONS = {name: task.section for name, task in TASKS.items() if task.section}
SECTIONS: dict[str, type[Section]] = {
    **{"model": Model, "basis": Basis, "scf": Scf, "relax": Relax, "accuracy": Accuracy, "response": Response},
    **TASK_SECTIONS,
    **{"sweep": Sweep, "screening": Screening, "resources": Resources},
}

Task: Any = Literal[*TASKS]
# Runs are found again by a hash of their settings, so a new task must not add a key to those of the others.
_FIELDS: Any = {name: (section | None, Field(None, exclude_if=is_absent)) for name, section in TASK_SECTIONS.items()}
_TaskSections: Any = create_model("TaskSections", __base__=Section, **_FIELDS)


class Job(shared.Job, _TaskSections):
    """What a user asks for."""

    task: Annotated[Task, any_case(*TASKS)] = Field(description="What to compute.")

    @classmethod
    def keys_elsewhere(cls) -> dict[str, str]:
        return {key: f"{name}.{key}" for name, section in reversed(SECTIONS.items()) for key in section.model_fields}


class Settings(shared.Settings, _TaskSections):
    """One run with nothing left to choose."""

    job_class: ClassVar[type[shared.Job]] = Job
    task: Task
