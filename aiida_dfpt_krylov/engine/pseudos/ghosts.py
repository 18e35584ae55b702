"""Ghost states: deep levels of a separable pseudopotential that its atom does not have. Electrons fall into them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .atom import PseudoAtom
from .base import Pseudopotential

_DEPTH_HA = 0.5
"""Below the highest occupied level. The atom's potential is only rough, and a shallower level may be a true one."""
_LARGEST_WEIGHT = 0.5
_MISSING_ELECTRONS = 0.1


class Ghost(NamedTuple):
    angular_momentum: int
    energy: float


@lru_cache(maxsize=128)
def ghost_state(pseudo: Pseudopotential, ecut_ha: float) -> Ghost | None:
    """The deepest level within this cutoff that the atom would fill, but that is none of its orbitals.

    None also if the pseudopotential does not come with its density and all its occupied orbitals.
    """
    charge = pseudo.valence_density(np.zeros(1))
    if charge is None or abs(sum(one.occupation for one in pseudo.orbitals) - charge[0]) > _MISSING_ELECTRONS:
        return None
    atom, occupied, strangers = PseudoAtom(pseudo, [], ecut_ha, None), [-np.inf], []
    for ell in {one.angular_momentum for one in pseudo.channels} | {one.angular_momentum for one in pseudo.orbitals}:
        orbitals = [one for one in pseudo.orbitals if one.angular_momentum == ell]
        for l_dot_s in (ell / 2, -(ell + 1) / 2) if ell and pseudo.has_spin_orbit else (0.0,):
            energies, weights = atom.levels(ell, l_dot_s, orbitals)
            occupied += [energies[row.argmax()] for one, row in zip(orbitals, weights, strict=True) if one.occupation]
            strangers += [Ghost(ell, float(level)) for level in energies[weights.sum(axis=0) < _LARGEST_WEIGHT][:1]]
    deep = [ghost for ghost in strangers if ghost.energy < min(max(occupied), 0) - _DEPTH_HA]
    return min(deep, key=lambda ghost: ghost.energy, default=None)
