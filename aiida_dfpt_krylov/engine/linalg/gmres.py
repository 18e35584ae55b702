"""Restarted inexact GMRES: Algorithm 3.1 of Herbst and Sun, arXiv 2505.02319."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np


class Iterate(NamedTuple):
    solution: np.ndarray
    estimated_residual: float
    converged: bool


def inexact_gmres(
    product: Callable[[np.ndarray, float], np.ndarray],
    rhs: np.ndarray,
    tolerance: float,
    restart: int,
    guess: np.ndarray | None = None,
    adaptive: bool = True,
) -> Iterator[Iterate]:
    """Yield the iterate after each product, until one has converged.

    `product(v, error)` may be wrong by `error` in norm; the true residual then ends within `tolerance`. Without
    `adaptive` this is the textbook method, which trusts its estimate. Vectors are combined with real weights.
    """
    goal = tolerance / 3 if adaptive else tolerance
    singular_value = 1.0
    solution = np.zeros_like(rhs) if guess is None else guess
    while True:
        start = solution
        residual = rhs - product(start, tolerance / 3) if start.any() else rhs
        estimate = initial = float(np.linalg.norm(residual))
        if start.any() or estimate <= goal:
            yield Iterate(start, estimate, estimate <= goal)
        if estimate <= goal:
            return
        basis = [residual / initial]
        hessenberg = np.zeros((restart + 1, restart))
        for size in range(1, restart + 1):
            vector = product(basis[-1], singular_value / (3 * restart) * tolerance / estimate)
            for _ in range(2):
                for row, earlier in enumerate(basis):
                    overlap = np.vdot(earlier, vector).real
                    hessenberg[row, size - 1] += overlap
                    vector = vector - overlap * earlier
            hessenberg[size, size - 1] = length = np.linalg.norm(vector)
            left, values, right = np.linalg.svd(hessenberg[: size + 1, :size])
            weights = right.T @ (initial * left[0, :size] / values)
            estimate = initial * abs(float(left[0, size]))
            solution = start + sum(weight * vector for weight, vector in zip(weights, basis, strict=True))
            converged = estimate <= goal and (not adaptive or singular_value <= values[-1])
            yield Iterate(solution, estimate, bool(converged))
            if converged:
                return
            if estimate <= goal:
                break
            basis.append(vector / length)
        singular_value = values[-1]
