"""Runs as they lie in the database: how to find one that was done before, and how to read a result."""

import hashlib
import json
from collections.abc import Container, Mapping
from typing import Any

from aiida import orm
from aiida.orm.implementation.utils import clean_value

from aiida_dfpt_krylov.data.process_types import RUN_TYPES, SKIPPED_TYPE
from aiida_dfpt_krylov.job.steps import ENGINE_VERSION, are_current
from aiida_dfpt_krylov.workflows.restart import cause_of

FINGERPRINT = "dfpt_krylov_fingerprint"
REFUSED, SKIPPED = 330, 340
_TOLD = ("warnings", "notices")


def fingerprint(inputs: Mapping[str, Any]) -> str:
    """Of all that decides a run's answer. It is the same before and after the input nodes are stored."""
    decisive = {
        "engine": ENGINE_VERSION,
        "parameters": {key: value for key, value in inputs["parameters"].get_dict().items() if key not in _TOLD},
        "structure": inputs["structure"].base.attributes.all if "structure" in inputs else None,
        "pseudos": {element: node.base.attributes.all for element, node in inputs.get("pseudos", {}).items()},
    }
    return hashlib.sha256(json.dumps(clean_value(decisive), sort_keys=True).encode()).hexdigest()


def done_before(
    inputs: Mapping[str, Any], or_active: bool = False, name: str | None = None, under_way: Container[int] = ()
) -> orm.WorkChainNode | None:
    """The latest run with these inputs that there is no point in repeating: a success, or the note of a skipped run.

    Also one that is `under_way`, or with `or_active` any that the daemon is working on. One of this `name` comes first.
    """
    filters = {"process_type": {"in": RUN_TYPES}, f"extras.{FINGERPRINT}": fingerprint(inputs)}
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=filters, tag="run").order_by({"run": {"id": "desc"}})
    active = None
    for run in sorted(query.all(flat=True), key=lambda run: run.label != name):
        if _is_good(run) or (run.is_finished and run.process_type == SKIPPED_TYPE):
            return run
        is_steered_alike = value_of(run.inputs, "screening") == value_of(inputs, "screening")
        if run.exit_status == SKIPPED and is_steered_alike:
            return run
        is_under_way = not run.is_terminated and (run.pk in under_way or (or_active and run.checkpoint))
        if active is None and is_under_way and (is_steered_alike or "screening" not in run.inputs):
            active = run
    return active


def value_of(inputs: Any, port: str) -> Any:
    """The plain content of a Dict or a Str among a process's inputs, or None."""
    return inputs[port].value if port in inputs else None


def original_of(run: orm.ProcessNode) -> Any:
    """The run whose results this one returns: the one that its input `same_as` names, or else itself."""
    if "same_as" not in run.inputs or run.called:
        return run
    named = orm.QueryBuilder().append(orm.WorkChainNode, filters={"uuid": run.inputs.same_as.value}).first(flat=True)
    return named or run


def _is_good(run: orm.WorkChainNode) -> bool:
    """The fingerprint tells which engine launched a run, but a code on a cluster may have been an older one."""
    return run.is_finished_ok and are_current(run.outputs.output_parameters.get("step_versions", {}))


def results_of(node: orm.ProcessNode) -> dict[str, Any]:
    """The result of a run or a campaign as plain data, under the keys that `aiida-dfpt-krylov run --json` prints."""
    results = node.outputs.output_parameters.get_dict() if "output_parameters" in node.outputs else {}
    if "runs" in results:
        results["runs"] = [_whole_run(row) for row in results["runs"]]
    if not node.is_finished_ok and node.exit_status != SKIPPED:
        results["error"] = cause_of(node) if node.is_terminated else "it has not finished yet"
    return results | {"converged": node.is_finished_ok, "pk": node.pk, "uuid": node.uuid}


def _whole_run(row: dict[str, Any]) -> dict[str, Any]:
    """A row of a campaign's table holds scalars only. Its run, unless it was deleted, has the rest."""
    node = orm.QueryBuilder().append(orm.WorkChainNode, filters={"uuid": row["uuid"]}).first(flat=True)
    return (results_of(node) if node is not None else {}) | row
