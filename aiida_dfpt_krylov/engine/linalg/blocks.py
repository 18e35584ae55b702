"""Products of blocks of row vectors, straight through BLAS, with no conjugated or transposed copies."""

from collections.abc import Callable
from math import prod

import numpy as np
from scipy.linalg import blas

_GEMM = {"D": blas.zgemm, "F": blas.cgemm, "d": blas.dgemm, "f": blas.sgemm}


def overlaps(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix [i, j] = <basis_j | vectors_i>."""
    if not (len(vectors) and len(basis)):
        return np.zeros((len(vectors), len(basis)), vectors.dtype)
    return _GEMM[vectors.dtype.char](1.0, basis.T, vectors.T, trans_a=2).T


def add_combinations(target: np.ndarray, coefficients: np.ndarray, basis: np.ndarray, factor: float = 1.0) -> None:
    """target += factor * coefficients @ basis, for a contiguous target."""
    if not target.flags.c_contiguous:
        raise ValueError("BLAS would update a copy of a target that is not contiguous.")
    if coefficients.size:
        _GEMM[target.dtype.char](factor, basis.T, coefficients.T, beta=1.0, c=target.T, overwrite_c=True)


def project_out(vectors: np.ndarray, basis: np.ndarray) -> None:
    """Remove from contiguous `vectors` their parts along the orthonormal rows of `basis`."""
    add_combinations(vectors, overlaps(vectors, basis), basis, -1.0)


def real_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Re <left_i | right_i> for each row."""
    return np.vecdot(left, right).real


def norms(vectors: np.ndarray) -> np.ndarray:
    """The length of each entry along the first axis."""
    rows = vectors.reshape(len(vectors), prod(vectors.shape[1:]))
    return np.sqrt(real_dots(rows, rows))


def orthonormalizer(vectors: np.ndarray, smallest: float) -> np.ndarray:
    """T such that T @ vectors has orthonormal rows, without the directions shorter than `smallest`."""
    squares, directions = np.linalg.eigh(overlaps(vectors, vectors))
    kept = squares > smallest**2
    return (directions[:, kept] / np.sqrt(squares[kept])).conj().T


def _orthonormalized(vectors: np.ndarray, smallest: float) -> tuple[np.ndarray, float]:
    transform = orthonormalizer(vectors, smallest)
    return transform @ vectors, np.abs(transform).max(initial=0)


def orthonormal_complement(
    vectors: np.ndarray,
    basis: np.ndarray,
    orthonormalized: Callable[[np.ndarray, float], tuple[np.ndarray, float]] = _orthonormalized,
) -> np.ndarray:
    """Orthonormal rows that add the span of `vectors` to that of `basis`, whose rows are orthonormal.

    `orthonormalized` drops the directions below a length, and also returns the largest factor that it applied.
    """
    vectors = np.ascontiguousarray(vectors / norms(vectors)[:, None], dtype=basis.dtype)
    for _ in range(3):
        project_out(vectors, basis)
        vectors, magnification = orthonormalized(vectors, 1e-7 if np.finfo(basis.dtype).bits > 32 else 3e-3)
        if magnification < 4:  # little cancelled, so little round-off was magnified
            break
    return vectors
