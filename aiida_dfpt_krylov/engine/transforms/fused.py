"""Pruned Fourier transforms of orbitals, fused with the work on the grid.

An orbital's coefficients fill a sphere of half the grid's width. The sphere is moved into a corner of the grid, which
multiplies u(r) by a phase that cancels in every product used here. The compiled kernels are in `planes.py`.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import prod

import numpy as np
import pyfftw

from ..basis.fields import FieldBasis, Shape
from ..basis.waves import Waves
from .interface import FieldTransform, Grid, Transform
from .planes import PlaneKernels, plane_kernels
from .triple_sums import TILE, triple_kernel


class PackedGrid(Grid):
    """The layout of values on the grid that the kernels work in: [chunk of planes, y, z, (re, im), plane]."""

    def __init__(self, shape: Shape, dtype: type | np.dtype) -> None:
        super().__init__(shape, dtype)
        self.axes = np.argsort(np.negative(shape), kind="stable")
        self.n1, self.n2, self.n3 = (shape[axis] for axis in self.axes)
        self.kernels = plane_kernels(self.n1, self.n2, self.n3, self.real)
        self.lanes, self.chunks = self.kernels.lanes, self.kernels.chunks

    def layout(self, leading: Shape, parts: int) -> Shape:
        return *leading, self.chunks, self.n2, self.n3, parts, self.lanes

    def empty(self, leading: Shape, parts: int = 2) -> np.ndarray:
        return pyfftw.empty_aligned(self.layout(leading, parts), self.real, n=64)

    def zeros(self, leading: Shape, parts: int = 2) -> np.ndarray:
        return pyfftw.zeros_aligned(self.layout(leading, parts), self.real, n=64)

    def _planes(self, packed: np.ndarray, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of views that hold the same points, one of the packed values and one of the plain ones."""
        values = np.moveaxis(values, tuple(self.axes - 3), (-1, -3, -2))
        for part, component in enumerate((values.real, values.imag) if np.iscomplexobj(values) else (values,)):
            for chunk, start in enumerate(range(0, self.n1, self.lanes)):
                yield packed[..., chunk, :, :, part, : self.n1 - start], component[..., start : start + self.lanes]

    def pack(self, values: np.ndarray) -> np.ndarray:
        packed = self.zeros(values.shape[:-3], 1 + np.iscomplexobj(values))
        for target, source in self._planes(packed, values):
            target[...] = source
        return packed

    def factors(self, values: np.ndarray) -> np.ndarray:
        return self.pack(values).repeat(2, axis=-2)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        values = np.empty((*packed.shape[:-5], *self.shape), self.dtype if packed.shape[-2] == 2 else self.real)
        for source, target in self._planes(packed, values):
            target[...] = source
        return values

    def add_combinations(self, target: np.ndarray, matrix: np.ndarray, packed: np.ndarray) -> None:
        factors = np.ascontiguousarray(matrix.reshape(len(target), len(packed)), self.dtype)
        sums, terms, first = self.address(target, 2), self.address(packed, 2), factors.ctypes.data
        for number, (i, j) in enumerate(np.ndindex(factors.shape)):
            size = packed[0].nbytes
            self.kernels.add_multiple(sums + i * size, terms + j * size, first + number * factors.itemsize)

    def triple_sums(self, left: np.ndarray, fields: np.ndarray, right: np.ndarray) -> np.ndarray:
        count, tiles = len(fields), len(fields) // TILE
        if count % TILE or len(left) % count or len(left) != len(right):
            raise ValueError("Each orbital needs as many values on both sides as there are fields, in threes.")
        sums = pyfftw.zeros_aligned((tiles, tiles, count, TILE, TILE, 2, self.lanes), self.real, n=64)
        addresses = (self.address(values, 2) for values in (left, fields, right))
        sizes = tiles, count, self.chunks * self.n2, self.n3, len(left) // count
        triple_kernel(self.real, self.lanes).function(sums.ctypes.data, *addresses, *sizes)
        return sums.sum(axis=-1, dtype=float).view(complex)[..., 0].transpose(0, 3, 2, 1, 4).reshape((count,) * 3)

    def address(self, packed: np.ndarray, parts: int) -> int:
        """That of a list of packed fields. The kernels check no bounds, so check the layout here."""
        if packed.shape[1:] != self.layout((), parts) or packed.dtype != self.real or not packed.flags.c_contiguous:
            raise ValueError("These values are not packed for this grid and precision.")
        return packed.ctypes.data


