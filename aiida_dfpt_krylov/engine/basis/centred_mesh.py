"""Meshes whose supercell is not diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .kpoints import Mesh
from .symmetry import Symmetry, is_integer


@dataclass(frozen=True)
class CentredMesh(Mesh):
    """The supercell `sizes` with further lattice points at `centrings`, which are in units of the cell's axes.

    It keeps those points k of the diagonal mesh for which every k.centring is whole, and then shifts them. So a simple
    cubic crystal can have a body-centred supercell, which has 0.87 of the range with half the points.
    """

    centrings: tuple[tuple[int, ...], ...] = ()

    def holds(self, points: np.ndarray) -> np.ndarray:
        unshifted = points - np.divide(self.shift, self.sizes)
        vectors = np.vstack([np.diag(self.sizes), *self.centrings])
        return np.asarray(is_integer(unshifted @ vectors.T, 1e-6).all(axis=-1))

    @cached_property
    def _kept(self) -> np.ndarray:
        return self.holds(super().points())

    def points(self) -> np.ndarray:
        return super().points()[self._kept]

    def compatible(self, group: Symmetry) -> Symmetry:
        points = self.points()
        return group.subset([self.holds(points @ turn.astype(float)).all() for turn in group.reciprocal_rotations])

    def places(self, points: np.ndarray) -> np.ndarray:
        return (self._kept.cumsum() - 1)[super().places(points)]
