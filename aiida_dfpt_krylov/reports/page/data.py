"""The data that the page's scripts work on: a summary of each run, and its arrays."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from math import prod
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from ase.data.colors import jmol_colors

from aiida_dfpt_krylov.analysis.comparison import force_response
from aiida_dfpt_krylov.reports.columns import titles
from aiida_dfpt_krylov.reports.comparisons import solver_name
from aiida_dfpt_krylov.reports.convergence import convergence_studies
from aiida_dfpt_krylov.reports.declarations import (
    all_quantities,
    choices_of,
    figures_of,
    other_quantities,
    own_quantities,
)
from aiida_dfpt_krylov.reports.density import density_responses, final_atoms, has_density_response
from aiida_dfpt_krylov.reports.files import read_named_arrays
from aiida_dfpt_krylov.reports.page.modes import BAND_MOTIONS, MODE_ARRAYS, band_motions, crystal_of, vibrations
from aiida_dfpt_krylov.reports.page.slices import density_slice
from aiida_dfpt_krylov.reports.runs import TRAITS, Run

MOST_SLICES = 200
"""A slice needs a run's whole density response, which is slow to read, so only the newest runs get one."""
MOST_VALUES = 8_000_000
"""The newest runs get their figures until these hold this many numbers, which make about 40 MB."""
MOST_MOTION_BYTES = 6_000_000
"""Likewise for the motions along the phonon bands. The menus of a run's exact modes need none of them."""

_HISTORY = (
    "step",
    "iteration",
    "residual",
    "estimated_residual",
    "true_residual",
    "hamiltonian_applications",
    "tolerance_min",
    "tolerance_mean",
    "tolerance_max",
    "cg_iterations_mean",
    "cg_iterations_max",
)
_QUANTITY_FIELDS = (
    *("key", "label", "meaning", "unit", "format", "headline", "column", "axes"),
    *("error", "error_is_relative", "verdict"),
)


def page_data(runs: Sequence[Run]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """What the page reads as it opens; and by UUID what it reads only when it shows that run."""
    replaced = {old.uuid: old for run in runs if (old := run.replaces)}
    earlier = [replaced[uuid] for uuid in sorted(replaced.keys() - {run.uuid for run in runs})]
    everything = [*runs, *earlier]
    arrays, left_out = _arrays(everything)
    summaries = [_summary(run) | ({"leftOut": True} if run in left_out else {}) for run in everything]
    tasks = {run.task for run in everything}
    records: list[Any] = [summary["record"] for summary in summaries]
    keys = dict.fromkeys(key for record in records for key, value in record.items() if _can_be_compared(value))
    report = {
        "runs": summaries[: len(runs)],
        "replaced": summaries[len(runs) :],
        "titles": titles(),
        "choices": {key: choices for key in keys if (choices := choices_of(key))},
        "keys": list(keys),
        "studies": convergence_studies(runs),
        "traits": TRAITS,
        "symbols": chemical_symbols[1:],
        "elements": {
            symbol: _appearance(symbol) for symbol in sorted({one for run in everything for one in run.symbols})
        },
        "quantities": {
            key: {name: getattr(quantity, name) for name in _QUANTITY_FIELDS}
            for key, quantity in all_quantities().items()
        },
        "tasks": {
            task: {
                "own": [quantity.key for quantity in own_quantities(task)],
                "other": [quantity.key for quantity in other_quantities(task)],
                "figures": [asdict(figure) for figure in figures_of(task)],
            }
            for task in sorted(tasks)
        },
    }
    return report, {run.uuid: own for run, own in arrays.items() if own}


def _summary(run: Run) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "name": run.name,
        "record": run.row(),
        "traits": run.traits,
        "cautions": run.cautions,
        "symbols": run.symbols,
        "settings": list(run.flat_settings()),
        "nodes": {label: node.uuid for label, node in sorted(run.nodes.items())},
    }
    if run.is_one_solve and run.results:
        summary["solver"] = solver_name(run)
        summary["forceResponse"] = force_response(run.results, run.response.get("displacement_bohr"))
    return summary


def _can_be_compared(value: Any) -> bool:
    is_mesh = isinstance(value, list) and len(value) == 3 and all(isinstance(entry, int) for entry in value)
    return is_mesh or isinstance(value, int | float | str)


def _appearance(symbol: str) -> dict[str, Any]:
    number = atomic_numbers[symbol]
    colour = jmol_colors[min(number, len(jmol_colors) - 1)]
    return {"colour": "#" + bytes(np.rint(255 * colour).astype(np.uint8)).hex(), "radius": covalent_radii[number]}


def _arrays(runs: Sequence[Run]) -> tuple[dict[Run, dict[str, Any]], set[Run]]:
    """For each run what its pictures need, and the runs that do not get all of theirs."""
    packed: dict[Run, dict[str, Any]] = {run: {"crystal": crystal_of(run)} if run.structure else {} for run in runs}
    newest_first = sorted(runs, key=lambda run: run.created, reverse=True)

    histories = {run: run.nodes["output_history"].array_keys(_HISTORY) for run in runs if "output_history" in run.nodes}
    for run, arrays in read_named_arrays(histories).items():
        packed[run]["history"] = {name: _packed(values, double=True) for name, values in arrays.items()}

    figures = {task: figures_of(task) for task in {run.task for run in runs}}
    wanted: dict[Run, dict[str, str]] = {}
    plotted, left_out, total, motion_bytes = {}, set(), 0, 0
    for run in newest_first:
        if (node := run.nodes.get("output_arrays")) is None:
            continue
        stored = {name.removesuffix(".npy") for name in node.files}
        drawn = [figure for figure in figures[run.task] if figure.can_be_drawn(stored)]
        names = [name for figure in drawn for name in figure.arrays()]
        plotted[run] = [name for name in names if all(name != figure.kpoints for figure in drawn)]
        keys = node.array_keys([*names, *MODE_ARRAYS])
        total += sum(prod(node.attributes.get(f"array|{name}", ())) for name in keys)
        if keys and wanted and total > MOST_VALUES:
            left_out.add(run)
        elif keys:
            wanted[run] = keys
            if shape := node.attributes.get(f"array|{BAND_MOTIONS}"):
                if motion_bytes < MOST_MOTION_BYTES:
                    wanted[run] = keys | node.array_keys([BAND_MOTIONS])
                    motion_bytes += prod(shape)
                else:
                    packed[run]["motionsLeftOut"] = True
    for run, arrays in read_named_arrays(wanted).items():
        packed[run]["results"] = {name: _packed(arrays[name]) for name in plotted[run] if name in arrays}
        packed[run]["vibrations"] = vibrations(run, arrays) if run.converged else []
        if run.converged and BAND_MOTIONS in arrays:
            packed[run]["bandMotions"] = band_motions(arrays)

    with_density = [run for run in newest_first if run.converged and has_density_response(run)]
    for run, density in density_responses(with_density[:MOST_SLICES]):
        packed[run]["slice"] = density_slice(density, final_atoms(run))
    return packed, left_out.union(with_density[MOST_SLICES:])


def _packed(values: np.ndarray, double: bool = False) -> Mapping[str, Any] | list[str]:
    """Little-endian floats in base64, curve after curve; `unpackCurves` in numbers.js is the way back."""
    if values.dtype.kind == "U":
        return values.tolist()
    curves = np.moveaxis(values, 0, -1).astype("<f8" if double else "<f4")
    return {"bytes": b64encode(curves.tobytes()).decode(), "length": len(values), "double": double}
