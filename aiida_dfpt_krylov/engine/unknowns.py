"""What is made self-consistent: the density and, with a Hubbard U, the occupation matrices of its sites."""

from collections.abc import Callable

import numpy as np

from .basis.symmetrizer import FieldSymmetrizer
from .terms.sites import Sites


class Unknowns:
    """Joins fields [..., spin, wave] and site matrices [..., spin, site, m, m'] into the solvers' vectors.

    The matrix elements follow the waves on the last axis, divided by sqrt(volume). Then volume <potential|density> is
    the whole first-order energy, and in a norm one electron in a matrix counts like a density of unit L2 norm.
    Without sites, a vector is just the field, and the matrices are None.
    """

    def __init__(self, sites: Sites | None, volume: float) -> None:
        self.sites, self._scale = sites, volume**0.5
        self.n_elements = sites.n_elements if sites else 0

    def join(self, fields: np.ndarray, matrices: np.ndarray | None = None) -> np.ndarray:
        """Matrices that are not given are zero."""
        if self.sites is None:
            return fields
        if matrices is None:
            return np.concatenate([fields, np.zeros((*fields.shape[:-1], self.n_elements), fields.dtype)], axis=-1)
        return np.concatenate([fields, self.sites.elements(matrices) / self._scale], axis=-1)

    def fields(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[..., : vectors.shape[-1] - self.n_elements]

    def matrices(self, vectors: np.ndarray) -> np.ndarray | None:
        return self.sites.from_elements(vectors[..., -self.n_elements :] * self._scale) if self.sites else None

    def symmetrized(self, symmetrizer: FieldSymmetrizer, vectors: np.ndarray, representation: np.ndarray) -> np.ndarray:
        """The average over the symmetrizer's group, for a block of perturbations that it mixes by `representation`."""
        fields, matrices = symmetrizer(self.fields(vectors), representation), self.matrices(vectors)
        if self.sites and matrices is not None:
            matrices = self.sites.symmetrized(symmetrizer.group, symmetrizer.waves.point, matrices, representation)
        return self.join(fields, matrices)

    def on_fields(self, function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """Extends a function of fields to vectors, leaving their matrices as they are."""
        return lambda vectors: self.join(function(self.fields(vectors)), self.matrices(vectors))
