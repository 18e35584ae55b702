"""Compiled kernels that transform orbitals to the grid, work on their values there, and transform back.

Every transform is plain arithmetic on SIMD vectors, and the zeros outside the cutoff sphere cost nothing. Along the
first axis only the lines that cross the sphere ("sticks") are transformed, one in each lane. Then each lane takes one
plane of the grid, and a line never leaves the first-level cache between going out and coming back.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pyfftw

from .machine_code import compiled
from .simd import Complex, Program, lane_count

_ARGUMENTS = "ptr %source, ptr %target, i64 %count, ptr %first_a, i64 %n_a, ptr %first_b, ptr %work, ptr %places, "
_ARGUMENTS += "i64 %waves, i64 %groups, ptr %table, i64 %rows"
_SUM_ARGUMENTS = "ptr %target, ptr %source, ptr %factor"

OnGrid = Callable[[Program, str, str], None]
"""Writes the code for one point, given the address of its value and its number on the packed grid."""


def _multiply(code: Program, value: str, point: str) -> None:
    code.store(value, code.multiply(code.load(value), Complex(code.load_real(code.at("%a", point, 1)))))


def _keep(code: Program, value: str, point: str) -> None:
    code.store(code.at("%a", point), code.load(value))


def _take(code: Program, value: str, point: str) -> None:
    code.store(value, code.load(code.at("%a", point)))


def _product(code: Program, value: str, point: str) -> None:
    code.store(value, code.multiply(code.load(code.at("%a", point)), code.load(code.at("%b", point))))


def _add_product(code: Program, value: str, point: str) -> None:
    target, (re, im) = code.at("%a", point), code.load(code.at("%b", point))
    code.store(target, code.add(code.load(target), code.multiply(code.load(value), Complex(re, code.minus(None, im)))))


def _add_square(code: Program, value: str, point: str) -> None:
    target, (re, im) = code.at("%a", point, 1), code.load(value)
    square = code.plus(code.times(re, re), code.times(im, im))
    code.store_real(target, code.plus(code.load_real(target), code.times(code.load_spread("%b"), square)))


class _Kernel(NamedTuple):
    """What is done with an orbital u and the packed grids a and b. Row i takes a[i % n_a] and b[i // n_a]."""

    from_source: bool
    on_grid: OnGrid
    to_target: bool
    b_is_number: bool = False


_FOR_ORBITALS = {
    "multiply": _Kernel(True, _multiply, True),  # u *= a, which is real
    "keep": _Kernel(True, _keep, False),  # a = u
    "product": _Kernel(False, _product, True),  # u = a b
    "add_product": _Kernel(True, _add_product, False),  # a += conj(b) u
    "add_square": _Kernel(True, _add_square, False, b_is_number=True),  # a += b |u|^2
}
_FOR_FIELDS = {"keep": _FOR_ORBITALS["keep"], "take": _Kernel(False, _take, True)}  # u = a


def filled_width(size: int) -> int:
    """The most Miller indices that orbitals at k and k + q span along an axis of this size."""
    return min(size, (size + 3) // 2)


def _signature(arguments: str) -> type:
    kinds = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64}
    return ctypes.CFUNCTYPE(None, *(kinds[argument.split()[0]] for argument in arguments.split(",")))


class PlaneKernels:
    """For a grid of n1 x n2 x n3 points. Offsets count complex vectors.

    `places` holds each wave's place as `staged` gives it. `table[z, y]` holds the offset of the stick to read there and
    of the one to write: `empty_stick` and `spare_stick` where the sphere has none.
    With `for_fields`, the waves may fill the grid.
    """

    def __init__(self, n1: int, n2: int, n3: int, real: np.dtype, for_fields: bool = False) -> None:
        self.n1, self.n2, self.n3 = n1, n2, n3
        self.kinds = _FOR_FIELDS if for_fields else _FOR_ORBITALS
        self.b1, self.b2, self.b3 = (n if for_fields else filled_width(n) for n in (n1, n2, n3))
        self.lanes = lanes = lane_count(real, n1)
        self.chunks, groups = -(-n1 // lanes), -(-self.b2 * self.b3 // lanes)
        # The work array starts with a plane of n2 columns and a spare column. Every transform runs between a column
        # and a line, so axes of one size share their code, which saves most of the time to compile.
        self.stride = (n2 + 1) | 1  # odd, or a column would fall into a few cache sets
        self.empty_stick, self.spare_stick = groups * lanes, groups * lanes + 1
        sizes = [max(self.b2, self.b3) * self.stride, max(n2, n3), self.chunks * lanes]
        sizes += [-(-groups // self.stride) * self.stride * self.b1, (self.spare_stick + 1) * self.chunks]
        self._line, self._first_line, self._stage, self._sticks, size = np.cumsum(sizes).tolist()
        self.work = pyfftw.zeros_aligned((size, 2, lanes), real, n=64)
        columns = self._stage + np.arange(groups) + np.arange(groups) // self.stride * (self.b1 - 1) * self.stride
        self._stick_places = (2 * lanes * columns[:, None] + np.arange(lanes)).astype(np.int32).ravel()

        name = f"{'fields' if for_fields else 'orbitals'}-{n1}x{n2}x{n3}-{real}"
        self._engine = compiled(name, self._write)
        self.functions = {name: _signature(_ARGUMENTS)(self._engine.get_function_address(name)) for name in self.kinds}
        self.add_multiple = _signature(_SUM_ARGUMENTS)(self._engine.get_function_address("add_multiple"))

    def _write(self) -> str:
        self.code = code = Program(self.work.dtype, self.lanes)
        for n, filled in sorted({(self.n1, self.b1), (self.n2, self.b2), (self.n3, self.b3)}):
            code.line_transform(f"out{n}", n, 1, (filled, self.stride), (n, 1))
            code.line_transform(f"back{n}", n, -1, (n, 1), (filled, self.stride))
        code.transposition("transpose")
        for name, write in (("to_sticks", self._to_sticks), ("from_sticks", self._from_sticks)):
            with code.function(name, "ptr %orbital, ptr %work, ptr %places, i64 %waves, i64 %groups"):
                write()
        for name, kernel in self.kinds.items():
            with code.function(name, _ARGUMENTS), code.loop(0, "%count") as row:
                self._row(row, kernel)
        with code.function("add_multiple", _SUM_ARGUMENTS):
            factor = Complex(code.load_spread("%factor"), code.load_spread(code.scalar_at("%factor", 1)))
            with code.loop(0, self.chunks * self.n2 * self.n3) as point:
                term, target = code.multiply(code.load(code.at("%source", point)), factor), code.at("%target", point)
                code.store(target, code.add(code.load(target), term))
        return "\n".join(code.lines)

    def staged(self, sticks: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Where the real part of a coefficient waits for the first pass, counted in real numbers."""
        return self._stick_places[sticks] + x.astype(np.int32) * (2 * self.lanes * self.stride)

    def _column(self, group: str) -> str:
        code, tile = self.code, self.code.emit(f"udiv i64 {group}, {self.stride}")
        return code.at(code.at("%work", self._stage), code.index(tile, (self.b1 - 1) * self.stride, group))

    def _copy_waves(self, inward: bool) -> None:
        code = self.code
        with code.loop(0, "%waves") as wave:
            staged = code.scalar_at("%work", code.load_index("%places", wave))
            for part in (0, 1):
                ends = code.scalar_at("%orbital", code.index(wave, 2, part)), code.scalar_at(staged, part * self.lanes)
                code.copy_scalar(*(ends if inward else ends[::-1]))

    def _transpose(self, group: str, outward: bool) -> None:
        """Between a line with a stick in each lane, and those sticks with a plane in each lane."""
        code = self.code
        with code.loop(0, self.chunks) as chunk:
            line = code.at(code.at("%work", self._first_line), code.index(chunk, self.lanes))
            sticks = code.at(code.at("%work", self._sticks), code.index(group, self.lanes * self.chunks, chunk))
            ends = f"ptr {line}, i64 1", f"ptr {sticks}, i64 {self.chunks}"
            code.lines.append(f"call void @transpose({', '.join(ends if outward else ends[::-1])})")

    def _to_sticks(self) -> None:
        code = self.code
        with code.loop(0, "%groups") as group:
            column = self._column(group)
            with code.loop(0, self.b1) as x:
                code.store(code.at(column, code.index(x, self.stride)), Complex())
        self._copy_waves(inward=True)
        with code.loop(0, "%groups") as group:
            code.call(f"out{self.n1}", self._column(group), code.at("%work", self._first_line))
            self._transpose(group, outward=True)

    def _from_sticks(self) -> None:
        code = self.code
        with code.loop(0, "%groups") as group:
            self._transpose(group, outward=False)
            code.call(f"back{self.n1}", code.at("%work", self._first_line), self._column(group))
        self._copy_waves(inward=False)

    def _row(self, row: str, kernel: _Kernel) -> None:
        code, grid_size = self.code, 2 * self.chunks * self.n2 * self.n3 * self.lanes
        for name, operation, size in (("a", "urem", grid_size), ("b", "udiv", 1 if kernel.b_is_number else grid_size)):
            offset = code.index(code.emit(f"{operation} i64 {row}, %n_a"), size)
            code.lines.append(f"%{name} = getelementptr {code.scalar}, ptr %first_{name}, i64 {offset}")

        def first_pass(name: str, orbitals: str) -> None:
            orbital = code.scalar_at(orbitals, code.index(code.index(row, "%waves"), 2))
            code.lines.append(f"call void @{name}(ptr {orbital}, ptr %work, ptr %places, i64 %waves, i64 %groups)")

        if kernel.from_source:
            first_pass("to_sticks", "%source")
        with code.loop(0, self.chunks) as chunk:
            self._chunk(chunk, kernel)
        if kernel.to_target:
            first_pass("from_sticks", "%target")

    def _chunk(self, chunk: str, kernel: _Kernel) -> None:
        code = self.code
        column, line = code.at("%work", self.n2), code.at("%work", self._line)
        sticks = code.at(code.at("%work", self._sticks), chunk)

        def stick(z: str, y: str, side: int) -> str:
            return code.at(sticks, code.load_index("%table", code.index(code.index(z, self.b2, y), 2, side)))

        if kernel.from_source:
            with code.loop(0, "%rows") as z:
                with code.loop(0, self.b2) as y:
                    code.store(code.at(column, code.index(y, self.stride)), code.load(stick(z, y, 0)))
                code.call(f"out{self.n2}", column, code.at("%work", code.index(z, self.stride)))
            with code.loop(code.index("%rows", self.stride), self.b3 * self.stride) as empty:
                code.store(code.at("%work", empty), Complex())
        with code.loop(0, self.n2) as y:
            first = code.index(code.index(chunk, self.n2, y), self.n3)
            if kernel.from_source:
                code.call(f"out{self.n3}", code.at("%work", y), line)
            with code.loop(0, self.n3) as z:
                kernel.on_grid(code, code.at(line, z), code.emit(f"add i64 {first}, {z}"))
            if kernel.to_target:
                code.call(f"back{self.n3}", line, code.at("%work", y))
        if kernel.to_target:
            with code.loop(0, "%rows") as z:
                code.call(f"back{self.n2}", code.at("%work", code.index(z, self.stride)), column)
                with code.loop(0, self.b2) as y:
                    code.store(stick(z, y, 1), code.load(code.at(column, code.index(y, self.stride))))


plane_kernels = cache(PlaneKernels)
