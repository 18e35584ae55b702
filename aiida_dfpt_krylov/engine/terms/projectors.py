"""Atom-centred functions in reciprocal space: a radial form factor times a real spherical harmonic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .atomic import logarithmic_slope


def solid_harmonics(degree: int, vectors: np.ndarray) -> np.ndarray:
    """|v|^l times the real spherical harmonics, a row for each m."""
    x, y, z = vectors.T
    if degree == 0:
        terms = [(1 / 4, np.ones_like(x))]
    elif degree == 1:
        terms = [(3 / 4, x), (3 / 4, y), (3 / 4, z)]
    elif degree == 2:
        terms = [(15 / 4, x * y), (15 / 4, y * z), (15 / 4, z * x), (15 / 16, x * x - y * y)]
        terms += [(5 / 16, 2 * z * z - x * x - y * y)]
    elif degree == 3:
        xx, yy, zz = x * x, y * y, z * z
        terms = [(35 / 32, y * (3 * xx - yy)), (35 / 32, x * (xx - 3 * yy)), (105 / 4, x * y * z)]
        terms += [(21 / 32, y * (4 * zz - xx - yy)), (21 / 32, x * (4 * zz - xx - yy)), (105 / 16, z * (xx - yy))]
        terms += [(7 / 16, z * (2 * zz - 3 * xx - 3 * yy))]
    else:
        raise ValueError(f"Projectors of angular momentum {degree} are not supported.")
    return np.array([np.sqrt(square / np.pi) * polynomial for square, polynomial in terms])


def solid_harmonic_gradients(degree: int, vectors: np.ndarray) -> np.ndarray:
    """[direction, m, vector]. For a polynomial p, Im p(v + i h) / h with a tiny h is the derivative to round-off."""
    step = 1e-30
    return np.array([solid_harmonics(degree, vectors + 1j * step * axis).imag / step for axis in np.eye(3)])


def angular_momentum(degree: int) -> np.ndarray:
    """The matrices [direction, m', m] of L = -i v x grad between the real spherical harmonics."""
    probes = np.random.default_rng(0).standard_normal((20, 3))
    images = -1j * np.cross(probes.T[:, None], solid_harmonic_gradients(degree, probes), axis=0)
    return (images @ np.linalg.pinv(solid_harmonics(degree, probes))).mT


@dataclass(frozen=True, eq=False)
class ProjectorShapes:
    """The real functions f_i(|K|) |K|^l Y_lm(K) of one species, ordered by i and then by m."""

    radial: Callable[[np.ndarray], np.ndarray]
    """Takes lengths |K| and returns a row for each f_i."""
    degrees: Sequence[int]
    """The angular momentum l of each f_i."""

    def __len__(self) -> int:
        return sum(2 * degree + 1 for degree in self.degrees)

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """[projector, vector]"""
        if not self.degrees:
            return np.zeros((0, len(vectors)))
        radial = self.radial(np.sqrt(np.einsum("gi,gi->g", vectors, vectors)))
        harmonics = {degree: solid_harmonics(degree, vectors) for degree in set(self.degrees)}
        return np.vstack([row * harmonics[degree] for row, degree in zip(radial, self.degrees, strict=True)])

    def rotations(self, turns: np.ndarray) -> np.ndarray:
        """The matrices D [turn, projector, projector] for which the shapes at turn @ K are D times those at K."""
        probes = np.random.default_rng(0).standard_normal((20, 3))
        result, start = np.zeros((len(turns), len(self), len(self))), 0
        for degree in self.degrees:
            rows, fit = slice(start, start + 2 * degree + 1), np.linalg.pinv(solid_harmonics(degree, probes))
            result[:, rows, rows] = [solid_harmonics(degree, probes @ turn.T) @ fit for turn in turns]
            start = rows.stop
        return result

    def gradients(self, vectors: np.ndarray) -> np.ndarray:
        """The derivatives by K, [direction, projector, vector]."""
        if not self.degrees:
            return np.zeros((3, 0, len(vectors)))
        squares = np.einsum("gi,gi->g", vectors, vectors)
        radial, slopes = self.radial(np.sqrt(squares)), logarithmic_slope(self.radial, np.sqrt(squares))
        outward = (vectors.T / np.where(squares > 0, squares, np.inf))[:, None]
        along = {degree: outward * solid_harmonics(degree, vectors) for degree in set(self.degrees)}
        across = {degree: solid_harmonic_gradients(degree, vectors) for degree in set(self.degrees)}
        rows = zip(radial, slopes, self.degrees, strict=True)
        return np.concatenate([slope * along[degree] + value * across[degree] for value, slope, degree in rows], axis=1)
