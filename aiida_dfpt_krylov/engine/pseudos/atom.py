"""The spherical pseudo-atom in a basis of spherical Bessel functions, the radial counterpart of plane waves.

It serves no energy, only a starting density, a cutoff, projections and the search for ghost states, so exchange and
correlation are Slater's X-alpha.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import spherical_jn

from .base import AtomicOrbital, Pseudopotential
from .radial import BesselTransform

RADIUS = 10.0
"""The radius in bohr of the sphere that holds the atom."""
X_ALPHA = 0.75
MIXING, HISTORY, MAX_ITERATIONS = 0.4, 6, 100


@dataclass(frozen=True, eq=False)
class _Partial:
    """The states of one angular momentum."""

    degree: int
    wave_numbers: np.ndarray
    factors: np.ndarray
    """They turn a form factor at those wave numbers into its overlaps with the basis functions."""
    functions: np.ndarray
    """r times each orthonormal basis function, as [function, radial point]."""
    fixed: np.ndarray
    """The kinetic and nonlocal parts of the Hamiltonian."""
    occupations: np.ndarray


class PseudoAtom:
    """The neutral atom with `electrons[l]` electrons of angular momentum l, solved up to a cutoff.

    `converged` tells whether the density settled to within `tolerance` electrons. Without one, the density is that
    which came with the pseudopotential.
    """

    def __init__(
        self, pseudo: Pseudopotential, electrons: Sequence[float], ecut_ha: float, tolerance: float | None
    ) -> None:
        self._pseudo, self._size = pseudo, (size := int(np.sqrt(2 * ecut_ha) * RADIUS / np.pi) + 1)
        index = np.arange(1, 2 * size + 8)
        self._step = RADIUS / (len(index) + 1)
        self._r, self._q = index * self._step, index * np.pi / RADIUS
        self._sines = np.sin(np.outer(self._q, self._r))
        self._shells = 4 * np.pi * self._r**2 * self._step
        self._local = pseudo.local(self._q)
        core = pseudo.core_density(self._q)
        self._core = 0.0 if core is None else self._to_mesh(core)
        self._partials = [self._partial(ell, count) for ell, count in enumerate(electrons) if count > 0]
        if tolerance is not None:
            self._density, self.converged = self._solve(pseudo.valence, tolerance)
        else:
            given = pseudo.valence_density(self._q)
            assert given is not None
            self._density, self.converged = self._to_mesh(given), True

    def density_transform(self) -> BesselTransform:
        """The Fourier transform of the valence density, as [1, wave number]."""
        return BesselTransform(self._r, (self._shells * self._density)[None], [0])

    def orbitals(self) -> tuple[AtomicOrbital, ...]:
        """The occupied shells."""
        potential, found = self._potential(self._density), []
        for partial in self._partials:
            states = np.linalg.eigh(self._hamiltonian(partial, potential))[1].T
            for state, occupation in zip(states, partial.occupations, strict=False):
                weighted = 4 * np.pi * self._step * self._r * (state @ partial.functions)
                form_factor = BesselTransform(self._r, weighted[None], [partial.degree])
                found.append(AtomicOrbital("spdf"[partial.degree], partial.degree, float(occupation), form_factor))
        return tuple(found)

    def energy_errors(self, cutoffs_ha: np.ndarray) -> np.ndarray:
        """The rise in energy at each smaller cutoff. To first order it is the rise of the occupied eigenvalues."""
        potential, errors = self._potential(self._density), np.zeros(len(cutoffs_ha))
        for partial in self._partials:
            hamiltonian, occupied = self._hamiltonian(partial, potential), len(partial.occupations)
            sizes = np.arange(occupied, len(hamiltonian) + 1)
            sums = np.array([np.linalg.eigvalsh(hamiltonian[:n, :n])[:occupied] @ partial.occupations for n in sizes])
            # A basis function stands for the wave numbers within half a spacing of its own.
            reach = partial.wave_numbers[sizes - 1] + np.pi / (2 * RADIUS)
            errors += np.exp(np.interp(np.sqrt(2 * cutoffs_ha), reach, np.log(np.maximum(sums - sums[-1], 1e-14))))
        return errors

    def levels(self, ell: int, l_dot_s: float, orbitals: Sequence[AtomicOrbital]) -> tuple[np.ndarray, np.ndarray]:
        """The levels of one angular momentum, and the weight [orbital, level] that each of its `orbitals` has there."""
        partial, weights = self._partial(ell, 0, l_dot_s), np.zeros((len(orbitals), self._size))
        energies, states = np.linalg.eigh(self._hamiltonian(partial, self._potential(self._density)))
        for row, orbital in zip(weights, orbitals, strict=True):
            row[:] = ((orbital.form_factor(partial.wave_numbers)[0] * partial.factors) @ states) ** 2
        return energies, weights

    def _partial(self, ell: int, electrons: float, l_dot_s: float = 0.0) -> _Partial:
        pseudo, zeros = self._pseudo, _bessel_zeros(ell, self._size)
        q, norms = zeros / RADIUS, np.sqrt(2 / RADIUS**3) / np.abs(spherical_jn(ell + 1, zeros))
        fixed, first, factors = np.diag(q**2 / 2), 0, q**ell * norms / (4 * np.pi)
        overlaps = pseudo.projectors(q) * factors
        for channel in pseudo.channels:
            rows = overlaps[first : first + len(channel.coupling)]
            first += len(rows)
            if channel.angular_momentum == ell:
                split = 0 if channel.spin_orbit is None else l_dot_s * channel.spin_orbit
                fixed += rows.T @ (channel.coupling + split) @ rows
        capacity = 4 * ell + 2
        occupations = np.minimum(capacity, electrons - np.arange(0, electrons, capacity))
        functions = norms[:, None] * self._r * spherical_jn(ell, np.outer(q, self._r))
        return _Partial(ell, q, factors, functions, fixed, occupations)

    def _solve(self, valence: float, tolerance: float) -> tuple[np.ndarray, bool]:
        density = np.exp(-(self._r**2) / 2)
        density *= valence / (self._shells @ density)
        densities, residuals = [], []
        for _ in range(MAX_ITERATIONS):
            output = self._occupied_density(self._potential(density))
            if self._shells @ np.abs(output - density) < tolerance:
                return output, True
            densities.append(density)
            residuals.append(output - density)
            # Anderson mixing, in the form that keeps the electron count.
            density_steps = np.array(densities[-HISTORY:]) - density
            residual_steps = np.array(residuals[-HISTORY:]) - residuals[-1]
            weights = np.linalg.lstsq((residual_steps * self._r).T, -residuals[-1] * self._r, rcond=1e-8)[0]
            density = density + MIXING * residuals[-1] + weights @ (density_steps + MIXING * residual_steps)
        return output, False

    def _occupied_density(self, potential: np.ndarray) -> np.ndarray:
        radial = np.zeros_like(potential)
        for partial in self._partials:
            states = np.linalg.eigh(self._hamiltonian(partial, potential))[1][:, : len(partial.occupations)]
            radial += partial.occupations @ (states.T @ partial.functions) ** 2
        return radial / (4 * np.pi * self._r**2)

    def _hamiltonian(self, partial: _Partial, potential: np.ndarray) -> np.ndarray:
        return partial.fixed + (partial.functions * (self._step * potential)) @ partial.functions.T

    def _potential(self, density: np.ndarray) -> np.ndarray:
        # The atom is neutral, so the electrostatic potential vanishes on the sphere, as a sine series does.
        transform = self._sines @ (self._shells * density / self._r) / self._q
        exchange = -1.5 * X_ALPHA * np.cbrt(3 / np.pi * np.maximum(density + self._core, 0))
        return self._to_mesh(self._local + 4 * np.pi * transform / self._q**2) + exchange

    def _to_mesh(self, transform: np.ndarray) -> np.ndarray:
        return (self._q * transform) @ self._sines / (2 * np.pi * RADIUS * self._r)


def _bessel_zeros(ell: int, count: int) -> np.ndarray:
    """The first zeros of j_l, by Newton's method from McMahon's expansion."""
    zeros = (np.arange(1, count + 1) + ell / 2) * np.pi
    zeros -= ell * (ell + 1) / (2 * zeros)
    for _ in range(3):
        zeros -= spherical_jn(ell, zeros) / spherical_jn(ell, zeros, derivative=True)
    return zeros


def valence_configuration(atomic_number: int, valence: float) -> list[float]:
    """Electrons per angular momentum: fill the shells by Madelung's rule, then take the innermost for the core."""
    shells = [(n, ell) for n in range(1, 8) for ell in range(min(n, 4))]
    filled, left = {}, float(max(atomic_number, valence))
    for n, ell in sorted(shells, key=lambda shell: (sum(shell), shell[0])):
        filled[n, ell] = min(left, 4 * ell + 2)
        left -= filled[n, ell]
    electrons, left = [0.0] * 4, valence
    for n, ell in reversed(shells):
        taken = min(left, filled[n, ell])
        electrons[ell] += taken
        left -= taken
    return electrons
