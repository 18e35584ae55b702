"""The bands on a dense mesh, with only the orbitals near the Fermi level kept."""

from typing import NamedTuple

import numpy as np

from ..errors import StalledError
from ..scf.filling import RequiredBands
from ..scf.ground_state import GroundState
from ..scf.walk import BandWalk

_RESIDUAL_HA = 1e-3
"""The error of a level is of second order in it, and those of the orbitals average out over the Fermi surface."""


class Levels(NamedTuple):
    """Of one k-point and spin."""

    energies: np.ndarray
    first: int
    orbitals: np.ndarray
    """Of the bands from `first` on."""


class LevelSolver:
    def __init__(self, state: GroundState) -> None:
        self.system, self._fermi_level = state.system, state.filling.fermi_level
        self._rough = BandWalk(state.hamiltonian(np.complex64), [], _RESIDUAL_HA)

    @property
    def applications(self) -> int:
        return int(self.system.team.sum(self._rough.hamiltonian.applications))

    def at(self, points: np.ndarray, reaches: np.ndarray) -> list[Levels]:
        """By point and then by spin. `reaches` say how far from the Fermi level each point's orbitals are wanted."""
        system, team, mine = self.system, self.system.team, []
        for index in np.array_split(np.arange(len(points)), team.size)[team.rank]:  # Each starts from its neighbour.
            low, high = self._fermi_level - reaches[index], self._fermi_level + reaches[index]
            self._rough.needs = [need := RequiredBands(below=high)] * system.n_spins
            for bands in self._rough.by_spin_at(system.waves_at(points[index])):
                first, end = np.searchsorted(bands.energies, [low, high]).tolist()
                found = Levels(bands.energies, first, bands.orbitals[first:end].copy())
                mine.append(found if bands.satisfy(need, 10 * _RESIDUAL_HA) else None)
        everyones = [one for own in team.gather(mine) for one in own]
        if not all(everyones):
            raise StalledError("The bands near the Fermi level did not converge at every k-point. Raise the cutoff.")
        return list(filter(None, everyones))


def level_table(levels: list[Levels], n_spins: int) -> np.ndarray:
    """[spin, point, band]. A point with fewer bands repeats its highest, which lies well above the Fermi level."""
    count = max(len(one.energies) for one in levels)
    table = np.array([np.pad(one.energies, (0, count - len(one.energies)), mode="edge") for one in levels])
    return table.reshape(-1, n_spins, count).swapaxes(0, 1)
