"""A crystal's unstable modes and strains, each with the ways in which it can freeze in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.elastic import full_tensor
from aiida_dfpt_krylov.analysis.phonons.doubts import UNSTABLE_BELOW_THZ
from aiida_dfpt_krylov.analysis.phonons.force_constants import dynamical_matrices, to_thz
from aiida_dfpt_krylov.analysis.phonons.irreducible import irreducible_qpoints
from aiida_dfpt_krylov.analysis.phonons.symmetry import mesh_points, operations
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.supercells import holding_wavevector
from aiida_dfpt_krylov.structures.symmetry import rotations

from .isotropy import special_directions

PROBE_ANGSTROM = 0.1
PROBE_STRAIN = 0.04
SOFTER_ELSEWHERE = "its branch is softer at another q"
_AMPLITUDES = 0.3, 3.0
_DEGENERATE_THZ = 2e-3
_DEGENERATE_GPA = 0.02
_STEPS = np.array([steps for steps in product((-1, 0, 1), repeat=3) if any(steps)])


@dataclass(frozen=True, eq=False)
class Distortion:
    """One direction of an order parameter. At amplitude 1 it is about as large as a typical distortion."""

    parent: Structure
    """In the supercell that holds the mode."""
    moves_angstrom: np.ndarray
    strain: np.ndarray
    curvature_ha: float
    """The second derivative of the supercell's energy by the amplitude, which is negative."""

    def frozen(self, amplitude: float) -> Structure:
        cell = np.array(self.parent.cell_angstrom)
        positions = self.parent.scaled_positions + amplitude * self.moves_angstrom @ np.linalg.inv(cell)
        return self.parent.changed(cell_angstrom=cell + amplitude * cell @ self.strain, scaled_positions=positions)

    def best_amplitude(self, forces_ha_bohr: Any, excess_stress_gpa: Any) -> float:
        """The minimum of c A^2 / 2 + b A^4 / 4, with b from the forces and the stress at amplitude 1."""
        volume = abs(np.linalg.det(self.parent.cell_bohr))
        slope = volume * np.vdot(excess_stress_gpa, self.strain) / GPA_PER_HARTREE_PER_BOHR3
        slope -= np.vdot(forces_ha_bohr, self.moves_angstrom) / ANGSTROM_PER_BOHR
        quartic_share = max(1 - slope / self.curvature_ha, 1e-6)
        return round(float(np.clip(quartic_share**-0.5, *_AMPLITUDES)), 2)


@dataclass(frozen=True, eq=False)
class Instability:
    mode: dict[str, Any]
    """What a result says of it: `qpoint`, `frequency_thz` or `elastic_eigenvalue_gpa`, and `degeneracy`."""
    distortions: list[Distortion]
    left_out: str = ""
    """Why it has none."""


