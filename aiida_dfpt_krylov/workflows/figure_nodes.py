"""A task's band structures as BandsData, and its densities of states and spectra as XyData."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from aiida import orm

from aiida_dfpt_krylov.job.results.figures import Figure
from aiida_dfpt_krylov.job.tasks.task import Task

_SPELLED_OUT = str.maketrans({"Γ": "GAMMA", "Σ": "SIGMA", "Δ": "DELTA", "Λ": "LAMBDA"})
"""As seekpath writes them, which is what AiiDA's exporters expect."""


def figure_ports(task: Task[Any]) -> Iterator[tuple[str, Figure, type[orm.ArrayData]]]:
    """The name of each output, with its figure and its type."""
    for figure in task.declared(Figure):
        if figure.kpoints:
            yield f"output_{figure.name}", figure, orm.BandsData
        elif figure.saved:
            yield f"output_{figure.name}", figure, orm.XyData
        if figure.beside:
            yield f"output_{figure.beside.name}", figure.beside, orm.XyData


def figure_nodes(task: Task[Any], arrays: Mapping[str, np.ndarray], cell_angstrom: Any) -> dict[str, orm.Data]:
    """The outputs that these arrays are enough for. The k-points refer to the reciprocal vectors of the cell."""
    nodes: dict[str, orm.Data] = {}
    for port, figure, kind in figure_ports(task):
        if figure.can_be_drawn(arrays):
            nodes[port] = _bands(figure, arrays, cell_angstrom) if kind is orm.BandsData else _curves(figure, arrays)
            nodes[port].label = figure.title
    return nodes


def _bands(figure: Figure, arrays: Mapping[str, np.ndarray], cell_angstrom: Any) -> orm.BandsData:
    assert figure.kpoints is not None
    spins = np.array([arrays[curve.array] for curve in figure.curves if curve.array in arrays])
    labels = figure.special_points(arrays)
    # Two segments that meet both hold their common point. One copy is enough, unless an LO mode jumps there.
    repeated = [
        index
        for index, label in labels.items()
        if labels.get(index - 1) == label and np.allclose(spins[:, index], spins[:, index - 1], rtol=0, atol=1e-4)
    ]
    kept = np.delete(np.arange(spins.shape[1]), repeated).tolist()
    node = orm.BandsData()
    node.set_cell(np.array(cell_angstrom))
    node.set_kpoints(arrays[figure.kpoints][kept])
    node.labels = [
        (place, labels[index].translate(_SPELLED_OUT)) for place, index in enumerate(kept) if index in labels
    ]
    node.set_bands(spins[:, kept] if len(spins) > 1 else spins[0, kept], units=figure.curves[0].unit)
    return node


def _curves(figure: Figure, arrays: Mapping[str, np.ndarray]) -> orm.XyData:
    values, names, units = [], [], []
    for curve in figure.curves:
        for label, part in curve.parts(arrays) if curve.array in arrays else ():
            columns = part.reshape(len(part), -1).T
            values += list(columns)
            names += [label if len(columns) == 1 else f"{label} {n + 1}" for n in range(len(columns))]
            units += [curve.unit] * len(columns)
    node = orm.XyData()
    node.set_x(arrays[figure.x.array], figure.x.label, figure.x.unit)
    node.set_y(values, names, units)
    return node
