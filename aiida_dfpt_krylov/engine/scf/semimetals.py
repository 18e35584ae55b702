"""Finding the band crossings that a k mesh misses, such as graphite's at K or bismuth's at L and T."""

import numpy as np

from ..basis.kpoints import special_points
from ..basis.symmetry import Symmetry, is_integer, symmetrized
from ..system import System
from .ground_state import GroundState
from .loop import SMALLEST_GAP_HA, smallest_gap_ha
from .resample import band_edges


def crystal_group(system: System) -> Symmetry:
    """The crystal's own symmetry, also when the run uses none, so that using it cannot change a choice."""
    return symmetrized(system.crystal, system.shape, system.discretization.symmetry_beyond_grid)[1]


def missed_special_points(system: System) -> np.ndarray:
    """The special points that are not on the mesh, except along axes that a single k-point serves."""
    points, mesh = special_points(crystal_group(system).reciprocal_rotations, 6), system.mesh
    points = points[~points[:, np.equal(mesh.sizes, 1)].any(axis=1)]
    return points[~is_integer(points * mesh.sizes - mesh.shift).all(axis=1)]


def closing_point(
    points: np.ndarray, full: np.ndarray, empty: np.ndarray, smallest: float = SMALLEST_GAP_HA
) -> list[float] | None:
    """Where the lowest empty level lies, if the band edges [point, spin] leave no gap."""
    if empty.min() - full.max() >= smallest:
        return None
    return (points[empty.min(axis=1).argmin()].round(4) + 0.0).tolist()


def where_gap_closes(state: GroundState, gap_on_mesh: float) -> list[float] | None:
    """A k-point that shows a crystal with a gap on its mesh to be a semimetal. Every process calls this."""
    smallest = smallest_gap_ha(state.system)
    if gap_on_mesh < smallest or not len(missed := missed_special_points(state.system)):
        return None
    points = np.vstack([missed, state.system.kpoints])
    return closing_point(points, *band_edges(state, points), smallest)
