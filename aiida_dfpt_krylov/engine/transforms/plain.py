"""Orbital transforms by NumPy's three-dimensional FFT, for a machine that cannot run the compiled kernels."""

import numpy as np

from ..basis.fields import FieldBasis, Shape
from ..basis.waves import Waves
from .interface import FieldTransform, Grid, Transform


class PlainGrid(Grid):
    """Values stay as they are, [..., x, y, z]."""

    def zeros(self, leading: Shape, parts: int = 2) -> np.ndarray:
        return np.zeros((*leading, *self.shape), self.dtype if parts == 2 else self.real)

    def pack(self, values: np.ndarray) -> np.ndarray:
        return values.astype(self.dtype if np.iscomplexobj(values) else self.real)

    def factors(self, values: np.ndarray) -> np.ndarray:
        return self.pack(values)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        return packed.copy()

    def add_combinations(self, target: np.ndarray, matrix: np.ndarray, packed: np.ndarray) -> None:
        target += np.tensordot(matrix.astype(self.dtype), packed, 1)

    def triple_sums(self, left: np.ndarray, fields: np.ndarray, right: np.ndarray) -> np.ndarray:
        bras, kets, rows = (values.reshape(-1, len(fields), fields[0].size) for values in (left, right, fields))
        return np.array([rows[0] @ (bra[:, None].conj() * kets).sum(axis=0).T for bra in bras.swapaxes(0, 1)])


class PlainTransform(Transform):
    """One orbital at a time, so that it needs no more memory than the compiled kernels."""

    def __init__(self, shape: Shape, waves: Waves, dtype: type = np.complex128, partner: Waves | None = None) -> None:
        if (waves.bounds[1] - waves.bounds[0] >= shape).any():
            raise ValueError(f"A grid of {shape} is too small for these orbitals.")
        self.grid = PlainGrid(shape, dtype)
        self._places = np.ravel_multi_index(tuple(waves.miller.T), shape, mode="wrap")

    def _values(self, coefficients: np.ndarray) -> np.ndarray:
        values = self.grid.zeros(())
        values.reshape(-1)[self._places] = coefficients
        return np.fft.ifftn(values, norm="forward", out=values)

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.fft.fftn(values).reshape(-1)[self._places]

    def _rows(self, rows: list[np.ndarray]) -> np.ndarray:
        return np.array(rows, self.grid.dtype).reshape(len(rows), len(self._places))

    def multiply(self, potential: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        return self._rows([self._coefficients(potential * self._values(orbital)) for orbital in orbitals])

    def to_grid(self, orbitals: np.ndarray) -> np.ndarray:
        values = self.grid.zeros((len(orbitals),))
        for target, orbital in zip(values, orbitals, strict=True):
            target[...] = self._values(orbital)
        return values

    def from_products(self, orbitals: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return self._rows([self._coefficients(orbital * field) for orbital in orbitals for field in fields])

    def add_products(self, fields: np.ndarray, orbitals: np.ndarray, rows: np.ndarray) -> None:
        for index, row in enumerate(rows):
            orbital, field = divmod(index, len(fields))
            fields[field] += orbitals[orbital].conj() * self._values(row)

    def add_squares(self, density: np.ndarray, orbitals: np.ndarray, weights: np.ndarray) -> None:
        for index in np.flatnonzero(weights):
            density += float(weights[index]) * np.abs(self._values(orbitals[index])) ** 2


class PlainFields(FieldTransform):
    """By the basis's own transforms, for any layout."""

    def __init__(self, basis: FieldBasis, grid: Grid) -> None:
        self.basis, self.grid = basis, grid

    def to_grid(self, fields: np.ndarray) -> np.ndarray:
        return self.grid.pack(self.basis.to_grid(fields, self.grid.dtype.type))

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        return self.basis.from_grid(self.grid.unpack(values))
