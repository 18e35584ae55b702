"""The geometries that a relaxation has solved, and how far each is from rest."""

from typing import NamedTuple

import numpy as np

from ..units import ANGSTROM_PER_BOHR, GPA_PER_HARTREE_PER_BOHR3
from .coordinates import Coordinates


class Thresholds(NamedTuple):
    """The pressure to relax at, and the force and stress that may be left."""

    pressure_gpa: float
    force_ha_bohr: float
    stress_gpa: float


class Frame(NamedTuple):
    """One geometry, in atomic units."""

    point: np.ndarray
    energy: float
    forces: np.ndarray
    stress: np.ndarray


class Trajectory:
    def __init__(self, coordinates: Coordinates, wanted: Thresholds) -> None:
        self.coordinates, self.wanted = coordinates, wanted
        self.frames: list[Frame] = []

    def gradient(self, frame: Frame) -> np.ndarray:
        return self.coordinates.gradient(frame.point, frame.forces, self._unbalanced_stress(frame))

    def largest(self, frame: Frame) -> tuple[float, float]:
        """The largest force in Ha/bohr and the largest component of the stress in GPa, of what can relax."""
        forces, tension = self.coordinates.relaxable(frame.forces, self._unbalanced_stress(frame))
        return np.linalg.norm(forces, axis=1).max(), GPA_PER_HARTREE_PER_BOHR3 * np.abs(tension).max()

    def excess(self, frame: Frame) -> float:
        """The largest force or stress over its threshold: at most 1 at equilibrium."""
        force, tension = self.largest(frame)
        return max(force / self.wanted.force_ha_bohr, tension / self.wanted.stress_gpa)

    def _unbalanced_stress(self, frame: Frame) -> np.ndarray:
        return frame.stress + self.wanted.pressure_gpa / GPA_PER_HARTREE_PER_BOHR3 * np.eye(3)

    def arrays(self) -> dict[str, np.ndarray]:
        """The trajectory as arrays of a step's outcome."""
        crystals = [self.coordinates.crystal_at(frame.point) for frame in self.frames]
        forces, tensions = np.transpose([self.largest(frame) for frame in self.frames])
        return {
            "trajectory_cells_angstrom": ANGSTROM_PER_BOHR * np.array([crystal.lattice for crystal in crystals]),
            "trajectory_scaled_positions": np.array([crystal.positions for crystal in crystals]),
            "trajectory_energies_ha": np.array([frame.energy for frame in self.frames]),
            "trajectory_forces_ha_bohr": np.array([frame.forces for frame in self.frames]),
            "trajectory_stresses_gpa": GPA_PER_HARTREE_PER_BOHR3 * np.array([frame.stress for frame in self.frames]),
            "trajectory_force_excess": forces / self.wanted.force_ha_bohr,
            "trajectory_stress_excess": tensions / self.wanted.stress_gpa,
        }

    def pack(self) -> dict[str, np.ndarray]:
        """The frames for a checkpoint. It holds whole strains and displacements, as round-off picks their basis."""
        frames = [frame._replace(point=self.coordinates.basis @ frame.point) for frame in self.frames]
        return {f"frame_{name}": np.array([getattr(frame, name) for frame in frames]) for name in Frame._fields}

    def unpack(self, stored: dict[str, np.ndarray]) -> list[Frame]:
        columns = zip(*(stored[f"frame_{name}"] for name in Frame._fields), strict=True)
        return [Frame(point @ self.coordinates.basis, *rest) for point, *rest in columns]
