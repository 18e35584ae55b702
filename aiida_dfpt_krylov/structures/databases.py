"""What databases export: JSON of OPTIMADE, the Materials Project and pymatgen, and ASE's databases."""

import tempfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.convert import from_atoms, from_mapping, from_pymatgen
from aiida_dfpt_krylov.structures.entries import Entry, scalar_fields
from aiida_dfpt_krylov.structures.optimade import is_optimade_entry, optimade_entry
from aiida_dfpt_krylov.structures.structure import Structure

_LISTS = ("data", "response", "entries", "structures", "results", "docs")
_STRUCTURE_KEYS = ("structure", "final_structure", "initial_structure")
_EXPECTED = (
    "an OPTIMADE reply with `data`, pymatgen structures with `lattice` and `sites`, records that hold one under "
    "`structure`, an ASE database, or the keys cell_angstrom, symbols and scaled_positions"
)


def json_entries(document: Any) -> list[Entry]:
    if isinstance(document, Mapping) and document.get("errors") and not document.get("data"):
        raise InputError(f"it is a server's error message: {str(document['errors'])[:200]}; correct the query")
    records = list(_records(document))
    if not records:
        raise InputError("it lists no entries; widen the query that it is the reply to")
    found = [_entry(record, name) for name, record in records]
    if not any(found):
        keys = f" (its keys are {', '.join(map(str, document))[:100]})" if isinstance(document, Mapping) else ""
        raise InputError(f"it holds no structure{keys}; expected was {_EXPECTED}")
    return [entry or _without_structure(record) for entry, (_, record) in zip(found, records, strict=True)]


def _records(document: Any) -> Iterator[tuple[str | None, Any]]:
    """Each record, with the key that it stands under."""
    if isinstance(document, list):
        for part in document:  # A list may hold the pages of a reply.
            yield from _records(part) if isinstance(part, Mapping) and _list_in(part) else [(None, part)]
    elif not isinstance(document, Mapping) or _entry(document, None):
        yield None, document
    elif isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):  # a pandas table
        yield from ((None, dict(zip(document["columns"], row, strict=False))) for row in document["data"])
    elif name := _list_in(document):
        yield from _records(document[name])
    else:
        yield from document.items() or [(None, document)]


def _list_in(document: Mapping[str, Any]) -> str | None:
    names = (name for name in _LISTS if isinstance(document.get(name), list | Mapping))
    return None if _entry(document, None) else next(names, None)


def _entry(record: Any, name: str | None) -> Entry | None:
    if is_optimade_entry(record):
        return optimade_entry(record) if record.get("type", "structures") == "structures" else None
    if not isinstance(record, Mapping):
        return None
    held = next((key for key in _STRUCTURE_KEYS if _is_a_structure(record.get(key))), None)
    if not (held or _is_a_structure(record)):
        return None
    data = record[held] if held else record
    others = {key: value for key, value in record.items() if key not in _STRUCTURE_KEYS} if held else {}
    fields = scalar_fields(others | ({"id": name} if name else {}))
    if "cell_angstrom" in data:
        return Entry(partial(from_mapping, data), fields)
    own = scalar_fields(data["properties"]) if isinstance(data.get("properties"), Mapping) else {}
    return Entry(partial(_from_pymatgens, data), own | fields, len(data["sites"]))


def _is_a_structure(data: Any) -> bool:
    return isinstance(data, Mapping) and ("cell_angstrom" in data or isinstance(data.get("sites"), list))


def _from_pymatgens(data: Mapping[str, Any]) -> Structure:
    from pymatgen.core import Structure as PymatgenStructure

    if "lattice" not in data:
        raise InputError("the structure has no lattice; give a molecule a box with vacuum")
    return from_pymatgen(PymatgenStructure.from_dict(dict(data)))


def _without_structure(record: Any) -> Entry:
    def refuse() -> Structure:
        raise InputError("this entry holds no structure; export the field `structure` with it")

    return Entry(refuse, scalar_fields(record) if isinstance(record, Mapping) else {})


def ase_database_entries(suffix: str, data: bytes) -> list[Entry]:
    """A row's number in the database is `row`, as it says nothing outside that file."""
    from ase.db import connect

    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, f"copy{suffix}")
        copy.write_bytes(data)
        rows = list(connect(copy, use_lock_file=False).select(include_data=False))

    def entry(row: Any) -> Entry:
        fields = scalar_fields({"row": row.id, "energy": row.get("energy"), **row.key_value_pairs})
        return Entry(lambda: from_atoms(row.toatoms()), fields, row.natoms)

    return list(map(entry, rows))
