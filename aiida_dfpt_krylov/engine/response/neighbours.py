"""A start for the response to displacements at one q, from those already solved at others.

The response to one atom in one cell is a localised function, so its Fourier transform is smooth in q + G once the
phase of the atom's position is taken out. What the rigid guess of `Displacements` misses of it is interpolated between
the nearest images of the solved q. The weights are those of least mean square error for a function of this spread.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..basis.waves import Waves
from ..system import System

_SPREAD_BOHR = 3.0
_MOST_IMAGES = 12
_NOISE = 0.02
"""The share of a solved response's square that is the fault of its few k-points and its loose solve."""
_RADIUS_SHARE = 0.45
"""Shorter waves are hardly screened, so the first step of a solve finds them."""
_NEARBY_ZONES = np.array(list(product((-1, 0, 1), repeat=3)))


class Neighbour(NamedTuple):
    """What the solve at one q leaves for those at others."""

    q: np.ndarray
    miller: np.ndarray
    patterns: np.ndarray
    """An orthonormal basis of all displacements."""
    remainders: np.ndarray
    """Their responses less the rigid guess, [pattern, spin, wave]."""


class Neighbours:
    def __init__(self, system: System) -> None:
        self.system, self._solved = system, list[Neighbour]()

    def __len__(self) -> int:
        return len(self._solved)

    def add(self, solved: Neighbour) -> None:
        self._solved.append(solved._replace(remainders=self.system.team.shelf.keep(solved.remainders)))

    @staticmethod
    def long_waves(waves: Waves) -> tuple[Waves, np.ndarray]:
        """Those that are worth interpolating, and their places."""
        places = np.flatnonzero(waves.squares < _RADIUS_SHARE**2 * waves.squares.max())
        return Waves(waves.reciprocal, waves.point, waves.miller[places]), places

    def interpolated(self, waves: Waves, patterns: np.ndarray) -> np.ndarray:
        """The remainders of `patterns`."""
        system, group = self.system, self.system.symmetry
        total = np.zeros((len(patterns.T), system.n_spins, len(waves)), np.complex64)
        if not self._solved:
            return total
        sources, operations, points = self._nearest_images(waves.point)
        offsets = (points - waves.point) @ waves.reciprocal
        mutual = _correlation(offsets[:, None] - offsets) + _NOISE * np.eye(len(points))
        weights = np.linalg.solve(mutual, _correlation(offsets))
        for place in system.team.shelf.each(system.team.mine(len(points))):
            solved, operation, point = self._solved[sources[place]], operations[place], points[place]
            stored = Waves(waves.reciprocal, solved.q, solved.miller)
            moved, fields = group.move_orbitals(operation, stored, solved.remainders, point)
            phases = np.repeat(np.exp(2j * np.pi * system.crystal.positions @ (point - waves.point)), 3)
            images = group.move_patterns(operation, point, solved.patterns)
            mixing = weights[place] * (patterns.T * phases) @ images.conj()
            rows = moved.find(waves.miller)
            total += np.tensordot(mixing.astype(np.complex64), fields, 1)[..., rows] * (rows >= 0)
        return system.team.sum(total)

    def _nearest_images(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each: the solved q that it is an image of, the operation, and the image."""
        group = self.system.symmetry
        images = np.array([one.q for one in self._solved]) @ group.reciprocal_rotations[group.cosets]
        points = (images - np.rint(images - q))[:, :, None] + _NEARBY_ZONES
        flat, first = np.unique(points.reshape(-1, 3).round(9), axis=0, return_index=True)
        distances = np.linalg.norm((flat - q) @ self.system.crystal.reciprocal, axis=1).round(9)
        chosen = np.unravel_index(first[np.argsort(distances, kind="stable")[:_MOST_IMAGES]], points.shape[:3])
        return chosen[1], group.cosets[chosen[0]], points[chosen]


def _correlation(offsets: np.ndarray) -> np.ndarray:
    return 1 / (1 + _SPREAD_BOHR**2 * (offsets**2).sum(axis=-1) / 6)
