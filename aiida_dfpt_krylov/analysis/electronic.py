"""Band gaps and the density of states, from Kohn-Sham levels [spin, k-point, band] in eV.

The levels of spinors, which have two `components`, hold one electron each.
"""

from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.tetrahedra import Tetrahedra, states_below
from aiida_dfpt_krylov.engine.scf.filling import find_gap

SMALLEST_GAP_EV = 0.005
"""Bands that come closer than this are taken to touch."""
DOS_STEP_EV = 0.02
DOS_DEPTH_EV = 20.0
"""Deeper states are semicore levels, whose sharp peaks would dwarf all else."""


def gaps(
    levels: np.ndarray, points: np.ndarray, weights: np.ndarray, n_electrons: float, components: int = 1
) -> dict[str, Any] | None:
    """The results on the gap, or None for a metal. `weights` integrate over the zone, and may be zero for some k."""
    gap = find_gap(levels, weights, n_electrons, components)
    if gap is None or gap.width < SMALLEST_GAP_EV:
        return None
    pairs = list(zip(levels, gap.counts, strict=True))
    full = np.array([bands[:, count - 1] if count else np.full(len(points), -np.inf) for bands, count in pairs])
    empty = np.array([bands[:, count] for bands, count in pairs])
    direct = (empty - full).min(axis=0)
    return {
        "indirect_gap_ev": gap.width,
        "direct_gap_ev": float(direct.min()),
        "gap_is_direct": bool(direct.min() - gap.width < 1e-3),
        "valence_maximum_kpoint": points[full.max(axis=0).argmax()].tolist(),
        "conduction_minimum_kpoint": points[empty.min(axis=0).argmin()].tolist(),
        "direct_gap_kpoint": points[direct.argmin()].tolist(),
        "energy_zero_ev": float(full.max()),
    }


def density_of_states(
    levels: np.ndarray, cells: Tetrahedra, components: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Energies; states per eV and cell [spin, energy]; and the electrons that would fill all levels up to each energy.

    The density is the mean over a bin, so that flat bands keep their weight. It ends where the highest band begins,
    as bands that were not computed may lie above that.
    """
    lowest, highest = max(levels.min() - 0.5, -DOS_DEPTH_EV), levels[..., -1].min()
    steps = np.arange(np.floor(lowest / DOS_STEP_EV), max(np.floor(highest / DOS_STEP_EV), 2))
    edges = (np.append(steps, steps[-1] + 1) - 0.5) * DOS_STEP_EV
    counted = 2 / (len(levels) * components) * np.array([states_below(bands, cells, edges) for bands in levels])
    return steps * DOS_STEP_EV, np.diff(counted) / DOS_STEP_EV, (counted[:, 1:] + counted[:, :-1]).sum(axis=0) / 2


def projected_density(
    levels: np.ndarray, shares: np.ndarray, cells: Tetrahedra, energies: np.ndarray, components: int = 1
) -> np.ndarray:
    """States per eV and cell [spin, energy, channel], in the bins of `density_of_states`."""
    edges = np.append(energies, energies[-1] + DOS_STEP_EV) - DOS_STEP_EV / 2
    counted = np.array([states_below(bands, cells, edges, own) for bands, own in zip(levels, shares, strict=True)])
    return 2 / (len(levels) * components) * np.diff(counted).swapaxes(1, 2) / DOS_STEP_EV
