"""The kinetic energy, and the preconditioner that it gives."""

import numpy as np

from ..linalg.blocks import real_dots
from .base import Electrons, Term

_SOFTEST_HA = 0.3


class Kinetic(Term):
    name = "kinetic"

    def of_orbitals(self, electrons: Electrons) -> float:
        parts = (
            weights @ kinetic_energies(waves.squares / 2, orbitals) for waves, orbitals, weights in electrons.orbitals
        )
        return float(self.team.sum(sum(parts)))


def kinetic_energies(kinetic: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    return real_dots(orbitals, kinetic * orbitals)


def damping(kinetic: np.ndarray, orbital_energies: np.ndarray) -> np.ndarray:
    """[orbital, wave]: about 1 below the orbital's own kinetic energy, and falling as 1 / kinetic above it."""
    ratio = kinetic / np.maximum(orbital_energies, _SOFTEST_HA)[:, None].astype(kinetic.dtype)
    return 1 / np.sqrt(1 + ratio * ratio)
