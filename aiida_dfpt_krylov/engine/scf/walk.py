"""Bands at one k-point after another, in a fixed potential and with no orbitals to start from."""

import numpy as np

from ..basis.waves import Waves
from ..hamiltonian import Hamiltonian, KpointHamiltonian
from .bands import (
    TIGHTEST_SINGLE_RESIDUAL,
    Bands,
    as_spinors,
    possible_count,
    random_orbitals,
    solve_bands,
    with_extra_bands,
    with_noise,
)
from .filling import RequiredBands

_NOISE = 0.05
_SCALAR_RESIDUAL = 5e-3  # The spin-orbit coupling leaves more than this anyway.


class BandWalk:
    """Each k-point starts from the one before it. Spinors start from the scalar bands at their own k-point, which are
    nearer and cost a small part. The work is in the precision of the Hamiltonian."""

    def __init__(self, hamiltonian: Hamiltonian, needs: list[RequiredBands], tolerance: float) -> None:
        self.hamiltonian, self.needs = hamiltonian, needs
        self.tolerance = max(tolerance, TIGHTEST_SINGLE_RESIDUAL * (hamiltonian.dtype is np.complex64))
        self._previous: dict[int, Bands] = {}
        self._scalars = None
        if hamiltonian.system.components > 1:
            self._scalars = BandWalk(hamiltonian.without_spin_orbit, [], _SCALAR_RESIDUAL)

    def at(self, waves: Waves, spin: int) -> Bands:
        return self._solved(KpointHamiltonian(self.hamiltonian.system, waves, self.hamiltonian.dtype), spin)

    def by_spin_at(self, waves: Waves) -> list[Bands]:
        """The spins share the projectors of the k-point."""
        block = KpointHamiltonian(self.hamiltonian.system, waves, self.hamiltonian.dtype)
        return [self._solved(block, spin) for spin in range(self.hamiltonian.system.n_spins)]

    def _solved(self, block: KpointHamiltonian, spin: int) -> Bands:
        waves = block.waves
        guess = self._from_scalars(self._scalars, waves) if self._scalars else self._following(waves, spin)
        bands = solve_bands(self.hamiltonian, block, spin, guess, self.needs[spin], self.tolerance)
        if not self._scalars:
            self._previous[spin] = bands
        return bands

    def _following(self, waves: Waves, spin: int) -> np.ndarray:
        """The periodic parts at the k-point before."""
        need, previous = self.needs[spin], self._previous.get(spin)
        if previous is None:
            count = max(need.lowest, int(self.hamiltonian.system.crystal.n_electrons / 2))
            return random_orbitals(waves, possible_count(with_extra_bands(count), waves))
        count = possible_count(with_extra_bands(need.of(previous.energies)), waves)
        places = previous.waves.find(waves.miller + np.rint(waves.point - previous.waves.point).astype(int))
        return with_noise(np.where(places >= 0, previous.orbitals[:count, places], 0), waves, count, _NOISE)

    def _from_scalars(self, scalars: "BandWalk", waves: Waves) -> np.ndarray:
        (need,), scalars.hamiltonian.applications = self.needs, 0
        scalars.needs = [RequiredBands((need.lowest + 1) // 2, need.below)]
        bands = scalars.at(waves.scalar, 0)
        self.hamiltonian.applications += scalars.hamiltonian.applications
        return as_spinors(bands.orbitals, waves, with_extra_bands(need.of(bands.energies.repeat(2))))
