"""The work chain for a job."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.parsing.limits import MAX_SWEEP_RUNS
from aiida_dfpt_krylov.parsing.text import printable
from aiida_dfpt_krylov.progress import PROGRESS
from aiida_dfpt_krylov.workflows.catalogue import find_structures
from aiida_dfpt_krylov.workflows.inputs import plain_structure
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
    if job.sweep is not None and (job.sweep.structure or structures):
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


def load_group(label: str) -> orm.Group:
    group = orm.QueryBuilder().append(orm.Group, filters={"label": label}).first(flat=True)
    if group is None:
        raise InputError(f"there is no group '{label}'; `verdi group list` shows them")
    return group


def with_groups(job: Job, labels: Iterable[str]) -> Job:
    """For a dry run: the screening with the crystals of these groups as plain structures."""
    assert job.sweep is not None
    structures = list(job.sweep.structure or [])
    for name, node in find_structures([*map(load_group, labels)], MAX_SWEEP_RUNS + 1).items():
        try:
            if not isinstance(node, orm.StructureData):
                raise InputError(str(node))
            structures.append(plain_structure(node).model_copy(update={"entry": {"id": name}}))
        except InputError as error:
            PROGRESS.warning("refused: %s", printable(f"{name}: {error}"))
    if not structures:
        raise InputError("there is no structure to screen; give a group of StructureData")
    return job.model_copy(update={"sweep": job.sweep.model_copy(update={"structure": structures})})
