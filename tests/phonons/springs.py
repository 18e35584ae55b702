"""Crystals of central springs and rigid point charges, whose phonons need no symmetry and no interpolation."""

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from scipy.constants import physical_constants
from scipy.special import erfc

from aiida_dfpt_krylov.analysis import phonons
from aiida_dfpt_krylov.structures.structure import Structure

BOHR = physical_constants["Bohr radius"][0] * 1e10
THZ = physical_constants["hartree-hertz relationship"][0] / 1e12
AMU = 1 / physical_constants["electron mass in u"][0]


class Springs:
    """Springs join all atoms within `reach` angstrom. Their stiffness depends on length, elements and moments."""

    def __init__(self, atoms: Atoms, reach, stiffness=0.05, moments=None, charges=None, epsilon=1.0):
        self.atoms, self.moments, self.charges, self.epsilon = atoms, moments, charges, epsilon
        self.structure = Structure.parse(
            {
                "cell_angstrom": atoms.cell.array,
                "symbols": atoms.get_chemical_symbols(),
                "scaled_positions": atoms.get_scaled_positions(wrap=False),
                "masses_amu": atoms.get_masses(),
            }
        )
        self.first, self.second, self.cells, vectors = neighbor_list("ijSD", atoms, reach)
        lengths = np.linalg.norm(vectors, axis=1)
        weight = (atoms.numbers / atoms.numbers[0]) ** 0.25 + 0.1 * np.array(moments or 0)
        constants = stiffness * weight[self.first] * weight[self.second] * (lengths.min() / lengths) ** 4
        self.blocks = np.einsum("n,ni,nj->nij", constants / lengths**2, vectors, vectors)

    def constants(self, q):
        count = len(self.atoms)
        matrix = np.zeros((count, count, 3, 3), dtype=complex)
        np.add.at(matrix, (self.first, self.second), -self.blocks * np.exp(2j * np.pi * self.cells @ q)[:, None, None])
        np.add.at(matrix, (self.first, self.first), self.blocks)
        if self.charges is not None:
            matrix += self._dipoles(np.array(q))
            matrix[range(count), range(count)] -= self._dipoles(np.zeros(3)).sum(axis=1)
        return matrix.transpose(0, 2, 1, 3).reshape(3 * count, -1)

    def frequencies(self, q):
        masses = np.repeat(self.atoms.get_masses() * AMU, 3)
        squares = np.linalg.eigvalsh(self.constants(q) / np.sqrt(np.outer(masses, masses)))
        return np.sign(squares) * np.sqrt(np.abs(squares)) * THZ

    def delta_forces(self, supercell, atom, vector):
        """Bond by bond in real space, for the springs alone."""
        moved = np.zeros((*supercell, len(self.atoms), 3))
        moved.reshape(-1, 3)[atom] = vector
        forces = np.zeros_like(moved)
        for a, b, cell, block in zip(self.first, self.second, self.cells, self.blocks, strict=True):
            forces[..., a, :] += (np.roll(moved[..., b, :], -cell, axis=(0, 1, 2)) - moved[..., a, :]) @ block
        return forces.reshape(-1, 3)

    def dielectric(self):
        if self.charges is None:
            return None
        return {
            "epsilon_infinity": self.epsilon * np.eye(3),
            "born_charges": np.multiply.outer(self.charges, np.eye(3)),
        }

    def by_qmesh(self, mesh, error=0, symmetry=True):
        qpoints = phonons.irreducible_qpoints(self.structure, self.moments, mesh, symmetry)
        constants = [self.constants(q) + error for q in qpoints]
        return phonons.from_qmesh(self.structure, self.moments, mesh, qpoints, constants, self.dielectric(), symmetry)

    def by_supercell(self, mesh, symmetry=True):
        moves = phonons.irreducible_displacements(self.structure, self.moments, mesh, symmetry)
        forces = [self.delta_forces(mesh, **move) for move in moves]
        return phonons.from_supercell(self.structure, self.moments, mesh, moves, forces, None, symmetry)

    def _dipoles(self, q, alpha=0.45):
        """Ewald's sum of the second derivatives of the screened Coulomb energy."""
        cell, positions = self.atoms.cell.array / BOHR, self.atoms.positions / BOHR
        points = np.indices((11, 11, 11)).reshape(3, -1).T - 5
        waves = 2 * np.pi * (points + q) @ np.linalg.inv(cell).T
        waves = waves[np.linalg.norm(waves, axis=1) > 1e-12]
        squares = (waves**2).sum(axis=1)
        weights = 4 * np.pi / abs(np.linalg.det(cell)) * np.exp(-squares / (4 * alpha**2)) / squares
        matrix = np.zeros((len(positions), len(positions), 3, 3), dtype=complex)
        for a, b in np.ndindex(matrix.shape[:2]):
            matrix[a, b] = (waves.T * weights * np.exp(1j * waves @ (positions[a] - positions[b]))) @ waves
            vectors = points @ cell + positions[b] - positions[a]
            apart = np.linalg.norm(vectors, axis=1) > 1e-9
            vectors, phases = vectors[apart], np.exp(2j * np.pi * points[apart] @ q)
            r = np.linalg.norm(vectors, axis=1)
            gaussian = 2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))
            slope = erfc(alpha * r) / r**3 + gaussian / r**2
            matrix[a, b] += phases @ slope * np.eye(3)
            matrix[a, b] -= (vectors.T * phases * (3 * slope + 2 * alpha**2 * gaussian) / r**2) @ vectors
        return matrix * np.outer(self.charges, self.charges)[:, :, None, None] / self.epsilon
