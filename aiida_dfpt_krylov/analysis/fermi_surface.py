"""The weight of each level of a Gamma-centred mesh in an integral over the Fermi surface. Energies are in Hartree."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array

from aiida_dfpt_krylov.analysis.tetrahedra import shortest_diagonal, states_below, surface_weights, tetrahedra
from aiida_dfpt_krylov.engine.coupling.states import DEGENERATE_HA
from aiida_dfpt_krylov.engine.scf.filling import smeared_filling

_FASTEST = 1.2
"""In atomic units. Free electrons of aluminium's density have 0.93."""
_WIDTHS_KEPT = 3.5
_FERMI_LEVEL_MARGIN = 0.015
"""The ground state has its Fermi level from another mesh and smearing."""


class FermiSurface(NamedTuple):
    level: float
    weights: np.ndarray
    """[spin, irreducible point, band], for one point of the star. Over the mesh they sum to the density of states."""


def reach(sizes: tuple[int, ...], reciprocal: np.ndarray, smearing: float | None) -> float:
    """How far from the ground state's Fermi level a level with any weight can lie."""
    if smearing:
        return _WIDTHS_KEPT * smearing + _FERMI_LEVEL_MARGIN
    longest = np.linalg.norm(_edges(sizes, reciprocal)[0] / sizes @ reciprocal, axis=1).max()
    return float(_FASTEST * longest + _FERMI_LEVEL_MARGIN)


def fermi_surface(
    levels: np.ndarray,
    stars: np.ndarray,
    reciprocal: np.ndarray,
    n_electrons: float,
    smearing: float | None,
    components: int = 1,
) -> FermiSurface:
    """By tetrahedra, or by a Gaussian of this width. `levels` is [spin, point, band], and `stars` [i, j, k] gives the
    point for each of the mesh. A spinor, with two `components`, has half a weight in the density of one spin."""
    copies = np.bincount(stars.ravel(), minlength=levels.shape[1])
    if smearing:
        filling = smeared_filling(levels, copies / stars.size, n_electrons, "gaussian", smearing, components)
        return FermiSurface(
            filling.fermi_level, -filling.slopes(levels) * (copies > 0)[:, None] / (components * stars.size)
        )
    cells, flattened = tetrahedra(stars.shape, reciprocal, stars.ravel()), _without_bias(levels, stars, reciprocal)
    both = np.hstack(list(flattened))
    lowest, highest = both[copies > 0].min(axis=0), both[copies > 0].max(axis=0)

    def excess(energy: float) -> float:
        cut = both[:, (lowest < energy) & (energy < highest)]
        bands = (highest <= energy).sum() + states_below(cut, cells, np.array([energy]))[0]
        return float(2 / (len(levels) * components) * bands - n_electrons)

    level = brentq(excess, lowest.min(), highest.max(), xtol=1e-8)
    weights = np.array([surface_weights(bands, cells, level) for bands in flattened]) / np.maximum(copies, 1)[:, None]
    same = np.abs(levels[..., None] - levels[..., None, :]) < DEGENERATE_HA
    return FermiSurface(level, (same * weights[..., None, :]).sum(axis=3) / (components * same.sum(axis=3)))


def _edges(sizes: tuple[int, ...], reciprocal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the tetrahedra, in steps of the mesh, and how many of each a tetrahedron has on average."""
    axes = np.diag(shortest_diagonal(sizes, reciprocal))
    faces = [one + other for one, other in combinations(axes, 2)]
    return np.array([*axes, *faces, axes.sum(axis=0)]), np.array([1, 1, 1, 2 / 3, 2 / 3, 2 / 3, 1])


def _without_bias(levels: np.ndarray, stars: np.ndarray, reciprocal: np.ndarray) -> np.ndarray:
    """Levels whose linear interpolation is right on average.

    Over a tetrahedron, it lies above a curved band by 1/40 of the sum of the second differences along the six edges.
    """
    copies, bias = np.bincount(stars.ravel(), minlength=levels.shape[1])[:, None], np.zeros(levels.shape)
    for edge, count in zip(*_edges(stars.shape, reciprocal), strict=True):
        ends = np.array([stars.ravel(), np.roll(stars, edge, (0, 1, 2)).ravel()])
        for own, other in (ends, ends[::-1]):
            neighbours = csr_array((np.ones(len(own)), (own, other)), shape=(len(copies), len(copies)))
            bias += count / 40 * (np.array([neighbours @ bands for bands in levels]) - copies * levels)
    return levels - bias / np.maximum(copies, 1)
