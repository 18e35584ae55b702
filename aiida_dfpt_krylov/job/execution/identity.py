"""When two steps are the same, and when a finished step may stand in for one that is asked for.

The engine records its identity in every converged outcome. The bare runner, the work chains and AiiDA's cache all
compare that record, so a step counts as what was really run: by which version, and on which ground state.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.pseudos import is_gth_name
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.parsing.text import read_bytes

IDENTITY_KEY = "step_identity"
_CHANGE_NO_ANSWER: dict[str, Any] = {
    **dict.fromkeys(("format_version", "resources", "ground_state_folder", "response_folders", "start_folder"), True),
    "structure": {"magnetic_moments", "oxidation_states"},  # The moments that count are those of `model`.
    "scf": {"max_iterations", "tolerance", "two_level"},
    "response": {"max_iterations"},
    "own_settings": {"max_steps"},
}


class Identity(NamedTuple):
    problem: str
    """A hash of all that decides the answer, but for the tolerance of the ground state."""
    scf_tolerance: float
    versions: dict[str, int]
    """The version of the step's kind, and of the kinds that it builds on."""

    @classmethod
    def of(cls, request: Request, version: int) -> "Identity":
        keys = request.model_dump(mode="json", exclude=_CHANGE_NO_ANSWER, exclude_none=True)
        for name in ("cell_angstrom", "scaled_positions"):  # A database holds Cartesian positions, so 0 becomes 1e-17.
            keys["structure"][name] = np.round(keys["structure"][name], 9).tolist()
        keys["model"]["pseudos"] = {
            element: source if is_gth_name(source) else hashlib.sha256(read_bytes(Path(source))).hexdigest()
            for element, source in request.model.pseudos.items()
        }
        return cls(_digest(keys, version), request.scf.tolerance, {request.kind: version})

    @classmethod
    def recorded(cls, results: Mapping[str, Any], kind: str = "scf") -> "Identity":
        """That of a finished step. One from before steps had versions has version 1, and equals no other step."""
        return cls(**results[IDENTITY_KEY]) if IDENTITY_KEY in results else cls("", 0.0, {kind: 1})

    def on_top_of(self, parent: "Identity") -> "Identity":
        loosest = max(self.scf_tolerance, parent.scf_tolerance)
        return Identity(_digest(self.problem, parent.problem), loosest, parent.versions | self.versions)

    @property
    def key(self) -> str:
        """Two steps are the same if their keys are."""
        return _digest(self.problem, self.scf_tolerance)[:12]

    def serves(self, wanted: "Identity") -> bool:
        """Whether this finished step answers `wanted`. Its ground state may be tighter than asked."""
        return self.problem == wanted.problem and self.scf_tolerance <= wanted.scf_tolerance * (1 + 1e-9)


def as_stored(data: Any) -> str:
    """JSON that is the same after a trip through a database, which keeps 14 digits and does not tell 5 from 5.0."""

    def number(text: str) -> float:
        value = float(f"{float(text):.12g}")
        return int(value) if value.is_integer() else value

    return json.dumps(json.loads(json.dumps(data), parse_float=number), sort_keys=True)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(as_stored(parts).encode()).hexdigest()
