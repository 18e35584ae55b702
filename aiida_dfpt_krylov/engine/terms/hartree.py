"""The electrons' mean-field Coulomb energy."""

import numpy as np

from ..basis.fields import FieldBasis
from .base import Kernel, Term


class Hartree(Term):
    name = "hartree"

    def of_density(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        total = density.sum(axis=0)
        potential = self.fields.coulomb * total
        return self.crystal.volume * float(np.vdot(total, potential).real) / 2, potential

    def kernel(self, density: np.ndarray, basis: FieldBasis) -> Kernel:
        return lambda change: np.broadcast_to(basis.coulomb * change.sum(axis=0), change.shape)
