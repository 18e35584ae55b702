"""Sums of spherical functions centred on the atoms, and their derivatives as the atoms move."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..basis.crystal import Crystal
from ..basis.fields import FieldBasis
from ..linalg.blocks import add_combinations, overlaps
from ..pseudos.base import Pseudopotential

FormFactor = Callable[[Pseudopotential, np.ndarray], np.ndarray | None]

_RELATIVE_STEP = 1e-5


def logarithmic_slope(form_factor: Callable[[np.ndarray], Any], lengths: np.ndarray) -> np.ndarray:
    """q f'(q) of a radial form factor f, from its values at q (1 +- 1e-5). That is good to ten digits."""
    above, below = (form_factor(lengths * (1 + step)) for step in (_RELATIVE_STEP, -_RELATIVE_STEP))
    return (above - below) / (2 * _RELATIVE_STEP)


class AtomicField:
    """The field whose coefficient at K = q + G is the sum over atoms of f(|K|) exp(-i K.r) / volume."""

    def __init__(self, crystal: Crystal, basis: FieldBasis, form_factor: FormFactor) -> None:
        self.crystal, self.basis, self.form_factor = crystal, basis, form_factor
        lengths = np.sqrt(basis.waves.squares)
        self.form_factors = [form_factor(pseudo, lengths) for pseudo in crystal.species]

    def __bool__(self) -> bool:
        return any(values is not None for values in self.form_factors)

    def _atoms(self, wanted: np.ndarray | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Each atom's field times the volume, without the atoms for which `wanted` is all zero."""
        for atom, (kind, position) in enumerate(zip(self.crystal.kinds, self.crystal.positions, strict=True)):
            values = self.form_factors[kind]
            if values is not None and (wanted is None or wanted[atom].any()):
                yield atom, values * self.basis.waves.phases(position)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """The fields [..., wave] in which each atom counts with weights[atom, ...]."""
        total = np.zeros((weights[0].size, len(self.basis)), complex)
        for atom, field in self._atoms(weights):
            add_combinations(total, weights[atom].reshape(-1, 1), field[None], 1 / self.crystal.volume)
        return total.reshape(*weights.shape[1:], -1)

    def total(self) -> np.ndarray:
        return self.weighted(np.ones(len(self.crystal)))

    def displaced(self, patterns: np.ndarray) -> np.ndarray:
        """The first-order change as the atoms move, [pattern, wave]."""
        moves = patterns.reshape(len(self.crystal), 3, -1)
        change = np.zeros((moves.shape[2], len(self.basis)), complex)
        for atom, field in self._atoms(moves):
            add_combinations(change, moves[atom].T, self.basis.gradient * field, -1 / self.crystal.volume)
        return change

    def gradient(self, partners: np.ndarray) -> np.ndarray:
        """The integrals <d field / du | partner> for the 3N displacements u and partners [column, wave]."""
        result = np.zeros((len(self.crystal), 3, len(partners)), complex)
        partners = np.ascontiguousarray(partners, complex)
        for atom, field in self._atoms():
            result[atom] = -overlaps(partners, self.basis.gradient * field).T
        return result.reshape(-1, len(partners))

    def hessians(self, partner: np.ndarray) -> np.ndarray:
        """The second derivatives, by each atom's position, of the integral of this field times a real partner."""
        return self.curvatures(partner[None])[0].real

    def curvatures(self, partners: np.ndarray) -> np.ndarray:
        """The same for any partners at this q, [partner, atom, 3, 3]."""
        vectors = self.basis.waves.vectors
        result = np.zeros((len(partners), len(self.crystal), 3, 3), complex)
        for atom, field in self._atoms():
            result[:, atom] = [-(vectors.T * (field.conj() * partner)) @ vectors for partner in partners]
        return result

    def strain_derivative(self, partner: np.ndarray) -> np.ndarray:
        """That of the integral of this field times a real partner whose coefficients are fixed: only f(|G|) changes."""
        waves, crystal = self.basis.waves, self.crystal
        slopes = [
            None if values is None else logarithmic_slope(partial(self.form_factor, pseudo), np.sqrt(waves.squares))
            for pseudo, values in zip(crystal.species, self.form_factors, strict=True)
        ]
        weights = np.zeros(len(waves))
        for kind, position in zip(crystal.kinds, crystal.positions, strict=True):
            if (slope := slopes[kind]) is not None:
                weights += slope * (waves.phases(position).conj() * partner).real
        vectors = waves.vectors
        return -(vectors.T * (weights / np.where(waves.squares > 0, waves.squares, np.inf))) @ vectors
