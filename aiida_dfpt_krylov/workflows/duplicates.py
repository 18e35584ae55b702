"""The crystals of one screening that are the same, though their cells are written differently."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_dfpt_krylov.structures.sameness import RELATIVE_TOLERANCE, are_alike
from aiida_dfpt_krylov.structures.symmetry import space_group_results
from aiida_dfpt_krylov.workflows.inputs import plain_structure

_KIND, _VOLUME = "dfpt_krylov_crystal", "dfpt_krylov_volume"


def marks_of(screening: str, structure: orm.StructureData) -> dict[str, Any]:
    """The extras by which the run of this primitive cell is found, in any launch of this screening."""
    crystal = plain_structure(structure)
    kind = f"{screening} {crystal.formula} {space_group_results(crystal)['space_group_number']}"
    return {_KIND: kind, _VOLUME: structure.get_cell_volume()}


def as_its_duplicate(inputs: dict[str, Any], marks: Mapping[str, Any]) -> dict[str, Any] | None:
    """The inputs with the cell and the settings of the first marked run of the same crystal, if there is one."""
    low, high = (marks[_VOLUME] * (1 + sign * 3 * RELATIVE_TOLERANCE) for sign in (-1, 1))
    filters = {f"extras.{_KIND}": marks[_KIND], f"extras.{_VOLUME}": {"and": [{">": low}, {"<": high}]}}
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters=filters, tag="run").order_by({"run": "id"})
    for run in query.all(flat=True):
        if are_alike(plain_structure(run.inputs.structure), plain_structure(inputs["structure"])):
            told = {key: inputs["parameters"][key] for key in ("warnings", "notices")}
            return inputs | {
                "structure": run.inputs.structure,
                "parameters": orm.Dict(run.inputs.parameters.value | told),
            }
    return None
