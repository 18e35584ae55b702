"""Finding the stored calculations that serve a run's steps, so that no work is done twice."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_dfpt_krylov.calculations.folders import is_gone
from aiida_dfpt_krylov.calculations.inputs import step_request
from aiida_dfpt_krylov.data.process_types import RUN_TYPES, STEP_TYPES
from aiida_dfpt_krylov.job.execution.identity import IDENTITY_KEY
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.runtime.calculations import same_content
from aiida_dfpt_krylov.workflows.inputs import plain_structure


class StoredSteps:
    """The converged calculations that ran with this `code`, or in-process without one.

    The database is asked once for each structure. With `only_interrupted`, only the steps of runs that did not succeed
    are taken.
    """

    def __init__(self, code: orm.AbstractCode | None, only_interrupted: bool) -> None:
        self._code, self._only_interrupted = code and code.uuid, only_interrupted
        self._by_structure: dict[str, list[Any]] = {}

    def serving(self, step: Step, structure: orm.StructureData, is_read: bool = False) -> orm.CalcJobNode | None:
        """The latest one that serves the step. A ground state counts only while its orbitals are there, and a response
        that `is_read` by a later step only while the files for that are."""
        if structure.uuid not in self._by_structure:
            self._by_structure[structure.uuid] = _converged_on(structure)
        kind = step.request.step_kind
        for pk, identity in self._by_structure[structure.uuid]:
            if not (identity and step.is_served_by({IDENTITY_KEY: identity})):
                continue
            found: Any = orm.load_node(pk)
            if (found.inputs.code.uuid if "code" in found.inputs else None) != self._code:
                continue
            if kind.stores_ground_state and kind.structure_key is None and is_gone(found.outputs.remote_folder):
                continue
            if is_read and is_gone(found.outputs.remote_folder, kind.file_for_readers):
                continue
            if not self._only_interrupted or is_of_interrupted_run(found):
                return found
        return None


def _converged_on(structure: orm.StructureData) -> list[Any]:
    query = orm.QueryBuilder().append(orm.StructureData, filters=same_content(structure), tag="cell")
    filters = {"process_type": {"in": list(STEP_TYPES)}, "attributes.exit_status": 0}
    query.append(orm.CalcJobNode, with_incoming="cell", filters=filters, tag="step", project="id")
    results = {"label": "output_parameters"}
    query.append(orm.Dict, with_incoming="step", edge_filters=results, project=f"attributes.{IDENTITY_KEY}")
    return query.order_by({"step": {"id": "desc"}}).all()


def is_of_interrupted_run(calculation: orm.ProcessNode) -> bool:
    """Whether the run that launched it was killed, failed, or has not ended."""
    run = calculation.caller
    while run is not None and run.process_type not in RUN_TYPES:
        run = run.caller
    return run is not None and not run.is_finished_ok


def holds(structure: orm.StructureData, step: Step) -> bool:
    return plain_structure(structure).is_same_crystal(step.request.structure)


def would_serve(calculation: Any, step: Step) -> bool:
    """Whether a calculation converged on the inputs of this ground state or relaxation, whatever its version."""
    if calculation is None or not calculation.is_finished_ok or "output_parameters" not in calculation.outputs:
        return False
    given, kind = calculation.inputs, step.request.step_kind
    if calculation.outputs.output_parameters.get("kind") != kind.name or step.identity is None:
        return False
    pseudos: Mapping[str, Any] = {element: given.pseudos[element] for element in given.pseudos}
    return kind.identity(step_request(kind.name, given.structure, pseudos, given.parameters)).serves(step.identity)
