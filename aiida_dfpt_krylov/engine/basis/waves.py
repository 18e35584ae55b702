"""Sets of plane waves exp(i (k + G).r) inside a sphere."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# Waves on the surface are equal by symmetry but not in floating point; they must all be in or all be out.
_SURFACE_SLACK = 1 + 1e-11


@dataclass(frozen=True, eq=False)
class Waves:
    """`point` is k, and each row of `miller` is one G. Both are in units of the rows of `reciprocal`.

    The waves of spinors list every G once for each of their two `components`. So to all that treats both spins alike,
    a spinor is just a longer row.
    """

    reciprocal: np.ndarray
    point: np.ndarray
    miller: np.ndarray
    components: int = 1

    def __len__(self) -> int:
        return len(self.miller)

    def for_components(self, components: int) -> "Waves":
        return Waves(self.reciprocal, self.point, np.tile(self.miller, (components, 1)), components)

    @property
    def scalar(self) -> "Waves":
        """Those of one component."""
        return self if self.components == 1 else self._first_component

    @cached_property
    def _first_component(self) -> "Waves":
        return Waves(self.reciprocal, self.point, self.miller[: len(self) // self.components])

    def without_tables(self) -> "Waves":
        """A copy to store, which holds none of the cached arrays."""
        return replace(self)

    @property
    def vectors(self) -> np.ndarray:
        """The Cartesian k + G."""
        return (self.miller + self.point) @ self.reciprocal

    @cached_property
    def squares(self) -> np.ndarray:
        vectors = self.vectors
        return np.einsum("gi,gi->g", vectors, vectors)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest Miller index along each axis."""
        columns = np.ascontiguousarray(self.miller.T)
        return columns.min(axis=1), columns.max(axis=1)

    def phases(self, position: np.ndarray) -> np.ndarray:
        """exp(-i (k + G).r) at a fractional position, computed as a product of one factor for each axis."""
        if self.components > 1:
            return np.tile(self.scalar.phases(position), self.components)
        factors = [
            np.exp(-2j * np.pi * x * (np.arange(low, high + 1) + k))[column - low]
            for x, k, column, low, high in zip(position, self.point, self.miller.T, *self.bounds, strict=True)
        ]
        return factors[0] * factors[1] * factors[2]

    def find(self, miller: np.ndarray) -> np.ndarray:
        """The row of each triple of Miller indices in this set, or -1 if it is not in it.

        For spinors, `miller` lists those of other spinors, and each is found in its own component.
        """
        if self.components > 1:
            return self._in_each_component(self.scalar.find(miller[: len(miller) // self.components]))
        low, high = self.bounds
        return self._places[tuple(np.moveaxis(np.clip(miller - low + 1, 0, high - low + 2), -1, 0))]

    def images(self, rotation: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The row of (k + G) @ rotation for each of `rows`. The rotation must map the set onto itself."""
        if self.components > 1:
            return self._in_each_component(self.scalar.images(rotation))[rows]
        strides = np.array(self._places.strides) / self._places.itemsize
        offset = (np.rint(self.point @ rotation - self.point) + 1 - self.bounds[0]) @ strides
        return self._places.take((self.miller[rows] @ (rotation @ strides) + offset).astype(np.intp))

    def _in_each_component(self, places: np.ndarray) -> np.ndarray:
        starts = len(self.scalar) * np.arange(self.components)[:, None]
        return np.where(places >= 0, places + starts, -1).ravel()

    @cached_property
    def _places(self) -> np.ndarray:
        low, high = self.bounds
        places = np.full(high - low + 3, -1, np.int32)
        places[tuple((self.miller - low + 1).T)] = np.arange(len(self))
        return places


def waves_within(reciprocal: np.ndarray, point: np.ndarray, radius: float) -> Waves:
    """All k + G no longer than `radius`."""
    reach = radius * _SURFACE_SLACK * np.linalg.norm(np.linalg.inv(reciprocal), axis=0)
    low, high = np.ceil(-reach - point).astype(int), np.floor(reach - point).astype(int)
    x, y, z = np.ix_(*(np.arange(start, stop + 1) + k for start, stop, k in zip(low, high, point, strict=True)))
    metric = reciprocal @ reciprocal.T
    squares = x * (metric[0, 0] * x + 2 * metric[0, 1] * y) + metric[1, 1] * y * y
    squares = squares + z * (2 * (metric[0, 2] * x + metric[1, 2] * y) + metric[2, 2] * z)
    miller = np.argwhere(squares <= radius**2 * _SURFACE_SLACK) + low
    return Waves(reciprocal, np.asarray(point, float), miller.astype(np.int32))
