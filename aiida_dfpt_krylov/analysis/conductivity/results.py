"""The conductivity, the lifetimes and the mean free paths, from the arrays of a `boltzmann` step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .boltzmann import ROOM_TEMPERATURE_K

_VOIGT = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]
_LIFETIME_BINS, _PATH_POINTS = 40, 120
_NM_PER_ANGSTROM = 0.1


def conductivity_analysis(solved: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Results and arrays."""
    temperatures = solved["temperatures"]
    room = temperatures.tolist().index(ROOM_TEMPERATURE_K)
    coherences = solved["coherences"].sum(axis=0)[:, _VOIGT]
    approximate = solved["particles"].sum(axis=0)[:, _VOIGT] + coherences
    best = approximate + solved["gains"][:, _VOIGT] if "gains" in solved else approximate

    def mean(tensors: np.ndarray) -> np.ndarray:
        return np.trace(tensors, axis1=-2, axis2=-1) / 3

    # A mode that nothing scatters, such as a translation, gets 0.
    lifetimes = 1 / np.where(solved["widths"] > 0, 4 * np.pi * solved["widths"], np.inf)
    paths = _NM_PER_ANGSTROM * solved["speeds"] * lifetimes
    lengths, accumulated = _accumulated(paths, solved["by_mode"])
    results = {
        "thermal_conductivity_300k_w_m_k": (best[room].round(9) + 0).tolist(),
        "thermal_conductivity_300k_mean_w_m_k": float(mean(best[room])),
        "thermal_conductivity_300k_rta_w_m_k": float(mean(approximate[room])),
        "thermal_conductivity_300k_coherences_w_m_k": float(mean(coherences[room])),
        "median_free_path_300k_nm": float(lengths[np.searchsorted(accumulated, accumulated[-1] / 2)]),
    }
    arrays = {
        "conductivity_temperatures_k": temperatures,
        "thermal_conductivity_w_m_k": best,
        "thermal_conductivity_rta_w_m_k": approximate,
        "conductivity_mean_rta_w_m_k": mean(approximate),
        "conductivity_mean_coherences_w_m_k": mean(coherences),
        "lifetime_qpoints": solved["qpoints"],
        "lifetime_frequencies_thz": solved["frequencies"],
        "lifetimes_300k_ps": lifetimes,
        "mean_free_paths_300k_nm": paths,
        "accumulation_paths_nm": lengths,
        "accumulated_conductivity_w_m_k": accumulated,
        **_lifetime_curves(solved["frequencies"][lifetimes > 0], lifetimes[lifetimes > 0]),
    }
    return results, arrays | ({"conductivity_mean_full_w_m_k": mean(best)} if "gains" in solved else {})


def _accumulated(paths: np.ndarray, conductivities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lengths, and the conductivity of the modes whose mean free path is no longer."""
    order = paths.argsort(axis=None)
    paths, sums = paths.ravel()[order], np.cumsum(conductivities.ravel()[order])
    shortest = max(paths[np.searchsorted(sums, 1e-3 * sums[-1])], 1e-3)
    lengths = np.geomspace(shortest, 1.2 * max(paths[-1], shortest), _PATH_POINTS)
    return lengths, np.r_[0, sums][np.searchsorted(paths, lengths, side="right")]


def _lifetime_curves(frequencies: np.ndarray, lifetimes: np.ndarray) -> dict[str, np.ndarray]:
    bins = (_LIFETIME_BINS * frequencies / frequencies.max()).round()
    members = [bins == number for number in np.unique(bins)]
    spreads = np.array([np.quantile(lifetimes[chosen], [0, 0.5, 1]) for chosen in members])
    curves = {f"lifetime_{name}_ps": spreads[:, place] for place, name in enumerate(("shortest", "median", "longest"))}
    return curves | {"lifetime_bins_thz": np.array([frequencies[chosen].mean() for chosen in members])}
