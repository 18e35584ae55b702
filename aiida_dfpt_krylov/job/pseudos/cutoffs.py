"""The plane-wave cutoff that each protocol takes for a pseudopotential, measured on its pseudo-atom."""

import csv
from functools import cache, lru_cache
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.pseudos import Pseudopotential, load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.gth import Gth
from aiida_dfpt_krylov.engine.pseudos.neutral import neutral_atom

TABLE = Path(__file__).with_name("cutoffs.csv")
"""Written by scripts/measure_cutoffs.py."""


class Criterion(NamedTuple):
    error_ha_per_electron: float
    margin_per_bohr: float
    """Added to the wave number that the free atom needs, since bonds modulate its states."""


CRITERIA = {"fast": Criterion(3e-3, 1.0), "balanced": Criterion(1e-3, 1.5), "stringent": Criterion(1e-4, 2.0)}
_LOG_STEP = 0.04  # About the spacing of the pseudo-atom's basis.
REFERENCE_CUTOFFS_HA = (150.0, 450.0, 1350.0)


def recommended_cutoff_ha(element: str, source: str, protocol: str) -> float | None:
    """The cutoff, looked up for a CP2K name and measured for a UPF path. None if there is no measured value."""
    pseudo = load_pseudopotential(element, source)
    cutoffs = _table().get((element, pseudo.name)) if isinstance(pseudo, Gth) else measure_cutoffs(pseudo)
    return None if cutoffs is None else cutoffs[protocol]


@lru_cache(maxsize=128)
def measure_cutoffs(pseudo: Pseudopotential) -> dict[str, float] | None:
    """The cutoff of each protocol in Hartree, or None if the pseudo-atom does not converge."""
    for reference in REFERENCE_CUTOFFS_HA:
        atom = neutral_atom(pseudo, reference)
        # The errors are relative to the reference cutoff, so they are trusted only up to half of it.
        wave_numbers = np.arange(1, np.sqrt(reference), 0.02)
        errors = atom.energy_errors(wave_numbers**2 / 2) / pseudo.valence
        if atom.converged and all(errors[-1] < threshold for threshold, _ in CRITERIA.values()):
            return {
                protocol: float(ceil((wave_numbers[np.argmax(errors < threshold)] + margin) ** 2 / 2))
                for protocol, (threshold, margin) in CRITERIA.items()
            }
    return None


def missing_energy_ha(element: str, source: str, ecut_ha: float) -> float:
    """How far the energy of the pseudo-atom at this cutoff lies above its limit."""
    return float(_missing_energies_ha(load_pseudopotential(element, source), ecut_ha)[1])


def excess_stiffness_ha(element: str, source: str, ecut_ha: float) -> float:
    """What the cutoff adds to C11 times the volume, by the pseudo-atom.

    A strain e along x moves the largest wave number G of a fixed set of plane waves. At the angle t from x, ln G
    changes by -e cos^2 t + e^2 (cos^4 t - cos^2 t / 2). The missing energy follows, as the mean over all directions.
    """
    lower, own, higher = _missing_energies_ha(load_pseudopotential(element, source), ecut_ha)
    slope, curvature = (higher - lower) / (2 * _LOG_STEP), (lower - 2 * own + higher) / _LOG_STEP**2
    return float(curvature / 5 + slope / 15)


@lru_cache(maxsize=128)
def _missing_energies_ha(pseudo: Pseudopotential, ecut_ha: float) -> np.ndarray:
    """A step in ln G below the cutoff, at it, and a step above."""
    atom = neutral_atom(pseudo, max(REFERENCE_CUTOFFS_HA[0], 2 * ecut_ha))
    return atom.energy_errors(ecut_ha * np.exp(2 * _LOG_STEP * np.arange(-1, 2)))


@cache
def _table() -> dict[tuple[str, str], dict[str, float]]:
    with TABLE.open(encoding="utf-8", newline="") as file:
        return {
            (row["element"], row["name"]): {protocol: float(row[f"{protocol}_ha"]) for protocol in CRITERIA}
            for row in csv.DictReader(file)
        }
