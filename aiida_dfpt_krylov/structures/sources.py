"""Turns whatever a user gives as a structure (a file, a folder, an object, the inline form) into a Structure."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.folders import files_under
from aiida_dfpt_krylov.parsing.text import locate, plain_name
from aiida_dfpt_krylov.parsing.validation import shown
from aiida_dfpt_krylov.structures.convert import from_atoms, from_mapping, from_pymatgen
from aiida_dfpt_krylov.structures.entries import Entry
from aiida_dfpt_krylov.structures.structure import Structure

# Files that often share a folder with structures, and are skipped.
_CLUTTER = re.compile(
    r"(?i)[.~].*|.*~|readme.*|licen[cs]e.*|thumbs\.db|desktop\.ini|potcar|incar|kpoints|.*\.(md|upf|psp8|py|sh|png|pdf)"
)
_LARGE_FILE_BYTES = 2**16


def as_structure(source: Any, base: Path = Path()) -> Structure:
    """From a path (`file@2` picks one of several), the inline form, ASE's Atoms or a pymatgen Structure."""
    if isinstance(source, Structure):
        return source
    if isinstance(source, str | Path):
        found = _in_file(source, base)
        if len(found) > 1:
            raise InputError(
                f"{source} holds {len(found)} structures; choose one as '{source}@0' (counted from 0; -1 is the last), "
                "or list the file under sweep.structure to run them all"
            )
        return found[0]()
    if isinstance(source, Mapping):
        return from_mapping(source)
    if hasattr(source, "get_scaled_positions"):
        return from_atoms(source)
    if hasattr(source, "sites") and hasattr(source, "is_ordered"):
        return from_pymatgen(source)
    raise InputError(
        f"{shown(source)} is not a structure; give a file name, ASE's Atoms, a pymatgen Structure, "
        "or the keys cell_angstrom, symbols and scaled_positions"
    )


def structure_files(path: Path) -> list[Path]:
    """The file itself, or those in a folder and its subfolders."""
    return files_under(path, _CLUTTER.fullmatch) if path.is_dir() else [path]


def holds_several(path: Path) -> bool:
    try:
        return path.is_file() and len(_in_file(path, Path())) > 1
    except InputError:
        return False


def count_structures(path: Path, at_most: int) -> int:
    """Those of a file or folder, without building any. Only large files are opened, as no other holds many."""
    count = 0
    for file in structure_files(path):
        is_large = file.is_file() and (file.stat().st_size > _LARGE_FILE_BYTES or plain_name(file) != file.name)
        try:
            count += len(_in_file(file, Path())) if is_large and count <= at_most else 1
        except InputError:
            count += 1
    return count


def structures_in(path: Path) -> Iterator[tuple[str, Structure | InputError]]:
    """Every structure of a file or folder with its name; a faulty one is yielded as its InputError."""
    from aiida_dfpt_krylov.structures.formats import name_of_entry

    files = structure_files(path)
    if not files:
        yield str(path), InputError(f"the folder {path} holds no structure files; check its name")
    for file in files:
        try:
            found = _in_file(file, Path())
        except InputError as error:
            yield str(file), error
            continue
        for index, build in enumerate(found):
            name = name_of_entry(file, found, index)
            try:
                yield name, build()
            except InputError as error:
                yield name, error


def _in_file(name: str | Path, base: Path) -> list[Entry]:
    from aiida_dfpt_krylov.structures.formats import read_structures

    path = locate(name, base)
    choice = re.fullmatch(r"(.+)@(-?\d{1,9})", str(name))
    if path.exists() or not choice:
        return read_structures(path)
    found, index = read_structures(locate(choice[1], base)), int(choice[2])
    if not -len(found) <= index < len(found):
        raise InputError(f"{choice[1]} has no structure {index}; its own are counted from 0 to {len(found) - 1}")
    return [found[index]]
