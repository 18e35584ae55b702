"""Turns runs into a report, in the format asked for."""

from collections.abc import Callable, Iterable, Sequence

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports.cif import as_cif
from aiida_dfpt_krylov.reports.conditions import Keys, listed
from aiida_dfpt_krylov.reports.exports import as_cube, as_phonopy_params
from aiida_dfpt_krylov.reports.latex import as_latex
from aiida_dfpt_krylov.reports.methods import as_bibtex, as_methods
from aiida_dfpt_krylov.reports.page import as_html
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.reports.text import as_csv, as_json, as_table

_TABLES: dict[str, Callable[[Sequence[Run], Sequence[str]], str]] = {
    "table": as_table,
    "csv": as_csv,
    "json": as_json,
    "html": as_html,
    "latex": as_latex,
}
_FILES: dict[str, Callable[[Sequence[Run]], str]] = {
    "cif": as_cif,
    "methods": as_methods,
    "bibtex": as_bibtex,
    "cube": as_cube,
    "phonopy": as_phonopy_params,
}
WRITERS = _TABLES | _FILES


def render(runs: Sequence[Run], format: str = "table", columns: str | Iterable[str] = ()) -> str:
    """A report as text: `table`, `csv`, `json`, `html`, `latex`, `cif`, `methods`, `bibtex`, `cube` or `phonopy`.

    :param columns: the keys to show, in place of the usual ones.
    :raises InputError: for an unknown format or key, or if not exactly one of the runs has the file asked for.
    """
    names = listed(columns)
    if format in _TABLES:
        known = Keys([run.row() for run in runs] if names else [])
        return _TABLES[format](runs, list(dict.fromkeys(map(known.named, names))))
    if format not in _FILES:
        raise InputError(f"there is no format {format!r}; choose one of {', '.join(WRITERS)}")
    if names:
        raise InputError(f"a {format} file has no columns to choose; leave them out")
    return _FILES[format](runs)
