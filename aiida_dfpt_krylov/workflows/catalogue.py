"""The structures of a screening: finding and naming them, and storing thousands of them in one node.

Building and checking a crystal from its file takes some 15 ms, and storing it as a linked node 40 ms. A large screening
therefore stores the content of its files in one node, the catalogue, and builds each crystal when its run starts.
"""

import json
import os
import time
import zlib
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from aiida import orm
from aiida.common import NotExistent
from ase.data import chemical_symbols

from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.text import read_bytes
from aiida_dfpt_krylov.progress import PROGRESS
from aiida_dfpt_krylov.structures import as_structure, structures_in
from aiida_dfpt_krylov.structures.formats import Entries, read_structures
from aiida_dfpt_krylov.structures.sources import structure_files
from aiida_dfpt_krylov.structures.structure import Structure

T = TypeVar("T")

FORMAT_VERSION = 1
MOST_LINKED = 200
"""A screening of more structures than this has a catalogue."""
_MOST_BYTES_PER_STRUCTURE = 2**15
"""A file with more, such as a CIF with its reflections, is read at once and only its structures are stored."""
_COMPANIONS = [name + ending for name in ("POTCAR", "OUTCAR") for ending in ("", ".gz", ".bz2")]
"""An old POSCAR takes its elements from such a file beside it, so it too is read at once."""
_PROGRESS_SECONDS = 5


@dataclass(frozen=True)
class Unbuilt:
    """Structure number `index` of a file."""

    path: Path
    content: bytes
    index: int
    build: Callable[[], Structure]


Candidate = Structure | orm.StructureData | InputError | Unbuilt
Found = dict[str, Candidate]
"""The structures of a screening by their names. One that cannot be read is there as its error."""


def built(candidate: Candidate) -> Structure | orm.StructureData | InputError:
    try:
        return candidate.build() if isinstance(candidate, Unbuilt) else candidate
    except InputError as error:
        return error


def with_progress(items: Iterable[T], verb: str) -> Iterator[T]:
    last_said = time.monotonic()
    for count, item in enumerate(items):
        if time.monotonic() > last_said + _PROGRESS_SECONDS:
            last_said = time.monotonic()
            PROGRESS.info("%s %s structures so far", verb, f"{count:,}")
        yield item


def find_structures(source: Any, at_most: int) -> Found:
    found = list(with_progress(islice(_found_in(source), at_most), "read"))
    structures = [structure if len(found) > MOST_LINKED else built(structure) for _, structure in found]
    return dict(zip(_names([name for name, _ in found]), structures, strict=True))


def possible_elements(found: Found) -> set[str]:
    elements: set[str] = set()
    for structure in found.values():
        if isinstance(structure, Unbuilt):
            return set(chemical_symbols[1:])
        if not isinstance(structure, InputError):
            elements.update(structure.elements if isinstance(structure, Structure) else structure.get_symbols_set())
    return elements


def structure_inputs(found: Found) -> dict[str, Any]:
    """The inputs `sources`, `structures` and `catalogue` of a screening.

    Each line of the catalogue is a key and a JSON value: a structure, the `uuid` of a stored one, the `file` and the
    `index` of one, or the `path` and the compressed `content` of such a file.
    """
    sources: dict[str, dict[str, Any]] = {}
    listed: dict[str, Any] = {}
    linked, is_small, file = {}, len(found) <= MOST_LINKED, ""
    for place, (name, structure) in enumerate(found.items()):
        key = f"structure_{place:0{len(str(len(found)))}}"
        sources[key] = {"name": name}
        if isinstance(structure, InputError):
            sources[key]["error"] = _as_utf8(str(structure))
        elif isinstance(structure, Unbuilt):
            if structure.index == 0:
                file, content = f"file_{place}", b64encode(zlib.compress(structure.content)).decode()
                listed[file] = {"path": str(structure.path), "content": content}
            listed[key] = {"file": file, "index": structure.index}
        elif isinstance(structure, Structure):
            sources[key]["notes"] = structure.notes
            if is_small:
                linked[key] = to_structure_data(structure)
            else:
                listed[key] = structure.model_dump(mode="json")
        elif is_small or not structure.is_stored:
            linked[key] = structure
        else:
            listed[key] = {"uuid": structure.uuid}
    inputs = {"sources": orm.Dict(sources), "structures": linked}
    if listed:
        lines = [f"{key} {json.dumps(value)}\n" for key, value in ({"format_version": FORMAT_VERSION} | listed).items()]
        inputs["catalogue"] = orm.SinglefileData.from_string("".join(lines), "structures.txt")
    return inputs


