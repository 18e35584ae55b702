"""CP2K's table of GTH parameters, read from the copy that pyscf ships."""

import re
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..errors import InputError
from .gth import GaussianChannel, Gth

DEFAULT_FAMILY = {"lda": "GTH-PADE", "pbe": "GTH-PBE", "pbesol": "GTH-PBE"}
"""The table holds PBEsol parameters for boron alone, so PBEsol runs on those of PBE."""


@dataclass(frozen=True)
class _Entry:
    names: list[str]
    body: str


def is_gth_name(source: str) -> bool:
    """Whether `source` has the form of a CP2K name, as opposed to a path."""
    return re.fullmatch(r"GTH-[A-Z0-9]+(-q\d+(_old)?)?", source, re.IGNORECASE) is not None


def gth_names() -> dict[str, list[str]]:
    """The full names in the table, by element."""
    return {element: [entry.names[0] for entry in entries] for element, entries in _table().items()}


def default_name(element: str, functional: str) -> str:
    """The full name of the valence that CP2K takes by default."""
    return _find(element, DEFAULT_FAMILY[functional]).names[0]


def load_gth(element: str, name: str) -> Gth:
    """The entry with this name or alias, in any letter case."""
    return _build(element, _find(element, name).names[0])


@cache
def _table() -> dict[str, list[_Entry]]:
    spec = find_spec("pyscf")  # importing it would take most of a second
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("pyscf, which holds the GTH tables, is not installed.")
    text = (Path(spec.origin).parent / "pbc/gto/pseudo/GTH_POTENTIALS").read_text(encoding="utf-8")
    table: dict[str, list[_Entry]] = {}
    for element, names, body in re.findall(r"^([A-Z][a-z]?) +(GTH.*)\n((?: +[-\d].*\n)+)", text, re.MULTILINE):
        table.setdefault(element, []).append(_Entry(names.split(), body))
    return table


def _find(element: str, name: str) -> _Entry:
    entries = _table().get(element, [])
    for entry in entries:
        if name.upper() in map(str.upper, entry.names):
            return entry
    choices = ", ".join(entry.names[0] for entry in entries)
    way_out = f"Name one of {choices}, or give" if entries else "Give"
    raise InputError(
        f"There is no pseudopotential {name} for {element}. {way_out} a norm-conserving UPF file in model.pseudos."
    )


@cache
def _build(element: str, name: str) -> Gth:
    electrons, rest = _find(element, name).body.split("\n", 1)
    words = iter(rest.split())
    local_radius = float(next(words))
    local_coefficients = [float(next(words)) for _ in range(int(next(words)))]
    channels = []
    for ell in range(int(next(words))):
        radius, count = float(next(words)), int(next(words))
        coupling = np.zeros((count, count))
        for i, j in zip(*np.triu_indices(count), strict=True):
            coupling[i, j] = coupling[j, i] = float(next(words))
        if count:
            channels.append(GaussianChannel(ell, coupling, radius))
    family = name.split("-")[1].lower()
    functional = "lda" if family == "pade" else family
    return Gth(
        element, name, functional, [int(n) for n in electrons.split()], local_radius, local_coefficients, channels
    )
