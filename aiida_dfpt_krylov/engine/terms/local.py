"""The local part of the pseudopotentials."""

from functools import cached_property

import numpy as np

from ..basis.fields import FieldBasis
from .atomic import AtomicField
from .base import DensityTerm, Electrons


class Local(DensityTerm):
    name = "local"

    def _field(self, basis: FieldBasis) -> AtomicField:
        return AtomicField(self.crystal, basis, lambda pseudo, lengths: pseudo.local(lengths))

    @cached_property
    def potential(self) -> np.ndarray:
        return self._field(self.fields).total()

    def of_density(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        return self.crystal.volume * float(np.vdot(self.potential, density.sum(axis=0)).real), self.potential

    def gradient(self, electrons: Electrons) -> np.ndarray:
        return self._field(self.fields).gradient(electrons.density.sum(axis=0)[None]).real.reshape(-1, 3)

    def strain_derivative(self, electrons: Electrons) -> np.ndarray:
        shape_change = self._field(self.fields).strain_derivative(electrons.density.sum(axis=0))
        return shape_change - self.energy(electrons) * np.eye(3)

    def kernel(self, density: np.ndarray, basis: FieldBasis) -> None:
        return None

    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        return self._field(self.fields).hessians(electrons.density.sum(axis=0))

    def displaced_potential(self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray) -> np.ndarray:
        return self._field(basis).displaced(patterns)[:, None]

    def gradient_change(
        self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray, response: np.ndarray
    ) -> np.ndarray:
        return self._field(basis).gradient(response.sum(axis=1))

    def hessian_change(self, basis: FieldBasis, response: np.ndarray) -> np.ndarray:
        """That of `site_hessians`, [response, atom, 3, 3]."""
        return self._field(basis).curvatures(response.sum(axis=1))
