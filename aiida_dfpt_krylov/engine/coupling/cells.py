"""The FFT grid, divided among the atoms, and a small basis on each atom's part."""

from itertools import product

import numpy as np
import scipy.fft

from ..basis.crystal import Crystal
from ..basis.fields import Shape
from ..basis.waves import Waves

_STEPS = np.array(list(product((0, -1, 1), repeat=3)))
_EQUAL_BOHR2 = 1e-6
_LEFT_OUT = 1e-5
"""The share of the sample's norm that the basis may miss. Ten times as much moves a mode of aluminium by 4%."""


class AtomCells:
    """Each grid point goes to the nearest atom, and is moved by a lattice vector to lie beside it.

    A point on a boundary goes to all its atoms, with a share of its weight.
    """

    def __init__(self, crystal: Crystal, shape: Shape) -> None:
        self.shape, grid = shape, np.indices(shape).reshape(3, -1).T / shape

        def squares_around(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cells = np.rint(grid - position)
            vectors, steps = (grid - position - cells) @ crystal.lattice, _STEPS @ crystal.lattice
            return cells, (vectors**2).sum(axis=1)[:, None] - 2 * vectors @ steps.T + (steps**2).sum(axis=1)

        nearest = np.min([squares_around(position)[1].min(axis=1) for position in crystal.positions], axis=0)
        points, shifts = [], []
        for cells, squares in map(squares_around, crystal.positions):
            own, steps = np.nonzero(squares < nearest[:, None] + _EQUAL_BOHR2)
            points.append(own)
            shifts.append(cells[own] + _STEPS[steps])
        ends = np.cumsum([len(own) for own in points])
        self.parts = [slice(end - len(own), end) for own, end in zip(points, ends, strict=True)]
        self._points = np.concatenate(points)
        self._shifts, places = np.unique(np.vstack(shifts), axis=0, return_inverse=True)
        self._shift_of = places.ravel()
        self.root_weights = (np.bincount(self._points)[self._points] * len(grid)).astype(np.float32) ** -0.5

    def values(self, waves: Waves, rows: np.ndarray) -> np.ndarray:
        """[row, point]: the sums of `rows` times exp(i (k + G).r). A spinor gives a row for each component."""
        waves = waves.scalar
        rows = rows.reshape(-1, len(waves))
        grid = np.zeros((len(rows), *self.shape), np.complex64)
        grid.reshape(len(rows), -1)[:, np.ravel_multi_index(tuple(waves.miller.T), self.shape, mode="wrap")] = rows
        grid = scipy.fft.ifftn(grid, axes=(1, 2, 3), norm="forward", overwrite_x=True)
        x, y, z = (_phases(k * np.arange(size) / size) for k, size in zip(waves.point, self.shape, strict=True))
        grid *= x[:, None, None] * (y[:, None] * z)
        values = grid.reshape(len(rows), -1).take(self._points, axis=1)
        values *= _phases(-self._shifts @ waves.point).take(self._shift_of)
        return values


def _phases(turns: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * turns).astype(np.complex64)


class CellBasis:
    """For each atom, the real orthonormal functions on its cell that hold most of a `sample` of `values`."""

    def __init__(self, cells: AtomCells, sample: np.ndarray) -> None:
        self.cells, self._functions = cells, []
        allowed = _LEFT_OUT * len(sample) / len(cells.parts)
        for part in cells.parts:
            rows = np.vstack([sample[:, part].real, sample[:, part].imag], dtype=float)
            rows *= cells.root_weights[part]
            squares, mixings = np.linalg.eigh(rows @ rows.T)
            kept = np.cumsum(squares) > min(allowed, squares[-1] / 2)
            self._functions.append(((mixings[:, kept] / np.sqrt(squares[kept])).T @ rows).astype(np.float32))

    @property
    def sizes(self) -> list[int]:
        return [len(functions) for functions in self._functions]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """[orbital, function], the atoms one after the other."""
        rows = np.vstack([values.real, values.imag]) * self.cells.root_weights
        parts = zip(self.cells.parts, self._functions, strict=True)
        found = np.hstack([rows[:, part] @ functions.T for part, functions in parts])
        return found[: len(values)] + 1j * found[len(values) :]

    def matrices(self, potentials: np.ndarray) -> list[np.ndarray]:
        """For each atom, [potential, function, function]."""
        found = []
        for part, functions in zip(self.cells.parts, self._functions, strict=True):
            halves = (np.ascontiguousarray(half[:, part]) for half in (potentials.real, potentials.imag))
            real, imaginary = (np.array([functions * row @ functions.T for row in half]) for half in halves)
            found.append(real + 1j * imaginary)
        return found
