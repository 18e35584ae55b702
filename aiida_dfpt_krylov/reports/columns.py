"""The tables that people read, in the terminal and on the page. Their columns come from what the tasks declare."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from aiida_dfpt_krylov.job.results.quantities import Quantity
from aiida_dfpt_krylov.reports.declarations import all_quantities, other_quantities, own_quantities
from aiida_dfpt_krylov.reports.runs import Run

Row = dict[str, Any]
"""What `Run.row` gives."""


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    spec: str = ""
    """The format of a number. A column without one holds text."""
    about: str = ""
    quantity: Quantity | None = None
    describe: Callable[[Any], str] | None = None
    """Makes the text of a value that is no plain number."""

    @classmethod
    def of(cls, quantity: Quantity) -> "Column":
        name = quantity.column or quantity.label
        title = f"{name} ({quantity.unit})" if quantity.unit else name
        return cls(quantity.key, title, quantity.format, quantity.meaning.replace("`", ""), quantity)

    @property
    def is_verdict(self) -> bool:
        return bool(self.quantity and self.quantity.verdict)

    def text(self, row: Row) -> str:
        value = row.get(self.key)
        if value is None:
            return "undecided" if self.is_verdict and self.key in row else ""
        text = self.describe(value) if self.describe else _text(value, self.spec)
        bound = row.get(f"errors.{self.quantity.error}") if self.quantity else None
        if self.quantity and bound is not None and isinstance(value, int | float):
            text += f" ± {bound * abs(value) if self.quantity.error_is_relative else bound:.2g}"
        return text


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    rows: list[tuple[Run, Row]]
    shared: list[str] = field(default_factory=list)
    """The main settings that all its rows have in common, as text."""


def _text(value: Any, spec: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return f"[{', '.join(_text(entry, spec) for entry in value)}]"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_text(entry, spec)}" for key, entry in value.items())
    return format(value, spec) if isinstance(value, int | float) else str(value)


def describe_mesh(mesh: Sequence[int]) -> str:
    return "x".join(map(str, mesh))


def describe_displacement(displacement: Any) -> str:
    match displacement:
        case {"seed": seed}:
            return f"seed {seed}"
        case {"atom": atom, "vector": vector}:
            return f"atom {atom} by ({', '.join(f'{entry:g}' for entry in vector)})"
    return "per atom"


_IDENTITY = (
    Column("pk", "pk", "d"),
    Column("uuid", "uuid", describe=lambda uuid: uuid[:8]),
    Column("label", "label"),
    Column("status", "status"),
    Column("step", "step"),
    Column("same_as", "same as"),
    Column("replaces", "replaces", "d", "The pk of the run that this one was launched in place of."),
)
_SETTINGS = (
    Column("supercell", "supercell", describe=describe_mesh),
    Column("displacement_bohr", "displacement", describe=describe_displacement),
    Column("strategy", "strategy"),
    Column("preconditioner", "preconditioner"),
    Column("protocol", "protocol"),
    Column("functional", "functional"),
    Column("spin_orbit", "spin-orbit"),
    Column("ecut_ha", "cutoff (Ha)", "g"),
    Column("phonons_qmesh", "q mesh", describe=describe_mesh),
    Column("kpoints", "k mesh", describe=describe_mesh),
    Column("temperature_ha", "smearing (Ha)", "g"),
    Column("tolerance", "tolerance", ".1e"),
    Column("restart", "restart", "d"),
)
"""In the order in which they are tried to tell runs apart, so that a setting comes before those that follow from it."""
_BOOKKEEPING_FIELDS = re.compile(
    r"entry\.(id|row|nelements|nsites|nperiodic_dimensions|last_modified|chemical_formula.*)"
)
_COMMON_IN_A_TERMINAL = ("space_group", "is_metal", "unaudited_cpu_seconds")
_DEFINE_A_SOLVE = ("displacement_bohr", "strategy", "tolerance")
_COMPARISON_TITLES = {
    "strategy": None,
    "preconditioner_used": "precond.",
    "status": None,
    "iterations": "steps",
    "hamiltonian_applications": None,
    "hamiltonian_applications_rhs": "for RHS",
    "hamiltonian_applications_forces": "for forces",
    "paper_count": None,
    "estimated_residual": "est. residual",
    "true_residual": None,
    "tolerance_met": "met",
    "efficiency": None,
    "relative_efficiency": None,
    "unaudited_cpu_seconds": None,
    "pk": None,
}


def column_for(key: str) -> Column:
    for column in (*_IDENTITY, *_SETTINGS):
        if column.key == key:
            return column
    if key.startswith("entry."):
        return Column(key, key.removeprefix("entry."), about="From the structure's database.")
    return Column.of(quantity) if (quantity := all_quantities().get(key)) else Column(key, key)


def titles() -> dict[str, str]:
    """The key of each column, by its title without the unit."""
    declared = {one.column: key for key, one in all_quantities().items() if one.column}
    return declared | {column.title.partition(" (")[0]: column.key for column in (*_IDENTITY, *_SETTINGS)}


def task_tables(runs: Sequence[Run], narrow: bool = False) -> dict[str, Table]:
    """A table for each task: the settings that tell its runs apart, the task's own results, then the common ones.

    :param narrow: for a terminal, where a row starts with the run's identity and has no room for most common results.
    """
    tables = {}
    for task, members in by_task(runs).items():
        rows = [(run, run.row()) for run in members]
        own = [*distinguishing_settings(_by_crystal(rows)), *_declared(own_quantities(task))]
        common, told = _declared(other_quantities(task)), list(map(column_for, ("step", "same_as", "replaces")))
        if narrow:
            columns = [*map(column_for, ("pk", "uuid", "label", "formula", "status")), *told, *own, *_imported(rows, 2)]
            columns += [column for column in common if column.key in _COMMON_IN_A_TERMINAL]
        else:
            columns = [
                *own,
                *_imported(rows, 6),
                column_for("status"),
                *told,
                *common,
                *map(column_for, ("pk", "uuid")),
            ]
        shared = []
        for column in map(
            column_for, ("functional", "protocol", *(_DEFINE_A_SOLVE if members[0].is_one_solve else ()))
        ):
            texts = {column.text(row) for _, row in rows} - {""}
            if len(texts) == 1:
                shared.append(f"{column.title} {texts.pop()}")
            elif column not in columns:
                columns.append(column)
        if (coupling := column_for("spin_orbit")) not in columns and any(row.get("spin_orbit") for _, row in rows):
            columns.insert(columns.index(column_for("status")) + 1, coupling)
        tables[task] = Table(_filled(columns, rows), rows, shared)
    return tables


def chosen_table(runs: Sequence[Run], keys: Sequence[str]) -> Table:
    rows = [(run, run.row()) for run in runs]
    return Table([chosen_column(key, rows) for key in keys], rows)


def comparison_table(runs: Sequence[Run]) -> Table:
    """For solves of one Dyson equation by several strategies."""
    columns = [
        replace(column_for(key), title=title or column_for(key).title) for key, title in _COMPARISON_TITLES.items()
    ]
    rows = [(run, run.row()) for run in runs]
    return Table(_filled(columns, rows), rows)


def by_task(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """The task with the most runs comes first."""
    groups = defaultdict(list)
    for run in runs:
        groups[run.task].append(run)
    return dict(sorted(groups.items(), key=lambda item: -len(item[1])))


def _imported(rows: Sequence[tuple[Run, Row]], most: int) -> list[Column]:
    """The fields of the structures' database that people likeliest want: stability and gaps, then other numbers."""
    values = {key: value for _, row in rows for key, value in row.items() if key.startswith("entry.")}
    keys = [key for key in values if not _BOOKKEEPING_FIELDS.fullmatch(key)]
    keys.sort(key=lambda key: (isinstance(values[key], str), not re.search("hull|stab", key), "gap" not in key, key))
    return [chosen_column(key, rows) for key in keys[:most]]


