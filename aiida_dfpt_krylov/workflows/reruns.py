"""Stored runs once more, with changed settings."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_dfpt_krylov.data import pseudo_sources
from aiida_dfpt_krylov.data.process_types import CAMPAIGN_TYPES, RUN_TYPES, SKIPPED_TYPE
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import merge
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.pseudos.tables import is_of_dojo
from aiida_dfpt_krylov.workflows.catalogue import Found
from aiida_dfpt_krylov.workflows.runs import value_of
from aiida_dfpt_krylov.workflows.screening import ScreeningWorkChain, screening_job


def rerun_builders(
    runs: Iterable[orm.ProcessNode],
    changes: Mapping[str, Any],
    code: orm.AbstractCode | str | None = None,
    options: Mapping[str, Any] | None = None,
) -> list[ProcessBuilder]:
    """A screening for the runs of each job. A new run joins the group of the one that it replaces.

    :param changes: keys of a job file. The job's `screening` is dropped, as the runs were chosen by hand.
    """
    alike = defaultdict(list)
    for run in runs:
        if run.process_type not in RUN_TYPES or "structure" not in run.inputs:
            raise InputError(f"{run.label or run.pk} is a single step or has no structure; leave it out with --where")
        alike[json.dumps(_job_of(run), sort_keys=True), _group_of(run)].append(run)
    builders = []
    for (keys, group), members in alike.items():
        job = json.loads(keys)
        if "pseudos" not in job.setdefault("model", {}):
            files = {element: run.inputs.pseudos[element] for run in members for element in _elements_with_files(run)}
            sources = pseudo_sources(files)
            if job["model"].get("spin_orbit") == "auto" or "spin_orbit" in (merge({}, changes).get("model") or {}):
                # The tables have other files for runs with and without the coupling, so they are asked again.
                sources = {element: source for element, source in sources.items() if not is_of_dojo(source)}
            job["model"]["pseudos"] = sources or None
        found: Found = {str(run.pk): _given_structure(run) for run in members}
        builder: Any = ScreeningWorkChain.builder_for(screening_job(merge(job, changes)), found, code, options)
        sources = builder.sources.get_dict()
        for source, run in zip(sources.values(), members, strict=True):
            source |= {"name": run.label, "replaces": run.uuid, "entry": value_of(run.inputs, "entry") or {}}
        builder.sources, builder.group = orm.Dict(sources), group
        builders.append(builder)
    return builders


def _job_of(run: orm.ProcessNode) -> dict[str, Any]:
    """A run that lacks its `job` gets its campaign's, or else the settings that it was run with."""
    settings, caller = run.inputs.parameters.get_dict(), run.caller
    of_campaign = caller.inputs.parameters.get_dict() if caller and caller.process_type in CAMPAIGN_TYPES else None
    if "job" in run.inputs or (of_campaign and ("sweep" not in of_campaign or run.process_type == SKIPPED_TYPE)):
        keys = value_of(run.inputs, "job") or of_campaign or {}
    else:
        keys = {key: value for key, value in settings.items() if key in Job.model_fields} | (
            settings.get("stated") or {}
        )
    return {key: value for key, value in keys.items() if key not in ("screening", "sweep")}


def _elements_with_files(run: orm.ProcessNode) -> list[str]:
    return list(run.inputs.pseudos) if "pseudos" in run.inputs else []


def _given_structure(run: Any) -> orm.StructureData:
    if "source" in run.inputs:
        return run.inputs.source.structure
    creator = run.inputs.structure.creator
    return (
        creator.inputs.structure if creator and creator.process_label == "reduce_to_primitive" else run.inputs.structure
    )


def _group_of(run: orm.ProcessNode) -> str | None:
    query = orm.QueryBuilder().append(orm.Node, filters={"id": run.pk}, tag="run")
    query.append(orm.Group, with_node="run", filters={"type_string": "core"}, project="label", tag="group")
    return query.order_by({"group": {"id": "desc"}}).first(flat=True)
