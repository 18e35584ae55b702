"""Eliashberg's function, the critical temperature and the resistivity, from the coupling over the whole zone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.units import (
    EV_PER_HARTREE,
    KELVIN_PER_HARTREE,
    MICROOHM_CM_PER_ATOMIC_RESISTIVITY,
    THZ_PER_HARTREE,
)

from .critical import Spectrum, allen_dynes, eliashberg, gap, lowest_temperature
from .modes import CoupledModes

TEMPERATURES_K = np.arange(0.0, 601.0, 10.0)
_BINS = 300
_WIDTH = 0.012
"""Of the Gaussians that alpha^2 F is drawn with, as a share of the highest frequency. No number depends on it."""
_LARGER_BY = np.array([0.0, 0.1, 0.3, 1.0, 4.0])


class ZoneCoupling:
    """`modes` are at the irreducible q of a `coupling` step, whose `arrays` these are."""

    def __init__(self, modes: CoupledModes, arrays: Mapping[str, np.ndarray], volume: float) -> None:
        self._frequencies, self._volume = modes.frequencies[modes.is_real], volume
        self._states, self._drude = arrays["states_per_ha"], arrays["squared_velocities"]
        weighted = modes.strengths * arrays["qpoint_weights"][:, None, None, None]
        self._strengths = np.moveaxis(weighted, (1, 2), (1, 0))[:, :, modes.is_real]
        """[kind, spin, mode]: on the whole mesh, perhaps on every other point, and for transport."""
        self.spectrum = self._spectrum(self._strengths[0].sum(axis=0) / self._states[0].sum())

    def _spectrum(self, couplings: np.ndarray) -> Spectrum:
        """In narrow bins, each at the logarithmic mean of its modes."""
        logarithms = np.log(self._frequencies)
        bins = ((logarithms - logarithms.min()) / (np.ptp(logarithms) or 1) * _BINS).astype(int)
        parts, moments = np.bincount(bins, couplings), np.bincount(bins, couplings * logarithms)
        return Spectrum(np.exp(moments[parts > 0] / parts[parts > 0]), parts[parts > 0])

    def results(self) -> dict[str, Any]:
        found = {
            "coupling_lambda": self.spectrum.total,
            "omega_log_k": KELVIN_PER_HARTREE * self.spectrum.logarithmic_mean,
            "transport_lambda": float(self._strengths[-1].sum() / (self._drude.sum() or np.inf)),
            "resistivity_300k_microohm_cm": float(self._resistivities(np.array([300.0]))[0]),
        }
        if len(self._drude) == 2:
            by_spin = self._strengths[0].sum(axis=1) / np.where(self._states[0] > 0, self._states[0], np.inf)
            return found | {"coupling_lambda_by_spin": by_spin.tolist()}
        return found

    def superconductor(self, mu_star: float) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """Its results, and how the higher critical temperature rises if lambda is larger by a few shares."""

        def temperatures(share: float) -> np.ndarray:
            scaled = self.spectrum._replace(couplings=(1 + share) * self.spectrum.couplings)
            return np.array([allen_dynes(scaled, mu_star), eliashberg(scaled, mu_star)])

        own = temperatures(0.0)
        found = {
            "tc_allen_dynes_k": float(KELVIN_PER_HARTREE * own[0]),
            "tc_eliashberg_k": float(KELVIN_PER_HARTREE * own[1]),
            "superconducting_gap_mev": 1000 * EV_PER_HARTREE * gap(self.spectrum, mu_star, own[1]),
        }
        unresolved = lowest_temperature(self.spectrum) * (not own[1])
        rises = np.maximum([0.0, *((temperatures(share) - own).max() for share in _LARGER_BY[1:])], unresolved)
        return found, {"lambda_larger_by": _LARGER_BY, "tc_rises_k": KELVIN_PER_HARTREE * rises}

    def arrays(self) -> dict[str, np.ndarray]:
        highest = self._frequencies.max()
        grid, width = np.linspace(0, 1.06 * highest, _BINS), _WIDTH * highest

        def drawn(spectrum: Spectrum) -> np.ndarray:
            bells = np.exp(-(((grid[:, None] - spectrum.frequencies) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
            return grid / 2 * (bells @ spectrum.couplings)

        transport = self._spectrum(self._strengths[-1].sum(axis=0) / (self._drude.sum() or np.inf))
        found = {
            "eliashberg_frequencies_thz": THZ_PER_HARTREE * grid,
            "alpha2f": drawn(self.spectrum),
            "alpha2f_transport": drawn(transport),
            "running_lambda": (grid[:, None] >= self.spectrum.frequencies) @ self.spectrum.couplings,
            "resistivity_temperatures_k": TEMPERATURES_K,
            "resistivity_microohm_cm": np.r_[0.0, self._resistivities(TEMPERATURES_K[1:])],
        }
        if len(self._states) == 2:
            halved = self._strengths[1].sum() / (self._states[1].sum() or np.inf)
            found["lambda_on_half_mesh"] = np.array([halved])
        return found

    def _resistivities(self, temperatures_k: np.ndarray) -> np.ndarray:
        """The lowest-order variational solution of Boltzmann's equation, as a mean over the directions.

        The spins conduct side by side."""
        energies, conductivities = temperatures_k[:, None] / KELVIN_PER_HARTREE, np.zeros(len(temperatures_k))
        for strengths, drude in zip(self._strengths[-1], self._drude, strict=True):
            if strengths.any():
                frequencies, couplings = self._spectrum(strengths / drude)
                x = np.minimum(frequencies / (2 * energies), 200)
                rates = 2 * np.pi * energies * (x / np.sinh(x)) ** 2 @ couplings
                conductivities += 2 / len(self._drude) * drude / (3 * self._volume) / rates
        return MICROOHM_CM_PER_ATOMIC_RESISTIVITY / np.where(conductivities > 0, conductivities, np.inf)
