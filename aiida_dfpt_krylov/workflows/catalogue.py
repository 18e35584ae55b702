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
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from aiida import orm
from aiida.common import NotExistent
from ase.data import chemical_symbols

from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.queries import is_url, saved_reply
from aiida_dfpt_krylov.progress import PROGRESS
from aiida_dfpt_krylov.structures import as_structure, structures_in
from aiida_dfpt_krylov.structures.entries import Entry, scalar_fields
from aiida_dfpt_krylov.structures.formats import Entries, name_of_entry, read_structures, structure_bytes
from aiida_dfpt_krylov.structures.sources import structure_files
from aiida_dfpt_krylov.structures.structure import Fields, Structure

T = TypeVar("T")

FORMAT_VERSION = 1
MOST_LINKED = 200
"""A screening of more structures than this has a catalogue."""
_MOST_BYTES_PER_STRUCTURE = 2**15
"""A file with more, such as a CIF with its reflections, is read at once and only its structures are stored."""
_COMPANIONS = [name + ending for name in ("POTCAR", "OUTCAR") for ending in ("", ".gz", ".bz2")]
"""An old POSCAR takes its elements from such a file beside it, so it too is read at once."""
_PROGRESS_SECONDS = 5
_BYTES_PER_ATOM = 1000
"""For a guess of the size of a crystal that is not built yet."""


@dataclass(frozen=True)
class Unbuilt:
    """Structure number `index` of a file."""

    path: Path
    content: bytes
    index: int
    build: Entry


class Unreadable(InputError):
    """An entry that is no crystal, with what its database says of it."""

    def __init__(self, cause: str, fields: Fields) -> None:
        super().__init__(cause)
        self.fields = fields


class Given(NamedTuple):
    """A structure of a screening, with what was changed in reading it and what its database says of it."""

    node: Any
    notes: list[str] = []
    entry: Fields = {}


Candidate = Structure | orm.StructureData | InputError | Unbuilt
Found = dict[str, Candidate]
"""The structures of a screening by their names. One that cannot be read is there as its error."""


def built(candidate: Candidate) -> Structure | orm.StructureData | InputError:
    try:
        return candidate.build() if isinstance(candidate, Unbuilt) else candidate
    except InputError as error:
        return Unreadable(str(error), candidate.build.fields) if isinstance(candidate, Unbuilt) else error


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
            sources[key] |= {"entry": structure.fields} if isinstance(structure, Unreadable) else {}
        elif isinstance(structure, Unbuilt):
            if structure.index == 0:
                file, content = f"file_{place}", b64encode(zlib.compress(structure.content)).decode()
                listed[file] = {"path": str(structure.path), "content": content}
            listed[key] = {"file": file, "index": structure.index}
            sources[key]["size"] = structure.build.n_atoms or 1 + len(structure.content) // _BYTES_PER_ATOM
        elif isinstance(structure, Structure):
            sources[key] |= {"notes": structure.notes} | ({"entry": structure.entry} if structure.entry else {})
            if is_small:
                linked[key] = to_structure_data(structure)
            else:
                listed[key], sources[key]["size"] = structure.model_dump(mode="json"), len(structure.symbols)
        elif is_small or not structure.is_stored:
            linked[key] = structure
        else:
            listed[key], sources[key]["size"] = {"uuid": structure.uuid}, len(structure.sites)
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
        self._files: dict[str, Entries] = {}

    def __iter__(self) -> Iterator[str]:
        return iter([*self._linked, *(key for key in self._listed if key.startswith("structure_"))])

    def get(self, key: str) -> Given:
        """Raises InputError. An unknown key has no node."""
        if key in self._linked:
            return _stored(orm.load_node(self._linked[key]))
        if key not in self._listed:
            return Given(None)
        entry = json.loads(self._listed[key])
        try:
            if "uuid" in entry:
                return _stored(orm.load_node(entry["uuid"]))
            structure = self._entries(entry["file"])[entry["index"]]() if "file" in entry else Structure.parse(entry)
        except NotExistent:
            raise InputError(f"the structure {entry['uuid']} was deleted after the screening was launched") from None
        except InputError as error:
            raise InputError(_as_utf8(str(error))) from None
        return Given(to_structure_data(structure), structure.notes, structure.entry)

    def fields(self, key: str) -> Fields:
        """Those of an entry of a listed file, even if it is no crystal."""
        entry = json.loads(self._listed.get(key, "{}"))
        return self._entries(entry["file"])[entry["index"]].fields if "file" in entry else {}

    def _entries(self, key: str) -> Entries:
        if key in self._files:
            return self._files[key]
        file = json.loads(self._listed[key])
        entries = read_structures(Path(file["path"]), zlib.decompress(b64decode(file["content"])))
        self._files |= {key: entries} if len(entries) > 1 else {}
        return entries


def _stored(node: Any) -> Given:
    return Given(node, [], fields_of_node(node))


def fields_of_node(node: orm.StructureData) -> Fields:
    """Its extras, and what AiiDA's importers note of its source."""
    extras = {key: value for key, value in node.base.extras.all.items() if not key.startswith("_aiida")}
    return scalar_fields({"id": (node.source or {}).get("id")} | extras)


def _found_in(source: Any) -> Iterator[tuple[str | Path, Candidate]]:
    """Every structure with its path or name."""
    if isinstance(source, orm.Group):
        source = sorted(source.nodes, key=lambda node: node.pk)
    if isinstance(source, list | tuple):
        for member in source:
            yield from _found_in(member)
    elif isinstance(source, str | Path):
        path = saved_reply(str(source)) if is_url(source) else Path(source).expanduser().absolute()
        for file in structure_files(path) or [path]:
            yield from _in_file(file)
    elif isinstance(source, orm.StructureData):
        yield source.label or str(fields_of_node(source).get("id") or source.get_formula()), source
    elif isinstance(source, orm.Node):
        kind = type(source).__name__
        yield source.label or kind, InputError(f"node {source.uuid} is a {kind}; a screening takes StructureData")
    else:
        try:
            structure = as_structure(source)
            yield str(structure.entry.get("id") or structure.formula), structure
        except InputError as error:
            name = source.get_chemical_formula() if hasattr(source, "get_chemical_formula") else None
            yield name or str(getattr(source, "formula", type(source).__name__)), error


def _in_file(path: Path) -> list[tuple[str | Path, Candidate]]:
    try:
        content = structure_bytes(path)
        entries = read_structures(path, content)
    except InputError:  # The usual reader gives the error, or finds what a name like `file@2` means.
        content, entries = b"", []
    has_companion = any((path.parent / name).exists() for name in _COMPANIONS)
    found: Iterable[tuple[str, Candidate]] = (
        (name_of_entry(path, entries, index), Unbuilt(path, content, index, build))
        for index, build in enumerate(entries)
    )
    if not entries or has_companion or len(content) > _MOST_BYTES_PER_STRUCTURE * len(entries):
        found = structures_in(path)
    return [(Path(name) if name.startswith(str(path)) else name, structure) for name, structure in found]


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
