"""The one way from runs to a report."""

from collections.abc import Callable, Sequence

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports.exports import as_cube, as_phonopy_params
from aiida_dfpt_krylov.reports.page import as_html
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.reports.text import as_csv, as_json, as_table

WRITERS: dict[str, Callable[[Sequence[Run]], str]] = {
    "table": as_table,
    "csv": as_csv,
    "json": as_json,
    "html": as_html,
    "cube": as_cube,
    "phonopy": as_phonopy_params,
}


def render(runs: Sequence[Run], format: str = "table") -> str:
    """A report as text: `table`, `csv`, `json` or `html`; or one run's `cube` or `phonopy` file.

    :raises InputError: for an unknown format, or if not exactly one of the runs has the file asked for.
    """
    if format not in WRITERS:
        raise InputError(f"there is no format {format!r}; choose one of {', '.join(WRITERS)}")
    return WRITERS[format](runs)
