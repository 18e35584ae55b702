"""How the atoms move in each mode, in as few bytes as a picture needs."""

from collections.abc import Sequence

import numpy as np

MOST_ATOMS = 40
"""The motions along the bands grow as the square of the atoms, and take 12 MB for this many."""


def packed_motions(vectors: np.ndarray, masses_amu: Sequence[float]) -> np.ndarray:
    """Signed bytes [q, mode, atom, axis, real or imaginary part], from the eigenvectors of `dynamical_matrices`.

    In a mode, atom a of the cell at R moves by Re[d_a exp(i (q.R - omega t))]. The longest d_a has the length 127.
    """
    modes = vectors.mT / np.sqrt(np.repeat(masses_amu, 3))
    # This phase makes the largest component real, so that the motion starts from a turning point.
    modes = modes / np.take_along_axis(modes, np.abs(modes).argmax(axis=2, keepdims=True), axis=2)
    modes = modes.reshape(*modes.shape[:2], len(masses_amu), 3)
    modes = modes * 127 / np.linalg.norm(modes, axis=3, keepdims=True).max(axis=2, keepdims=True)
    return np.asarray(np.rint(np.stack([modes.real, modes.imag], axis=-1)).astype(np.int8))
