"""The terminal table, CSV and JSON."""

import csv
import io
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from aiida_dfpt_krylov.reports.columns import RUN_COLUMNS, TASK, Record, filled
from aiida_dfpt_krylov.reports.runs import Run

_FIRST_CSV_COLUMNS = ("pk", "uuid", "label", "formula", "task", "status", "converged", "error")
_JSON_ONLY = {
    "born_charges",
    "born_charges_corrected",
    "delta_forces_ha_bohr",
    "energy_terms_ha",
    "forces_ha_bohr",
    "frequencies_corrected_thz",
    "frequencies_thz",
    "qpoints",
    "versions",
}


def as_table(runs: Sequence[Run]) -> str:
    if not runs:
        return "No runs.\n"
    lines = []
    for task in dict.fromkeys(run.task for run in runs):
        lines += [*_table(task, [run.record() for run in runs if run.task == task]), ""]
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(run.status for run in runs).most_common())
    lines.append(f"{len(runs):,} {'run' if len(runs) == 1 else 'runs'}: {counts}")
    if failures := [run for run in runs if run.error]:
        lines += ["", "Failures:", *(_printable(f"  {run.pk} {run.label}: {run.error}") for run in failures)]
    if warnings := runs_by_warning(runs):
        lines += ["", "Warnings:", *(_printable(f"  {_some_pks(who)}: {text}") for text, who in warnings.items())]
    return "\n".join(lines) + "\n"


def _table(task: str, records: Sequence[Record]) -> list[str]:
    """A terminal is narrow, so the settings that all rows share go into the heading."""
    heading, columns = [f"Task {task}"], []
    for column in filled(RUN_COLUMNS, records):
        cells = [_printable(column.text(record)) for record in records]
        if column.is_setting and len(set(cells)) == 1:
            heading.append(f"{column.title} {cells[0]}")
        elif column is not TASK:
            width = max(map(len, [column.title, *cells]))
            align = str.rjust if column.spec else str.ljust
            columns.append([align(cell, width) for cell in (column.title, "-" * width, *cells)])
    return ["; ".join(heading), *("  ".join(row).rstrip() for row in zip(*columns, strict=True))]


def runs_by_warning(runs: Sequence[Run]) -> dict[str, list[Run]]:
    warned = defaultdict(list)
    for run in runs:
        for warning in run.warnings:
            warned[warning].append(run)
    return warned


def _some_pks(runs: Sequence[Run], most: int = 5) -> str:
    more = f" and {len(runs) - most:,} more" if len(runs) > most else ""
    return ", ".join(str(run.pk) for run in runs[:most]) + more


def _printable(text: str) -> str:
    """Control characters in a label would break a row or command the terminal."""
    return text if text.isprintable() else "".join(letter if letter.isprintable() else " " for letter in text)


def as_json(runs: Sequence[Run]) -> str:
    return "[" + ",".join(f"\n{json.dumps(run.record(), allow_nan=False)}" for run in runs) + "\n]\n"


def as_csv(runs: Sequence[Run]) -> str:
    records = [run.record() for run in runs]
    others = {key for record in records for key in record} - {*_FIRST_CSV_COLUMNS, *_JSON_ONLY}
    names = [*_FIRST_CSV_COLUMNS, *sorted(others)]
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(names)
    writer.writerows([_csv_cell(record.get(name)) for name in names] for record in records)
    return stream.getvalue()


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        text = _printable(value)
        # A spreadsheet would take these for a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if value is None or value == [] else json.dumps(value, ensure_ascii=False)
