"""Coordinates in which the Hamiltonian at one k-point is a real matrix.

They exist where k is kept by an operation that reverses time and squares to one: at every k of a crystal with
inversion, at half a reciprocal vector in any crystal, and in the planes normal to twofold axes. Real vectors make dense
algebra four times cheaper, and two of them pass through H as the real and the imaginary part of one orbital.

On spinors, time reversal squares to -1, and so does half a turn. So only the two together will do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.blocks import norms
from .spinors import spin_turned
from .symmetry import Symmetry
from .waves import Waves


@dataclass(frozen=True, eq=False)
class RealForm:
    """The operation maps the coefficient c(G) to phase(G)^2 conj(c(G')), where G' is the partner of G."""

    phases: np.ndarray
    partners: np.ndarray | None
    """None if each wave is its own, as under inversion times time reversal."""
    operation: Symmetry
    """That one alone."""
    spin_frame: np.ndarray | None = None
    """For spinors: its columns are the two spin states that the operation keeps. c is the coefficient of either."""

    @classmethod
    def of(cls, group: Symmetry, waves: Waves, dtype: type = np.complex128) -> "RealForm | None":
        candidates = np.flatnonzero(group.reverses_time & group.keeps(waves.point))
        if waves.components > 1:
            spins = group.spin_rotations[candidates]
            candidates = candidates[np.abs(spins[:, 0, 1] - spins[:, 1, 0]) < 1e-9]
        turns, own = group.reciprocal_rotations[candidates], np.arange(len(waves))
        for operation in candidates[np.argsort(-np.trace(turns, axis1=1, axis2=2), kind="stable")]:
            partners = waves.images(group.reciprocal_rotations[operation])
            factors = waves.phases(group.translations[operation])[partners]
            if (partners[partners] == own).all() and np.abs(factors - factors[partners]).max() < 1e-12:
                phases: np.ndarray = np.sqrt(factors)[np.minimum(own, partners)].astype(dtype)
                frame = _square_root(group.spin_rotations[operation]) if waves.components > 1 else None
                return cls(phases, None if (partners == own).all() else partners, group.subset([operation]), frame)
        return None

    def orbitals(self, coordinates: np.ndarray) -> np.ndarray:
        """A unitary map, which takes real rows to orbitals that the operation keeps."""
        if self.spin_frame is not None:
            coordinates = spin_turned(self.spin_frame, coordinates)
        if self.partners is None:
            return coordinates * self.phases
        return (coordinates - 1j * coordinates.take(self.partners, axis=1)) * ((0.5 + 0.5j) * self.phases)

    def coordinates(self, orbitals: np.ndarray) -> np.ndarray:
        """The inverse of `orbitals`."""
        rows = orbitals * self.phases.conj()
        if self.spin_frame is not None:
            rows = spin_turned(self.spin_frame.conj().T, rows)
        return rows if self.partners is None else (0.5 - 0.5j) * (rows + 1j * rows.take(self.partners, axis=1))

    def nearest_real(self, orbitals: np.ndarray) -> np.ndarray:
        """As many real rows, whose span is closest to that of `orbitals`."""
        rows = self.coordinates(orbitals)
        if np.abs(rows.imag).max() < 1e-10:
            return np.ascontiguousarray(rows.real)
        rows /= norms(rows)[:, None]
        parts = np.vstack([rows.real, rows.imag])
        return np.linalg.eigh(parts @ parts.T)[1][:, len(rows) :].T @ parts

    def in_pairs(self, apply: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """An operator that has the symmetry, times real rows."""
        half = len(rows) // 2
        packed = rows[half:].astype(self.phases.dtype)
        packed.imag[:half] = rows[:half]
        images = self.coordinates(apply(self.orbitals(packed)))
        return np.concatenate([images.imag[:half], images.real])


def _square_root(turn: np.ndarray) -> np.ndarray:
    """Of a matrix of SU(2) or of its negative, which is the same operation."""
    trace = np.trace(turn).real
    return (np.copysign(1, trace) * turn + np.eye(2)) / np.sqrt(2 + abs(trace))
