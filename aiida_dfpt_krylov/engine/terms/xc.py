"""Exchange and correlation of the valence density plus the model core charge."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..basis.fields import FieldBasis
from ..parallel import Team
from ..transforms.orbitals import field_transform, packed_grid
from ..transforms.plain import PlainFields, PlainGrid
from . import libxc
from .atomic import AtomicField
from .base import Context, DensityTerm, Electrons, Kernel

# The functional sees sqrt(density^2 + floor^2). That keeps its derivatives finite in vacuum and in an empty spin
# channel, and unlike a threshold it is smooth, so the ground state and the response can converge tightly.
DENSITY_FLOOR = 1e-7
_SPIN_PAIRS = {1: [(0, 0)], 2: [(0, 0), (0, 1), (1, 1)]}


def _unpacked(triangle: np.ndarray) -> np.ndarray:
    """The symmetric matrix [i, j, point] whose upper triangle is given."""
    places = {1: [[0]], 3: [[0, 1], [1, 2]], 6: [[0, 1, 2], [1, 3, 4], [2, 4, 5]]}[len(triangle)]
    return triangle[places]


def _contract(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("ijr,jr->ir", matrix, vector)


def sigma_change(slopes: np.ndarray, change: np.ndarray) -> np.ndarray:
    dots = np.einsum("sir,tir->str", slopes, change)
    return np.array([dots[s, t] + dots[t, s] for s, t in _SPIN_PAIRS[len(slopes)]])


def flux_of(vsigma: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The derivative of the energy per volume by the gradient of each spin's density."""
    flux = 2 * vsigma[::2, None] * slopes
    if len(slopes) == 2:
        flux += vsigma[1] * slopes[::-1]
    return flux


