"""From the engine's request to a calculation's input nodes, and back."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida_pseudo.data.pseudo import Psp8Data

from aiida_dfpt_krylov.data import GthData, from_structure_data, pseudo_nodes, pseudo_sources
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.steps import StepRequest

REQUEST_FILE = "request.json"
OWN_PORTS = {
    "kind": "the choice of calculation",
    "structure": "structure",
    "resources": "resources",
    "ground_state_folder": "parent_folder",
    "response_folders": "response_folders",
    "start_folder": "start_folder",
}
"""The keys of a request that are not in `parameters`, and where they are instead."""


def step_parameters(request: StepRequest) -> dict[str, Any]:
    """The content of the `parameters` node: every setting of the request that has no port of its own."""
    parameters = request.model_dump(mode="json", exclude=set(OWN_PORTS))
    del parameters["model"]["pseudos"]
    return {key: value for key, value in parameters.items() if value is not None}


def step_request(
    kind: str,
    structure: orm.StructureData,
    pseudos: Mapping[str, Any],
    parameters: orm.Dict | Mapping[str, Any],
    folder: Path | None = None,
) -> StepRequest:
    """The request that these inputs stand for. With a `folder`, their files go there, under relative names."""
    nodes = pseudo_nodes(pseudos)
    if folder is None:
        return parse_request(kind, structure, pseudo_sources(nodes), parameters)
    sources = {}
    for element, node in nodes.items():
        if isinstance(node, GthData):
            sources[element] = node.name
        else:
            sources[element] = f"{element}.{'psp8' if isinstance(node, Psp8Data) else 'upf'}"
            (folder / sources[element]).write_bytes(node.get_content(mode="rb"))
    return parse_request(kind, structure, sources, parameters)


def parse_request(
    kind: str, structure: orm.StructureData, sources: Mapping[str, str], parameters: orm.Dict | Mapping[str, Any]
) -> StepRequest:
    """Check the settings against the schema. No pseudopotential is read."""
    settings = parameters.get_dict() if isinstance(parameters, orm.Dict) else dict(parameters)
    model = settings.get("model", {})
    if misplaced := sorted(settings.keys() & OWN_PORTS.keys()):
        raise InputError(f"'{misplaced[0]}' does not belong in parameters; it comes from {OWN_PORTS[misplaced[0]]}")
    if not isinstance(model, Mapping) or "pseudos" in model:
        raise InputError("parameters.model is a mapping without 'pseudos'; those have the input namespace pseudos")
    crystal, moments = from_structure_data(structure)
    model = {"magnetic_moments": moments, "two_dimensional": crystal.is_sheet, **model, "pseudos": dict(sources)}
    return StepRequest.parse(settings | {"kind": kind, "structure": crystal, "model": model})


def write_request(request: StepRequest, folder: Path, **limits: float) -> None:
    """Write the request, with its resources kept within `limits`. Paths reach the engine as JSON, not by a shell."""
    content = request.plain()
    for name, limit in limits.items():
        content["resources"][name] = min(limit, content["resources"][name] or limit)
    (folder / REQUEST_FILE).write_text(json.dumps(content, indent=1), encoding="utf-8")
