"""Where a ground state's magnetisation lies."""

import numpy as np

from ..scf.ground_state import GroundState
from ..scf.guess import atom_densities

_LEAST_DENSITY = 1e-10


def magnetization_by_site(state: GroundState) -> tuple[float, np.ndarray]:
    """The integral of |up - down|, and each atom's moment.

    Hirshfeld's partition gives each atom a share of every point, in proportion to its free density there. So the
    moments need no radius, and add up to that of the cell.
    """
    system, count = state.system, len(state.system.crystal)
    spin = system.fields.to_grid(state.density[0] - state.density[1], np.float64)
    spin *= system.crystal.volume / spin.size
    free = atom_densities(system.crystal, system.fields)

    def of_atom(atom: int) -> np.ndarray:
        return np.maximum(system.fields.to_grid(free.weighted(np.eye(1, count, atom)[0]), np.float64), _LEAST_DENSITY)

    shares = spin / sum(map(of_atom, range(count)))
    moments = np.array([np.vdot(shares, of_atom(atom)) for atom in range(count)])
    return float(np.abs(spin).sum()), moments[system.symmetry.atom_images].mean(axis=0)
