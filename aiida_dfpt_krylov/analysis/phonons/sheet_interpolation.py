"""Bands, density of states and thermal properties of a sheet. Phonopy has no two-dimensional long-range term."""

import numpy as np
from scipy import constants as si

from aiida_dfpt_krylov.analysis.paths import sheet_path
from aiida_dfpt_krylov.structures.structure import Structure

from .force_constants import dynamical_matrices, frequencies_thz
from .interpolation import (
    BAND_POINTS,
    DOS_POINTS,
    DOS_WIDTH,
    SAMPLING_LENGTH_ANGSTROM,
    TEMPERATURES_K,
    ZERO_FREQUENCY_THZ,
)
from .motions import MOST_ATOMS, packed_motions
from .sheet_constants import SheetConstants


class SheetInterpolation:
    """Gives the same arrays as `Interpolation`, on the sheet's two-dimensional zone."""

    def __init__(self, structure: Structure, constants: SheetConstants) -> None:
        self._constants, self._masses = constants, structure.masses_amu
        self._vectors = np.array(structure.cell_angstrom)[:2]

    def frequencies(self, qpoints: np.ndarray) -> np.ndarray:
        batches = np.array_split(qpoints, len(qpoints) // 100 + 1)
        return np.vstack([frequencies_thz(self._constants.at(batch), self._masses) for batch in batches])

    def bands(self) -> dict[str, np.ndarray]:
        """Along ASE's path for the plane lattice."""
        path = sheet_path(self._vectors)
        ends = path.ends
        steps = (ends[:, 1, :2] - ends[:, 0, :2]) @ (2 * np.pi * np.linalg.pinv(self._vectors).T)
        lengths = np.linalg.norm(steps, axis=1)
        ticks = np.concatenate([[0], np.cumsum(lengths)])
        counts = np.maximum(2, np.rint(BAND_POINTS * lengths / ticks[-1]).astype(int))
        qpoints = np.vstack([np.linspace(pair[0], pair[1], count) for pair, count in zip(ends, counts, strict=True)])
        distances = [np.linspace(ticks[index], ticks[index + 1], count) for index, count in enumerate(counts)]
        return {
            "band_distances": np.concatenate(distances),
            "band_qpoints": qpoints,
            "band_frequencies_thz": self.frequencies(qpoints),
            "band_tick_distances": ticks,
            "band_tick_labels": np.array(path.tick_labels()),
        } | self._motions(qpoints)

    def _motions(self, qpoints: np.ndarray) -> dict[str, np.ndarray]:
        if len(self._masses) > MOST_ATOMS:
            return {}
        vectors = np.linalg.eigh(dynamical_matrices(self._constants.at(qpoints), self._masses))[1]
        return {"band_displacements": packed_motions(vectors, self._masses)}

    def sample_zone(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """The density of states and thermal properties, with the q and frequencies that they come from."""
        # Twice as fine as a crystal's mesh and off Gamma, as the flexural branch has many states of low frequency.
        sizes = 2 * np.ceil(SAMPLING_LENGTH_ANGSTROM * np.linalg.norm(np.linalg.pinv(self._vectors), axis=0).round(6))
        half = (np.indices((int(sizes[0]) // 2, int(sizes[1]))).reshape(2, -1).T + 0.5) / sizes  # -q repeats q.
        qpoints = np.column_stack([half - (half > 0.5), np.zeros(len(half))])
        frequencies = self.frequencies(qpoints)
        lowest, span = frequencies.min(), max(np.ptp(frequencies), 1.0)
        width = DOS_WIDTH * span
        points = np.arange(lowest - 4 * width, lowest + span + 4 * width, span / DOS_POINTS)
        gaussians = [np.exp(-0.5 * ((frequencies - point) / width) ** 2).sum() for point in points]
        quanta = si.h * 1e12 * frequencies[frequencies > ZERO_FREQUENCY_THZ] / si.k  # in kelvin
        thermal = [(quanta.sum() / 2, 0.0, 0.0)]
        for temperature in TEMPERATURES_K[1:]:
            x = np.minimum(quanta / temperature, 300)
            log, occupation = np.log(-np.expm1(-x)), 1 / np.expm1(x)
            capacity = x**2 * occupation * (occupation + 1)
            thermal.append((thermal[0][0] + temperature * log.sum(), (x * occupation - log).sum(), capacity.sum()))
        free_energy, entropy, heat_capacity = np.transpose(thermal) * si.R / len(qpoints)
        arrays = {
            "dos_frequencies_thz": points,
            "dos_states_per_thz": np.array(gaussians) / (np.sqrt(2 * np.pi) * width * len(qpoints)),
            "temperatures_k": TEMPERATURES_K,
            "free_energy_kj_mol": free_energy / 1000,
            "entropy_j_k_mol": entropy,
            "heat_capacity_j_k_mol": heat_capacity,
        }
        return arrays, qpoints, frequencies