shared_grid = lru_cache(maxsize=8)(PackedGrid)
"""All transforms on one grid share its kernels and work arrays."""


class _Sphere:
    """A set of waves, as the kernels find them in the grid."""

    grid: PackedGrid
    _kernels: PlaneKernels

    def _make_tables(self, coordinates: Sequence[np.ndarray], depth: int) -> None:
        """For waves at these x, y and z in the grid, with z below `depth`."""
        grid, kernels, (x, y, z) = self.grid, self._kernels, coordinates
        lines, used = z * kernels.b2 + y, np.zeros(depth * kernels.b2, bool)
        used[lines] = True
        sticks = used.cumsum() - 1
        table = np.where(used[:, None], sticks[:, None], (kernels.empty_stick, kernels.spare_stick))
        self._table, self._places = (grid.chunks * table).astype(np.int32), kernels.staged(sticks[lines], x)
        work, places, groups = kernels.work.ctypes.data, self._places.ctypes.data, int(sticks[-1]) // grid.lanes + 1
        self._fixed = work, places, len(x), groups, self._table.ctypes.data, depth

    def _run(self, kernel: str, source: np.ndarray | None, count: int, a: int, n_a: int = 1, b: int = 0) -> np.ndarray:
        """Run a kernel on `count` rows, and return those that it writes."""
        grid, shape = self.grid, (count, len(self._places))
        target = np.empty(shape if self._kernels.kinds[kernel].to_target else 0, grid.dtype)
        rows = target if source is None else np.ascontiguousarray(source, grid.dtype)
        if rows.shape != shape:
            raise ValueError(f"Expected {shape[0]} rows of {shape[1]} plane waves, not {rows.shape}.")
        self._kernels.functions[kernel](rows.ctypes.data, target.ctypes.data, count, a, n_a, b, *self._fixed)
        return target

    def to_grid(self, orbitals: np.ndarray) -> np.ndarray:
        values = self.grid.empty((len(orbitals),))
        self._run("keep", orbitals, len(orbitals), self.grid.address(values, 2), len(orbitals))
        return values


class FusedTransform(_Sphere, Transform):
    grid: PackedGrid

    def __init__(self, shape: Shape, waves: Waves, dtype: type = np.complex128, partner: Waves | None = None) -> None:
        self.grid = grid = shared_grid(shape, dtype)
        self._kernels = kernels = grid.kernels
        corner = np.minimum(waves.bounds[0], (partner or waves).bounds[0])
        widths = (waves.bounds[1] + 1 - corner)[grid.axes].tolist()
        if widths[0] > kernels.b1 or widths[1] > kernels.b2 or widths[2] > kernels.b3:
            raise ValueError(f"A grid of {shape} is too small for these orbitals.")
        self._make_tables([waves.miller[:, axis] - corner[axis] for axis in grid.axes], widths[2])

    def multiply(self, potential: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        return self._run("multiply", orbitals, len(orbitals), self.grid.address(potential[None], 1))

    def from_products(self, orbitals: np.ndarray, fields: np.ndarray) -> np.ndarray:
        a, b = self.grid.address(fields, 2), self.grid.address(orbitals, 2)
        return self._run("product", None, len(orbitals) * len(fields), a, len(fields), b)

    def add_products(self, fields: np.ndarray, orbitals: np.ndarray, rows: np.ndarray) -> None:
        a, b = self.grid.address(fields, 2), self.grid.address(orbitals, 2)
        self._run("add_product", rows, len(orbitals) * len(fields), a, len(fields), b)

    def add_squares(self, density: np.ndarray, orbitals: np.ndarray, weights: np.ndarray) -> None:
        chosen = np.flatnonzero(weights)
        factors = weights[chosen].astype(self.grid.real)
        self._run(
            "add_square", orbitals[chosen], len(chosen), self.grid.address(density[None], 1), 1, factors.ctypes.data
        )


class FusedFields(_Sphere, FieldTransform):
    grid: PackedGrid

    def __init__(self, basis: FieldBasis) -> None:
        self.grid = grid = shared_grid(basis.shape, basis.precision)
        self._kernels = plane_kernels(grid.n1, grid.n2, grid.n3, grid.real, True)
        self._make_tables(list((basis.waves.miller % basis.shape).T[grid.axes]), grid.n3)

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        fields = self._run("take", None, len(values), self.grid.address(values, 2), len(values))
        fields *= 1 / prod(self.grid.shape)
        return fields