def phonon_instabilities(
    structure: Structure, mesh: Sequence[int], real_space: np.ndarray, max_atoms: int
) -> list[Instability]:
    """The softest first. `real_space` holds the corrected force constants of the mesh's supercell."""
    count, cells = len(structure.symbols), mesh_points(mesh)
    by_cell = real_space.reshape(count, -1, count, 3, 3)
    # The energy does not know isotopes, so they must not split a degenerate mode.
    masses = [structure.masses_amu[structure.symbols.index(symbol)] for symbol in structure.symbols]

    def constants_at(qpoints: np.ndarray) -> np.ndarray:
        return np.einsum("qr,arbij->qaibj", np.exp(2j * np.pi * qpoints @ cells.T), by_cell)

    def spectrum(qpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares, vectors = np.linalg.eigh(dynamical_matrices(constants_at(qpoints), masses))
        return to_thz(squares), vectors / np.sqrt(np.repeat(masses, 3))[:, None]

    qpoints = np.array(irreducible_qpoints(structure, structure.magnetic_moments, mesh, True))
    found, neighbours, turns = [], _nearest_on_mesh(structure, mesh), rotations(structure)
    for q, frequencies, vectors in zip(qpoints, *spectrum(qpoints), strict=True):
        for modes in _degenerate_sets(frequencies, UNSTABLE_BELOW_THZ, _DEGENERATE_THZ):
            frequency = float(frequencies[modes].mean())
            mode = {"qpoint": (q.round(6) + 0).tolist(), "frequency_thz": frequency, "degeneracy": len(modes)}
            atoms = count * next(n for n in range(1, np.prod(mesh) + 1) if np.allclose(n * q, np.rint(n * q)))
            beside = spectrum(q + neighbours)[0][:, modes[0]].min(initial=np.inf)
            if beside < frequency - _DEGENERATE_THZ and not _is_special(q, turns):
                found.append(Instability(mode, [], SOFTER_ELSEWHERE))
            elif atoms > max_atoms:
                found.append(Instability(mode, [], f"it needs {atoms} atoms, past distortions.max_atoms"))
            else:
                found.append(Instability(mode, list(_of_mode(structure, q, vectors[:, modes], constants_at(q[None])))))
    return sorted(found, key=lambda one: round(one.mode["frequency_thz"], 3))


def elastic_instabilities(structure: Structure, elastic_gpa: Any) -> list[Instability]:
    """The strains that lower the energy, the softest first."""
    # An orthonormal basis of the symmetric tensors, in which the eigenvalues do not depend on the axes.
    basis = np.array([full_tensor(np.eye(6)[None, index])[0] for index in range(6)])
    basis /= np.linalg.norm(basis, axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.einsum("aij,ijkl,bkl->ab", basis, full_tensor(elastic_gpa), basis))
    turns = np.array([op.cartesian for op in operations(structure, structure.magnetic_moments, (1, 1, 1), True)])
    volume, still = abs(np.linalg.det(structure.cell_bohr)), np.zeros((len(structure.symbols), 3))
    found = []
    for modes in _degenerate_sets(values, 0.0, _DEGENERATE_GPA):
        strains, value = np.einsum("am,aij->ijm", vectors[:, modes], basis), float(values[modes].mean())
        images = np.einsum("gik,gjl,klm->gijm", turns, turns, strains).reshape(len(turns), 9, -1)
        curvature = PROBE_STRAIN**2 * volume * value / GPA_PER_HARTREE_PER_BOHR3
        distortions = [
            Distortion(structure, still, PROBE_STRAIN * direction.reshape(3, 3), curvature)
            for direction in special_directions(strains.reshape(9, -1), images)
        ]
        mode = {"qpoint": [0.0] * 3, "elastic_eigenvalue_gpa": value, "degeneracy": len(modes)}
        found.append(Instability(mode, distortions))
    return found


def _of_mode(structure: Structure, q: np.ndarray, vectors: np.ndarray, constants: np.ndarray) -> Iterator[Distortion]:
    """The waves of q and -q alone. Other q of its star are left to the phonons of the phase that they lead to."""
    parent, cells = holding_wavevector(structure, q)
    phases = np.exp(2j * np.pi * cells @ q)
    waves = np.kron(phases[:, None], vectors)
    space, sizes, _ = np.linalg.svd(np.hstack([waves.real, waves.imag]), full_matrices=False)
    space = space[:, sizes > 1e-4 * sizes[0]]
    by_atom = space.reshape(len(parent.symbols), 3, -1)
    group = operations(parent, parent.magnetic_moments, (1, 1, 1), True)
    images = np.array([(op.cartesian @ by_atom)[np.argsort(op.images)].reshape(space.shape) for op in group])
    is_own_opposite = np.allclose(2 * q, np.rint(2 * q))
    for direction in special_directions(space, images):
        moves = direction.reshape(-1, 3) * PROBE_ANGSTROM / np.linalg.norm(direction.reshape(-1, 3), axis=1).max()
        wave = phases.conj() @ moves.reshape(len(cells), -1) / ANGSTROM_PER_BOHR
        curvature = np.vdot(wave, constants.reshape(len(wave), -1) @ wave).real / len(cells)
        yield Distortion(parent, moves, np.zeros((3, 3)), float(curvature) * (1 if is_own_opposite else 2))


def _degenerate_sets(ascending: np.ndarray, below: float, width: float) -> list[np.ndarray]:
    sets = np.split(np.arange(len(ascending)), np.flatnonzero(np.diff(ascending) > width) + 1)
    return [members for members in sets if ascending[members].mean() < below]


def _nearest_on_mesh(structure: Structure, mesh: Sequence[int]) -> np.ndarray:
    """The steps from a q of the mesh to those around it."""
    reciprocal = np.linalg.inv(structure.cell_angstrom).T
    return np.asarray(_STEPS @ short_cell(reciprocal / np.array(mesh)[:, None]) @ np.linalg.inv(reciprocal))


def _is_special(q: np.ndarray, turns: np.ndarray) -> bool:
    """Whether symmetry, with time reversal, pins this q, so that it lies on no line of equal symmetry."""
    turns = np.concatenate([turns, -turns])
    shifts = q @ turns - q
    own = turns[np.abs(shifts - np.rint(shifts)).max(axis=1) < 1e-6]
    return bool(np.abs(own.mean(axis=0)).max() < 1e-9)
