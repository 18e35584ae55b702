"""A start for the ground state of a crystal from those of nearby geometries.

Everything is carried by Miller index, so it is strained with the cell. Of the density only the bonding part is
carried, the difference from free atoms; the atoms' own densities move with the atoms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..basis.waves import Waves
from ..system import System
from .bands import random_orbitals
from .ground_state import GroundState
from .guess import superposed_atoms
from .loop import Start

_OCCUPIED = 1e-8
_BOND_BOHR = 4.0


class Bonding(NamedTuple):
    """The electrons per cell that bonding moves, by spin and wave."""

    waves: Waves
    values: np.ndarray

    @classmethod
    def of(cls, system: System, density: np.ndarray) -> "Bonding":
        return cls(system.fields.waves, system.crystal.volume * (density - superposed_atoms(system)))


def by_miller_index(values: np.ndarray, source: Waves, target: Waves) -> np.ndarray:
    places = source.find(target.miller)
    return np.where(places >= 0, values[..., places], 0)


def density_from(system: System, bondings: Sequence[Bonding], weights: Sequence[float] | np.ndarray) -> np.ndarray:
    parts = [by_miller_index(bonding.values, bonding.waves, system.fields.waves) for bonding in bondings]
    return superposed_atoms(system) + np.tensordot(weights, parts, axes=1) / system.crystal.volume


def as_distance(strain: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A change of geometry as one vector: displacements in units of a bond length are comparable with strains."""
    return np.concatenate([strain.ravel(), moves.ravel() / _BOND_BOHR])


def extrapolation_weights(points: Sequence[np.ndarray], target: np.ndarray) -> np.ndarray:
    """Weights that add up to one and, as far as the points span it, combine them to `target`.

    A far point is penalised by the square of its distance, as that is the size of the error that it brings.
    """
    offsets = np.array(points[:-1]).reshape(len(points) - 1, len(target)) - points[-1]
    penalties = np.diag(3 * (offsets**2).sum(axis=1))
    wanted = np.concatenate([target - points[-1], np.zeros(len(offsets))])
    weights = np.linalg.lstsq(np.vstack([offsets.T, penalties]), wanted, rcond=1e-6)[0]
    return np.append(weights, 1 - weights.sum())


def start_from(state: GroundState, density: np.ndarray, residual: float) -> Start:
    """With the orbitals of `state`, which are handed out once and then let go.

    At a k-point that is not among them, the orbitals are random.
    """
    left = {(spin, *bands.waves.point.round(9)): bands for _, spin, bands in state.my_bands()}
    count = max((len(bands.energies) for bands in left.values()), default=1)

    def orbitals(waves: Waves, spin: int) -> np.ndarray:
        bands = left.pop((spin, *waves.point.round(9)), None)
        if bands is None or not state.has_orbitals or len(bands.energies) > len(waves) // 2:
            return random_orbitals(waves, min(count, len(waves)))
        return by_miller_index(bands.orbitals, bands.waves, waves)

    needs = [state.filling.need(spin, _OCCUPIED) for spin in range(state.system.n_spins)]
    return Start(density, residual, orbitals, needs, site_matrices=state.site_matrices)
