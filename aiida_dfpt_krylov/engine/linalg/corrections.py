"""Newton's corrections to approximate eigenvectors, by a few conjugate gradients (the method of Jacobi and Davidson).

A step here takes one projection off the eigenvectors, and one of the eigensolver the work of ten to twenty. And a
correction needs few digits, so single precision will do at any tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .blocks import norms, project_out, real_dots

_MOST_STEPS = 5
_SHARE_OF_ALLOWED = 0.6
_SMALLEST_SHARE = 0.02
_SECOND_ORDER_PER_HA = 0.5  # Newton's step leaves this times the square of a residual, however well it is solved.
_LEAST_CURVATURE_HA = 0.02


class Unconverged(NamedTuple):
    """The eigenpairs that need a correction, with the residual norms that they must reach."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    allowed: np.ndarray


def newton_corrections(
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray], dampings: np.ndarray, known: np.ndarray, pairs: Unconverged
) -> np.ndarray:
    """Rough solutions t of (A - value) t = residual / |residual| that are orthogonal to the `known` eigenvectors.

    `apply` takes rows and their values, and `dampings` is the diagonal preconditioner of each. All work is in the type
    of `known`. While those miss a level, A - value is not positive: a row that sees this ends with a long step there.
    """
    lengths, shifts = norms(pairs.residuals), pairs.values.astype(dampings.dtype)
    goals = np.maximum(_SHARE_OF_ALLOWED * pairs.allowed / lengths, _SECOND_ORDER_PER_HA * lengths)
    goals = np.maximum(goals, _SMALLEST_SHARE)
    left, rows = (pairs.residuals / lengths[:, None]).astype(known.dtype), np.arange(len(lengths))
    corrections, direction, last = np.zeros_like(left), np.zeros_like(left), np.ones_like(shifts)
    for _ in range(_MOST_STEPS):
        search = left * dampings[rows]
        project_out(search, known)
        alignment = real_dots(left, search)
        direction *= (alignment / last)[:, None]
        direction += search
        image = apply(direction, shifts[rows])
        curvature, least = real_dots(direction, image), _LEAST_CURVATURE_HA * real_dots(direction, direction)
        step = (alignment / np.maximum(curvature, least))[:, None]
        corrections[rows] += step * direction
        left -= step * image
        going = (curvature > least) & (norms(left) > goals[rows])
        if not going.any():
            break
        rows, left, direction, last = rows[going], left[going], direction[going], alignment[going]
    return corrections
