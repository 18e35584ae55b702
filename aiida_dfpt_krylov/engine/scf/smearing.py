"""Smearing functions of x = (energy - Fermi level) / temperature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import entr, erfc, expit

Function = Callable[[np.ndarray], np.ndarray]
_COLD_SHIFT = np.sqrt(0.5)


class Smearing(NamedTuple):
    occupation: Function
    slope: Function
    entropy: Function

    def reach(self, threshold: float) -> float:
        """The x above which occupations stay under `threshold`."""
        x = np.arange(0, 50, 1 / 512)
        return float(x[np.argmax(self.occupation(x) < threshold)])


def _bell(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x) / np.sqrt(np.pi)


SMEARINGS = {
    "fermi-dirac": Smearing(
        lambda x: expit(-x), lambda x: -expit(x) * expit(-x), lambda x: entr(expit(x)) + entr(expit(-x))
    ),
    "gaussian": Smearing(lambda x: erfc(x) / 2, lambda x: -_bell(x), lambda x: _bell(x) / 2),
    # Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296
    "cold": Smearing(
        lambda x: erfc(x + _COLD_SHIFT) / 2 + _COLD_SHIFT * _bell(x + _COLD_SHIFT),
        lambda x: -(2 + np.sqrt(2) * x) * _bell(x + _COLD_SHIFT),
        lambda x: _COLD_SHIFT * (x + _COLD_SHIFT) * _bell(x + _COLD_SHIFT),
    ),
}
