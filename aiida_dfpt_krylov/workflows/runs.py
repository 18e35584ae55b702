"""Runs as they lie in the database: how to find one that was done before, and how to read a result."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.orm.implementation.utils import clean_value

from aiida_dfpt_krylov.data.process_types import RUN_TYPES, SKIPPED_TYPE
from aiida_dfpt_krylov.job.steps import ENGINE_VERSION, are_current
from aiida_dfpt_krylov.workflows.restart import cause_of

FINGERPRINT = "dfpt_krylov_fingerprint"
REFUSED = 330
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


def done_before(inputs: Mapping[str, Any], or_active: bool = False) -> orm.WorkChainNode | None:
    """The latest run with these inputs that there is no point in repeating: a success, or the note of a skipped run.

    With `or_active`, also one that the daemon is working on.
    """
    filters = {"process_type": {"in": RUN_TYPES}, f"extras.{FINGERPRINT}": fingerprint(inputs)}
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=filters, tag="run").order_by({"run": {"id": "desc"}})
    runs = query.all(flat=True)
    done = [run for run in runs if _is_good(run) or (run.is_finished and run.process_type == SKIPPED_TYPE)]
    active = [run for run in runs if or_active and not run.is_terminated and run.checkpoint is not None]
    return next(iter(done + active), None)


def _is_good(run: orm.WorkChainNode) -> bool:
    """The fingerprint tells which engine launched a run, but a code on a cluster may have been an older one."""
    return run.is_finished_ok and are_current(run.outputs.output_parameters.get("step_versions", {}))


def results_of(node: orm.ProcessNode) -> dict[str, Any]:
    """The result of a run or a campaign as plain data, under the keys that `aiida-dfpt-krylov run --json` prints."""
    results = node.outputs.output_parameters.get_dict() if "output_parameters" in node.outputs else {}
    if "runs" in results:
        results["runs"] = [_whole_run(row) for row in results["runs"]]
    if not node.is_finished_ok:
        results["error"] = cause_of(node) if node.is_terminated else "it has not finished yet"
    return results | {"converged": node.is_finished_ok, "pk": node.pk, "uuid": node.uuid}


def _whole_run(row: dict[str, Any]) -> dict[str, Any]:
    """A row of a campaign's table holds scalars only. Its run, unless it was deleted, has the rest."""
    node = orm.QueryBuilder().append(orm.WorkChainNode, filters={"uuid": row["uuid"]}).first(flat=True)
    return (results_of(node) if node is not None else {}) | row
