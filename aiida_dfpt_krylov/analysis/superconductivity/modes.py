"""The coupling of each phonon mode, from the arrays of a `coupling` step. All is in atomic units."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from aiida_dfpt_krylov.analysis.phonons.force_constants import dynamical_matrices
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, THZ_PER_HARTREE

SOFTEST_THZ = 0.05
"""A softer mode has no lambda, which divides by the square of its frequency."""
_DEGENERATE_THZ = 2e-3


class CoupledModes:
    """`constants` are [q, a, i, b, j], and `sums` [q, ..., 3N, 3N] are of conj(g_i) g_j times both deltas."""

    def __init__(
        self, qpoints: np.ndarray, constants: np.ndarray, masses_amu: Sequence[float], sums: np.ndarray
    ) -> None:
        squares, vectors = np.linalg.eigh(dynamical_matrices(constants, masses_amu))
        self.frequencies = np.sign(squares) * np.sqrt(np.abs(squares))
        moves = vectors / np.sqrt(np.repeat(masses_amu, 3) * ELECTRON_MASSES_PER_AMU)[:, None]
        same = np.abs(self.frequencies[:, None] - self.frequencies[..., None]) < _DEGENERATE_THZ / THZ_PER_HARTREE
        rows = sums.reshape(len(sums), -1, *sums.shape[-2:])
        diagonals = (moves.conj()[:, None] * (rows @ moves[:, None])).sum(axis=2).real @ (
            same / same.sum(axis=1)[:, None]
        )
        at_gamma = np.asarray(is_integer(qpoints).all(axis=1))
        is_rigid = at_gamma[:, None] & (np.abs(squares).argsort(axis=1).argsort(axis=1) < 3)
        diagonals = np.where(is_rigid[:, None], 0.0, np.maximum(diagonals, 0.0))
        self.is_left_out = (self.frequencies < SOFTEST_THZ / THZ_PER_HARTREE) & ~is_rigid
        self.is_real = ~self.is_left_out & ~is_rigid
        self.half_widths = np.pi * diagonals.reshape(*sums.shape[:-1])
        """[q, ..., mode]"""
        inverse = self.is_real / np.where(self.is_real, squares, 1.0)
        self.strengths = (diagonals * inverse[:, None]).reshape(self.half_widths.shape)
        """Likewise: lambda times the density of states."""


def between_points(values: np.ndarray, qpoints: np.ndarray) -> np.ndarray:
    """The trilinear interpolation of `values` [i, j, k, ...] on a Gamma-centred mesh."""
    sizes = np.array(values.shape[:3])
    corners, ways = np.divmod(qpoints * sizes + 1e-9, 1)
    total = np.zeros((len(qpoints), *values.shape[3:]), values.dtype)
    for step in product((0, 1), repeat=3):
        shares = np.where(step, ways, 1 - ways).prod(axis=1)
        total += (values[tuple(((corners.astype(int) + step) % sizes).T)].T * shares).T
    return total
