"""What one step gives back, and how that is kept in its folder."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from math import isfinite
from pathlib import Path
from typing import Any, Self

import numpy as np

from aiida_dfpt_krylov.parsing.writing import atomic_file

FORMAT_VERSION = 1
OUTCOME_FILE = "outcome.json"
ARRAYS_FILE = "arrays.npz"


class Status(StrEnum):
    converged = "converged"
    not_converged = "not_converged"
    stalled = "stalled"
    out_of_time = "out_of_time"
    ground_state_missing = "ground_state_missing"
    refused = "refused"
    skipped = "skipped"


class UnreadableOutcome(Exception):
    """A folder holds no outcome, a damaged one, or one in a newer format."""


def not_finite(values: Mapping[str, Any]) -> list[str]:
    """The keys of results or arrays that hold NaN or an infinity, which neither JSON nor a database can."""

    def is_finite(value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.dtype.kind not in "fc" or bool(np.isfinite(value).all())
        if isinstance(value, Mapping | list | tuple):
            return all(map(is_finite, value.values() if isinstance(value, Mapping) else value))
        return not isinstance(value, float) or isfinite(value)

    return [key for key, value in values.items() if not is_finite(value)]


def not_finite_message(keys: list[str]) -> str:
    return (
        f"{', '.join(keys[:5])} came out as no finite number, so there is no answer. Check that the meshes and the "
        "cutoff are not far too coarse; if they are not, please report this with the job file."
    )


def without(values: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in keys}


@dataclass(frozen=True, eq=False)
class StepOutcome:
    status: Status
    message: str = ""
    results: dict[str, Any] = field(default_factory=dict)
    """Plain JSON data, without NaN."""
    history: dict[str, np.ndarray] = field(default_factory=dict)
    """Columns with one entry for each iteration."""
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        summary = {
            "format_version": FORMAT_VERSION,
            "status": self.status,
            "message": self.message,
            "results": self.results,
        }
        text = json.dumps(summary, allow_nan=False, indent=1)
        stored: dict[str, Any] = {f"history.{name}": values for name, values in self.history.items()}
        stored |= {f"arrays.{name}": values for name, values in self.arrays.items()}
        # The summary goes first and comes back last, so it never stands beside another attempt's arrays.
        (folder / OUTCOME_FILE).unlink(missing_ok=True)
        with atomic_file(folder / ARRAYS_FILE) as stream:
            np.savez(stream, **stored)
        with atomic_file(folder / OUTCOME_FILE) as stream:
            stream.write(text.encode())

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Raises UnreadableOutcome."""
        try:
            summary = json.loads((folder / OUTCOME_FILE).read_bytes())
            if summary["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format {summary['format_version']}; upgrade aiida-dfpt-krylov")
            groups: dict[str, dict[str, np.ndarray]] = {"history": {}, "arrays": {}}
            with (folder / ARRAYS_FILE).open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                for key in stored.files:
                    group, name = key.split(".", 1)
                    groups[group][name] = stored[key]
            return cls(Status(summary["status"]), summary["message"], summary["results"], **groups)
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise UnreadableOutcome(f"cannot read the outcome in {folder}: {error}") from error
