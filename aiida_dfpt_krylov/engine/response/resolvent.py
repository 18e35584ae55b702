"""The inverse of Q (H - e) Q at one stored k-point, where Q projects out the occupied bands.

Symmetry maps every k + q onto a stored point. So its equations are solved there, together with those of any other k
that lands on the same point: they share the projectors and the bands, and small k-points make blocks of a useful size.
"""

import itertools
from functools import partial

import numpy as np

from ..hamiltonian import Hamiltonian, KpointHamiltonian
from ..linalg.blocks import add_combinations, norms, overlaps, project_out
from ..linalg.cg import conjugate_gradients
from ..linalg.recycling import SolutionSpace
from ..scf.library import Entry
from ..terms.kinetic import damping

LARGEST_SPACE_BYTES = 192 * 2**20
_CLEAN_EVERY = 8
_REAL_WITHIN = 1e-5


class Resolvent:
    """In single precision it works in the `RealForm` if there is one, which halves the dense algebra.

    A vector then holds the real parts of its coordinates followed by the imaginary ones.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, entry: Entry, spin: int, n_occupied: int, keep_projectors: bool
    ) -> None:
        self.hamiltonian, self.spin, self.levels, self.n_occupied = hamiltonian, spin, entry.bands.energies, n_occupied
        self.block = KpointHamiltonian(hamiltonian.system, entry.bands.waves, hamiltonian.dtype, keep_projectors)
        self.known: np.ndarray = np.concatenate([entry.bands.orbitals, entry.extra_residuals], dtype=hamiltonian.dtype)
        """The occupied bands, the extra ones, and the residuals of the extra ones."""
        self._form = self.block.real_form if hamiltonian.dtype is np.complex64 else None
        if self._form:
            rows = self._form.coordinates(self.known)
            if np.abs(rows.imag).max() < _REAL_WITHIN:
                self.known = np.ascontiguousarray(rows.real)
            else:  # A tight ground state is solved in complex numbers.
                self._form = None
        self._parts = 2 if self._form else 1
        self._product = partial(self.block.apply_real if self._form else self.block.apply, hamiltonian, spin)
        self.space: SolutionSpace | None = None
        """If it is given one, each solve starts in it and adds to it."""

    def new_space(self, most: int) -> SolutionSpace:
        """It holds the extra bands, and has room for `most` vectors in all, within `LARGEST_SPACE_BYTES`."""
        occupied, extra = np.split(self.known[: len(self.levels)], [self.n_occupied])
        size, shelf = len(self.block.waves), self.hamiltonian.system.team.shelf
        most = min(most, LARGEST_SPACE_BYTES // (2 * size * self.known.itemsize))
        space = SolutionSpace(min(max(most, len(extra)), size - len(occupied)), size, self.known.dtype, shelf.zeros)
        space.add(extra, self._product, occupied)
        return space

    def vectors(self, orbitals: np.ndarray) -> np.ndarray:
        """From rows of plane-wave coefficients."""
        if not self._form:
            return orbitals
        rows = self._form.coordinates(orbitals)
        return np.hstack([rows.real, rows.imag])

    def orbitals(self, vectors: np.ndarray) -> np.ndarray:
        if not self._form:
            return vectors
        rows: np.ndarray = np.empty((len(vectors), len(self.block.waves)), self.block.dtype)
        rows.real, rows.imag = np.hsplit(vectors, 2)
        return self._form.orbitals(rows)

    def solve(
        self,
        residuals: np.ndarray,
        energies: np.ndarray,
        kinetic_energies: np.ndarray,
        tolerances: np.ndarray,
        min_iterations: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that bring `residuals` within `tolerances`, and the iterations that they took.

        `residuals` is updated in place. The energies are those of the orbital that each row belongs to.
        """
        if self.space is None:
            return self._iterate(residuals, energies, kinetic_energies, tolerances, min_iterations)
        size, occupied, kinetic = len(self.block.waves), self.known[: self.n_occupied], self.block.kinetic
        rows, iterations = residuals.reshape(-1, size), np.zeros(len(residuals), int)
        project_out(rows, occupied)
        solutions = self.space.solve(rows, energies.astype(kinetic.dtype).repeat(self._parts)).reshape(residuals.shape)
        if (far := norms(residuals) > tolerances).any():
            left = residuals[far]
            missed, iterations[far] = self._iterate(left, energies[far], kinetic_energies[far], tolerances[far])
            residuals[far] = left
            solutions[far] += missed
            if self.space.remember((missed / tolerances[far, None].astype(kinetic.dtype)).reshape(-1, size)):
                self.space.grow(self._product, 1 + kinetic, occupied)
        return solutions, iterations

    def _iterate(
        self,
        residuals: np.ndarray,
        energies: np.ndarray,
        kinetic_energies: np.ndarray,
        tolerances: np.ndarray,
        min_iterations: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """With W the extra bands, D their distances from e, Z their residuals and R the projector off all known bands,
        eliminating W leaves the Schur complement R (H - e) R - Z D^-1 Z*, which is well conditioned.
        """
        block, real, size, count = self.block, self.block.kinetic.dtype, len(self.block.waves), len(self.levels)
        bases, couplings, extra = self.known[:count], self.known[count:], slice(self.n_occupied, count)
        inverse_distances = (1 / (self.levels[extra] - energies[:, None])).astype(real)
        distinct, kinds = np.unique(kinetic_energies, return_inverse=True)
        shifts, dampings = energies.astype(real), damping(block.kinetic, distinct)[:, None]

        def eliminate(vectors: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            parts = overlaps(vectors.reshape(-1, size), bases)
            amplitudes = parts[:, extra] * inverse_distances[rows].repeat(self._parts, axis=0)
            add_combinations(vectors.reshape(-1, size), np.hstack([parts, amplitudes]), self.known, -1.0)
            return amplitudes

        def apply(directions: np.ndarray, rows: np.ndarray) -> np.ndarray:
            images = self._product(directions.reshape(-1, size), shifts[rows].repeat(self._parts))
            eliminate(images, rows)
            return images.reshape(directions.shape)

        def precondition(vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
            if next(calls) % _CLEAN_EVERY == 0:
                # The iteration cannot reduce round-off along the known bands, so that would come to dominate.
                project_out(vectors.reshape(-1, size), bases)
            damped = vectors.reshape(len(rows), -1, size) * dampings[kinds[rows]]
            project_out(damped.reshape(-1, size), bases)
            return damped.reshape(vectors.shape)

        tolerances = np.maximum(tolerances, np.finfo(real).eps * norms(residuals))
        amplitudes, calls = eliminate(residuals, slice(None)), itertools.count(1)
        if count == size:
            residuals.fill(0)  # The known bands span everything, so only round-off is left.
        solutions, iterations = conjugate_gradients(apply, precondition, residuals, tolerances, min_iterations)
        amplitudes -= overlaps(solutions.reshape(-1, size), couplings) * inverse_distances.repeat(self._parts, axis=0)
        add_combinations(solutions.reshape(-1, size), amplitudes, bases[extra])
        return solutions, iterations
