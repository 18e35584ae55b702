"""The work chain for a job."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida.engine import ProcessBuilder

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.workflows.screening import ScreeningWorkChain
from aiida_dfpt_krylov.workflows.sweep import SweepWorkChain, check_force_threshold
from aiida_dfpt_krylov.workflows.tasks import TASK_CHAINS


def builder_for(
    job: Job,
    file: str | None,
    code: Any = None,
    options: Mapping[str, Any] | None = None,
    *,
    structures: list[Any] | None = None,
    group: str | None = None,
    force_threshold: float | None = None,
) -> ProcessBuilder:
    """A screening, a sweep or a single run, named after the `file` that the job is from. Raises InputError.

    A screening takes `structures` in place of those that the job lists.
    """
    if job.sweep is not None and job.sweep.structure:
        if force_threshold is not None:
            raise InputError("a force threshold is for one structure; drop it, or sweep.structure")
        listed = job.sweep.structure if structures is None else structures
        builder = ScreeningWorkChain._builder_from_job(job, listed, code, options)
        builder["group"] = group or (file and Path(file).stem)
        return builder
    if group is not None:
        raise InputError("a group collects the runs of a screening; list structures under sweep.structure, or drop it")
    if force_threshold is not None:
        check_force_threshold(job, force_threshold)
    builder = (TASK_CHAINS[job.task] if job.sweep is None else SweepWorkChain)._builder_from_job(
        job, file, code, options
    )
    if force_threshold is not None:
        builder["force_threshold_ha_bohr"] = force_threshold
    return builder
