"""The `process_type` of runs and steps in the database. It stands here so that a query needs no AiiDA engine."""

from aiida_dfpt_krylov.job.steps import STEP_KINDS
from aiida_dfpt_krylov.job.tasks import TASKS

_WORKFLOW, _CALCULATION = "aiida.workflows:dfpt_krylov.", "aiida.calculations:dfpt_krylov."


def class_name(name: str, suffix: str) -> str:
    """Of the process class for a task or a kind of step, such as `ScfJob`."""
    return name.title().replace("_", "") + suffix


def _class_path(module: str, name: str, suffix: str) -> str:
    """What AiiDA stores for a process class that has no entry point, such as that of a task which was just added."""
    return f"aiida_dfpt_krylov.{module}.{class_name(name, suffix)}"


PROGRESS_EXTRA = "dfpt_krylov_progress"
"""Of a screening: its `total`, its `counts` by outcome, the pks that are `running`, and when it `ends_at`."""
SKIPPED_TYPE = _WORKFLOW + "skipped"
RUN_TYPES = [
    *(_WORKFLOW + name for name in TASKS),
    *(_class_path("workflows.tasks", name, "WorkChain") for name in TASKS),
    SKIPPED_TYPE,
]
SCREENING_TYPE = _WORKFLOW + "screening"
CAMPAIGN_TYPES = [_WORKFLOW + "sweep", SCREENING_TYPE]
STEP_TYPES = {
    process_type: kind
    for kind in STEP_KINDS
    for process_type in (
        f"{_WORKFLOW}{kind}.base",
        f"{_CALCULATION}{kind}",
        f"{_CALCULATION}{kind}_job",
        _class_path("workflows.steps", kind, "BaseWorkChain"),
        _class_path("calculations.kinds", kind, "Calculation"),
        _class_path("calculations.kinds", kind, "Job"),
    )
}
"""With the kind of step of each."""
