"""The motions of a molecule or a wire as a whole, which cost no energy in vacuum.

In a periodic box, a rotation gets a small real or imaginary frequency from the molecule's images, from residual
forces and from the grid. It is no vibration, and no instability.
"""

import numpy as np

from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import Connectivity

from .force_constants import dynamical_matrices, to_thz, with_sum_rule

LINEAR_BELOW_ANGSTROM = 0.02
"""Atoms this close to an axis have no rotation about it."""


def rigid_motions(structure: Structure, linked: Connectivity, qpoint: np.ndarray) -> tuple[np.ndarray, int]:
    """Orthonormal, mass-weighted displacements [3N, motion] at this q, and how many of them are rotations."""
    cell, weights = np.array(structure.cell_angstrom), np.sqrt(structure.masses_amu)
    positions = (np.array(structure.scaled_positions) + linked.cells) @ cell
    # A molecule may turn about any axis, and a wire about its own.
    axes = {0: np.eye(3), 1: linked.periods @ cell}.get(linked.dimensionality, np.zeros((0, 3)))
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    phases = np.exp(-2j * np.pi * linked.cells @ qpoint) if qpoint.any() else 1
    groups = np.unique(linked.groups)[:, None] == linked.groups if linked.dimensionality == 0 else [weights > 0]
    motions = []
    for members in groups:
        scale = (members * weights * phases / np.linalg.norm(weights[members]))[:, None]
        arms = positions - np.average(positions, axis=0, weights=members * weights**2)
        motions += [(scale * axis).ravel() for axis in np.eye(3)]
        if len(axes):
            turns = (scale * np.cross(axes[:, None], arms)).reshape(len(axes), -1)
            _, radii, independent = np.linalg.svd(turns, full_matrices=False)
            motions += list(independent[radii > LINEAR_BELOW_ANGSTROM / weights.max()])
    return np.transpose(motions), len(motions) - 3 * len(groups)


def without_rotations(
    structure: Structure, linked: Connectivity, qpoints: np.ndarray, constants: np.ndarray
) -> np.ndarray:
    """The force constants [q, atom, axis, atom, axis] with the rigid motions projected out wherever they are free."""
    weights = np.repeat(np.sqrt(structure.masses_amu), 3)
    projected = constants.copy()
    for index, qpoint in enumerate(qpoints):
        along = linked.periods @ qpoint
        if linked.dimensionality < 2 and np.allclose(along, np.rint(along)):
            motions = rigid_motions(structure, linked, qpoint)[0]
            keep = np.eye(len(weights)) - weights[:, None] * (motions @ motions.conj().T) / weights
            projected[index] = (keep @ constants[index].reshape(keep.shape) @ keep.conj().T).reshape(
                constants.shape[1:]
            )
    return projected


def rotation_notices(structure: Structure, linked: Connectivity, gamma_constants: np.ndarray) -> list[Notice]:
    """Names the rotations, with the raw frequencies that the force constants at Gamma give them."""
    motions, count = rigid_motions(structure, linked, np.zeros(3))
    if not count:
        return []
    translations = np.kron(np.sqrt(structure.masses_amu)[:, None], np.eye(3))
    turns = motions[:, np.abs(translations.T @ motions).max(axis=0) < 1e-8]
    matrix = dynamical_matrices(with_sum_rule(gamma_constants[None]), structure.masses_amu)[0].real
    raw = [f"{abs(value):.2f}{'i' * int(value < 0)}" for value in to_thz(np.linalg.eigvalsh(turns.T @ matrix @ turns))]
    body = "molecule" if linked.dimensionality == 0 else "wire"
    return [
        Notice(
            "rigid_rotations",
            f"The modes at {', '.join(raw)} THz are rotations of the {body} as a whole, not vibrations or "
            "instabilities. They are set to zero in all but the raw frequencies.",
        )
    ]
