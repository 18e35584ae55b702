"""Preconditioned conjugate gradients on a block of independent equations, each with a tolerance of its own."""

from collections.abc import Callable

import numpy as np

from .blocks import real_dots

RowOperator = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes vectors and the numbers of the equations that they belong to."""


class BreakdownError(ArithmeticError):
    """The operator is not positive definite, or the iteration makes no headway."""


def conjugate_gradients(
    apply: RowOperator,
    precondition: RowOperator,
    residuals: np.ndarray,
    tolerances: np.ndarray,
    min_iterations: int = 0,
    max_iterations: int = 1000,
) -> tuple[np.ndarray, np.ndarray]:
    """Solutions and iteration counts, from a zero start. `residuals` goes in as right-hand sides and is updated.

    An equation leaves the block as soon as it has converged.
    """
    solutions = np.zeros_like(residuals)
    iterations = np.zeros(len(residuals), int)
    allowed = np.square(tolerances, dtype=float)
    rows = np.flatnonzero(real_dots(residuals, residuals) > (0 if min_iterations else allowed))
    if not len(rows):
        return solutions, iterations
    residual, solution = residuals[rows], solutions[rows]
    direction = precondition(residual, rows)
    alignment = real_dots(residual, direction)
    for iteration in range(1, max_iterations + 1):
        image = apply(direction, rows)
        curvature = real_dots(direction, image)
        if not (curvature > 0).all():
            raise BreakdownError("Conjugate gradients met an operator that is not positive definite.")
        step = (alignment / curvature)[:, None]
        residual -= _scale(image, step, out=image)
        solution += _scale(direction, step, out=image)
        going = real_dots(residual, residual) > (0 if iteration < min_iterations else allowed[rows])
        if not going.all():
            done = rows[~going]
            residuals[done], solutions[done], iterations[done] = residual[~going], solution[~going], iteration
            if not going.any():
                return solutions, iterations
            rows, residual, solution, direction, alignment = (
                array[going] for array in (rows, residual, solution, direction, alignment)
            )
        search = precondition(residual, rows)
        last, alignment = alignment, real_dots(residual, search)
        _scale(direction, (alignment / last)[:, None], out=direction)
        direction += search
    raise BreakdownError(f"Conjugate gradients did not converge in {max_iterations} iterations.")


def _scale(vectors: np.ndarray, factors: np.ndarray, out: np.ndarray) -> np.ndarray:
    # As real arrays, because numpy would promote the factors to complex.
    np.multiply(vectors.view(factors.dtype), factors, out=out.view(factors.dtype))
    return out
