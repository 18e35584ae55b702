"""Force constants on a whole mesh, from the irreducible responses.

Both routes end in C[k, a, i, b, j] = sum over R of Phi(a 0, b R) exp(i q_k.R), in Ha/bohr^2: k runs over the mesh
points, a and b over the atoms of the cell, i and j over Cartesian axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, THZ_PER_HARTREE
from aiida_dfpt_krylov.structures.structure import Structure

from .symmetry import Operation, flat_index, mesh_points

ROUND_OFF_THZ = 1e-4
PLAINLY_IMAGINARY_THZ = 0.5
_SOFTEST_SHARE = 0.03


def unfold_qpoints(
    group: list[Operation],
    mesh: Sequence[int],
    qpoints: np.ndarray,
    matrices: np.ndarray,
    wanted: np.ndarray | bool = True,
) -> np.ndarray:
    """Each mesh point gets the mean over all the ways in which symmetry and time reversal lead to it.

    Those that are not `wanted` may be out of reach, and then get zeros.
    """
    if not np.allclose(qpoints * mesh, np.rint(qpoints * mesh), rtol=0, atol=1e-6):
        raise InputError(f"Not every q lies on the mesh {list(mesh)}. Compute those that irreducible_qpoints lists.")
    total = np.zeros((np.prod(mesh), *matrices.shape[1:]), dtype=complex)
    count = np.zeros(len(total))
    for op in group:
        rotated_q = qpoints @ np.linalg.inv(op.rotation)
        phases = np.exp(2j * np.pi * rotated_q @ op.shifts.T)
        rotated = np.einsum("ik,qakbl->qaibl", op.cartesian, matrices) @ op.cartesian.T
        rotated = rotated * phases.conj()[:, :, None, None, None] * phases[:, None, None, :, None]
        sources = np.argsort(op.images)
        rotated = rotated[:, sources][:, :, :, sources]
        for q, values in ((rotated_q, rotated), (-rotated_q, rotated.conj())):
            index = flat_index(q * mesh, mesh)
            np.add.at(total, index, values)
            np.add.at(count, index, 1)
    if not (count := np.where(wanted, count, 1)).all():
        missing = (mesh_points(mesh)[count.argmin()] / mesh).tolist()
        raise InputError(f"No computed q is equivalent to {missing}. Compute all that irreducible_qpoints lists.")
    return total / count[:, None, None, None, None]


def unfold_displacements(
    group: list[Operation], mesh: Sequence[int], displacements: Sequence[Mapping[str, Any]], delta_forces: np.ndarray
) -> np.ndarray:
    """The least-squares fit to all symmetry images of the force responses, given as [solve, cell, atom, axis]."""
    cells, n_atoms = mesh_points(mesh), delta_forces.shape[2]
    probed = np.zeros((n_atoms, 3, 3))
    responses = np.zeros((n_atoms, 3, len(cells), n_atoms, 3))
    for displacement, forces in zip(displacements, delta_forces, strict=True):
        cell, atom = divmod(displacement["atom"], n_atoms)
        for op in group:
            vector = op.cartesian @ displacement["vector"]
            targets = ((cells - cells[cell]) @ op.rotation.T)[:, None] + op.shifts - op.shifts[atom]
            rotated = np.empty_like(forces)
            rotated[flat_index(targets.reshape(-1, 3), mesh).reshape(-1, n_atoms), op.images] = forces @ op.cartesian.T
            probed[op.images[atom]] += np.outer(vector, vector)
            responses[op.images[atom]] -= np.multiply.outer(vector, rotated)
    if (incomplete := np.flatnonzero(np.linalg.matrix_rank(probed, tol=1e-8 * probed.max()) < 3)).size:
        raise InputError(
            f"The displacements do not move atom {incomplete[0]} along all three axes, even with symmetry. "
            "Compute all that irreducible_displacements lists."
        )
    real_space = np.einsum("aik,akrbj->raibj", np.linalg.inv(probed), responses)
    on_mesh = np.fft.ifftn(real_space.reshape(*mesh, -1), axes=(0, 1, 2), norm="forward")
    return on_mesh.reshape(real_space.shape)


def in_real_space(constants: np.ndarray, mesh: Sequence[int]) -> np.ndarray:
    """Phi[a, atom of the supercell in the order of ASE's `repeat`, i, j]."""
    phi = np.fft.fftn(constants.reshape(*mesh, -1), axes=(0, 1, 2), norm="forward").real.reshape(constants.shape)
    return phi.transpose(1, 0, 3, 2, 4).reshape(constants.shape[1], -1, 3, 3)


def hermitian(constants: np.ndarray) -> np.ndarray:
    return (constants + constants.transpose(0, 3, 4, 1, 2).conj()) / 2


def with_sum_rule(constants: np.ndarray) -> np.ndarray:
    """The constants, Gamma first, corrected so that a rigid translation costs no energy.

    The FFT grid pins each atom separately, so the excess sum_b C[a, b] is taken off the on-site blocks at every q.
    Those blocks must stay symmetric, so the antisymmetric part of the excess is projected out at Gamma instead.
    """
    corrected = hermitian(constants)
    excess = corrected[0].real.sum(axis=2)
    for atom, block in enumerate(excess):
        corrected[:, atom, :, atom] -= (block + block.T) / 2
    corrected[0] -= corrected[0].mean(axis=0, keepdims=True)
    corrected[0] -= corrected[0].mean(axis=2, keepdims=True)
    return corrected


def dynamical_matrices(constants: np.ndarray, masses_amu: Sequence[float]) -> np.ndarray:
    """The Hermitian, mass-weighted 3N by 3N matrix of each q, in atomic units."""
    weights = np.repeat(np.multiply(masses_amu, ELECTRON_MASSES_PER_AMU), 3) ** -0.5
    return hermitian(constants).reshape(-1, len(weights), len(weights)) * np.outer(weights, weights)


def to_thz(eigenvalues: np.ndarray) -> np.ndarray:
    """Frequencies from the eigenvalues of a dynamical matrix; imaginary ones are negative."""
    return without_noise(np.sign(eigenvalues) * np.sqrt(np.abs(eigenvalues)) * THZ_PER_HARTREE)


def without_noise(frequencies_thz: np.ndarray) -> np.ndarray:
    """The root turns round-off in a zero eigenvalue into a small frequency, which may be imaginary."""
    return np.where((frequencies_thz > -ROUND_OFF_THZ) & (frequencies_thz < ROUND_OFF_THZ / 10), 0.0, frequencies_thz)


def frequency_errors(frequencies_thz: np.ndarray, errors_of_squares: np.ndarray) -> np.ndarray:
    """A mode near zero is judged by the change of its square, as if it had a small share of the highest frequency."""
    sizes = np.abs(frequencies_thz)
    sizes = np.maximum(sizes, _SOFTEST_SHARE * sizes.max())
    return np.sqrt(sizes**2 + np.abs(errors_of_squares)) - sizes


def frequencies_thz(constants: np.ndarray, masses_amu: Sequence[float]) -> np.ndarray:
    return to_thz(np.linalg.eigvalsh(dynamical_matrices(constants, masses_amu)))


def plain_instability(structure: Structure, qpoints: Sequence[Any], constants: Sequence[np.ndarray]) -> str | None:
    """Names a mode that is imaginary beyond any error, among the first of `qpoints`, which start with Gamma."""
    count = len(structure.symbols)
    corrected = with_sum_rule(np.reshape(constants, (-1, count, 3, count, 3)))
    lowest = frequencies_thz(corrected, structure.masses_amu).min(axis=1)
    if lowest.min() > -PLAINLY_IMAGINARY_THZ:
        return None
    place = ", ".join(f"{entry:.3g}" for entry in qpoints[lowest.argmin()])
    return f"it is unstable, with a mode of {-lowest.min():.1f}i THz at q = ({place})"
