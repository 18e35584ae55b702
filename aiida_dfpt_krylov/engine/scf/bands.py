"""The eigenpairs of H at one k-point and spin. Occupied bands are converged tightly, and a few extra ones roughly."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..basis.waves import Waves
from ..hamiltonian import Hamiltonian, KpointHamiltonian
from ..linalg.blocks import norms
from ..linalg.corrections import Unconverged, newton_corrections
from ..linalg.davidson import lowest_eigenpairs
from ..parallel import Team
from ..parallel.shelf import Shelf
from ..terms.kinetic import damping, kinetic_energies
from .filling import RequiredBands

TIGHTEST_RESIDUAL = 3e-13
TIGHTEST_SINGLE_RESIDUAL = 2e-4
_TIGHTEST_SYMMETRIC_RESIDUAL = 1e-10  # Round-off breaks the symmetry that makes H real, or pairs its levels.
_FIRST_EXTRA_RESIDUAL = 1e-3
_OTHER_EXTRA_RESIDUAL = 3e-2
_FEWEST_BANDS, _FEWEST_SINGLE_BANDS = 16, 90  # Twice as many if they are real, as their algebra costs less.
_FEWEST_COEFFICIENTS = 50_000  # Fewer do not repay the set-up of a second Hamiltonian.
_WAVES_PER_BAND = 10
_SPINOR_NOISE = 1e-3


@dataclass(frozen=True, eq=False)
class Bands:
    waves: Waves
    energies: np.ndarray
    orbitals: np.ndarray
    residuals: np.ndarray

    @property
    def orbital_bytes(self) -> int:
        """On the process that owns them."""
        return 16 * len(self.energies) * len(self.waves)

    def without_orbitals(self) -> "Bands":
        """What the processes that do not own this k-point keep of it."""
        return self._with(np.empty((len(self.energies), 0), complex))

    def shelved(self, shelf: Shelf, dtype: type | None = None) -> "Bands":
        return self._with(shelf.keep(self.orbitals.astype(dtype or self.orbitals.dtype, copy=False)))

    def _with(self, orbitals: np.ndarray) -> "Bands":
        return Bands(self.waves.without_tables(), self.energies, orbitals, self.residuals)

    def satisfy(self, need: RequiredBands, tolerance: float) -> bool:
        enough = len(self.energies) >= min(need.of(self.energies) + 3, len(self.waves))
        return enough and bool((self.residuals <= allowed_residuals(self.energies, need, tolerance)).all())


def share_levels(team: Team, mine: dict[int, Bands]) -> list[Bands]:
    """The bands of all (k-point, spin) pairs, from those that each process owns. The orbitals stay where they are."""
    everyone = team.merge({index: bands.without_orbitals() for index, bands in mine.items()})
    return [mine.get(index, bands) for index, bands in enumerate(everyone)]


def with_extra_bands(needed: int) -> int:
    """Extra bands speed up the eigensolver, and the Sternheimer equations through the Schur complement."""
    return needed + max(4, needed // 5)


def possible_count(count: int, waves: Waves) -> int:
    """Spinors come in pairs, and there are no more bands than waves."""
    return min(count + count % waves.components, len(waves))


def allowed_residuals(energies: np.ndarray, need: RequiredBands, tolerance: float) -> np.ndarray:
    """An extra band must be good enough to be sure that it lies above the needed ones."""
    count = need.of(energies)
    edge = max(need.below, energies[:count].max(initial=-np.inf))
    caps = np.where(np.arange(len(energies)) == count, _FIRST_EXTRA_RESIDUAL, _OTHER_EXTRA_RESIDUAL)
    return np.maximum(np.minimum(0.3 * (energies - edge), caps), tolerance)


def random_orbitals(waves: Waves, count: int) -> np.ndarray:
    """Starting orbitals. They have no symmetry that could hide a state, and every process draws the same ones."""
    draws = np.random.default_rng([len(waves), count]).standard_normal((count, 2 * len(waves))).view(complex)
    return draws / (1 + (waves.squares / 2) ** 2)


def with_noise(orbitals: np.ndarray, waves: Waves, count: int, size: float) -> np.ndarray:
    """`count` starting orbitals from these. Without noise, symmetry could hide a band that comes down from above."""
    guess = random_orbitals(waves, count)
    guess *= size / norms(guess)[:, None]
    guess[: len(orbitals)] += orbitals[:count]
    return guess


def as_spinors(scalars: np.ndarray, waves: Waves, count: int) -> np.ndarray:
    """At least `count` starting spinors: each scalar orbital with its spin up, and then down."""
    doubled = np.einsum("ng,st->nstg", scalars, np.eye(2, dtype=scalars.dtype)).reshape(-1, len(waves))
    return with_noise(doubled, waves, possible_count(count, waves), _SPINOR_NOISE)


class _Corrector:
    """Newton's corrections to the bands, from the Hamiltonian in single precision."""

    def __init__(self, hamiltonian: Hamiltonian, block: KpointHamiltonian, spin: int) -> None:
        self._counted, self._given, self._spin = hamiltonian, block, spin

    @staticmethod
    def pays(block: KpointHamiltonian, count: int, is_real: bool) -> bool:
        """They take more applications of H, but less dense algebra and less work in double precision."""
        size, fewest = len(block.waves), _FEWEST_SINGLE_BANDS if block.dtype is np.complex64 else _FEWEST_BANDS
        return fewest * (1 + is_real) <= count <= size / _WAVES_PER_BAND and count * size >= _FEWEST_COEFFICIENTS

    @cached_property
    def _block(self) -> KpointHamiltonian:
        if self._given.dtype is np.complex64:
            return self._given
        return KpointHamiltonian(self._counted.system, self._given.waves, np.complex64)

    def __call__(self, known: np.ndarray, pairs: Unconverged) -> np.ndarray:
        block, single, is_real = self._block, self._counted.in_single_precision, np.isrealobj(known)
        apply = partial(block.apply_real if is_real else block.apply, single, self._spin)
        dampings = damping(block.kinetic, kinetic_energies(block.kinetic, pairs.vectors))
        known, single.applications = known.astype(np.float32 if is_real else np.complex64, copy=False), 0
        corrections = newton_corrections(apply, dampings, known, pairs)
        self._counted.applications += single.applications
        return corrections


