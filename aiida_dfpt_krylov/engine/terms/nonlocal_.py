"""The separable, nonlocal part of the pseudopotentials."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..basis.waves import Waves
from ..linalg.blocks import add_combinations, overlaps
from ..pseudos.base import Pseudopotential
from .base import Electrons, Term

_K_STEP = 2e-4


def solid_harmonics(degree: int, vectors: np.ndarray) -> np.ndarray:
    """|v|^l times the real spherical harmonics, a row for each m."""
    x, y, z = vectors.T
    if degree == 0:
        terms = [(1 / 4, np.ones_like(x))]
    elif degree == 1:
        terms = [(3 / 4, x), (3 / 4, y), (3 / 4, z)]
    elif degree == 2:
        terms = [(15 / 4, x * y), (15 / 4, y * z), (15 / 4, z * x), (15 / 16, x * x - y * y)]
        terms += [(5 / 16, 2 * z * z - x * x - y * y)]
    elif degree == 3:
        xx, yy, zz = x * x, y * y, z * z
        terms = [(35 / 32, y * (3 * xx - yy)), (35 / 32, x * (xx - 3 * yy)), (105 / 4, x * y * z)]
        terms += [(21 / 32, y * (4 * zz - xx - yy)), (21 / 32, x * (4 * zz - xx - yy)), (105 / 16, z * (xx - yy))]
        terms += [(7 / 16, z * (2 * zz - 3 * xx - 3 * yy))]
    else:
        raise ValueError(f"Projectors of angular momentum {degree} are not supported.")
    return np.array([np.sqrt(square / np.pi) * polynomial for square, polynomial in terms])


@dataclass(frozen=True, eq=False)
class _Projectors:
    """One species, with each channel's coupling diagonalised: (degree, strengths, rows of mixing) per channel."""

    pseudo: Pseudopotential
    channels: list[tuple[int, np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, pseudo: Pseudopotential) -> "_Projectors":
        total = sum(len(channel.coupling) for channel in pseudo.channels)
        channels, start = [], 0
        for channel in pseudo.channels:
            strengths, mixing = np.linalg.eigh(channel.coupling)
            rows = np.pad(mixing.T, ((0, 0), (start, total - start - len(mixing))))
            channels.append((channel.angular_momentum, strengths[strengths != 0], rows[strengths != 0]))
            start += len(mixing)
        return cls(pseudo, channels)

    @property
    def strengths(self) -> np.ndarray:
        return np.concatenate([[], *(np.repeat(strengths, 2 * degree + 1) for degree, strengths, _ in self.channels)])

    def at(self, vectors: np.ndarray) -> np.ndarray:
        parts = [np.zeros((0, len(vectors)))]
        if self.channels:
            radial = self.pseudo.projectors(np.sqrt(np.einsum("gi,gi->g", vectors, vectors)))
            for degree, _, mixing in self.channels:
                parts.append(((mixing @ radial)[:, None] * solid_harmonics(degree, vectors)).reshape(-1, len(vectors)))
        return np.vstack(parts)


class Nonlocal(Term):
    """The sum over p of |beta_p> strength_p <beta_p|. Moving an atom multiplies its beta by -i (k + G)."""

    name = "nonlocal"

    @cached_property
    def _species(self) -> list[_Projectors]:
        return [_Projectors.of(pseudo) for pseudo in self.crystal.species]

    @cached_property
    def strengths(self) -> np.ndarray:
        return np.concatenate([self._species[kind].strengths for kind in self.crystal.kinds])

    @cached_property
    def atoms(self) -> np.ndarray:
        """The atom of each projector."""
        counts = [len(self._species[kind].strengths) for kind in self.crystal.kinds]
        return np.repeat(np.arange(len(counts)), counts)

    def projectors(self, waves: Waves, dtype: type = np.complex128, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """A row a projector. `shift` moves the argument of the form factors and leaves the phases."""
        vectors = waves.vectors + shift
        shapes = [species.at(vectors) / np.sqrt(self.crystal.volume) for species in self._species]
        projectors: np.ndarray = np.empty((len(self.strengths), len(waves)), dtype)
        start = 0
        for kind, position in zip(self.crystal.kinds, self.crystal.positions, strict=True):
            stop = start + len(shapes[kind])
            np.multiply(shapes[kind], waves.phases(position), out=projectors[start:stop], casting="same_kind")
            start = stop
        return projectors

    def by_atom(self, values: np.ndarray) -> np.ndarray:
        """Sum [projector, ...] times the strengths within each atom."""
        membership = (self.atoms == np.arange(len(self.crystal))[:, None]) * self.strengths
        return np.tensordot(membership, values, 1)

    def _projections(self, electrons: Electrons) -> Iterator[tuple[np.ndarray, ...]]:
        for waves, orbitals, weights in electrons.orbitals:
            yield waves.vectors.T, self.projectors(waves), orbitals, weights

    def of_orbitals(self, electrons: Electrons) -> float:
        energy = 0.0
        for _, projectors, orbitals, weights in self._projections(electrons):
            energy += weights @ np.abs(overlaps(orbitals, projectors)) ** 2 @ self.strengths
        return float(self.team.sum(energy))

    def gradient(self, electrons: Electrons) -> np.ndarray:
        total = np.zeros((len(self.strengths), 3))
        for vectors, projectors, orbitals, weights in self._projections(electrons):
            total += expectation_gradient(moving_overlaps(orbitals, projectors, vectors), weights)
        return self.by_atom(self.team.sum(total))

    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        total = np.zeros((len(self.strengths), 3, 3))
        for vectors, projectors, orbitals, weights in self._projections(electrons):
            first = moving_overlaps(orbitals, projectors, vectors)
            for axis, component in enumerate(vectors):
                second = moving_overlaps(1j * component * orbitals, projectors, vectors)[1:]
                products = first[0].conj() * second + first[axis + 1].conj() * first[1:]
                total[:, axis] += 2 * (weights @ products.real).T
        return self.by_atom(self.team.sum(total))

    def velocity(self, waves: Waves, orbitals: np.ndarray) -> np.ndarray:
        """The derivative of the operator in k on each orbital, [orbital, direction, wave].

        The derivatives of the phases cancel between bra and ket; the form factors are differenced.
        """
        projectors = self.projectors(waves)
        plain = overlaps(orbitals, projectors) * self.strengths
        result = np.zeros((3, *orbitals.shape), complex)
        for target, step in zip(result, _K_STEP * np.eye(3), strict=True):
            slopes = (self.projectors(waves, shift=step) - self.projectors(waves, shift=-step)) / (2 * _K_STEP)
            add_combinations(target, plain, slopes)
            add_combinations(target, overlaps(orbitals, slopes) * self.strengths, projectors)
        return result.swapaxes(0, 1)


def moving_overlaps(orbitals: np.ndarray, projectors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """[0, orbital, projector] is <beta | orbital>; [1:] are its derivatives as the atom moves along x, y and z."""
    factors = (1j * vectors).astype(orbitals.dtype)
    return np.array([overlaps(orbitals, projectors), *(overlaps(factor * orbitals, projectors) for factor in factors)])


def expectation_gradient(projections: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[projector, direction]: the derivative of the weighted sum of |<beta | orbital>|^2, from `moving_overlaps`."""
    return 2 * (weights @ (projections[0].conj() * projections[1:]).real).T
