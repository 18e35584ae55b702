"""The phases that task `distortions` tried, as stored structures."""

from collections.abc import Callable, Mapping
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.structures.structure import Structure


@calcfunction
def distorted_phase(
    parent: orm.StructureData, mode: orm.Dict, relaxed: orm.StructureData, results: orm.Dict
) -> orm.StructureData:
    """The phase that `mode` of `parent` led to: `relaxed` in its primitive cell, as the run's `results` have it."""
    phase = results["distortions"][mode["phase"]]
    node = to_structure_data(Structure.parse(phase["structure"]))
    node.label = f"{node.get_formula()} {phase['space_group']}"
    return node


def phase_outputs(
    call_once: Callable[..., Any], results: orm.Dict, given: orm.StructureData, by_step: Mapping[str, orm.StructureData]
) -> dict[str, orm.StructureData]:
    """`given` is the relaxed crystal that the search began with, and `by_step` has what each relaxation ended in."""
    nodes = [given]
    for phase in results["distortions"][1:]:
        mode = orm.Dict(phase["mode"] | {"phase": phase["number"]})
        inputs = {"parent": nodes[phase["parent"]], "mode": mode, "relaxed": by_step[phase["step"]], "results": results}
        nodes.append(call_once(f"phase_{phase['number']}", distorted_phase, **inputs)["result"])
    stable = {"stable_structure": nodes[results["lowest_phase"]]} if results["stable_structure"] else {}
    return stable | {f"phases.phase_{number}": node for number, node in enumerate(nodes)}
