"""Monkhorst-Pack meshes and their irreducible points."""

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
        """One point of each star, in (-1/2, 1/2], and weights that sum to one."""
        points = self.points()
        first = np.arange(len(points))
        for rotation in np.unique(group.reciprocal_rotations, axis=0):
            indices = np.rint(points @ rotation.astype(float) * self.sizes - self.shift).astype(int)
            np.minimum(first, np.ravel_multi_index(tuple(indices.T), self.sizes, mode="wrap"), out=first)
        kept, counts = np.unique(first, return_counts=True)
        return centred(points[kept]), counts / len(points)


def centred(points: np.ndarray) -> np.ndarray:
    """The equivalent points in (-1/2, 1/2]."""
    return points - np.ceil(points - 0.5 - 1e-12)
