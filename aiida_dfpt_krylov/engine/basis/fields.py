"""Densities and potentials: f(r) = sum of f_G exp(i (q + G).r) inside twice the orbitals' cutoff radius."""

from copy import copy
from functools import cached_property, lru_cache

import numpy as np
import pyfftw

from .crystal import Crystal
from .waves import Waves, waves_within

Shape = tuple[int, ...]


def field_radius(ecut: float) -> float:
    return 2 * (2 * ecut) ** 0.5


def smallest_grid(crystal: Crystal, ecut: float, at_any_q: bool = False) -> Shape:
    """The smallest FFT grid that holds the density's sphere of G vectors.

    With `at_any_q` it holds the sphere around every q, and then its repeats are large enough for supercells too.
    """
    reach = (1 + 1e-10) * field_radius(ecut) * np.linalg.norm(crystal.lattice, axis=1) / (2 * np.pi)
    return tuple((int(2 * extent) if at_any_q else 2 * int(extent)) + 1 for extent in reach)


def fast_size(least: int, multiple_of: int = 1) -> int:
    """The next size that has no prime factor above 5, apart from those of `multiple_of`."""
    quotient = -(-least // multiple_of)
    while pow(30, quotient.bit_length(), quotient):
        quotient += 1
    return quotient * multiple_of


@lru_cache(maxsize=2)
def _plans(shape: Shape) -> tuple[pyfftw.FFTW, ...]:
    buffer = pyfftw.empty_aligned(shape, complex)
    return tuple(
        pyfftw.FFTW(buffer, buffer, (0, 1, 2), direction, ("FFTW_ESTIMATE",))
        for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
    )


class FieldBasis:
    """The plane waves q + G of densities and potentials, with their FFT grid. Fields are [..., spin, wave]."""

    precision: type = np.complex128
    """What the terms' responses on this basis need."""

    def __init__(self, crystal: Crystal, ecut: float, shape: Shape, q: np.ndarray) -> None:
        self.shape, self.volume, self.q = shape, crystal.volume, q
        self.grid_size = int(np.prod(shape))
        self.waves = waves_within(crystal.reciprocal, q, field_radius(ecut))
        beyond = (2 * np.abs(self.waves.miller + q) >= np.array(shape) - 1e-9).any(axis=1)
        if beyond.any():
            # Off Gamma the sphere can poke out of a tight grid; a smaller sphere keeps the symmetry.
            self.waves = waves_within(crystal.reciprocal, q, np.sqrt(self.waves.squares[beyond].min()) * (1 - 1e-8))
        self._places = np.ravel_multi_index(tuple(self.waves.miller.T), shape, mode="wrap")

    def __len__(self) -> int:
        return len(self.waves)

    def in_precision(self, dtype: type) -> "FieldBasis":
        if dtype is self.precision:
            return self
        other = copy(self)
        other.precision = dtype
        return other

    def in_cell(self, crystal: Crystal) -> "FieldBasis":
        """The same Miller indices and grid in a strained cell, where they no longer fill a sphere."""
        strained = FieldBasis.__new__(FieldBasis)
        strained.shape, strained.q, strained.grid_size = self.shape, self.q, self.grid_size
        strained.volume, strained._places = crystal.volume, self._places
        strained.waves = Waves(crystal.reciprocal, self.waves.point, self.waves.miller)
        return strained

    @property
    def at_gamma(self) -> bool:
        return not self.q.any()

    @cached_property
    def origin(self) -> int:
        """The index of the wave G = 0."""
        return int(self.waves.find(np.zeros(3, int)))

    @cached_property
    def gradient(self) -> np.ndarray:
        """i (q + G), as [Cartesian direction, wave]."""
        return np.ascontiguousarray(1j * self.waves.vectors.T)

    @cached_property
    def coulomb(self) -> np.ndarray:
        """4 pi / |q + G|^2, without the divergent average."""
        squares = self.waves.squares
        return 4 * np.pi / np.where(squares > 0, squares, np.inf)

    def grid_norms(self, fields: np.ndarray) -> np.ndarray:
        """For each entry of the first axis, the plain l2 norm of its values on the grid."""
        return np.sqrt(self.grid_size) * np.linalg.norm(fields.reshape(len(fields), -1), axis=1)

    def to_grid(self, fields: np.ndarray, dtype: type = np.complex128) -> np.ndarray:
        """The values on the grid, without the phase exp(i q.r)."""
        plan = _plans(self.shape)[1]
        values: np.ndarray = np.empty((*fields.shape[:-1], *self.shape), dtype)
        for index in np.ndindex(fields.shape[:-1]):
            plan.input_array.fill(0)
            plan.input_array.reshape(-1)[self._places] = fields[index]
            plan.execute()
            values[index] = plan.output_array if np.iscomplexobj(values) else plan.output_array.real
        return values

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        plan = _plans(self.shape)[0]
        fields = np.empty((*values.shape[:-3], len(self)), complex)
        for index in np.ndindex(values.shape[:-3]):
            plan.input_array[:] = values[index]
            plan.execute()
            fields[index] = plan.output_array.reshape(-1)[self._places]
        return fields / self.grid_size
