"""The first-order potentials as matrices in the atoms' cells, at the computed q and between them."""

from collections.abc import Iterator

import numpy as np

from ..basis.crystal import Crystal
from ..basis.kpoints import Mesh, centred
from ..basis.symmetry import is_integer
from ..basis.waves import Waves, waves_within
from ..response.screened import CompactPotential, StoredPotentials
from ..system import System
from .states import FermiStates

Matrices = list[np.ndarray]
"""For each atom, [3N displacements, function, function]."""
_EQUAL_BOHR = 1e-4


class ComputedPotentials:
    """`states` has those of each spin that reaches the Fermi level."""

    def __init__(self, system: System, stored: list[CompactPotential], states: dict[int, FermiStates]) -> None:
        self.system, self.stored, self.states = system, stored, states

    def at(self, number: int) -> dict[int, Matrices]:
        """By spin, at one of the computed q."""
        stored = self.stored[number]
        return self._in_cells(self.system.fields_at(stored.q).waves, stored.expanded(self.system))

    def on_mesh(self, mesh: Mesh) -> Iterator[tuple[np.ndarray, dict[int, Matrices]]]:
        """This process's share of the mesh's points, with one of each q and -q."""
        system, points = self.system, centred(mesh.points())
        potentials = StoredPotentials(system, self.stored)
        work = sorted(points[mesh.places(-points) >= np.arange(len(points))], key=lambda q: potentials.source(q)[0])
        for index in np.array_split(range(len(work)), system.team.size)[system.team.rank]:
            basis = system.fields_at(work[index])
            yield work[index], self._in_cells(basis.waves, potentials.at(basis))

    def _in_cells(self, waves: Waves, fields: np.ndarray) -> dict[int, Matrices]:
        found = {
            spin: states.basis.matrices(states.basis.cells.values(waves, fields[:, spin]))
            for spin, states in self.states.items()
        }
        if not waves.point.any():  # Levels count from the Fermi level, which shifts. That is also the limit of small q.
            shifts = np.sum([states.level_shifts(found[spin]) for spin, states in self.states.items()], axis=0)
            shifts /= sum(states.weights[0].sum() for states in self.states.values())
            for matrix in (matrix for matrices in found.values() for matrix in matrices):
                matrix -= shifts[:, None, None] * np.eye(matrix.shape[1])
        return found


class InterpolatedPotentials:
    """A metal screens a moving atom, so its potential is short-ranged, and each cell sees its nearest image alone."""

    def __init__(self, computed: ComputedPotentials, mesh: Mesh) -> None:
        system, count = computed.system, len(mesh.points())
        self._vectors, self._classes, self._shares = _nearest_images(system.crystal, mesh)
        lattice = self._vectors[np.unique(self._classes, return_index=True)[1]]
        # By spin and cell: [moving atom, lattice vector, direction and function and function].
        self._real = {
            spin: [np.zeros((len(system.crystal), count, 3 * size**2), np.float32) for size in states.basis.sizes]
            for spin, states in computed.states.items()
        }
        for q, by_spin in computed.on_mesh(mesh):
            phases = np.exp(2j * np.pi * lattice @ q) * (1 if is_integer(2 * q).all() else 2) / count
            for spin, matrices in by_spin.items():
                for total, matrix in zip(self._real[spin], matrices, strict=True):
                    halves = np.stack([matrix.real.reshape(len(total), -1), matrix.imag.reshape(len(total), -1)], 1)
                    total += np.column_stack([phases.real, phases.imag]).astype(np.float32) @ halves
        self._real = {spin: [system.team.sum(total) for total in cells] for spin, cells in self._real.items()}

    def at(self, qpoints: np.ndarray) -> Iterator[dict[int, Matrices]]:
        phases = np.exp(2j * np.pi * self._vectors @ qpoints.T)
        found: dict[int, Matrices] = {spin: [] for spin in self._real}
        for cell, shares in enumerate(self._shares):
            factors = np.zeros((len(shares), self._classes.max() + 1, len(qpoints)), np.complex64)
            atoms, vectors = np.nonzero(shares)
            np.add.at(factors, (atoms, self._classes[vectors]), shares[atoms, vectors, None] * phases[vectors])
            for spin, cells in self._real.items():
                pairs = cells[cell].mT @ factors.view(np.float32)
                size = round((pairs.shape[1] / 3) ** 0.5)
                found[spin].append(pairs.view(np.complex64).reshape(-1, size, size, len(qpoints)))
        for number in range(len(qpoints)):
            yield {spin: [np.ascontiguousarray(one[..., number]) for one in cells] for spin, cells in found.items()}


def _nearest_images(crystal: Crystal, mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lattice vectors R; which of them the mesh cannot tell apart; and the share [cell, moving atom, R] of each.

    Among those that it cannot tell apart, the ones that put the moving atom nearest to the cell share equally.
    """
    apart = (crystal.positions[:, None] - crystal.positions) @ crystal.lattice
    reach = np.linalg.norm(np.array(mesh.sizes)[:, None] * crystal.lattice) / 2 + np.linalg.norm(apart, axis=2).max()
    vectors = waves_within(crystal.lattice, np.zeros(3), reach + _EQUAL_BOHR).miller
    period = np.lcm.reduce(mesh.sizes)
    turns = np.rint(vectors @ mesh.points().T * period).astype(np.int32) % period
    classes = np.unique(turns, axis=0, return_inverse=True)[1].ravel()
    shares = np.zeros((*apart.shape[:2], len(vectors)), np.float32)
    for pair in np.ndindex(apart.shape[:2]):
        lengths, least = np.linalg.norm(apart[pair] - vectors @ crystal.lattice, axis=1), np.full(len(vectors), np.inf)
        np.minimum.at(least, classes, lengths)
        is_nearest = lengths < least[classes] + _EQUAL_BOHR
        shares[pair] = is_nearest / np.bincount(classes, is_nearest)[classes]
    return vectors, classes, shares
