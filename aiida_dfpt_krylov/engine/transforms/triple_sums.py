"""A compiled kernel for the sums over the grid of conj(left[n, a]) field[b] right[n, c], for all a, b and c.

The sum over the orbitals n comes first, for three a and three c along one line of the grid. That stays in the
first-level cache while it meets each field.
"""

import ctypes
from functools import cache
from itertools import product

import numpy as np

from .machine_code import compiled
from .simd import Complex, Program

TILE = 3
_ARGUMENTS = "ptr %sums, ptr %left, ptr %fields, ptr %right, i64 %tiles, i64 %n_fields, i64 %lines, i64 %length"
_ARGUMENTS += ", i64 %orbitals"
_PAIRS = list(product(range(TILE), repeat=2))


class TripleSums:
    """`function` adds to sums[tile of a, tile of c, b, a, c], which keep the lanes apart. Offsets count vectors."""

    def __init__(self, real: np.dtype, lanes: int) -> None:
        self._code = Program(real, lanes)
        self._engine = compiled(f"triples-{lanes}-{real}", self._write)
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 5)
        self.function = signature(self._engine.get_function_address("add"))

    def _write(self) -> str:
        code = self._code
        with code.function("add", _ARGUMENTS):
            scratch = code.emit(f"alloca [{2 * len(_PAIRS)} x {code.vector}], i64 %length")
            size = code.index("%lines", "%length")
            with code.loop(0, "%lines") as line, code.loop(0, "%tiles") as a, code.loop(0, "%tiles") as c:
                start = code.index(line, "%length")
                left, right = [
                    code.at(name, code.index(code.index(tile, TILE), size, start))
                    for name, tile in (("%left", a), ("%right", c))
                ]
                self._over_orbitals(scratch, left, right, size)
                with code.loop(0, "%n_fields") as b:
                    place = code.index(code.index(code.index(a, "%tiles", c), "%n_fields", b), len(_PAIRS))
                    self._over_line(code.at("%sums", place), scratch, code.at("%fields", code.index(b, size, start)))
        return "\n".join(code.lines)

    def _over_orbitals(self, scratch: str, left: str, right: str, size: str) -> None:
        code, stride = self._code, self._code.index(self._code.index("%tiles", TILE), size)

        def add(n: str, totals: list[Complex]) -> list[Complex]:
            offsets = [code.index(i, size, code.index(n, stride, z)) for i in range(TILE)]
            bras, kets = ([code.load(code.at(first, offset)) for offset in offsets] for first in (left, right))
            bras = [Complex(re, code.minus(None, im)) for re, im in bras]
            return [self._added(total, bras[a], kets[c]) for total, (a, c) in zip(totals, _PAIRS, strict=True)]

        with code.loop(0, "%length") as z:
            for number, total in enumerate(code.fold("%orbitals", [Complex()] * len(_PAIRS), add)):
                code.store(code.at(scratch, code.index(z, len(_PAIRS), number)), total)

    def _over_line(self, sums: str, scratch: str, field: str) -> None:
        code, places = self._code, [self._code.at(sums, number) for number in range(len(_PAIRS))]

        def add(z: str, totals: list[Complex]) -> list[Complex]:
            value, products = code.load(code.at(field, z)), code.at(scratch, code.index(z, len(_PAIRS)))
            return [self._added(total, value, code.load(code.at(products, n))) for n, total in enumerate(totals)]

        for place, total in zip(places, code.fold("%length", list(map(code.load, places)), add), strict=True):
            code.store(place, total)

    def _added(self, total: Complex, a: Complex, b: Complex) -> Complex:
        """total + a b, in an order that makes four fused instructions."""
        code = self._code
        return Complex(
            code.minus(code.plus(total.re, code.times(a.re, b.re)), code.times(a.im, b.im)),
            code.plus(code.plus(total.im, code.times(a.re, b.im)), code.times(a.im, b.re)),
        )


triple_kernel = cache(TripleSums)
