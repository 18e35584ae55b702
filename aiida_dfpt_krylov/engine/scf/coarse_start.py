"""A start for the ground state on a dense mesh, from a loose one on a few of its k-points."""

from contextlib import suppress
from copy import copy

import numpy as np

from ..basis.subset import representative_subset
from ..errors import InputError, NotConvergedError
from ..hamiltonian import Hamiltonian
from ..system import System
from .loop import ScfSettings, ScfStep, Start, solve_ground_state
from .walk import BandWalk

_ERROR = 0.1
_RESIDUAL_ON_THE_MESH = 1e-2
_BAND_RESIDUAL = 1e-3
_MOST_SHARE = 0.3


class CoarseStart:
    """`start` is for the whole mesh. A magnet gets a plain one, as few k-points may favour another order."""

    def __init__(self, system: System, settings: ScfSettings) -> None:
        self.start, self._team, self._applications = Start(), system.team, 0
        self._hamiltonians: list[Hamiltonian] = []
        few, wedge = copy(system), (system.kpoints, system.weights)
        few.kpoints, few.weights = representative_subset(
            wedge, system.symmetry.with_time_reversal(), system.crystal.lattice, _ERROR
        )
        if system.n_spins > 1 or len(few.kpoints) > _MOST_SHARE * len(system.kpoints):
            return
        with suppress(InputError, NotConvergedError):  # Whatever is wrong will show on the whole mesh.
            state = solve_ground_state(few, settings.for_a_start(), observe=self._count).state
            needs = [state.filling.need(0, settings.occupation_threshold)]
            rough = BandWalk(state.hamiltonian(np.complex64), needs, _BAND_RESIDUAL)
            self._hamiltonians.append(rough.hamiltonian)
            self.start = Start(
                state.density,
                _RESIDUAL_ON_THE_MESH,
                lambda waves, spin: rough.at(waves, spin).orbitals,
                needs,
                site_matrices=state.site_matrices,
            )

    def applications(self) -> int:
        """Those of H that the start has taken so far. Every process calls this."""
        return self._applications + self._team.sum(sum(one.applications for one in self._hamiltonians))

    def _count(self, step: ScfStep) -> None:
        self._applications = step.applications
