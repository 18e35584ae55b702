"""Finds the runs that show how results converge: those of one crystal that differ in cutoff, mesh or smearing."""

import json
from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import Any, get_args

from aiida_dfpt_krylov.job.settings.sections import Protocol
from aiida_dfpt_krylov.reports.columns import Column, Row, distinguishing_settings
from aiida_dfpt_krylov.reports.comparisons import crystal_and_pseudos
from aiida_dfpt_krylov.reports.runs import Run

_AXES = ("protocol", "ecut_ha", "phonons_qmesh", "kpoints", "temperature_ha")


def convergence_studies(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """For each crystal and each setting in which its runs differ: the axis, and a series for each other choice."""
    crystals = defaultdict(list)
    for run in runs:
        if run.converged and "structure" in run.nodes:
            functional = (run.settings.get("model") or {}).get("functional")
            crystals[run.task, functional, crystal_and_pseudos(run)].append(run)
    studies = []
    for members in crystals.values():
        rows = [(run, run.row()) for run in members] if len(members) > 1 else []
        settings = distinguishing_settings([rows])
        for axis in (column for column in settings if column.key in _AXES):
            series = defaultdict(list)
            for run, row in rows:
                if row.get(axis.key) is not None:
                    others = (f"{column.title} {column.text(row)}" for column in settings if column is not axis)
                    series[", ".join(others)].append((run, row))
            if any(len({json.dumps(row[axis.key]) for _, row in own}) > 1 for own in series.values()):
                studies.append(_study(f"{members[0].name}, {members[0].task}", axis, series))
    return studies


def _study(subject: str, axis: Column, series: dict[str, list[tuple[Run, Row]]]) -> dict[str, Any]:
    """Numbers stand at their values. Meshes and protocols are evenly spaced, from coarse to fine."""

    def size(row: Row) -> float:
        value = row[axis.key]
        return get_args(Protocol).index(value) if axis.key == "protocol" else prod(value) if axis.describe else value

    in_order = sorted((row for own in series.values() for _, row in own), key=size)
    labels = [] if axis.spec else list(dict.fromkeys(map(axis.text, in_order)))
    curves = []
    for name, own in series.items():
        own = sorted(own, key=lambda pair: size(pair[1]))
        x = [labels.index(axis.text(row)) + 1 if labels else row[axis.key] for _, row in own]
        curves.append({"name": name, "x": x, "uuids": [run.uuid for run, _ in own]})
    return {"title": f"{subject}: {axis.title}", "axis": axis.title, "labels": labels, "series": curves}
