"""A task's result, and how its quantities and figures are declared."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from aiida_dfpt_krylov.notices import Notice, notice_keys, notices_in

PHONOPY_FILE = "phonopy_params.yaml"
PHASES = "phases"
"""Among a task's outputs: the structures of its result `distortions`, which AiiDA stores as nodes."""


@dataclass(frozen=True, eq=False)
class TaskResult:
    results: dict[str, Any]
    """Plain JSON data."""
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    phonopy_yaml: str | None = None

    def extended(
        self, results: Mapping[str, Any] = {}, arrays: Mapping[str, Any] = {}, notices: Iterable[Notice] = ()
    ) -> Self:
        """With more results and arrays, which replace those of the same name. All notices are kept."""
        told = notice_keys([*notices_in(self.results), *notices_in(results), *notices])
        return replace(self, results={**self.results, **results, **told}, arrays={**self.arrays, **arrays})
