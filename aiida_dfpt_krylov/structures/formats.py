"""Recognises the format of a structure file. Formats without a reader here go to ASE, and then to pymatgen."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.documents import parse_document
from aiida_dfpt_krylov.parsing.limits import MAX_EXPORT_BYTES, MAX_FILE_BYTES
from aiida_dfpt_krylov.parsing.text import decode, plain_name, read_bytes
from aiida_dfpt_krylov.structures.convert import from_atoms, from_pymatgen
from aiida_dfpt_krylov.structures.databases import ase_database_entries, json_entries
from aiida_dfpt_krylov.structures.entries import Entry, with_fields
from aiida_dfpt_krylov.structures.espresso import looks_like_pw_input, pw_structure
from aiida_dfpt_krylov.structures.optimade import is_optimade_header
from aiida_dfpt_krylov.structures.poscar import looks_like_poscar, poscar_entries
from aiida_dfpt_krylov.structures.rounding import restore_rounded
from aiida_dfpt_krylov.structures.structure import UNUSED, Structure
from aiida_dfpt_krylov.structures.xyz import xyz_entries

Entries = list[Entry]

_OF_DATABASES = (".json", ".jsonl", ".db", ".xyz", ".extxyz")
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d+)(?![\w.])")


def structure_bytes(path: Path) -> bytes:
    """The content of a structure file. The formats in which databases are exported may be larger than others."""
    is_export = Path(plain_name(path)).suffix.lower() in _OF_DATABASES
    return read_bytes(path, MAX_EXPORT_BYTES if is_export else MAX_FILE_BYTES)


def name_of_entry(file: str | Path, entries: Entries, index: int) -> str:
    """Its id if it is one of several, and else the name by which a job picks it."""
    return str(file) if len(entries) == 1 else entries[index].id or f"{file}@{index}"


def read_structures(path: Path, content: bytes | None = None) -> Entries:
    """Raises InputError if the file as a whole cannot be read; an entry raises it for its own structure.

    `content` is that of the file, if it has been read before.
    """
    data = structure_bytes(path) if content is None else content
    with _errors_naming(str(path)):
        entries = [one if isinstance(one, Entry) else Entry(one) for one in _entries(path, data)]
        if not entries:
            raise InputError("it holds no structure; check that it is whole, and gives a cell and atoms")

    def build(index: int) -> Structure:
        with _errors_naming(f"{path}@{index}" if len(entries) > 1 else str(path)):
            return with_fields(restore_rounded(found := entries[index]()), found.entry)

    return [entry._replace(build=partial(build, index)) for index, entry in enumerate(entries)]


@contextmanager
def _errors_naming(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:  # On a damaged file the readers of ASE and pymatgen raise nearly anything.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200].rstrip(": ")
        raise InputError(
            f"{name}: cannot read it as a structure ({cause}); check that the file is whole, that its name shows its "
            "format (.cif, POSCAR, .extxyz), and that numbers have a decimal point"
        ) from None


def _entries(path: Path, data: bytes) -> Sequence[Entry | Callable[[], Structure]]:
    name, text = plain_name(path), decode(data)
    suffix = Path(name).suffix.lower()
    if data.startswith(b"SQLite format 3"):
        return ase_database_entries(".db", data)
    if text is None:
        return _other_format(name, data)
    if not text.strip():
        raise InputError("the file is empty; save the structure again")
    if suffix == ".jsonl":
        records = [parse_document(line) for line in text.split("\n") if line.strip()]
        return json_entries([record for record in records if not is_optimade_header(record)])
    if suffix in (".json", ".yaml", ".yml"):
        document = parse_document(text)
        if isinstance(document, dict) and {"ids", "nextid"} <= document.keys():
            return ase_database_entries(".json", text.encode())
        if suffix != ".json" and not (isinstance(document, dict) and "cell_angstrom" in document):
            return _other_format(name, text.encode())
        return json_entries(document)
    tidy = "".join(line.rstrip() + "\n" for line in _FORTRAN_EXPONENT.sub(r"\1e\2", text).rstrip().split("\n"))
    if suffix in (".cif", ".mcif") or re.search(r"(?i)(?<!\S)_cell[_.]length_a\b", tidy):
        from aiida_dfpt_krylov.structures.cif import cif_entries  # gemmi and SciPy are slow to import

        return cif_entries(tidy)
    if suffix == ".pwi" or looks_like_pw_input(tidy):
        return [partial(pw_structure, tidy)]
    if suffix in (".xyz", ".extxyz") or re.match(r"(?i)\s*\d+\n.*lattice *=", tidy):
        return xyz_entries(tidy)
    if suffix in (".vasp", ".poscar") or re.search("(?i)poscar|contcar|xdatcar", name) or looks_like_poscar(tidy):
        return poscar_entries(tidy, path)
    return _other_format(name, text.encode())


def _other_format(name: str, data: bytes) -> Sequence[Callable[[], Structure]]:
    import ase.io

    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, name)
        copy.write_bytes(data)
        try:
            frames: Any = ase.io.read(copy, ":", parallel=False, do_not_split_by_at_sign=True)
        except Exception as error:
            from pymatgen.core import Structure as PymatgenStructure

            try:
                return [partial(from_pymatgen, PymatgenStructure.from_file(copy))]
            except Exception:
                raise error from None
    is_ases_own = Path(name).suffix.lower() in (".traj", ".db")
    return [partial(from_atoms if is_ases_own else _from_other_code, atoms) for atoms in frames]


def _from_other_code(atoms: Any) -> Structure:
    structure = from_atoms(atoms)
    text = f"{UNUSED}whatever ASE does not read in this format, which may be a charge, moments, masses or constraints."
    return structure.model_copy(update={"notes": [*structure.notes, text]})
