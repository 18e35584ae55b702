"""A start for the ground state on a dense mesh, from a loose one on a few of its k-points."""

from contextlib import suppress
from copy import copy
from dataclasses import replace

from ..basis.subset import representative_subset
from ..errors import InputError, NotConvergedError
from ..system import System
from .loop import ScfSettings, ScfStep, Start, solve_ground_state

_ERROR = 0.1
_TOLERANCE = 3e-3
_RESIDUAL_ON_THE_MESH = 1e-2
_MOST_SHARE = 0.3
_MOST_ITERATIONS = 30


def coarse_start(system: System, settings: ScfSettings) -> tuple[Start, int]:
    """The start, and the applications of H that it took. A magnet gets none: few k-points may favour another order."""
    few, counts = copy(system), [0]
    few.kpoints, few.weights = representative_subset(
        (system.kpoints, system.weights), system.symmetry.with_time_reversal(), system.crystal.lattice, _ERROR
    )

    def count(step: ScfStep) -> None:
        counts.append(step.applications)

    if system.n_spins == 1 and len(few.kpoints) <= _MOST_SHARE * len(system.kpoints):
        loose = replace(settings, tolerance=_TOLERANCE, max_iterations=_MOST_ITERATIONS)
        with suppress(InputError, NotConvergedError):  # Whatever is wrong will show on the whole mesh.
            state = solve_ground_state(few, loose, observe=count).state
            return Start(state.density, _RESIDUAL_ON_THE_MESH, site_matrices=state.site_matrices), counts[-1]
    return Start(), counts[-1]
