"""The Coulomb energy of point ions in a neutralising background, by Ewald's method.

1/r is split into erfc(eta r) / r, which is summed over near neighbours, and a smooth rest summed in reciprocal space.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import erfc

from ..basis.waves import waves_within
from .base import Electrons, IonicTerm

_DECAY = 6.2  # both sums are cut where their terms have fallen by exp(-_DECAY^2)


class Ewald(IonicTerm):
    name = "ewald"

    @cached_property
    def _eta(self) -> float:
        return float(np.sqrt(np.pi) * (len(self.crystal) / self.crystal.volume**2) ** (1 / 6))

    def _far(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the reciprocal sum: the vectors q + G, their weights, and each atom's charge times exp(i (q + G).r)."""
        crystal = self.crystal
        waves = waves_within(crystal.reciprocal, q, 2 * self._eta * _DECAY)
        squares = np.where(waves.squares > 0, waves.squares, np.inf)
        weights = 4 * np.pi / crystal.volume * np.exp(-squares / (4 * self._eta**2)) / squares
        phases = np.exp(2j * np.pi * crystal.positions @ (waves.miller + q).T)
        return waves.vectors, weights, crystal.charges[:, None] * phases

    def _near(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each atom: its neighbours, their cells, the vectors to them, and the pair potential as
        (v, v'/d, (v'/d)'/d), from which its gradient and Hessian follow."""
        crystal, eta = self.crystal, self._eta
        diagonal = np.linalg.norm(crystal.lattice, axis=1).sum() / 2
        cells = waves_within(crystal.lattice, np.zeros(3), _DECAY / eta + diagonal).miller
        for atom, position in enumerate(crystal.positions):
            offsets = crystal.positions - position
            shifts = cells - np.rint(offsets)[:, None]
            vectors = (offsets[:, None] + shifts) @ crystal.lattice
            lengths = np.linalg.norm(vectors, axis=2)
            near = np.nonzero((lengths > 1e-10) & (lengths < _DECAY / eta))
            d = lengths[near]
            bell = 2 * eta / np.sqrt(np.pi) * np.exp(-((eta * d) ** 2))
            value = erfc(eta * d) / d
            slope = -(value + bell) / d**2
            radial = np.array([value, slope, (2 * eta**2 * bell - 3 * slope) / d**2])
            yield atom, near[0], shifts[near], vectors[near], crystal.charges[atom] * crystal.charges[near[0]] * radial

    @property
    def _background(self) -> float:
        """What the uniform background takes off the real-space sum."""
        return np.pi * self.crystal.n_electrons**2 / (2 * self.crystal.volume * self._eta**2)

    @cached_property
    def ionic_energy(self) -> float:
        charges, eta = self.crystal.charges, self._eta
        _, weights, factors = self._far(np.zeros(3))
        pairs = weights @ np.abs(factors.sum(axis=0)) ** 2 + sum(radial[0].sum() for *_, radial in self._near())
        return float(pairs / 2 - eta / np.sqrt(np.pi) * charges @ charges - self._background)

    def gradient(self, electrons: Electrons) -> np.ndarray:
        vectors, weights, factors = self._far(np.zeros(3))
        gradient = -(weights * (factors * factors.sum(axis=0).conj()).imag) @ vectors
        for atom, _, _, separations, radial in self._near():
            gradient[atom] -= radial[1] @ separations
        return gradient

    def strain_derivative(self, electrons: Electrons) -> np.ndarray:
        vectors, weights, factors = self._far(np.zeros(3))
        energies, squares = weights * np.abs(factors.sum(axis=0)) ** 2 / 2, np.einsum("gi,gi->g", vectors, vectors)
        slopes = 2 / np.where(squares > 0, squares, np.inf) + 1 / (2 * self._eta**2)
        total = (vectors.T * energies * slopes) @ vectors + (self._background - energies.sum()) * np.eye(3)
        for *_, separations, radial in self._near():
            total += (separations.T * radial[1]) @ separations / 2
        return total

    def pair_hessians(self, q: np.ndarray) -> np.ndarray:
        count = len(self.crystal)
        vectors, weights, factors = self._far(q)
        moved = (factors[:, None] * vectors.T).reshape(3 * count, -1)
        hessian = ((moved * weights) @ moved.conj().T).reshape(count, 3, count, 3)
        for atom, others, cells, separations, radial in self._near():
            pairs = radial[1, :, None, None] * np.eye(3) + np.einsum(
                "n,ni,nj->nij", radial[2], separations, separations
            )
            np.subtract.at(hessian[atom].swapaxes(0, 1), others, pairs * np.exp(2j * np.pi * cells @ q)[:, None, None])
        return hessian

    def pair_third_derivatives(self, q: np.ndarray) -> np.ndarray:
        """[3N, atom, 3, 3]: the change of each atom's own force constants under the displacements of this q."""
        count, charges, eta = len(self.crystal), self.crystal.charges, self._eta
        vectors, weights, factors = self._far(q)
        cubes = np.einsum("g,gi,gj,gk->gijk", weights, vectors, vectors, vectors)
        total = 1j * np.tensordot(factors.conj()[:, None] * factors, cubes, 1)
        for atom, others, cells, separations, radial in self._near():
            squares = (separations**2).sum(axis=1)
            bell = charges[atom] * charges[others] * 2 * eta / np.sqrt(np.pi) * np.exp(-(eta**2) * squares)
            steepest = -(4 * eta**4 * bell + 5 * radial[2]) / squares
            along = np.einsum("n,ni,jk->nijk", radial[2], separations, np.eye(3))
            pairs = np.einsum("n,ni,nj,nk->nijk", steepest, separations, separations, separations)
            pairs += along + along.swapaxes(1, 2) + along.swapaxes(1, 3)
            np.add.at(total[:, atom], others, pairs * np.exp(2j * np.pi * cells @ q)[:, None, None, None])
        return total.swapaxes(1, 2).reshape(3 * count, count, 3, 3)