class _Expansion:
    """The functional and its derivatives at one density, on the flattened grid.

    `slopes` is the density's gradient [spin, direction, point], and `sigma` its scalar products, as libxc takes them.
    """

    def __init__(self, functional: str, fields: FieldBasis, density: np.ndarray, team: Team) -> None:
        self.functional, self.team, self.shape, count = functional, team, fields.shape, len(density)
        values, self.slopes = fields.to_grid(density, np.float64).reshape(count, -1), None
        if functional != "lda":
            self.slopes = fields.to_grid(fields.gradient * density[:, None], np.float64).reshape(count, 3, -1)
        self.floored = np.sqrt(values**2 + DENSITY_FLOOR**2)
        self.chain = values / self.floored
        self.sigma = None if self.slopes is None else sigma_change(self.slopes, self.slopes) / 2
        per_electron, self.vrho, *self.vsigma = self._libxc(1)
        self.energy = float(per_electron[0] @ self.floored.sum(axis=0)) * fields.volume / fields.grid_size
        self.potential = fields.from_grid((self.vrho * self.chain).reshape(count, *self.shape))
        if self.slopes is not None:
            flux = flux_of(self.vsigma[0], self.slopes).reshape(count, 3, *self.shape)
            self.potential -= (fields.gradient * fields.from_grid(flux)).sum(axis=1)

    def _libxc(self, order: int) -> list[np.ndarray]:
        mine = slice(*(self.floored.shape[1] * np.array([self.team.rank, self.team.rank + 1]) // self.team.size))
        sigma = None if self.sigma is None else self.sigma[:, mine]
        parts = self.team.gather(libxc.evaluate(self.functional, order, self.floored[:, mine], sigma))
        return [np.hstack(pieces) for pieces in zip(*parts, strict=True)]

    def mean_flux_times_gradient(self) -> np.ndarray:
        """The grid average of de/d(grad_a n) grad_b n, summed over spins; e is the energy per volume."""
        if self.slopes is None:
            return np.zeros((3, 3))
        return (flux_of(self.vsigma[0], self.slopes) @ self.slopes.mT).sum(axis=0) / self.slopes.shape[2]

    @cached_property
    def _second(self) -> list[np.ndarray]:
        """The blocks (density, density), (density, sigma) and (sigma, sigma) of the second derivative."""
        v2rho2, *rest = self._libxc(2)
        local = _unpacked(v2rho2) * self.chain[:, None] * self.chain
        local += np.eye(len(local))[..., None] * self.vrho * DENSITY_FLOOR**2 / self.floored**3
        if not rest:
            return [local]
        return [
            local,
            rest[0].reshape(len(local), len(_SPIN_PAIRS[len(local)]), -1) * self.chain[:, None],
            _unpacked(rest[1]),
        ]

    def _coefficients(self, layout: Callable[[np.ndarray], np.ndarray] = np.asarray) -> list[np.ndarray]:
        gradient_terms = [] if self.slopes is None else [self.vsigma[0], self.slopes]
        return [layout(values) for values in (*self._second, *gradient_terms)]

    @cached_property
    def _single_coefficients(self) -> list[np.ndarray]:
        grid = packed_grid(self.shape, np.complex64)
        return self._coefficients(
            lambda values: grid.factors(values.reshape(*values.shape[:-1], *self.shape)).reshape(*values.shape[:-1], -1)
        )

    def kernel(self, basis: FieldBasis) -> Kernel:
        is_single = basis.precision is np.complex64
        local, *gradient_terms = self._single_coefficients if is_single else self._coefficients()
        transform = field_transform(basis) if is_single else PlainFields(basis, PlainGrid(basis.shape, complex))
        gradient: np.ndarray = basis.gradient.astype(basis.precision, copy=False)

        def apply(change: np.ndarray) -> np.ndarray:
            fields: np.ndarray = change.astype(basis.precision, copy=False)[:, None]
            if gradient_terms:
                fields = np.concatenate([fields, gradient * fields], axis=1)
            packed = transform.to_grid(fields.reshape(-1, len(basis)))
            on_grid = packed.reshape(*fields.shape[:2], -1)
            values, slopes = on_grid[:, 0], on_grid[:, 1:]
            potential = _contract(local, values)
            if gradient_terms:
                mixed, curved, vsigma, own_slopes = gradient_terms
                sigma = sigma_change(own_slopes, slopes)
                potential += _contract(mixed, sigma)
                vsigma_change = _contract(mixed.swapaxes(0, 1), values) + _contract(curved, sigma)
                np.add(flux_of(vsigma_change, own_slopes), flux_of(vsigma, slopes), out=slopes)
            values[...] = potential
            fields = transform.from_grid(packed).reshape(fields.shape)
            return fields[:, 0] - (gradient * fields[:, 1:]).sum(axis=1) if gradient_terms else fields[:, 0]

        return apply


class ExchangeCorrelation(DensityTerm):
    name = "xc"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.functional = self.model.functional
        self.core = self._core(self.fields)
        self._core_density = self.core.total() / self.crystal.n_spins
        self._last: tuple[np.ndarray, _Expansion] | None = None

    def _core(self, basis: FieldBasis) -> AtomicField:
        return AtomicField(self.crystal, basis, lambda pseudo, lengths: pseudo.core_density(lengths))

    def expansion_at(self, density: np.ndarray) -> _Expansion:
        if self._last is None or not np.array_equal(self._last[0], density):
            self._last = (
                density.copy(),
                _Expansion(self.functional, self.fields, density + self._core_density, self.team),
            )
        return self._last[1]

    def of_density(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        expansion = self.expansion_at(density)
        return expansion.energy, expansion.potential

    def gradient(self, electrons: Electrons) -> np.ndarray:
        if not self.core:
            return np.zeros((len(self.crystal), 3))
        return self.core.gradient(self.expansion_at(electrons.density).potential.mean(axis=0)[None]).real.reshape(-1, 3)

    def strain_derivative(self, electrons: Electrons) -> np.ndarray:
        """The volume grows, the density thins out, its gradient is strained, and the core charge keeps its shape."""
        expansion, volume = self.expansion_at(electrons.density), self.crystal.volume
        thinning = volume * np.vdot(expansion.potential, electrons.density + self._core_density).real
        total = (expansion.energy - thinning) * np.eye(3) - volume * expansion.mean_flux_times_gradient()
        return total + self.core.strain_derivative(expansion.potential.mean(axis=0)) if self.core else total

    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        return self.core.hessians(self.expansion_at(electrons.density).potential.mean(axis=0))

    def kernel(self, density: np.ndarray, basis: FieldBasis) -> Kernel:
        return self.expansion_at(density).kernel(basis)

    def grid_pinning(self, density: np.ndarray) -> np.ndarray:
        """The second derivative of the energy, 3 x 3, as the whole crystal slides over the grid.

        Every other term is invariant under translation, so this is what the grid adds to the acoustic sum rule.
        """
        expansion, slope = self.expansion_at(density), self.fields.gradient
        changes = slope[:, None] * (density + self._core_density)
        kernel = expansion.kernel(self.fields)
        products = np.einsum("isg,jsg->ij", changes.conj(), np.array([kernel(change) for change in changes]))
        products += np.einsum("sg,ig,jsg->ij", expansion.potential.conj(), slope, changes)
        return self.crystal.volume * products.real

    def _potential_change(
        self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray, response: np.ndarray
    ) -> np.ndarray:
        return self.team.map(self.kernel(density, basis), self.moved_core(basis, patterns) + response)

    def moved_core(self, basis: FieldBasis, patterns: np.ndarray) -> np.ndarray:
        """The change of each spin's share of the core charge, [pattern, 1, wave]."""
        return self._core(basis).displaced(patterns)[:, None] / self.crystal.n_spins

    def hessian_change(self, density: np.ndarray, basis: FieldBasis, response: np.ndarray) -> np.ndarray | float:
        """That of `site_hessians`, [3N, atom, 3, 3], under the 3N displacements with these responses."""
        if not self.core:
            return 0.0
        potentials = self._potential_change(density, basis, np.eye(len(response)), response)
        return self._core(basis).curvatures(potentials.mean(axis=1))

    def displaced_potential(self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray) -> np.ndarray | float:
        return self._potential_change(density, basis, patterns, np.zeros((len(density), 1))) if self.core else 0.0

    def gradient_change(
        self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray, response: np.ndarray
    ) -> np.ndarray | float:
        if not self.core:
            return 0.0
        return self._core(basis).gradient(self._potential_change(density, basis, patterns, response).mean(axis=1))
