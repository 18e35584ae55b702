"""The calcfunctions that turn the outputs of calculations into those of runs and campaigns."""

import asyncio
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction
from plumpy import run_until_complete

from aiida_dfpt_krylov.analysis.comparison import compare
from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.planning.assemble import assemble
from aiida_dfpt_krylov.job.planning.plan import Plan, plan
from aiida_dfpt_krylov.job.planning.resolve import computed_cell
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.results import PHONOPY_FILE
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.job.tasks.relax import TRAJECTORY
from aiida_dfpt_krylov.structures.symmetry import with_short_axes
from aiida_dfpt_krylov.workflows.figure_nodes import figure_nodes
from aiida_dfpt_krylov.workflows.inputs import plain_structure, primitive_of, settings_of

FORMAT_VERSION = 1


@calcfunction
def structure_of_step(
    structure: orm.StructureData, parameters: orm.Dict, step: orm.Str, **nodes: Any
) -> orm.StructureData:
    """The structure that a run plans for one of its steps. `nodes` are as for `collect_results`."""
    steps = plan(settings_of(structure, nodes["pseudos"], parameters), outcomes_of(nodes))
    return to_structure_data(next(planned for planned in steps if planned.name == step.value).request.structure)


@calcfunction
def collect_results(structure: orm.StructureData, parameters: orm.Dict, **nodes: Any) -> dict[str, orm.Data]:
    """A run's result, with its task's analysis.

    `nodes` holds `pseudos`; `results` and `arrays` by step; `failures`, the cause for each step that failed; and
    `skipped`, why the run was ended early.
    """
    settings, outcomes = settings_of(structure, nodes["pseudos"], parameters), outcomes_of(nodes)
    skipped = nodes["skipped"].value if "skipped" in nodes else None
    # The analysis takes seconds, in which a daemon worker must go on serving its other processes.
    result = run_until_complete(asyncio.get_running_loop(), asyncio.to_thread(assemble, settings, outcomes, skipped))
    outputs: dict[str, orm.Data] = {"output_parameters": orm.Dict(result.results | {"format_version": FORMAT_VERSION})}
    if result.arrays and Plan(settings, outcomes).main.answer is None:  # An answer's arrays are stored already.
        outputs["output_arrays"] = orm.ArrayData(result.arrays)
    if "trajectory_steps" in result.arrays:
        outputs["output_trajectory"] = _trajectory(settings.structure.symbols, result.arrays)
    relaxed = result.results.get("relaxed_structure", {})
    cell = np.array(settings.supercell)[:, None] * relaxed.get("cell_angstrom", settings.structure.cell_angstrom)
    outputs |= figure_nodes(TASKS[settings.task], result.arrays, cell)
    if result.phonopy_yaml is not None:
        outputs["phonopy_params"] = orm.SinglefileData.from_string(result.phonopy_yaml, PHONOPY_FILE)
    return outputs


def _trajectory(symbols: list[str], arrays: Mapping[str, np.ndarray]) -> orm.TrajectoryData:
    own = {name.removeprefix(TRAJECTORY): values for name, values in arrays.items() if name.startswith(TRAJECTORY)}
    cells, node = own.pop("cells_angstrom"), orm.TrajectoryData()
    node.set_trajectory(symbols, own.pop("scaled_positions") @ cells, own.pop("steps"), cells, pbc=(True, True, True))
    for name, values in own.items():
        node.set_array(name, values)
    return node


def outcomes_of(nodes: Mapping[str, Any]) -> dict[str, StepOutcome]:
    failures = nodes["failures"].get_dict() if "failures" in nodes else {}
    results = {step: node.get_dict() for step, node in nodes.get("results", {}).items()}
    arrays = {step: dict(node.get_iterarrays()) for step, node in nodes.get("arrays", {}).items()}
    return {
        step: _outcome(results.get(step, {}), arrays.get(step, {}), failures.get(step)) for step in results | failures
    }


def _outcome(stored: dict[str, Any], arrays: dict[str, Any], failure: str | None) -> StepOutcome:
    results = {key: value for key, value in stored.items() if key not in ("kind", "status", "message")}
    if failure is None:
        return StepOutcome(Status.converged, "", results, arrays=arrays)
    status = Status(stored.get("status", Status.not_converged))
    if status in (Status.refused, Status.skipped):
        return StepOutcome(status, stored["message"], results)
    return StepOutcome(Status.not_converged if status == Status.converged else status, failure, results)


@calcfunction
def collect_runs(index: orm.Dict, **nodes: Any) -> dict[str, orm.Data]:
    """A campaign's table. `index` lists its runs; `nodes` holds their `results`, by their place in that list."""
    results = {place: node.get_dict() for place, node in nodes.get("results", {}).items()}
    listed = index.get_dict()
    runs = tabulate(listed["runs"], [results.get(f"run_{place}", {}) for place in range(len(listed["runs"]))])
    converged = all("error" not in run for run in runs) and listed.get("converged_in_size", True)
    table = listed | {"format_version": FORMAT_VERSION, "converged": converged, "runs": runs}
    return {"output_parameters": orm.Dict(table)}


def tabulate(entries: list[dict[str, Any]], results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each run what was swept, its scalar results or its error, and how it compares with the others."""
    verdicts = [
        {"uuid": entry["uuid"], "converged": not {"error", "skipped"} & entry.keys()}
        | {key: entry[key] for key in ("error", "skipped") if key in entry}
        for entry in entries
    ]
    measures = compare(
        [
            result | {"displacement_bohr": entry.get("displacement_bohr")} | entry["swept"] | verdict
            for entry, result, verdict in zip(entries, results, verdicts, strict=True)
        ]
    )
    return [
        {key: value for key, value in result.items() if isinstance(value, bool | int | float | str)}
        | entry["swept"]
        | verdict
        | measure
        for entry, result, verdict, measure in zip(entries, results, verdicts, measures, strict=True)
    ]


@calcfunction
def reduce_to_primitive(
    structure: orm.StructureData,
    magnetic_moments: orm.List | None = None,
    short_axes: orm.Bool | None = None,
    job: orm.Dict | None = None,
) -> orm.StructureData:
    """The primitive cell; or with `job`, the cell in which that job is computed."""
    if job is not None:
        return to_structure_data(computed_cell(Job.parse(job.get_dict() | {"structure": plain_structure(structure)})))
    primitive = primitive_of(structure, magnetic_moments)
    return to_structure_data(with_short_axes(primitive) if short_axes else primitive)
