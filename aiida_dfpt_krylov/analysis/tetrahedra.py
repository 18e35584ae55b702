"""Counting states by the linear tetrahedron method: Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223, appendix A."""

from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

_AT_ONCE = 2**16


class Tetrahedra(NamedTuple):
    corners: np.ndarray
    """[tetrahedron, corner]: the k-points of each distinct one."""
    weights: np.ndarray


def tetrahedra(sizes: tuple[int, ...], reciprocal: np.ndarray, stars: np.ndarray | None = None) -> Tetrahedra:
    """Six in each cell of a mesh, around its shortest diagonal. `stars` maps its points to the irreducible ones."""
    diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    signs = diagonals[np.linalg.norm(diagonals / sizes @ reciprocal, axis=1).round(9).argmin()]
    points = (np.arange(np.prod(sizes)) if stars is None else stars).astype(np.int32).reshape(sizes)
    corners: np.ndarray = np.zeros((0, 4), np.int32)
    copies: np.ndarray = np.zeros(0)
    for steps in permutations(np.diag(signs)):
        walk = np.cumsum([np.zeros(3, int), *steps], axis=0)
        new = np.sort(np.stack([np.roll(points, -step, (0, 1, 2)).ravel() for step in walk], axis=1), axis=1)
        corners, places = np.unique(np.vstack([corners, new]), axis=0, return_inverse=True)
        copies = np.bincount(places.ravel(), np.r_[copies, np.ones(len(new))])
    return Tetrahedra(corners, copies / copies.sum())


def states_below(levels: np.ndarray, cells: Tetrahedra, energies: np.ndarray, shares: Any = None) -> np.ndarray:
    """The number of bands below each of the ascending `energies`, as a mean over the zone. `levels` is [k, band].

    With `shares` [k, band, part], the result is [part, energy], and each tetrahedron has the mean of its corners.
    """
    parts = np.ones((*levels.shape, 1)) if shares is None else shares
    total = np.zeros((parts.shape[2], len(energies)))
    for band, start in product(range(levels.shape[1]), range(0, len(cells.corners), _AT_ONCE)):
        corners = cells.corners[start : start + _AT_ONCE]
        values = np.sort(levels[corners, band], axis=1)
        weights = cells.weights[start : start + _AT_ONCE] * parts[corners, band].mean(axis=1).T
        first, last = np.searchsorted(energies, values[:, 0], side="right"), np.searchsorted(energies, values[:, 3])
        total += [np.cumsum(np.bincount(last, row, len(energies) + 1))[:-1] for row in weights]
        spans = np.maximum(last - first, 0)
        for some in np.array_split(np.arange(len(values)), spans.sum() // _AT_ONCE + 1):
            # Every pair of a tetrahedron and an energy that cuts it.
            which = np.repeat(some, spans[some])
            places = first[which] + np.arange(len(which)) - np.repeat(np.cumsum(spans[some]) - spans[some], spans[some])
            below = _share_below(values[which], energies[places])
            total += [np.bincount(places, row[which] * below, len(energies)) for row in weights]
    return total[0] if shares is None else total


def _share_below(values: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The part of each tetrahedron's volume where the band lies below an energy between its sorted corner values."""
    e1, e2, e3, e4 = values.T
    # A denominator vanishes only in a branch that is not taken.
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (energy - e1) ** 3 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
        high = 1 - (e4 - energy) ** 3 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
        x, width = energy - e2, e2 - e1
        cubic = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2)) * x**3
        middle = (width**2 + 3 * width * x + 3 * x**2 - cubic) / ((e3 - e1) * (e4 - e1))
    return np.where(energy < e2, low, np.where(energy < e3, middle, high))
