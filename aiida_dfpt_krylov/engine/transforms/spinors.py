"""The transforms of spinors. A potential without magnetism acts on each component as on a scalar orbital."""

import numpy as np

from .interface import Transform


class SpinorTransform(Transform):
    """On the grid, a spinor is two orbitals, one after the other."""

    def __init__(self, scalar: Transform) -> None:
        self._scalar, self.grid = scalar, scalar.grid

    def multiply(self, potential: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        return self._scalar.multiply(potential, _components(orbitals)).reshape(orbitals.shape)

    def to_grid(self, orbitals: np.ndarray) -> np.ndarray:
        return self._scalar.to_grid(_components(orbitals))

    def from_products(self, orbitals: np.ndarray, fields: np.ndarray) -> np.ndarray:
        rows = self._scalar.from_products(orbitals, fields)
        return rows.reshape(-1, 2, len(fields), rows.shape[1]).swapaxes(1, 2).reshape(-1, 2 * rows.shape[1])

    def add_products(self, fields: np.ndarray, orbitals: np.ndarray, rows: np.ndarray) -> None:
        size = rows.shape[1] // 2
        by_component = rows.reshape(-1, len(fields), 2, size).swapaxes(1, 2).reshape(-1, size)
        self._scalar.add_products(fields, orbitals, by_component)

    def add_squares(self, density: np.ndarray, orbitals: np.ndarray, weights: np.ndarray) -> None:
        self._scalar.add_squares(density, _components(orbitals), weights.repeat(2))


def _components(spinors: np.ndarray) -> np.ndarray:
    return spinors.reshape(2 * len(spinors), spinors.shape[1] // 2)