def chosen_column(key: str, rows: Sequence[tuple[Run, Row]]) -> Column:
    """An imported field is a column of numbers if it holds no text."""
    if key.startswith("entry.") and not any(isinstance(row.get(key), str | bool) for _, row in rows):
        return replace(column_for(key), spec=".8g")
    return column_for(key)


def _declared(quantities: Iterable[Quantity]) -> list[Column]:
    return [Column.of(quantity) for quantity in quantities if quantity.column]


def _filled(columns: Iterable[Column], rows: Sequence[tuple[Run, Row]]) -> list[Column]:
    return [column for column in columns if any(column.text(row) for _, row in rows)]


def _by_crystal(rows: Sequence[tuple[Run, Row]]) -> list[list[tuple[Run, Row]]]:
    """The rows that a reader cannot tell apart by their crystal and label."""
    crystals = defaultdict(list)
    for run, row in rows:
        if run.structure is not None:
            crystals[run.label, len(run.structure.attributes["sites"]), *sorted(set(run.symbols))].append((run, row))
    return list(crystals.values())


def distinguishing_settings(groups: Iterable[list[tuple[Run, Row]]]) -> list[Column]:
    """The settings that tell apart the runs within each group, without those that only follow from an earlier one."""
    alike = [group for group in groups if len(group) > 1]
    keys = [column.key for column in _SETTINGS] + [key for group in alike for key in group[0][0].flat_settings()]
    columns = []
    for key in dict.fromkeys(keys):
        parts = defaultdict(list)
        for index, group in enumerate(alike):
            for run, row in group:
                parts[index, json.dumps(row.get(key), sort_keys=True)].append((run, row))
        if len(parts) > len(alike):
            columns.append(column_for(key))
            alike = [group for group in parts.values() if len(group) > 1]
    return columns
