"""The bands that take part in a response, and the sums over them that are the same at every q."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..hamiltonian import Hamiltonian
from ..linalg.recycling import SolutionSpace
from ..scf.filling import RequiredBands
from ..scf.ground_state import weighted_unknowns
from ..scf.library import BandLibrary
from .resolvent import Resolvent


@dataclass(frozen=True, eq=False)
class RespondingBands:
    library: BandLibrary
    needs: list[RequiredBands]
    """For each spin, the orbitals that get a Sternheimer equation."""
    space_size: int = 0
    """The most vectors in each stored point's `SolutionSpace`. They pay where many q share these bands."""
    _spaces: dict[tuple[int, type, bool], SolutionSpace] = field(default_factory=dict)

    def resolvent(
        self, hamiltonian: Hamiltonian, point: np.ndarray, spin: int, keep_projectors: bool, is_rough: bool
    ) -> Resolvent:
        """Rough solves have a space of their own, which stays smaller and so is cheaper to search."""
        entry = self.library.entry(point, spin)
        resolvent = Resolvent(hamiltonian, entry, spin, self.needs[spin].of(entry.bands.energies), keep_projectors)
        if self.space_size:
            key = int(self.library.sources(point[None], spin)[0][0]), hamiltonian.dtype, is_rough
            if key not in self._spaces:
                self._spaces[key] = resolvent.new_space(self.space_size // (1 + is_rough))
            resolvent.space = self._spaces[key]
        return resolvent

    def forget_solutions(self) -> None:
        self._spaces.clear()

    @cached_property
    def sums(self) -> np.ndarray:
        """The sum of w |psi|^2 over those orbitals, and the density of states at the Fermi level at each point."""
        library, system, parts = self.library, self.library.system, []
        for index in system.team.mine(len(library.state.weights) * len(self.needs)):
            k, spin = divmod(index, len(self.needs))
            bands, weight = library.entries[index].bands, library.state.weights[k]
            slopes = library.state.filling.slopes(bands.energies[: self.needs[spin].of(bands.energies)])
            parts.append((spin, bands, weight * np.array([np.ones_like(slopes), -system.capacity * slopes])))
        return weighted_unknowns(system, parts, 2)

    @property
    def states_at_fermi_level(self) -> float:
        """Per Hartree and cell."""
        system = self.library.system
        return float(self.sums[1][:, system.fields.origin].real.sum()) * system.crystal.volume
