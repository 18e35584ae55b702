"""A run's computed phonons, as far as they tell what an error in the force constants does."""

from collections.abc import Sequence

import numpy as np

from aiida_dfpt_krylov.analysis.phonons.force_constants import (
    dynamical_matrices,
    frequency_errors,
    to_thz,
    with_sum_rule,
)
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, THZ_PER_HARTREE
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure


class Modes:
    """Errors of the squared frequencies are arrays [q, mode] in THz^2."""

    def __init__(self, structure: Structure, qpoints: Sequence[Sequence[float]], constants: np.ndarray) -> None:
        count, points = len(structure.symbols), np.array(qpoints)
        self._shape, self._masses = (-1, count, 3, count, 3), structure.masses_amu
        constants = np.reshape(constants, self._shape)
        self.has_gamma = not points[0].any()
        matrices = dynamical_matrices(with_sum_rule(constants) if self.has_gamma else constants, self._masses)
        squares, self.vectors = np.linalg.eigh(matrices)
        self.frequencies = to_thz(squares)
        self._on_atoms = (np.abs(self.vectors) ** 2).reshape(len(points), count, 3, -1).sum(axis=2)
        self._own_squares = THZ_PER_HARTREE**2 * np.einsum("qa,qam->qm", self._on_site(matrices), self._on_atoms)
        # The sum rule holds the acoustic modes at zero at Gamma, so an error in the springs moves them only as q^2.
        reciprocal = short_cell(np.linalg.inv(structure.cell_bohr).T)
        folded = points @ np.linalg.inv(structure.cell_bohr).T @ np.linalg.inv(reciprocal)
        lengths = np.linalg.norm((folded - np.rint(folded)) @ reciprocal, axis=1)
        shares = np.minimum(2 * lengths / np.linalg.norm(reciprocal, axis=1).min(), 1) ** 2
        is_acoustic = np.abs(squares).argsort(axis=1).argsort(axis=1) < 3
        self._shares = np.where(is_acoustic, shares[:, None], 1.0)

    @staticmethod
    def _on_site(matrices: np.ndarray) -> np.ndarray:
        diagonal = np.abs(np.diagonal(matrices, axis1=1, axis2=2)).reshape(len(matrices), -1, 3).mean(axis=2)
        return np.broadcast_to(diagonal.mean(axis=0), diagonal.shape)

    def of_relative_error(self, share: float) -> np.ndarray:
        """If the springs that hold each atom are off by this share."""
        return share * self._shares * self._own_squares

    def of_springs(self, errors_ha_bohr2: np.ndarray) -> np.ndarray:
        """If they are off by these amounts, one for each atom."""
        per_mass = errors_ha_bohr2 / np.multiply(self._masses, ELECTRON_MASSES_PER_AMU)
        return THZ_PER_HARTREE**2 * self._shares * np.einsum("a,qam->qm", per_mass, self._on_atoms)

    def of_change(self, constants: np.ndarray) -> np.ndarray:
        """If the force constants at each q are off by these."""
        matrices = dynamical_matrices(np.reshape(constants, self._shape), self._masses)
        return THZ_PER_HARTREE**2 * np.abs(np.einsum("qim,qij,qjm->qm", self.vectors.conj(), matrices, self.vectors))

    def largest_shift_thz(self, errors: np.ndarray) -> float:
        return float(frequency_errors(self.frequencies, errors).max())

    def mean_relative_error(self, errors: np.ndarray, couplings: np.ndarray) -> float:
        """That of the sum of coupling^2 / frequency^2 over the optical modes at Gamma, for forces [3N, any]."""
        squares, is_optical = np.maximum(self.frequencies[0] ** 2, 1e-4), self._shares[0] > 0
        moves = self.vectors[0].conj().T / np.sqrt(np.repeat(self._masses, 3))
        strengths = is_optical * (np.abs(moves @ couplings) ** 2).sum(axis=1) / squares
        return float(strengths @ (errors[0] / squares) / strengths.sum()) if strengths.any() else 0.0
