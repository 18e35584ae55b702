"""A few weighted k-points that stand in for a whole irreducible wedge.

A weighted sum over k-points errs by the Fourier coefficients of the integrand at the lattice vectors R, each times the
sum's own mean of exp(i k.R). If those coefficients fall off as exp(-|R| / length), the root mean square of the error is
a quadratic form in the weights. Points are added one by one, each time the one that lowers it most.
"""

import numpy as np

from .symmetry import Symmetry
from .waves import waves_within

Wedge = tuple[np.ndarray, np.ndarray]
"""Irreducible k-points and their weights."""

_LENGTH_BOHR = 6.5
"""About that of the response of an oxide with a gap of 4 eV."""
_LENGTHS_KEPT = 6.0
_MOST_CANDIDATES = 400


def representative_subset(wedge: Wedge, group: Symmetry, lattice: np.ndarray, error: float) -> Wedge:
    """The subset whose sums, symmetrised by `group`, differ from the wedge's by about `error` of the integrand."""
    points, weights = wedge
    cells = waves_within(lattice, np.zeros(3), _LENGTHS_KEPT * _LENGTH_BOHR)
    rotations = np.unique(group.reciprocal_rotations, axis=0)
    # One R of each star is enough, as the phases are averaged over the group.
    images = cells.find(cells.miller @ rotations.mT)
    first, sizes = np.unique(images.min(axis=0), return_counts=True)
    phases = sum(np.exp(2j * np.pi * points @ turn @ cells.miller[first].T) for turn in rotations) / len(rotations)
    phases *= np.sqrt(sizes) * np.exp(-np.sqrt(cells.squares[first]) / _LENGTH_BOHR)
    features = np.hstack([phases.real, phases.imag])
    offsets = features - weights @ features
    # Points in general position have the most weight, and make the best subsets.
    candidates = np.argsort(-weights, kind="stable")[:_MOST_CANDIDATES]
    gram = offsets[candidates] @ offsets[candidates].T
    gram += 1e-3 * error**2 * np.eye(len(gram))
    chosen: list[int] = []
    found = wedge
    while len(chosen) < len(candidates) - 1:
        others = np.setdiff1d(np.arange(len(candidates)), chosen)
        shares = _bordered_solutions(gram, chosen, others)
        squares = np.where((shares > 0).all(axis=0), 1 / shares.sum(axis=0), np.inf)
        best = int(squares.round(10).argmin())
        if not np.isfinite(squares[best]):  # Any further point would make a weight negative.
            return found if 4 * len(chosen) < len(points) else wedge
        chosen.append(others[best])
        found = points[candidates[chosen]], shares[:, best] * squares[best]
        if squares[best] <= error**2:
            return found
    return wedge


def _bordered_solutions(gram: np.ndarray, chosen: list[int], others: np.ndarray) -> np.ndarray:
    """A column for each of `others`: x with gram x = 1 among the chosen points and that one, by a Schur complement."""
    border = gram[chosen][:, others]
    solved = np.linalg.solve(gram[chosen][:, chosen], np.column_stack([np.ones(len(chosen)), border]))
    last = (1 - solved[:, 0] @ border) / (gram[others, others] - (border * solved[:, 1:]).sum(axis=0))
    return np.vstack([solved[:, :1] - solved[:, 1:] * last, last])
