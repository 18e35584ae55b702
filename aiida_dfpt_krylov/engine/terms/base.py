"""The interface of an energy term, with defaults that do nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..basis.crystal import Crystal
from ..basis.fields import FieldBasis
from ..basis.waves import Waves
from ..parallel import Team

Kernel = Callable[[np.ndarray], np.ndarray]
"""From a change of density [spin, wave] to the change of potential."""


@dataclass(frozen=True, eq=False)
class Electrons:
    """The density [spin, wave], and this team member's (waves, orbitals, electrons in each) of the k-point wedge."""

    density: np.ndarray
    orbitals: Sequence[tuple[Waves, np.ndarray, np.ndarray]]


class Term:
    """Derivatives are with respect to Cartesian atomic positions, at fixed orbitals.

    `patterns` are columns of 3N displacements, which cell R repeats with the phase exp(i q.R), q being that of `basis`.
    Sums over orbitals cover the wedge; the caller symmetrises them.
    """

    name: str

    def __init__(self, crystal: Crystal, fields: FieldBasis, team: Team) -> None:
        self.crystal, self.fields, self.team = crystal, fields, team

    def of_density(self, density: np.ndarray) -> tuple[float, np.ndarray | float]:
        """The energy that the density alone fixes, and its derivative, a potential."""
        return 0.0, 0.0

    def of_orbitals(self, electrons: Electrons) -> float:
        """The energy that needs the orbitals."""
        return 0.0

    def gradient(self, electrons: Electrons) -> np.ndarray:
        """Minus the forces, [atom, direction]."""
        return np.zeros((len(self.crystal), 3))

    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        """Second derivatives within one atom, [atom, direction, direction]; the same at every q."""
        return np.zeros((len(self.crystal), 3, 3))

    def kernel(self, density: np.ndarray, basis: FieldBasis) -> Kernel | None:
        return None

    def displaced_potential(self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray) -> np.ndarray | float:
        """The change of the local potential at fixed density, [pattern, spin, wave]."""
        return 0.0

    def gradient_change(
        self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray, response: np.ndarray
    ) -> np.ndarray | float:
        """The change [3N, pattern] of the gradient as atoms move and the density changes, `site_hessians` aside."""
        return 0.0
