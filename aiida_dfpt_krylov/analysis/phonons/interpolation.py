"""Bands, density of states and thermal properties between the computed q, through phonopy and seekpath."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.paths import bulk_path
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, ELECTRON_MASSES_PER_AMU, EV_PER_HARTREE, THZ_PER_HARTREE
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure

from .export import as_yaml, in_vectors, right_handed
from .force_constants import without_noise
from .motions import MOST_ATOMS, packed_motions
from .outer_shell import outer_shell_shifts
from .symmetry import Centrings, Moments, flat_index, kinds, operations
from .thread_pool import prepare_threads

BAND_POINTS = 400
SAMPLING_LENGTH_ANGSTROM = 60.0
"""The density of states is sampled on the q mesh of a supercell about this wide."""
DOS_POINTS = 400
DOS_WIDTH = 0.01
"""The width of the Gaussians, as a share of the whole spectrum. The tetrahedron method would lose flat bands."""
TEMPERATURES_K = np.arange(0.0, 1001.0, 10.0)
ZERO_FREQUENCY_THZ = 1e-2
NONPOLAR_CHARGE = 1e-4


class Interpolation:
    """Phonopy's model of the crystal. `constants` are those of `in_real_space`, with the sum rule imposed.

    Every q that it returns is in the reciprocal vectors of the cell as given.
    """

    def __init__(
        self,
        structure: Structure,
        moments: Moments,
        mesh: Sequence[int],
        constants: np.ndarray,
        dielectric: Mapping[str, Any] | None,
        symmetry: bool,
        centrings: Centrings = (),
    ) -> None:
        prepare_threads()
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms

        # Phonopy's dipole sum goes wrong in a skewed cell, so it gets short, right-handed vectors of the same lattice.
        given = np.array(structure.cell_angstrom)
        self._cell = right_handed(short_cell(given))
        self._given_vectors = np.rint(given @ np.linalg.inv(self._cell)).astype(int)
        self._positions = np.array(structure.scaled_positions) @ self._given_vectors
        self._kinds, self._masses = kinds(structure, moments), structure.masses_amu
        atoms = PhonopyAtoms(
            symbols=structure.symbols,
            cell=self._cell,
            scaled_positions=self._positions,
            masses=structure.masses_amu,
            magnetic_moments=moments,
        )
        supercell = supercell_matrix(mesh, centrings) @ self._given_vectors * int(np.sign(np.linalg.det(given)))
        # Phonopy's own search for the supercell's symmetry takes seconds, and would overlook isotopes.
        self._phonopy: Any = Phonopy(atoms, supercell.T, primitive_matrix=np.eye(3), is_symmetry=False)
        self._phonopy.force_constants = self._in_phonopy_order(structure, mesh, constants)
        if dielectric and np.abs(dielectric["born_charges_corrected"]).max() > NONPOLAR_CHARGE:
            self._phonopy.nac_params = {
                "born": np.array(dielectric["born_charges_corrected"]),
                "dielectric": np.array(dielectric["epsilon_infinity"]),
                "factor": EV_PER_HARTREE * ANGSTROM_PER_BOHR,
            }
        masses, group = np.array(structure.masses_amu), operations(structure, moments, mesh, symmetry)
        kept = np.unique([op.rotation for op in group if np.array_equal(masses[op.images], masses)], axis=0)
        self._rotations = np.rint(self._given_vectors.T @ kept @ np.linalg.inv(self._given_vectors.T)).astype(int)

    @property
    def model(self) -> Any:
        """The `Phonopy` object, in short vectors of the lattice."""
        return self._phonopy

    def bands(self) -> dict[str, np.ndarray]:
        """The bands along seekpath's path. Each segment has both ends, as LO modes at Gamma depend on direction."""
        path = bulk_path(self._cell, self._positions, self._kinds)
        reciprocal, ends = 2 * np.pi * np.linalg.inv(self._cell).T, path.ends
        lengths = np.linalg.norm((ends[:, 1] - ends[:, 0]) @ reciprocal, axis=1)
        ticks = np.concatenate([[0], np.cumsum(lengths)])
        distances, qpoints, frequencies, motions = [], [], [], []
        with_motions = len(self._positions) <= MOST_ATOMS
        for (start, end), tick, length in zip(ends, ticks, lengths, strict=False):
            fractions = np.linspace(0, 1, max(2, round(BAND_POINTS * length / ticks[-1])))
            q = start + np.outer(fractions, end - start)
            # In a cell that is not primitive the path leaves the first zone, and phonopy's dipole sum is centred on it.
            folded = q - np.rint(q)
            shorter = np.linalg.norm(folded @ reciprocal, axis=1) < np.linalg.norm(q @ reciprocal, axis=1)
            used = np.where(shorter[:, None], folded, q)
            self._phonopy.run_qpoints(used, with_eigenvectors=with_motions, nac_q_direction=end - start)
            if with_motions:  # Phonopy's phases go with the atoms' positions, and ours with their cells.
                phases = np.repeat(np.exp(2j * np.pi * used @ self._positions.T), 3, axis=1)
                motions.append(packed_motions(phases[:, :, None] * self._phonopy.qpoints.eigenvectors, self._masses))
            frequencies.append(self._phonopy.qpoints.frequencies)
            distances.append(tick + fractions * length)
            qpoints.append(q)
        return {
            "band_distances": np.concatenate(distances),
            "band_qpoints": np.concatenate(qpoints) @ self._given_vectors.T,
            "band_frequencies_thz": without_noise(np.concatenate(frequencies)),
            "band_tick_distances": ticks,
            "band_tick_labels": np.array(path.tick_labels()),
        } | ({"band_displacements": np.concatenate(motions)} if motions else {})

    def outer_shell_shifts(self, qpoints: np.ndarray) -> np.ndarray:
        """For each q, the most that the farthest force constants move a frequency, in THz."""
        own = qpoints @ np.linalg.inv(self._given_vectors.T)
        return outer_shell_shifts(self._phonopy, own - np.rint(own))

    def sample_zone(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """The density of states and thermal properties, with the q and frequencies that they come from."""
        from phonopy.phonon.dos import TotalDos
        from phonopy.phonon.thermal_properties import ThermalProperties

        mesh = self._zone_mesh()
        mesh.run()
        lowest, span = mesh.frequencies.min(), max(np.ptp(mesh.frequencies), 1.0)
        width = DOS_WIDTH * span
        dos = TotalDos(mesh, sigma=width)
        dos.set_draw_area(lowest - 4 * width, lowest + span + 4 * width, span / DOS_POINTS)
        dos.run()
        thermal: Any = ThermalProperties(mesh, cutoff_frequency=ZERO_FREQUENCY_THZ)
        thermal.temperatures = TEMPERATURES_K
        thermal.run()
        names = ("temperatures_k", "free_energy_kj_mol", "entropy_j_k_mol", "heat_capacity_j_k_mol")
        arrays: dict[str, Any] = {"dos_frequencies_thz": dos.frequency_points, "dos_states_per_thz": dos.dos}
        arrays |= zip(names, thermal.thermal_properties, strict=True)
        return arrays, mesh.qpoints @ self._given_vectors.T, without_noise(mesh.frequencies)

    def _zone_mesh(self) -> Any:
        from phonopy.phonon.mesh import Mesh

        sizes = SAMPLING_LENGTH_ANGSTROM * np.linalg.norm(np.linalg.inv(self._cell), axis=0)
        # Phonopy warns of rotations that do not map the mesh onto itself, and rightly leaves them out.
        with warnings.catch_warnings(action="ignore"):
            return Mesh(
                self._phonopy.dynamical_matrix,
                np.ceil(sizes.round(3)).astype(int),
                is_gamma_center=True,
                rotations=self._rotations,
                factor=self._phonopy.unit_conversion_factor,
            )

    def zone_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The irreducible q that `sample_zone` sums over, and how many points each stands for."""
        mesh = self._zone_mesh()
        return mesh.qpoints @ self._given_vectors.T, mesh.weights

    def matrices(self, qpoints: np.ndarray) -> np.ndarray:
        """The dynamical matrices, scaled so that their eigenvalues are squares of frequencies in THz."""
        own = qpoints @ np.linalg.inv(self._given_vectors.T)
        self._phonopy.run_qpoints(own, with_dynamical_matrices=True)
        return self._phonopy.unit_conversion_factor**2 * np.array(self._phonopy.qpoints.dynamical_matrices)

    def constants(self, structure: Structure, qpoints: np.ndarray) -> np.ndarray:
        """C[q, a, i, b, j] in Ha/bohr^2, as in `force_constants`."""
        own = qpoints @ np.linalg.inv(self._given_vectors.T)
        folded = (own - np.rint(own)) @ self._given_vectors.T
        # Phonopy's phases go with the atoms' positions, and ours with their cells.
        factors = np.exp(2j * np.pi * folded @ np.transpose(structure.scaled_positions))
        factors = np.repeat(factors * np.sqrt(np.multiply(structure.masses_amu, ELECTRON_MASSES_PER_AMU)), 3, axis=1)
        values = factors[:, :, None] * self.matrices(folded) * factors.conj()[:, None] / THZ_PER_HARTREE**2
        return values.reshape(len(qpoints), *(len(structure.symbols), 3) * 2)

    def yaml(self) -> str:
        """The text of `phonopy_params.yaml`, in the cell as given."""
        return as_yaml(in_vectors(self._phonopy, self._given_vectors @ self._cell))

    def _in_phonopy_order(self, structure: Structure, mesh: Sequence[int], constants: np.ndarray) -> np.ndarray:
        """Phonopy orders the supercell in its own way, and wraps the atoms into it."""
        supercell, origins = self._phonopy.supercell, self._phonopy.primitive.p2s_map
        atoms = np.array([supercell.u2u_map[index] for index in supercell.s2u_map])
        cells = (
            supercell.positions @ np.linalg.inv(structure.cell_angstrom) - np.array(structure.scaled_positions)[atoms]
        )
        rows = [constants[atoms[i], flat_index(cells - cells[i], mesh) * len(origins) + atoms] for i in origins]
        return np.array(rows) * EV_PER_HARTREE / ANGSTROM_PER_BOHR**2


def supercell_matrix(mesh: Sequence[int], centrings: Centrings) -> np.ndarray:
    """Three right-handed vectors of its lattice, in units of the cell's axes."""
    triples = np.array(list(combinations([*np.diag(mesh), *centrings], 3)))
    volumes = np.rint(np.linalg.det(triples)).astype(int)
    chosen = np.flatnonzero(np.abs(volumes) * (len(centrings) + 1) == np.prod(mesh))[0]
    return triples[chosen] * np.sign(volumes[chosen])
