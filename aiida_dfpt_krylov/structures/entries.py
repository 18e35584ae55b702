"""One structure of a file, with what its database says of it."""

import re
from collections.abc import Callable, Iterator, Mapping
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.structures.structure import Fields, Structure

_ID_KEYS = ("id", "material_id", "mp_id", "entry_id", "mat_id", "data_mat_id", "jid", "task_id", "uid", "name")
_MOST_FIELDS, _DEEPEST, _LONGEST_TEXT, _LONGEST_KEY = 100, 3, 200, 80


class Entry(NamedTuple):
    """Calling it builds the structure, so that a faulty one does not stop the others."""

    build: Callable[[], Structure]
    fields: Fields = {}
    n_atoms: int = 0
    """Zero if only building it would tell."""

    def __call__(self) -> Structure:
        return with_fields(self.build(), self.fields)

    @property
    def id(self) -> str:
        return str(self.fields.get("id", ""))


def with_fields(structure: Structure, fields: Fields) -> Structure:
    return structure.model_copy(update={"entry": structure.entry | fields}) if fields else structure


def scalar_fields(source: Mapping[Any, Any]) -> Fields:
    """The numbers, flags and texts of a record, under keys that are plain words. `id` is its name, if it has one."""
    found = dict(_flattened(source, "", _DEEPEST))
    named = next((found[key] for key in _ID_KEYS if str(found.get(key, "")).strip()), None)
    first = {} if named is None else {"id": str(named).strip()}
    # Numbers are what people screen by, so they are the last to be cut.
    ranked = sorted(found.keys() - {"id"}, key=lambda key: (isinstance(found[key], str), key))
    return first | {key: found[key] for key in ranked[:_MOST_FIELDS]}


def _flattened(source: Mapping[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in source.items():
        key = re.sub(r"\W+", "_", f"{prefix}{name}").strip("_")[:_LONGEST_KEY]
        value = value.item() if isinstance(value, np.generic) else value
        if not key or str(name).startswith("@"):
            continue
        if isinstance(value, Mapping) and depth > 1:
            yield from _flattened(value, f"{key}_", depth - 1)
        elif isinstance(value, str) or (isinstance(value, int) and abs(value) >= 2**53):
            # No database stores a null character or half a surrogate pair.
            yield key, str(value)[:_LONGEST_TEXT].replace("\0", " ").encode(errors="replace").decode()
        elif isinstance(value, int) or (isinstance(value, float) and isfinite(value)):
            yield key, value
