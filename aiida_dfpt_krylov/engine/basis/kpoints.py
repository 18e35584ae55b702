"""Monkhorst-Pack meshes, their irreducible points, and the special points of the Brillouin zone."""

from dataclasses import dataclass

import numpy as np

from .symmetry import Symmetry, is_integer


@dataclass(frozen=True)
class Mesh:
    """The points (index + shift) / sizes, in reciprocal lattice units."""

    sizes: tuple[int, ...]
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)

    def points(self) -> np.ndarray:
        return (np.indices(self.sizes).reshape(3, -1).T + self.shift) / self.sizes

    def compatible(self, group: Symmetry) -> Symmetry:
        """The operations that map the mesh onto itself."""
        corner_and_neighbours = (np.vstack([np.zeros(3), np.eye(3)]) + self.shift) / self.sizes
        images = corner_and_neighbours @ group.reciprocal_rotations
        return group.subset(is_integer(images * self.sizes - self.shift).all(axis=(1, 2)))

    def irreducible(self, group: Symmetry) -> tuple[np.ndarray, np.ndarray]:
        """One point of each star, in (-1/2, 1/2], and weights that sum to one. `group` must keep the mesh."""
        kept, stars = self.stars(group)
        return centred(self.points()[kept]), np.bincount(stars) / len(stars)

    def stars(self, group: Symmetry) -> tuple[np.ndarray, np.ndarray]:
        """The index of the first point of each star, and for every point the number of its star."""
        points = self.points()
        first = np.arange(len(points))
        for rotation in np.unique(group.reciprocal_rotations, axis=0):
            np.minimum(first, self.places(points @ rotation.astype(float)), out=first)
        return np.unique(first, return_inverse=True)

    def places(self, points: np.ndarray) -> np.ndarray:
        """Where in `self.points()` these points stand, up to a reciprocal lattice vector."""
        indices = np.rint(points * self.sizes - self.shift).astype(int)
        return np.ravel_multi_index(tuple(indices.T), self.sizes, mode="wrap")


@dataclass(frozen=True)
class SymmetrizedMesh(Mesh):
    """A mesh that is shifted by half steps, together with its images under the crystal's rotations.

    Shifting the mesh of an fcc or hexagonal lattice breaks the symmetry, and adding the images restores it. Each image
    is the same mesh with another shift. For fcc these are the special points of Chadi and Cohen.
    """

    other_shifts: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, mesh: Mesh, group: Symmetry) -> "SymmetrizedMesh":
        """`group` must keep the unshifted mesh."""
        images = np.divide(mesh.shift, mesh.sizes) @ group.reciprocal_rotations * mesh.sizes
        shifts = set(map(tuple, (np.rint(2 * images) % 2 / 2).tolist()))
        return cls(mesh.sizes, mesh.shift, tuple(sorted(shifts - {mesh.shift})))

    @property
    def shifts(self) -> np.ndarray:
        return np.array([self.shift, *self.other_shifts])

    def points(self) -> np.ndarray:
        return np.vstack([Mesh(self.sizes, tuple(shift)).points() for shift in self.shifts])

    def compatible(self, group: Symmetry) -> Symmetry:
        group = Mesh(self.sizes).compatible(group)
        images = self.shifts / self.sizes @ group.reciprocal_rotations * self.sizes
        matches = np.asarray(is_integer(images[:, :, None] - self.shifts).all(axis=3))
        return group.subset(np.all(np.any(matches, axis=2), axis=1))

    def places(self, points: np.ndarray) -> np.ndarray:
        indices, halves = np.divmod(np.rint(2 * points * self.sizes).astype(int), 2)
        which = (halves[:, None] == 2 * self.shifts).all(axis=2).argmax(axis=1)
        return np.ravel_multi_index((which, *indices.T), (len(self.shifts), *self.sizes), mode="wrap")


def centred(points: np.ndarray) -> np.ndarray:
    """The equivalent points in (-1/2, 1/2]."""
    return points - np.ceil(points - 0.5 - 1e-12)


def special_points(reciprocal_rotations: np.ndarray, denominator: int = 12) -> np.ndarray:
    """The points whose little group leaves no direction invariant, such as Gamma, X, L, M, K and W.

    Band extrema, band crossings and soft modes are most often there. Only multiples of 1 / `denominator` are tried;
    12 finds them all. Time reversal is added to the rotations.
    """
    rotations = np.unique(np.concatenate([reciprocal_rotations, -reciprocal_rotations]), axis=0).astype(float)
    points = Mesh((denominator,) * 3).points()
    keeps = is_integer(points @ rotations - points).all(axis=2)
    # The mean trace over a group is the number of directions that it leaves invariant.
    return centred(points[np.abs(np.trace(rotations, axis1=1, axis2=2) @ keeps) < 0.5])
