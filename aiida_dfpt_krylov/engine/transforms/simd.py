"""Straight-line code on vectors of complex numbers, written as LLVM text for this processor."""

import cmath
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import gcd, isqrt
from typing import NamedTuple

import numpy as np

from .machine_code import processor

Real = str | None
"""The name of a vector register, or None for a known zero, which then costs no instruction."""

_LONGEST_UNROLLED = 96
"""A longer transform is written as loops over two short ones, or it would take seconds to compile."""


class Complex(NamedTuple):
    re: Real = None
    im: Real = None


def lane_count(real: np.dtype, length: int) -> int:
    """As many as a register holds, unless an axis of this length would leave too many of them empty."""
    lanes = (64 if "+avx512f" in processor()[1] else 32) // real.itemsize
    return 8 if lanes == 16 and -(-length // 16) * 1.6 > -(-length // 8) else lanes


class Program:
    """In memory a complex vector is its real parts followed by its imaginary parts; offsets count real vectors."""

    def __init__(self, real: np.dtype, lanes: int) -> None:
        self.real, self.lanes = real, lanes
        self.scalar = "float" if real.itemsize == 4 else "double"
        self.vector = f"<{self.lanes} x {self.scalar}>"
        self.lines: list[str] = []

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    @contextmanager
    def function(self, name: str, arguments: str) -> Iterator[None]:
        self.lines.append(f"define void @{name}({arguments}) nounwind {{")
        yield
        self.lines.append("ret void\n}")

    @contextmanager
    def loop(self, start: int | str, stop: int | str) -> Iterator[str]:
        n = len(self.lines)
        self.lines.append(
            f"br label %enter{n}\nenter{n}: br label %test{n}\n"
            f"test{n}: %i{n} = phi i64 [{start}, %enter{n}], [%next{n}, %step{n}]\n"
            f"%more{n} = icmp slt i64 %i{n}, {stop}\nbr i1 %more{n}, label %body{n}, label %done{n}\nbody{n}:"
        )
        yield f"%i{n}"
        self.lines.append(f"br label %step{n}\nstep{n}: %next{n} = add i64 %i{n}, 1\nbr label %test{n}\ndone{n}:")

    def fold(
        self, count: int | str, totals: list[Complex], body: Callable[[str, list[Complex]], list[Complex]]
    ) -> list[Complex]:
        """A loop that keeps `totals` in registers. `body` gives their next values, and must hold no loop itself."""
        n = len(self.lines)
        held = [Complex(f"%re{n}.{place}", f"%im{n}.{place}") for place in range(len(totals))]
        with self.loop(0, count) as index:
            following = body(index, held)
        triples = (triple for parts in zip(held, totals, following, strict=True) for triple in zip(*parts, strict=True))
        phis = "".join(
            f"{name} = phi {self.vector} [{first or 'zeroinitializer'}, %enter{n}], [{later}, %step{n}]\n"
            for name, first, later in triples
        )
        self.lines[n] = self.lines[n].replace(f"%more{n} =", f"{phis}%more{n} =")
        return held

    def call(self, name: str, *pointers: str) -> None:
        self.lines.append(f"call void @{name}({', '.join(f'ptr {pointer}' for pointer in pointers)})")

    def index(self, major: int | str, size: int | str, minor: int | str = 0) -> str:
        return self.emit(f"add i64 {self.emit(f'mul i64 {major}, {size}')}, {minor}")

    def at(self, pointer: str, offset: int | str, width: int = 2) -> str:
        """The address of entry number `offset`, where each entry is `width` real vectors wide."""
        return self.emit(f"getelementptr [{width} x {self.vector}], ptr {pointer}, i64 {offset}")

    def scalar_at(self, pointer: str, offset: int | str) -> str:
        return self.emit(f"getelementptr {self.scalar}, ptr {pointer}, i64 {offset}")

    def load_index(self, table: str, offset: str) -> str:
        """An entry of a table of 32-bit integers."""
        entry = self.emit(f"load i32, ptr {self.emit(f'getelementptr i32, ptr {table}, i64 {offset}')}")
        return self.emit(f"sext i32 {entry} to i64")

    def copy_scalar(self, source: str, target: str) -> None:
        value = self.emit(f"load {self.scalar}, ptr {source}")
        self.lines.append(f"store {self.scalar} {value}, ptr {target}")

    def load_spread(self, pointer: str) -> str:
        """One number, in every lane."""
        one = f"<1 x {self.scalar}>"
        value = self.emit(f"load {one}, ptr {pointer}, align 4")
        return self.emit(f"shufflevector {one} {value}, {one} poison, <{self.lanes} x i32> zeroinitializer")

    def load_real(self, pointer: str) -> str:
        return self.emit(f"load {self.vector}, ptr {pointer}, align 4")

    def store_real(self, pointer: str, value: Real) -> None:
        self.lines.append(f"store {self.vector} {value or 'zeroinitializer'}, ptr {pointer}, align 4")

    def load(self, pointer: str) -> Complex:
        return Complex(self.load_real(pointer), self.load_real(self.at(pointer, 1, 1)))

    def store(self, pointer: str, value: Complex) -> None:
        self.store_real(pointer, value.re)
        self.store_real(self.at(pointer, 1, 1), value.im)

    def shuffle(self, value: Complex, order: np.ndarray) -> Complex:
        """Permute the real and imaginary parts, taken together as 2 x lanes numbers."""
        masks = (", ".join(f"i32 {place}" for place in half) for half in order.reshape(2, -1))
        sources = f"{self.vector} {value.re}, {self.vector} {value.im}"
        return Complex(*(self.emit(f"shufflevector {sources}, <{self.lanes} x i32> <{mask}>") for mask in masks))

    def plus(self, a: Real, b: Real) -> Real:
        return self.emit(f"fadd contract {self.vector} {a}, {b}") if a and b else a or b

    def minus(self, a: Real, b: Real) -> Real:
        if a and b:
            return self.emit(f"fsub contract {self.vector} {a}, {b}")
        return self.emit(f"fneg {self.vector} {b}") if b else a

    def times(self, a: Real, b: Real | float) -> Real:
        if not isinstance(b, float):
            return self.emit(f"fmul contract {self.vector} {a}, {b}") if a and b else None
        if abs(b) < 1e-14 or abs(abs(b) - 1) < 1e-15:
            return None if abs(b) < 0.5 else a if b > 0 else self.minus(None, a)
        return self.times(a, f"splat ({self._literal(b)})")

    def _literal(self, number: float) -> str:
        return f"{self.scalar} 0x{np.float64(self.real.type(number)).view(np.uint64):016X}"

    def add(self, a: Complex, b: Complex) -> Complex:
        return Complex(self.plus(a.re, b.re), self.plus(a.im, b.im))

    def subtract(self, a: Complex, b: Complex) -> Complex:
        return Complex(self.minus(a.re, b.re), self.minus(a.im, b.im))

    def multiply(self, a: Complex, b: Complex | complex) -> Complex:
        re, im = b if isinstance(b, Complex) else (float(b.real), float(b.imag))
        return Complex(
            self.minus(self.times(a.re, re), self.times(a.im, im)),
            self.plus(self.times(a.re, im), self.times(a.im, re)),
        )

    def dft(self, n: int, sign: int, load: Callable[[int], Complex], store: Callable[[int, Complex], None]) -> None:
        """store(k, sum over j of load(j) exp(sign 2 pi i j k / n)): Good-Thomas where it can, else Cooley-Tukey."""
        splits = [a for a in range(2, n) if n % a == 0]
        if not splits:
            return self._prime_dft([load(j) for j in range(n)], sign, store)
        a = min(splits, key=lambda a: (gcd(a, n // a) > 1, max(a, n // a)))
        b = n // a
        coprime = gcd(a, b) == 1
        inner: list[dict[int, Complex]] = [{} for _ in range(a)]
        for i in range(a):
            self.dft(b, sign, lambda j, i=i: load(((b * i if coprime else i) + a * j) % n), inner[i].__setitem__)  # type: ignore[misc]
        for k in range(b):
            places = sorted(range(k, n, b), key=lambda place: place % a if coprime else place)
            twiddles = [1 if coprime else cmath.exp(sign * 2j * cmath.pi * i * k / n) for i in range(a)]
            column = [self.multiply(inner[i][k], twiddles[i]) for i in range(a)]
            self.dft(a, sign, column.__getitem__, lambda i, value, places=places: store(places[i], value))  # type: ignore[misc]

    def _prime_dft(self, values: list[Complex], sign: int, store: Callable[[int, Complex], None]) -> None:
        n = len(values)
        if n == 2:
            store(0, self.add(*values))
            return store(1, self.subtract(*values))
        halves = [
            (j, self.add(values[j], values[-j]), self.subtract(values[j], values[-j])) for j in range(1, n // 2 + 1)
        ]
        for k in range(n // 2 + 1):
            even, odd = values[0], Complex()
            for j, total, difference in halves:
                root = cmath.exp(sign * 2j * cmath.pi * (j * k % n) / n)
                even = self.add(even, self.multiply(total, root.real))
                odd = self.add(odd, self.multiply(difference, root.imag))
            store(k, Complex(self.minus(even.re, odd.im), self.plus(even.im, odd.re)))
            if k:
                store(n - k, Complex(self.plus(even.re, odd.im), self.minus(even.im, odd.re)))

    def line_transform(self, name: str, n: int, sign: int, source: tuple[int, int], target: tuple[int, int]) -> None:
        """A function of two pointers. `source` and `target` are (count, stride): later inputs are zero, and later
        outputs are not wanted."""

        def load(j: int) -> Complex:
            return self.load(self.at("%source", j * source[1])) if j < source[0] else Complex()

        def store(k: int, value: Complex) -> None:
            if k < target[0]:
                self.store(self.at("%target", k * target[1]), value)

        a = max(factor for factor in range(1, isqrt(n) + 1) if n % factor == 0)
        if n > _LONGEST_UNROLLED and a > 1:
            return self._long_line_transform(name, a, n // a, sign, source, target)
        with self.function(name, "ptr %source, ptr %target"):
            self.dft(n, sign, load, store)

    def _long_line_transform(
        self, name: str, a: int, b: int, sign: int, source: tuple[int, int], target: tuple[int, int]
    ) -> None:
        """Cooley and Tukey's a transforms of length b, and then b of length a."""
        roots = np.exp(sign * 2j * np.pi * np.outer(np.arange(a), np.arange(b)) / (a * b)).view(float).ravel()
        self.lines.append(
            f"@{name}_roots = constant [{len(roots)} x {self.scalar}] [{', '.join(map(self._literal, roots))}]"
        )
        with self.function(name, "ptr %source, ptr %target"):
            line, square = (self.emit(f"alloca [{2 * a * b} x {self.vector}]") for _ in range(2))
            with self.loop(0, source[0]) as j:
                self.store(self.at(line, j), self.load(self.at("%source", self.index(j, source[1]))))
            with self.loop(source[0], a * b) as j:
                self.store(self.at(line, j), Complex())
            with self.loop(0, a) as i:
                inputs, outputs = self.at(line, i), self.at(square, i)
                own_roots = self.scalar_at(f"@{name}_roots", self.index(i, 2 * b))

                def store_twiddled(k: int, value: Complex) -> None:
                    root = Complex(*(self.load_spread(self.scalar_at(own_roots, 2 * k + part)) for part in (0, 1)))
                    self.store(self.at(outputs, k * a), self.multiply(value, root))

                self.dft(b, sign, lambda j: self.load(self.at(inputs, a * j)), store_twiddled)
            with self.loop(0, b) as k:
                row, results = self.at(square, self.index(k, a)), self.at(line, k)
                self.dft(
                    a, sign, lambda i: self.load(self.at(row, i)), lambda m, x: self.store(self.at(results, b * m), x)
                )
            with self.loop(0, target[0]) as k:
                self.store(self.at("%target", self.index(k, target[1])), self.load(self.at(line, k)))

    def transposition(self, name: str) -> None:
        """A function that transposes a square of `lanes` complex vectors, from one pointer and stride to another."""
        half, interleaved = self.lanes // 2, np.arange(2 * self.lanes).reshape(2, -1).T.ravel()
        with (
            self.function(name, "ptr %source, i64 %source_stride, ptr %target, i64 %target_stride"),
            self.loop(0, 2) as part,
        ):
            source, target = self.at("%source", part, 1), self.at("%target", part, 1)
            rows: list[Real] = [
                self.load_real(self.at(source, self.index(i, "%source_stride"))) for i in range(self.lanes)
            ]
            for _ in range(half.bit_length()):
                rows = [row for i in range(half) for row in self.shuffle(Complex(rows[i], rows[half + i]), interleaved)]
            for i, row in enumerate(rows):
                self.store_real(self.at(target, self.index(i, "%target_stride")), row)