def solve_bands(
    hamiltonian: Hamiltonian,
    block: KpointHamiltonian,
    spin: int,
    guess: np.ndarray,
    need: RequiredBands,
    tolerance: float,
) -> Bands:
    """The lowest bands, starting from `guess`. Their number grows until at least three lie above the needed ones."""
    waves, uses_symmetry = block.waves, tolerance > _TIGHTEST_SYMMETRIC_RESIDUAL
    real, pairs = (block.real_form, block.kramers_pairs) if uses_symmetry else (None, None)
    apply = partial(block.apply_real if real else block.apply, hamiltonian, spin)

    def precondition(residuals: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        return residuals * damping(block.kinetic, kinetic_energies(block.kinetic, orbitals))

    count = max(len(guess), with_extra_bands(need.lowest))
    while True:
        count = possible_count(count, waves)
        if count > len(guess):
            guess = np.vstack([guess, random_orbitals(waves, count)[len(guess) :]])
        guess = guess.astype(block.dtype, copy=False)
        found = lowest_eigenpairs(
            apply,
            precondition,
            real.nearest_real(guess) if real else guess,
            lambda energies: allowed_residuals(energies, need, tolerance),
            subspaces=pairs,
            correct=_Corrector(hamiltonian, block, spin) if _Corrector.pays(block, count, bool(real)) else None,
        )
        guess = real.orbitals(found.vectors) if real else found.vectors
        needed = need.of(found.values)
        if needed + 3 <= count or count == len(waves):
            block.release()
            return Bands(waves, found.values.astype(float), guess, found.residuals.astype(float))
        count = with_extra_bands(needed)
