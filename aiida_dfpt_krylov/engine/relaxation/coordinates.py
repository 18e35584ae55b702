"""The changes of a crystal that keep its space group.

A change is nine components of a symmetric strain e, then a Cartesian displacement u of each atom in the unstrained
cell: the lattice becomes `lattice @ expm(e)`. Only combinations that every operation leaves alone are coordinates, so
rock salt has one and wurtzite three, and no round-off can lower the symmetry.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..basis.crystal import Crystal
from ..basis.symmetry import Symmetry

STRAINS = 9


class Coordinates:
    """Strain acts only within the span of the lattice vectors that `strained_axes` marks.

    `free_moves` [atom, 3, 3] project on the displacements that each atom may make. Operations that do not keep them
    are dropped.
    """

    def __init__(
        self,
        crystal: Crystal,
        group: Symmetry,
        strained_axes: tuple[bool, ...],
        free_volume: bool = True,
        free_moves: np.ndarray | None = None,
    ) -> None:
        self.start, count = crystal, len(crystal)
        if free_moves is not None:
            turned = group.cartesian[:, None] @ free_moves @ group.cartesian[:, None].mT
            group = group.subset(np.abs(turned - free_moves[group.atom_images]).max(axis=(1, 2, 3)) < 1e-5)
        free = crystal.lattice[list(strained_axes)]
        within = np.linalg.pinv(free) @ free
        transpose = np.eye(STRAINS).reshape(3, 3, 3, 3).swapaxes(0, 1).reshape(STRAINS, STRAINS)
        allowed = np.kron(within, within) @ (np.eye(STRAINS) + transpose) / 2
        if not free_volume:  # The exponential of a strain without a trace keeps the volume exactly.
            allowed -= np.outer(within, within) / max(len(free), 1)
        strains = allowed @ np.mean([np.kron(turn, turn) for turn in group.cartesian], axis=0) @ allowed
        moves = np.zeros((count, count, 3, 3))
        for turn, images in zip(group.cartesian, group.atom_images, strict=True):
            moves[images, np.arange(count)] += turn / len(group)
        shared = np.eye(3)
        if free_moves is not None:
            moves, common = free_moves[:, None] @ moves, _range_of(free_moves.mean(axis=0), 1 - 1e-8)
            shared = common @ common.T
        moves -= shared @ moves.mean(axis=0)  # A translation of the whole crystal changes nothing.
        parts = strains, moves.swapaxes(1, 2).reshape(3 * count, 3 * count)
        self.basis = block_diag(*map(_range_of, parts))
        """Orthonormal columns, one for each coordinate."""

    def __len__(self) -> int:
        return self.basis.shape[1]

    def split(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part that goes with the strain, 3 x 3, and the part that goes with the atoms."""
        whole = self.basis @ coordinates
        return whole[:STRAINS].reshape(3, 3), whole[STRAINS:].reshape(-1, 3)

    def crystal_at(self, coordinates: np.ndarray) -> Crystal:
        strain, displacements = self.split(coordinates)
        return replace(self.start.displaced(displacements), lattice=self.start.lattice @ _exponential(strain))

    def gradient(self, coordinates: np.ndarray, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """Of the enthalpy, if `stress` includes the pressure. It is exact for strains that commute, and at zero."""
        stretch = _exponential(self.split(coordinates)[0])
        volume = self.start.volume * np.linalg.det(stretch)
        return np.concatenate([volume * stress.ravel(), -(forces @ stretch).ravel()]) @ self.basis

    def relaxable(self, forces: np.ndarray, stress: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts of the forces and of the stress that these coordinates can bring to zero."""
        return self.split(np.concatenate([stress.ravel(), forces.ravel()]) @ self.basis)[::-1]


def _range_of(projector: np.ndarray, least: float = 0.999) -> np.ndarray:
    values, vectors = np.linalg.eigh((projector + projector.T) / 2)
    return vectors[:, values > least]


def _exponential(strain: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(strain)
    return (axes * np.exp(values)) @ axes.T
