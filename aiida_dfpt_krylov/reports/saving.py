"""Writes a report to a file: whole or not at all, and only in place of an earlier report."""

import csv
import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.writing import atomic_file
from aiida_dfpt_krylov.reports.declarations import all_quantities, setting_fields
from aiida_dfpt_krylov.reports.exports import CUBE_TITLE, MARK

_START_BYTES = 2**20
_RUN_KEYS = {
    "pk",
    "uuid",
    "label",
    "formula",
    "task",
    "status",
    "converged",
    "error",
    "n_atoms",
    "created",
    "protocol",
    "step",
    "same_as",
    "replaces",
}
_TALLY = re.compile(r"(?m)^[\d,]+ runs?: ")
_TABLE = re.compile(r"No runs\.\n|(Task .*\n)?.*\n-+(  -+)*\n")


def save_all(files: Mapping[Path, str]) -> None:
    """Raises InputError, before it writes any."""
    for path in files:
        _check_replaceable(path)
    for path, text in files.items():
        save(text, path)


def _check_replaceable(path: Path) -> None:
    """Raises InputError if a report cannot go there, or would destroy something else."""
    if not path.absolute().parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file in it")
    if path.is_file():
        with path.open("rb") as stream:
            start = stream.read(_START_BYTES).decode("utf-8-sig", errors="replace")
        if start and not _is_report(start):
            raise InputError(f"{path} exists and is no report, so it is left alone; choose another name, or delete it")


def save(text: str, path: Path) -> None:
    """As bytes, so that a file is UTF-8 with its own line ends whatever the locale."""
    if path.exists() and not path.is_file():  # a pipe, or a terminal
        path.write_bytes(text.encode())
        return
    with atomic_file(target := path.resolve()) as stream:
        stream.write(text.encode())
        if target.exists():
            shutil.copymode(target, stream.name)


def _is_report(start: str) -> bool:
    first, second, *_ = (*start.split("\n", 2), "")
    if MARK in first or start.startswith((CUBE_TITLE, "[\n]\n")):
        return True
    if first.lower().startswith("<!doctype html"):
        return "aiida-dfpt-krylov" in start
    if _TABLE.match(start):
        return start.startswith(("No runs.", "Task ")) or len(start) > _START_BYTES / 2 or bool(_TALLY.search(start))
    try:
        names = json.loads(second.rstrip(",")) if first == "[" else next(csv.reader([first])) * first.endswith("\r")
    except (ValueError, csv.Error):
        return False
    keys = set(map(str, names)) if isinstance(names, list | dict) else set()
    known = {
        key for key in keys if key.partition(".")[0] in {"entry", *_RUN_KEYS, *all_quantities(), *setting_fields()}
    }
    return {"pk", "uuid"} <= keys or (bool(keys) and known == keys)
