"""Which bands hold electrons. Occupations here run from 0 to 1; energies are [spin, k-point, band]."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .smearing import SMEARINGS, Smearing

_reach = lru_cache(maxsize=16)(Smearing.reach)


class RequiredBands(NamedTuple):
    """The bands that must be converged: the `lowest` ones, and all under the energy `below`."""

    lowest: int = 0
    below: float = -np.inf

    def of(self, energies: np.ndarray) -> int:
        return max(self.lowest, int(np.searchsorted(energies, self.below)))


@dataclass(frozen=True)
class Filling:
    """Smeared occupations around the Fermi level or, with `counts`, that many full bands in each spin."""

    fermi_level: float
    smearing: str = "none"
    temperature: float = 0.0
    counts: tuple[int, ...] = ()

    def _x(self, energies: np.ndarray) -> np.ndarray:
        return (energies - self.fermi_level) / self.temperature

    def occupations(self, spin: int, energies: np.ndarray) -> np.ndarray:
        if self.counts:
            return (np.arange(len(energies)) < self.counts[spin]).astype(float)
        return SMEARINGS[self.smearing].occupation(self._x(energies))

    def slopes(self, energies: np.ndarray) -> np.ndarray:
        if self.counts:
            return np.zeros_like(energies)
        return SMEARINGS[self.smearing].slope(self._x(energies)) / self.temperature

    def entropy_energies(self, energies: np.ndarray) -> np.ndarray:
        if self.counts:
            return np.zeros_like(energies)
        return -self.temperature * SMEARINGS[self.smearing].entropy(self._x(energies))

    def need(self, spin: int, threshold: float) -> RequiredBands:
        if self.counts:
            return RequiredBands(lowest=self.counts[spin])
        return RequiredBands(below=self.fermi_level + self.temperature * _reach(SMEARINGS[self.smearing], threshold))

    def divided_differences(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(f(left_n) - f(right_m)) / (left_n - right_m) between occupied bands. Any leading axes are shared."""
        if self.counts:
            return np.zeros((len(left), len(right)))
        left, right = left[..., None], right[..., None, :]
        apart = left - right
        close = np.abs(apart) < 1e-2 * self.temperature
        result = (self.occupations(0, left) - self.occupations(0, right)) / np.where(close, 1, apart)
        # The quotient loses digits as the energies meet; there it is the mean slope, by Gauss quadrature.
        middle, offset = (left - apart / 2)[close], np.sqrt(0.15) * apart[close]
        result[close] = (
            8 * self.slopes(middle) + 5 * self.slopes(middle - offset) + 5 * self.slopes(middle + offset)
        ) / 18
        return result

    def second_differences(self, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
        """The divided differences f[first_l, second_m, third_n] of smeared occupations, as [l, m, n]."""
        low, middle, high = np.sort(np.broadcast_arrays(*np.ix_(first, second, third)), axis=0)
        below, above = (self.divided_differences(middle[..., None], end[..., None])[..., 0, 0] for end in (low, high))
        step, mean = 1e-3 * self.temperature, (low + middle + high) / 3
        curvature = (self.slopes(mean + step) - self.slopes(mean - step)) / (4 * step)
        return np.where(high - low < step, curvature, (above - below) / np.maximum(high - low, step))


class Gap(NamedTuple):
    """The band gap if each spin has `counts` full bands. Its width is negative if full and empty bands overlap."""

    width: float
    middle: float
    counts: tuple[int, ...]

    def filling(self) -> Filling:
        return Filling(self.middle, counts=self.counts)


def padded_levels(rows: list[np.ndarray], n_spins: int) -> np.ndarray:
    """The energies of each k-point and spin as [spin, k, band], filled up with very high levels."""
    energies = np.full((len(rows), max(map(len, rows)) + 1), max(row[-1] for row in rows) + 100)
    for row, known in zip(energies, rows, strict=True):
        row[: len(known)] = known
    return energies.reshape(-1, n_spins, energies.shape[1]).swapaxes(0, 1)


def find_gap(energies: np.ndarray, weights: np.ndarray, n_electrons: float, components: int = 1) -> Gap | None:
    """The gap above the lowest bands that hold the electrons, or None if no whole number of bands does.

    A spinor, with two `components`, holds one electron. Their bands meet in Kramers pairs, so an odd number has no gap.
    """
    orbitals = n_electrons * len(energies) / 2
    if abs(orbitals - round(orbitals)) > 1e-8:
        return None
    counts: tuple[int, ...] = (components * round(orbitals),)
    if len(energies) == 2:
        means = np.einsum("skn,k->sn", energies, weights)
        up = int((np.argsort(means, axis=None, kind="stable")[: counts[0]] < means.shape[1]).sum())
        counts = (up, counts[0] - up)
    if max(counts) >= energies.shape[2]:
        return None
    top = max(bands[:, count - 1].max() for bands, count in zip(energies, counts, strict=True) if count)
    bottom = min(bands[:, count].min() for bands, count in zip(energies, counts, strict=True))
    return Gap(float(bottom - top), float(bottom + top) / 2, counts)


def smeared_filling(
    energies: np.ndarray,
    weights: np.ndarray,
    n_electrons: float,
    smearing: str,
    temperature: float,
    components: int = 1,
) -> Filling:
    """The Fermi level that gives the electron count.

    Cold smearing is not monotonic and can give several; the one next to the Gaussian Fermi level is the physical one.
    """

    def excess(name: str, level: float) -> float:
        occupations = SMEARINGS[name].occupation((energies - level) / temperature)
        return float(2 / (len(energies) * components) * occupations.sum(axis=(0, 2)) @ weights - n_electrons)

    def bisect(name: str, low: float, high: float) -> float:
        while low < (middle := (low + high) / 2) < high and abs(error := excess(name, middle)) > 1e-15 * n_electrons:
            low, high = (low, middle) if error > 0 else (middle, high)
        return middle

    gap = find_gap(energies, weights, n_electrons, components)
    if gap and gap.width > 0 and abs(excess(smearing, gap.middle)) < 1e-14 * n_electrons:
        return Filling(gap.middle, smearing, temperature)
    lowest, highest = energies.min() - 50 * temperature, energies.max() + 50 * temperature
    level = bisect("gaussian" if smearing == "cold" else smearing, float(lowest), float(highest))
    if smearing == "cold":
        step = -np.sign(excess(smearing, level)) * temperature / 8
        while excess(smearing, level + step) * step < 0 and lowest < level < highest:
            level += step
        level = bisect(smearing, *sorted((level, level + step)))
    return Filling(float(level), smearing, temperature)
