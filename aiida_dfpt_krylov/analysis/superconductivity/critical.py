"""The critical temperature and the gap of an isotropic superconductor. Frequencies and temperatures share one unit."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigsh

from aiida_dfpt_krylov.engine.errors import InputError

CUTOFF_PER_HIGHEST = 10
"""mu* holds at this multiple of the highest phonon frequency, where the sums over Matsubara frequencies end."""
_MOST_FREQUENCIES = 4096
_COLD_SHARE = 0.2
"""Of the critical temperature. There the gap is within 0.1% of that at zero."""
_MOST_ITERATIONS = 2000


class Spectrum(NamedTuple):
    """Modes, each with its part of lambda."""

    frequencies: np.ndarray
    couplings: np.ndarray

    @property
    def total(self) -> float:
        return float(self.couplings.sum())

    @property
    def logarithmic_mean(self) -> float:
        return float(np.exp(self.couplings @ np.log(self.frequencies) / self.total))

    @property
    def root_mean_square(self) -> float:
        return float(np.sqrt(self.couplings @ self.frequencies**2 / self.total))


def allen_dynes(spectrum: Spectrum, mu_star: float) -> float:
    """With the factors for strong coupling and for the spectrum's shape: Phys. Rev. B 12, 905."""
    coupling, mean = spectrum.total, spectrum.logarithmic_mean
    if (attraction := coupling - mu_star * (1 + 0.62 * coupling)) <= 0:
        return 0.0
    ratio = spectrum.root_mean_square / mean
    strong = (1 + (coupling / (2.46 * (1 + 3.8 * mu_star))) ** 1.5) ** (1 / 3)
    shape = 1 + (ratio - 1) * coupling**2 / (coupling**2 + (1.82 * (1 + 6.3 * mu_star) * ratio) ** 2)
    return float(strong * shape * mean / 1.2 * np.exp(-1.04 * (1 + coupling) / attraction))


class _Matsubara:
    """Eliashberg's kernels on the positive frequencies (2 n + 1) pi T, for a gap that is even in the frequency."""

    def __init__(self, spectrum: Spectrum, mu_star: float, temperature: float) -> None:
        count = CUTOFF_PER_HIGHEST * spectrum.frequencies.max() / (2 * np.pi * temperature)
        self.odd = 2 * np.arange(max(int(np.ceil(count)), 2)) + 1.0
        # The last frequency counts in part, so that all is continuous in the temperature.
        self._repulsion = 2 * mu_star * np.clip(count - np.arange(len(self.odd)), 0, 1)
        transfers = (2 * np.pi * temperature * np.arange(2 * len(self.odd))) ** 2
        kernel = np.zeros(len(transfers))
        for mode, part in zip(*spectrum, strict=True):
            kernel += part * mode**2 / (mode**2 + transfers)
        self.normal = self.odd + 2 * np.cumsum(kernel[: len(self.odd)]) - kernel[0]
        """(2 n + 1) Z of the normal state, with no cutoff."""
        self._size = next_fast_len(2 * len(kernel) - 1, real=True)
        self._transformed = rfft(np.r_[kernel[:0:-1], kernel], self._size)

    def scattered(self, values: np.ndarray, parity: int) -> np.ndarray:
        both = rfft(np.r_[parity * values[::-1], values], self._size)
        return irfft(self._transformed * both, self._size)[3 * len(values) - 1 : 4 * len(values) - 1]

    def paired(self, values: np.ndarray) -> np.ndarray:
        inside = self._repulsion / (self._repulsion[0] or 1)
        return self.scattered(values, 1) - inside * (self._repulsion @ values)

    def largest_eigenvalue(self) -> float:
        """Of the linearised gap equation. It is one at the critical temperature."""
        scales = self.normal**-0.5
        operator = LinearOperator((len(scales),) * 2, lambda x: scales * self.paired(scales * x.ravel()), dtype=float)
        return float(eigsh(operator, 1, which="LA", v0=scales, tol=1e-8, return_eigenvectors=False)[0])


def lowest_temperature(spectrum: Spectrum) -> float:
    """A critical temperature below this is given as zero."""
    return float(CUTOFF_PER_HIGHEST * spectrum.frequencies.max() / (2 * np.pi * _MOST_FREQUENCIES))


def eliashberg(spectrum: Spectrum, mu_star: float) -> float:
    def excess(logarithm: float) -> float:
        return _Matsubara(spectrum, mu_star, np.exp(logarithm)).largest_eigenvalue() - 1

    lowest = np.log(lowest_temperature(spectrum))
    upper = lower = np.log(np.sqrt(spectrum.total) * spectrum.root_mean_square)  # five times the limit of large lambda
    while excess(lower) < 0:
        if lower <= lowest:
            return 0.0
        upper, lower = lower, max(lower - 1.5, lowest)
    return float(np.exp(brentq(excess, lower, upper, xtol=1e-5)))


def gap(spectrum: Spectrum, mu_star: float, critical_temperature: float) -> float:
    """At the lowest Matsubara frequency, far below the critical temperature."""
    if not critical_temperature:
        return 0.0
    kernels, unit = _Matsubara(spectrum, mu_star, _COLD_SHARE * critical_temperature), np.pi * _COLD_SHARE
    gaps = 2 / unit / (1 + (unit * critical_temperature * kernels.odd / spectrum.logarithmic_mean) ** 2)
    for _ in range(_MOST_ITERATIONS):
        roots = np.hypot(kernels.odd, gaps)
        renormalised = (kernels.normal + kernels.scattered(kernels.odd / roots - 1, -1)) / kernels.odd
        change = kernels.paired(gaps / roots) / renormalised - gaps
        gaps += change / 2  # A whole step overshoots where the repulsion is strong.
        if np.abs(change).max() < 1e-6 * abs(gaps[0]):
            return float(unit * critical_temperature * abs(gaps[0]))
    raise InputError(f"Eliashberg's equations did not converge with a mu_star of {mu_star:g}; lower it")
