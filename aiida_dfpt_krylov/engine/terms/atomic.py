"""Sums of spherical functions centred on the atoms, and their derivatives as the atoms move."""

from collections.abc import Callable, Iterator

import numpy as np

from ..basis.crystal import Crystal
from ..basis.fields import FieldBasis
from ..pseudos.base import Pseudopotential

FormFactor = Callable[[Pseudopotential, np.ndarray], np.ndarray | None]


class AtomicField:
    def __init__(self, crystal: Crystal, basis: FieldBasis, form_factor: FormFactor) -> None:
        self.crystal, self.basis = crystal, basis
        lengths = np.sqrt(basis.waves.squares)
        self.form_factors = [form_factor(pseudo, lengths) for pseudo in crystal.species]

    def __bool__(self) -> bool:
        return any(values is not None for values in self.form_factors)

    def _atoms(self, wanted: np.ndarray | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """Each atom's field times the volume."""
        for atom, (kind, position) in enumerate(zip(self.crystal.kinds, self.crystal.positions, strict=True)):
            values = self.form_factors[kind]
            if values is not None and (wanted is None or wanted[atom].any()):
                yield atom, values * self.basis.waves.phases(position)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """The fields [..., wave] in which each atom counts with weights[atom, ...]."""
        total = np.zeros((*weights.shape[1:], len(self.basis)), complex)
        for atom, field in self._atoms(weights):
            total += weights[atom][..., None] * field
        return total / self.crystal.volume

    def total(self) -> np.ndarray:
        return self.weighted(np.ones(len(self.crystal)))

    def displaced(self, patterns: np.ndarray) -> np.ndarray:
        """The first-order change, [pattern, wave]."""
        moves = patterns.reshape(len(self.crystal), 3, -1)
        change = np.zeros((moves.shape[2], len(self.basis)), complex)
        for atom, field in self._atoms(moves):
            moving = np.flatnonzero(moves[atom].any(axis=0))
            change[moving] -= moves[atom][:, moving].T @ (self.basis.gradient * field)
        return change / self.crystal.volume

    def gradient(self, partners: np.ndarray) -> np.ndarray:
        """<change for each of the 3N displacements | partner>, for partners [column, wave]."""
        result = np.zeros((len(self.crystal), 3, len(partners)), complex)
        for atom, field in self._atoms():
            result[atom] = -(self.basis.gradient * field).conj() @ partners.T
        return result.reshape(-1, len(partners))

    def hessians(self, partner: np.ndarray) -> np.ndarray:
        """Second derivatives of the integral of this field times a real partner."""
        vectors = self.basis.waves.vectors
        result = np.zeros((len(self.crystal), 3, 3))
        for atom, field in self._atoms():
            result[atom] = -(vectors.T * (field.conj() * partner).real) @ vectors
        return result
