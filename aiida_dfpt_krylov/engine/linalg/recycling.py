"""Shifted systems (H - e) z = r with one Hermitian H, solved in the span of earlier solutions.

All displacements at all q change the orbitals near the atoms in much the same ways. So at one k-point, some seventy
vectors an atom hold nearly every solution, and a Galerkin solve among them leaves little or nothing to iterate.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from .blocks import add_combinations, orthonormal_complement, overlaps, project_out

_SMALLEST_GAIN = 2.0
"""A direction is kept if the solutions have this many tolerances of it."""
_FEWEST_PENDING, _PENDING_SHARE = 48, 0.2
"""Each growth diagonalises H in the whole space, so it waits for this many rows, or for this share of its size."""


class SolutionSpace:
    """It has room for `most` vectors. `zeros` makes its arrays."""

    def __init__(self, most: int, dimension: int, dtype: np.dtype, zeros: Callable[..., np.ndarray] = np.zeros) -> None:
        self._vectors, self._images = zeros((2, most, dimension), dtype)
        self._projected, self._rotation = zeros((2, most, most), dtype)
        self._values = np.zeros(0, self._vectors.real.dtype)
        self._n_pending = 0
        """The rows that wait behind the vectors."""

    def __len__(self) -> int:
        return len(self._values)

    def solve(self, residuals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """`residuals` goes in as right-hand sides and is updated."""
        size = len(self)
        vectors, images, rotation = self._vectors[:size], self._images[:size], self._rotation[:size, :size]
        amplitudes = (overlaps(residuals, vectors).conj() @ rotation).conj() / (self._values - shifts[:, None])
        coefficients = amplitudes @ rotation.T
        solutions = coefficients @ vectors
        add_combinations(residuals, coefficients, images, -1.0)
        residuals += shifts[:, None] * solutions
        return solutions

    def remember(self, missed: np.ndarray) -> bool:
        """Take what `solve` missed, each row over its tolerance. Returns whether there is enough of it to `grow`."""
        room = self._vectors[len(self) + self._n_pending :]
        room[: len(missed)] = missed[: len(room)]
        self._n_pending += min(len(missed), len(room))
        return 0 < len(room) <= len(missed) or self._n_pending >= max(_FEWEST_PENDING, _PENDING_SHARE * len(self))

    def grow(self, apply: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray, excluded: np.ndarray) -> None:
        """By the directions that matter most. `diagonal` is about that of H - e."""
        missed, self._n_pending = self._vectors[len(self) :][: self._n_pending], 0
        weighted = missed * diagonal
        squares, directions = np.linalg.eigh(overlaps(weighted, weighted))
        del weighted
        if count := int((squares > _SMALLEST_GAIN**2).sum()):
            self.add(directions[:, -count:].conj().T @ missed, apply, excluded)

    def add(self, rows: np.ndarray, apply: Callable[[np.ndarray], np.ndarray], excluded: np.ndarray) -> None:
        """The space, and H with it, is confined to the complement of the orthonormal rows `excluded`."""
        vectors, images = self._vectors, self._images
        new = orthonormal_complement(rows, vectors[: len(self)])
        if not len(new):
            return
        project_out(new, excluded)
        size, added = len(self) + len(new), slice(len(self), len(self) + len(new))
        vectors[added], images[added] = new, apply(new)
        project_out(images[added], excluded)
        self._projected[:size, added] = overlaps(images[added], vectors[:size]).T
        self._values, self._rotation[:size, :size] = eigh(self._projected[:size, :size], lower=False, driver="evd")
