"""The separable, nonlocal part of the pseudopotentials (Kleinman and Bylander), and their spin-orbit coupling.

Spinors have the same projectors as scalar orbitals, for each component. Only the matrix between them gains a part
with L.S, which alone mixes the spins (Dal Corso, Phys. Rev. B 76, 054308).
"""

from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..basis.spinors import PAULI
from ..pseudos.base import Pseudopotential
from .base import SpinChannel
from .projectors import ProjectorShapes, angular_momentum, solid_harmonics
from .separable import SeparableTerm

__all__ = ["Nonlocal", "solid_harmonics"]


class _Species(NamedTuple):
    shapes: ProjectorShapes
    strengths: np.ndarray
    spin_orbit: np.ndarray
    """[direction, projector, projector]: the matrices that multiply the spin along x, y and z."""


def _diagonalized(pseudo: Pseudopotential) -> _Species:
    """In the combinations of a species' projectors that make the scalar coupling diagonal."""
    if not pseudo.channels:
        return _Species(ProjectorShapes(pseudo.projectors, []), np.zeros(0), np.zeros((3, 0, 0)))
    mixings, degrees, strengths, spin_orbit = [], list[int](), [], []
    for channel in pseudo.channels:
        ell, (values, vectors) = channel.angular_momentum, np.linalg.eigh(channel.coupling)
        radial = np.diag(0 * values) if channel.spin_orbit is None else vectors.T @ channel.spin_orbit @ vectors
        kept = (values != 0) | radial.any(axis=1)
        mixings.append(vectors.T[kept])
        degrees += [ell] * kept.sum()
        strengths.append(values[kept].repeat(2 * ell + 1))
        spin_orbit.append(np.kron(radial[np.ix_(kept, kept)], angular_momentum(ell)))
    mixing = block_diag(*mixings)
    shapes = ProjectorShapes(lambda lengths: mixing @ pseudo.projectors(lengths), degrees)
    return _Species(shapes, np.concatenate(strengths), _joined(spin_orbit))


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return np.array([block_diag(*(block[axis] for block in blocks)) for axis in range(3)])


class Nonlocal(SeparableTerm):
    """The sum over projectors p of |beta_p> strength_p <beta_p|, and for spinors the part with L.S."""

    name = "nonlocal"

    @cached_property
    def _of_atoms(self) -> list[_Species]:
        species = [_diagonalized(pseudo) for pseudo in self.crystal.species]
        return [species[kind] for kind in self.crystal.kinds]

    @cached_property
    def shapes(self) -> list[ProjectorShapes]:
        return [atom.shapes for atom in self._of_atoms]

    @cached_property
    def strengths(self) -> np.ndarray:
        return np.concatenate([atom.strengths for atom in self._of_atoms])

    @cached_property
    def _spinor_couplings(self) -> dict[type, np.ndarray]:
        """The transpose of D, in both precisions."""
        orbital = _joined([atom.spin_orbit for atom in self._of_atoms])
        matrix = np.diag(np.tile(self.strengths, 2)) + sum(map(np.kron, PAULI / 2, orbital))
        return {dtype: np.ascontiguousarray(matrix.T, dtype) for dtype in (np.complex64, np.complex128)}

    def couple(self, projections: np.ndarray, channel: SpinChannel) -> np.ndarray:
        if not self.model.spin_orbit:
            return projections * self.strengths.astype(projections.real.dtype, copy=False)
        rows = projections.reshape(prod(projections.shape[:-1]), projections.shape[-1])
        return (rows @ self._spinor_couplings[projections.dtype.type]).reshape(projections.shape)
