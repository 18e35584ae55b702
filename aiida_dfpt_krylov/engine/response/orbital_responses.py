"""The solutions of the Sternheimer equations, which `auto` keeps from one application of chi0 to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..linalg.blocks import add_combinations, overlaps
from .mixtures import Mixtures
from .sternheimer import SternheimerEquations


class OrbitalResponses(NamedTuple):
    """The solutions z_n of one set of equations, with what else chi0 needs. Each is [orbital, mixture, ...]."""

    solutions: np.ndarray
    residuals: np.ndarray
    occupied_elements: np.ndarray
    """<occupied band at k + q | perturbation | orbital>"""
    mixtures: Mixtures

    @classmethod
    def zeros(
        cls, pair: SternheimerEquations, n_orbitals: int, mixtures: Mixtures, make: Callable[..., np.ndarray] = np.zeros
    ) -> "OrbitalResponses":
        def rows(width: int) -> np.ndarray:
            return make((n_orbitals, mixtures.count, width), pair.orbitals.dtype)

        return cls(rows(len(pair.block.waves)), rows(len(pair.block.waves)), rows(pair.n_projected), mixtures)

    def of(self, bands: slice) -> "OrbitalResponses":
        return OrbitalResponses(
            self.solutions[bands], self.residuals[bands], self.occupied_elements[bands], self.mixtures
        )

    def update(
        self, pair: SternheimerEquations, bands: slice, actions: np.ndarray, limits: np.ndarray, min_iterations: int = 0
    ) -> np.ndarray:
        """Add `actions` to W psi_n in each equation, and continue its solve. Returns the iterations of each."""
        solutions, residuals, elements = (array.reshape(len(actions), -1) for array in self[:3])
        elements += overlaps(actions, pair.occupied)
        residuals -= actions
        rows = np.repeat(np.arange(bands.start, bands.stop), self.solutions.shape[1])
        corrections, iterations = pair.solve(rows, residuals, limits[rows], min_iterations)
        solutions += corrections
        return iterations

    def couplings(self, pair: SternheimerEquations, actions: np.ndarray) -> np.ndarray:
        """The change [operator, perturbation] of the expectation of operators, given as [orbital, operator, wave] by
        their actions on the orbitals. It must be symmetrised."""
        rows = self.weighted(pair).reshape(self.solutions.shape)
        return self.mixtures.spread((rows @ actions.conj().mT).sum(axis=0)).T

    def weighted(self, pair: SternheimerEquations, bands: slice = slice(None)) -> np.ndarray:
        """The rows X for which the density response is the sum of conj(orbital) X."""
        real = pair.block.kinetic.dtype
        rows = (2 * pair.weight * pair.occupations[bands]).astype(real)[:, None, None] * self.solutions
        rows = rows.reshape(-1, rows.shape[2])
        if pair.occupied_weights.any():
            amplitudes = 2 * pair.weight * pair.occupied_weights[bands, None] * self.occupied_elements
            add_combinations(rows, amplitudes.reshape(len(rows), -1), pair.occupied)
        return rows


@dataclass(eq=False)
class WarmStart:
    """The Sternheimer equations as the last application left them. The next adds only the change of potential."""

    potential: np.ndarray | None = None
    pairs: dict[tuple, OrbitalResponses] = field(default_factory=dict)
    """By `SternheimerEquations.key`."""
    mixtures: list[Mixtures] = field(default_factory=list)
    """For each of `Susceptibility.stabilizers`."""
