"""The lowest eigenpairs of a Hermitian operator, by block Davidson with locally optimal restarts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .blocks import norms, orthonormal_complement, overlaps

_SUBSPACE_BLOCKS = 4


class Eigenpairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    converged: bool


def lowest_eigenpairs(
    apply: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray, np.ndarray], np.ndarray],
    guess: np.ndarray,
    tolerances: Callable[[np.ndarray], np.ndarray],
    max_iterations: int = 200,
) -> Eigenpairs:
    """As many pairs as `guess` has rows. Converged pairs cost no further application.

    The algebra has the type of `guess`: real for a real operator, or in single precision for a loose tolerance.

    `precondition` takes residuals and their vectors; `tolerances` maps the values to the residual norms allowed.
    """
    count, dimension = guess.shape
    capacity = min(_SUBSPACE_BLOCKS * count, dimension)
    basis = np.empty((capacity, dimension), np.result_type(guess, np.float32))
    images = np.empty_like(basis)
    projected = np.zeros((capacity, capacity), basis.dtype)
    new = orthonormal_complement(guess, basis[:0])
    if len(new) < count:
        raise ValueError("The starting vectors are linearly dependent.")
    size, previous = 0, np.zeros((0, 0), basis.dtype)
    for _ in range(max_iterations):
        grown = size + len(new)
        basis[size:grown], images[size:grown] = new, apply(new)
        projected[:grown, size:grown] = overlaps(images[size:grown], basis[:grown]).T
        size = grown
        all_values, rotation = np.linalg.eigh(projected[:size, :size], UPLO="U")
        values, ritz = all_values[:count], np.ascontiguousarray(rotation[:, :count].T)
        vectors = ritz @ basis[:size]
        residuals = ritz @ images[:size]
        residuals -= values[:, None] * vectors
        lengths = norms(residuals)
        active = lengths > tolerances(values)
        if not active.any() or size == dimension:
            return Eigenpairs(values, vectors, lengths, True)
        if size + active.sum() > capacity and capacity < dimension:
            last = np.pad(previous[active], ((0, 0), (0, size - previous.shape[1])))
            kept = np.linalg.qr(np.vstack([ritz, last]).T)[0].T
            size = len(kept)
            basis[:size], images[:size] = kept @ basis[: kept.shape[1]], kept @ images[: kept.shape[1]]
            in_eigenbasis = kept @ rotation.conj()
            projected[:size, :size] = (in_eigenbasis.conj() * all_values) @ in_eigenbasis.T
            ritz = ritz @ kept.conj().T
        previous = ritz
        new = orthonormal_complement(precondition(residuals[active], vectors[active]), basis[:size])[: capacity - size]
        if not len(new):
            break
    return Eigenpairs(values, vectors, lengths, False)
