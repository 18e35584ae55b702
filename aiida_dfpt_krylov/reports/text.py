"""The terminal table, CSV and JSON."""

import csv
import io
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from aiida_dfpt_krylov.parsing.text import printable
from aiida_dfpt_krylov.reports.columns import Table, chosen_table, task_tables
from aiida_dfpt_krylov.reports.declarations import all_quantities
from aiida_dfpt_krylov.reports.runs import Run

_FIRST_CSV_COLUMNS = ("pk", "uuid", "label", "formula", "task", "status", "converged", "error")
_JSON_ONLY = {"energy_terms_ha", "qpoints", "versions", "step_versions", "notices"}


def as_table(runs: Sequence[Run], keys: Sequence[str] = ()) -> str:
    if not runs:
        return "No runs.\n"
    lines = []
    if keys:
        lines += [*_aligned(chosen_table(runs, keys)), ""]
    else:
        for task, table in task_tables(runs, narrow=True).items():
            lines += [printable("; ".join([f"Task {task}", *table.shared])), *_aligned(table), ""]
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(run.status for run in runs).most_common())
    lines.append(f"{len(runs):,} {'run' if len(runs) == 1 else 'runs'}: {counts}")
    if repeated := sum(bool(run.same_as) for run in runs):
        lines[-1] += f"; {repeated:,} computed once with another of the same crystal, in whose cell the results are"
    if failures := [run for run in runs if run.error]:
        lines += ["", "Failures:", *(printable(f"  {_some_names([run])}: {run.error}") for run in failures)]
    if skipped := [run for run in runs if run.status == "skipped"]:
        lines += ["", "Skipped:", *(printable(f"  {_some_names([run])}: {run.results['skipped']}") for run in skipped)]
    if warnings := runs_by_warning(runs):
        lines += ["", "Warnings:", *(printable(f"  {_some_names(who)}: {text}") for text, who in warnings.items())]
    return "\n".join(lines) + "\n"


def _aligned(table: Table) -> list[str]:
    columns = []
    for column in table.columns:
        cells = [printable(column.text(row)) for _, row in table.rows]
        width = max(map(len, [title := printable(column.title), *cells]))
        align = str.rjust if column.spec else str.ljust
        columns.append([align(cell, width) for cell in (title, "-" * width, *cells)])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def runs_by_warning(runs: Sequence[Run]) -> dict[str, list[Run]]:
    warned = defaultdict(list)
    for run in runs:
        for warning in run.warnings:
            warned[warning].append(run)
    return warned


def _some_names(runs: Sequence[Run], most: int = 5) -> str:
    more = f" and {len(runs) - most:,} more" if len(runs) > most else ""
    return "; ".join(f"{run.name}, pk {run.pk}" for run in runs[:most]) + more


def records_of(runs: Sequence[Run], keys: Sequence[str] = ()) -> list[dict[str, Any]]:
    """The runs' records; with `keys`, only those, and None where a run lacks one."""
    if not keys:
        return [run.record() for run in runs]
    return [{key: row.get(key) for key in keys} for row in map(Run.row, runs)]


def as_json(runs: Sequence[Run], keys: Sequence[str] = ()) -> str:
    return "[" + ",".join(f"\n{json.dumps(record, allow_nan=False)}" for record in records_of(runs, keys)) + "\n]\n"


def as_csv(runs: Sequence[Run], keys: Sequence[str] = ()) -> str:
    records = records_of(runs, keys)
    too_long = {key for key, quantity in all_quantities().items() if {"atom", "q"}.intersection(quantity.axes)}
    others = {key for record in records for key in record} - {*_FIRST_CSV_COLUMNS, *_JSON_ONLY, *too_long}
    names = keys or [*_FIRST_CSV_COLUMNS, *sorted(others)]
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(names)
    writer.writerows([_csv_cell(record.get(name)) for name in names] for record in records)
    return stream.getvalue()


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        text = "".join(letter if letter.isprintable() else " " for letter in value)
        # A spreadsheet would evaluate text that starts like a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if value is None or value == [] else json.dumps(value, ensure_ascii=False)