class Catalogue:
    """The structures of a stored screening by their keys. A node is loaded or made only when it is asked for."""

    def __init__(self, screening: orm.ProcessNode, listed: orm.SinglefileData | None) -> None:
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": screening.pk}, tag="screening")
        query.append(orm.StructureData, with_outgoing="screening", project="id", edge_project="label")
        self._linked = {label.removeprefix("structures__"): pk for pk, label in query.all()}
        self._listed = dict(line.split(" ", 1) for line in listed.get_content(mode="r").splitlines()) if listed else {}
        if self._listed.get("format_version", str(FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise InputError("the catalogue of structures is from a newer version of aiida-dfpt-krylov; upgrade it")
        self._last_file: dict[str, Entries] = {}

    def __iter__(self) -> Iterator[str]:
        return iter([*self._linked, *(key for key in self._listed if key.startswith("structure_"))])

    def get(self, key: str) -> tuple[Any, list[str]]:
        """The node, or None for an unknown key, and what was changed in reading its file now. Raises InputError."""
        if key in self._linked:
            return orm.load_node(self._linked[key]), []
        if key not in self._listed:
            return None, []
        entry = json.loads(self._listed[key])
        try:
            if "uuid" in entry:
                return orm.load_node(entry["uuid"]), []
            structure = self._entries(entry["file"])[entry["index"]]() if "file" in entry else Structure.parse(entry)
        except NotExistent:
            raise InputError(f"the structure {entry['uuid']} was deleted after the screening was launched") from None
        except InputError as error:
            raise InputError(_as_utf8(str(error))) from None
        return to_structure_data(structure), structure.notes

    def _entries(self, key: str) -> Entries:
        if key not in self._last_file:
            file = json.loads(self._listed[key])
            self._last_file = {key: read_structures(Path(file["path"]), zlib.decompress(b64decode(file["content"])))}
        return self._last_file[key]


def _found_in(source: Any) -> Iterator[tuple[str | Path, Candidate]]:
    """Every structure with its path or name."""
    if isinstance(source, orm.Group):
        source = sorted(source.nodes, key=lambda node: node.pk)
    if isinstance(source, list | tuple):
        for member in source:
            yield from _found_in(member)
    elif isinstance(source, str | Path):
        path = Path(source).expanduser().absolute()
        for file in structure_files(path) or [path]:
            yield from _in_file(file)
    elif isinstance(source, orm.StructureData):
        yield source.label or source.get_formula(), source
    elif isinstance(source, orm.Node):
        kind = type(source).__name__
        yield source.label or kind, InputError(f"node {source.uuid} is a {kind}; a screening takes StructureData")
    else:
        try:
            structure = as_structure(source)
            yield structure.formula, structure
        except InputError as error:
            name = source.get_chemical_formula() if hasattr(source, "get_chemical_formula") else None
            yield name or str(getattr(source, "formula", type(source).__name__)), error


def _in_file(path: Path) -> list[tuple[Path, Candidate]]:
    try:
        content = read_bytes(path)
        entries = read_structures(path, content)
    except InputError:  # The usual reader gives the error, or finds what a name like `file@2` means.
        content, entries = b"", []
    has_companion = any((path.parent / name).exists() for name in _COMPANIONS)
    if not entries or has_companion or len(content) > _MOST_BYTES_PER_STRUCTURE * len(entries):
        return [(Path(name), structure) for name, structure in structures_in(path)]
    return [
        (Path(f"{path}@{index}") if len(entries) > 1 else path, Unbuilt(path, content, index, build))
        for index, build in enumerate(entries)
    ]


def _names(found: list[str | Path]) -> list[str]:
    """Short, and no two alike: a file is named from the folder that all files share, and equal names are numbered."""
    folders = {name.parent for name in found if isinstance(name, Path)}
    root = os.path.commonpath(list(folders)) if folders else ""
    names = [_as_utf8(str(name.relative_to(root))) if isinstance(name, Path) else name for name in found]
    while len(counts := Counter(names)) < len(names):
        names = [name if counts[name] == 1 else f"{name} #{place}" for place, name in enumerate(names)]
    return names


def _as_utf8(text: str) -> str:
    """A file name need not be valid UTF-8, which a database insists on."""
    return os.fsencode(text).decode(errors="replace")
