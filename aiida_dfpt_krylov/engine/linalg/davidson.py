"""The lowest eigenpairs of a Hermitian operator, by block Davidson with locally optimal restarts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .blocks import norms, overlaps
from .corrections import Unconverged
from .subspaces import Subspaces

_SUBSPACE_BLOCKS = 4
_BLOCKS_OF_CORRECTIONS = 3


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
    subspaces: Subspaces | None = None,
    correct: Callable[[np.ndarray, Unconverged], np.ndarray] | None = None,
) -> Eigenpairs:
    """As many pairs as `guess` has rows. Converged pairs cost no further application.

    The algebra has the type of `guess`: real for a real operator, or in single precision for a loose tolerance.

    `precondition` takes residuals and their vectors; `tolerances` maps the values to the residual norms allowed.
    With `subspaces` of Kramers pairs, `guess` must have an even number of rows.
    `correct`, which also takes all the current vectors, gives better directions in place of `precondition`.
    """
    (count, dimension), space = guess.shape, subspaces or Subspaces()
    capacity = min((_BLOCKS_OF_CORRECTIONS if correct else _SUBSPACE_BLOCKS) * count, dimension)
    each = space.multiplicity
    basis = np.empty((capacity, dimension), np.result_type(guess, np.float32))
    images = np.empty_like(basis)
    projected = np.zeros((capacity, capacity), basis.dtype)
    new = space.complement(space.start(guess), basis[:0])
    if each * len(new) < count:
        raise ValueError("The starting vectors are linearly dependent.")
    size, previous, converged = 0, np.zeros((0, 0), basis.dtype), False
    for _ in range(max_iterations):
        grown, applied = size + each * len(new), apply(new)
        space.write(basis[size:grown], new)
        space.write(images[size:grown], applied)
        projected[:grown, size:grown] = space.whole_coefficients(overlaps(applied, basis[:grown])).T
        size = grown
        all_values, rotation = np.linalg.eigh(projected[:size, :size], UPLO="U")
        values, ritz = all_values[:count:each], space.representatives(np.ascontiguousarray(rotation[:, :count].T))
        vectors = ritz @ basis[:size]
        residuals = ritz @ images[:size]
        residuals -= values[:, None] * vectors
        lengths, allowed = norms(residuals), tolerances(values.repeat(each)).reshape(-1, each).min(axis=1)
        active = lengths > allowed
        if converged := not active.any() or size == dimension:
            break
        if size + each * active.sum() > capacity and capacity < dimension:
            own = space.span(ritz, np.pad(previous[active], ((0, 0), (0, size - previous.shape[1]))))
            kept, before, size = space.whole_coefficients(own), size, each * len(own)
            for rows in (basis, images):
                space.write(rows[:size], own @ rows[:before])
            in_eigenbasis = kept @ rotation.conj()
            projected[:size, :size] = (in_eigenbasis.conj() * all_values) @ in_eigenbasis.T
            ritz = ritz @ kept.conj().T
        previous = ritz
        left = Unconverged(values[active], vectors[active], residuals[active], allowed[active])
        new = correct(space.whole(vectors), left) if correct else precondition(left.residuals, left.vectors)
        del left
        new = space.complement(new, basis[:size])
        if not len(new := new[: (capacity - size) // each]):
            break
    return Eigenpairs(values.repeat(each), space.whole(vectors), lengths.repeat(each), converged)
