"""Counting states by the linear tetrahedron method: Blöchl, Jepsen and Andersen, Phys. Rev. B 49, 16223, appendix A."""

from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

_AT_ONCE = 2**16


class Tetrahedra(NamedTuple):
    corners: np.ndarray
    """[tetrahedron, corner]: the k-points of each distinct one."""
    weights: np.ndarray


def shortest_diagonal(sizes: tuple[int, ...], reciprocal: np.ndarray) -> np.ndarray:
    """Of a cell of the mesh, in its steps."""
    diagonals = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
    return diagonals[np.linalg.norm(diagonals / sizes @ reciprocal, axis=1).round(9).argmin()]


def tetrahedra(sizes: tuple[int, ...], reciprocal: np.ndarray, stars: np.ndarray | None = None) -> Tetrahedra:
    """Six in each cell of a mesh, around its shortest diagonal. `stars` maps its points to the irreducible ones."""
    signs = shortest_diagonal(sizes, reciprocal)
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


def surface_weights(levels: np.ndarray, cells: Tetrahedra, energy: float) -> np.ndarray:
    """[k, band]: with them, a sum of f is the zone's mean of f delta(level - energy), if f is piecewise linear."""
    weights = np.zeros(levels.shape)
    for band in np.flatnonzero((levels.min(axis=0) < energy) & (energy < levels.max(axis=0))):
        corners = np.take_along_axis(cells.corners, levels[cells.corners, band].argsort(axis=1), axis=1)
        below = (levels[corners, band] < energy).sum(axis=1)
        for count in (1, 2, 3):
            cut = corners[below == count]
            for density, edges, way in _triangles(levels[cut, band].T, energy, count):
                share = cells.weights[below == count] * density / 3
                for low, high in edges:
                    weights[:, band] += np.bincount(cut[:, low], share * (1 - way[low, high]), len(levels))
                    weights[:, band] += np.bincount(cut[:, high], share * way[low, high], len(levels))
    return weights


def _triangles(values: np.ndarray, energy: float, count: int) -> list[tuple[np.ndarray, list[tuple[int, int]], Any]]:
    """Those of the surface in tetrahedra with `count` corners below it. Each has its density of states, the edges that
    its vertices lie on, and how far along each edge they lie."""
    way = {(i, j): (energy - values[i]) / (values[j] - values[i]) for i in range(count) for j in range(count, 4)}
    span = values[3] - values[0]
    if count == 1:
        return [(3 * way[0, 1] * way[0, 2] / span, list(way), way)]
    if count == 3:
        return [(3 * (1 - way[1, 3]) * (1 - way[2, 3]) / span, list(way), way)]
    return [
        (3 * way[0, 2] * (1 - way[1, 3]) / span, [(0, 2), (0, 3), (1, 3)], way),
        (3 * (1 - way[1, 2]) * way[1, 3] / (values[2] - values[0]), [(0, 2), (1, 2), (1, 3)], way),
    ]
