"""The third derivative of the exchange-correlation energy, as the atoms move and the density responds."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from ..basis.fields import FieldBasis
from . import libxc
from .xc import ExchangeCorrelation, flux_of, sigma_change

_POINTS_AT_ONCE = 8192
_LEAST_REDUCED_SIGMA = 1e-6
"""libxc takes the root of sigma, so its higher derivatives are round-off where symmetry leaves no gradient."""


class ThirdOrder:
    """The functional's variables x are the density of each spin and, for a GGA, the products sigma of their gradients.

    With e the energy per volume, the derivative is the integral of e_xyz x^a y^b z^c, plus e_xy x^a y^bc for each
    of the three displacements. Only sigma has a second-order part y^bc.
    """

    def __init__(self, term: ExchangeCorrelation, density: np.ndarray) -> None:
        self._term, self._state = term, term.expansion_at(density)
        self._n_spins, variables = len(density), (self._state.floored, self._state.sigma)
        if self._state.sigma is not None:
            sigma = self._state.sigma.copy()
            sigma[::2] += _LEAST_REDUCED_SIGMA * self._state.floored ** (8 / 3)
            variables = self._state.floored, sigma
        self._derivatives = [np.vstack(libxc.evaluate(term.functional, order, *variables)) for order in (2, 3)]
        n_sigmas = 0 if self._state.sigma is None else len(self._state.sigma)
        self._rows = [_rows(self._n_spins, n_sigmas, order) for order in (2, 3)]

    def between(self, bases: Sequence[FieldBasis], responses: Sequence[np.ndarray]) -> np.ndarray:
        """[3N, 3N, 3N], from the valence density's responses [3N, spin, wave] at three q."""
        fields = [self._on_grid(*pair) for pair in zip(bases, responses, strict=True)]
        shape, umklapp = bases[0].shape, np.rint(sum(basis.q for basis in bases))
        phases = np.exp(2j * np.pi * (umklapp / shape) @ np.indices(shape).reshape(3, -1))
        total = np.zeros((len(fields[0]),) * 3, complex)
        for start in range(0, len(phases), _POINTS_AT_ONCE):
            points = slice(start, start + _POINTS_AT_ONCE)
            first, second, third = (values[..., points].astype(complex) for values in fields)
            total += self._summed(first, second, (third * phases[points]).reshape(len(third), -1), points)
        return total * bases[0].volume / len(phases)

    def _on_grid(self, basis: FieldBasis, response: np.ndarray) -> np.ndarray:
        """[3N, spin, value and gradient, point], with the core charge that moves along."""
        fields = (response + self._term.moved_core(basis, np.eye(len(response))))[:, :, None]
        if self._state.slopes is not None:
            fields = np.concatenate([fields, basis.gradient * fields], axis=2)
        values = basis.to_grid(fields, response.dtype.type).reshape(*fields.shape[:3], -1)
        values[:, :, 0] *= self._state.chain
        return values

    def _summed(self, first: np.ndarray, second: np.ndarray, third: np.ndarray, points: slice) -> np.ndarray:
        spins, slopes = self._n_spins, None if self._state.slopes is None else self._state.slopes[..., points]
        hessian, cubic = (values[:, points][rows] for values, rows in zip(self._derivatives, self._rows, strict=True))

        def variables(change: np.ndarray) -> np.ndarray:
            return change[:, 0] if slopes is None else np.vstack([change[:, 0], sigma_change(slopes, change[:, 1:])])

        others = [(x := variables(change), (hessian[spins:] * x).sum(axis=1)) for change in second]
        total, potentials = np.empty((len(first), len(second), len(third)), complex), np.empty_like(second)
        for a, change in enumerate(first):
            own = variables(change)
            matrix, own_vsigma = (cubic * own).sum(axis=2), (hessian[spins:] * own).sum(axis=1)
            for potential, other, (x, vsigma) in zip(potentials, second, others, strict=True):
                derivative = (matrix * x).sum(axis=1)
                if slopes is not None:
                    derivative += (hessian[:, spins:] * sigma_change(change[:, 1:], other[:, 1:])).sum(axis=1)
                    potential[:, 1:] = flux_of(derivative[spins:], slopes) + flux_of(own_vsigma, other[:, 1:])
                    potential[:, 1:] += flux_of(vsigma, change[:, 1:])
                potential[:, 0] = derivative[:spins]
            total[a] = potentials.reshape(len(second), -1) @ third.T
        return total


def _rows(n_spins: int, n_sigmas: int, order: int) -> np.ndarray:
    """For each choice of variables, the row of that derivative among libxc's outputs."""
    densities, sigmas = range(n_spins), range(n_spins, n_spins + n_sigmas)
    listed = [
        one + other
        for count in range(order + 1)
        for one in combinations_with_replacement(densities, order - count)
        for other in combinations_with_replacement(sigmas, count)
    ]
    choices = product(range(n_spins + n_sigmas), repeat=order)
    return np.reshape([listed.index(tuple(sorted(choice))) for choice in choices], (n_spins + n_sigmas,) * order)
