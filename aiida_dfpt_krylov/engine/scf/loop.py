"""The self-consistent field iteration on the density."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..basis.waves import Waves
from ..errors import InputError, NotConvergedError
from ..hamiltonian import Hamiltonian, Keep, KpointHamiltonian
from ..linalg.anderson import Memory
from ..system import System
from ..terms.base import DensityTerm
from .bands import (
    TIGHTEST_RESIDUAL,
    Bands,
    as_spinors,
    possible_count,
    random_orbitals,
    share_levels,
    solve_bands,
    with_extra_bands,
)
from .filling import Filling, Gap, RequiredBands, find_gap, padded_levels, smeared_filling
from .ground_state import GroundState, weighted_unknowns
from .guess import normalized, starting_site_matrices, superposed_atoms
from .mixing import DensityMixer

SMALLEST_GAP_HA = 0.004
"""A crystal with a smaller gap than this, about 0.1 eV, counts as a metal."""
_SMALLEST_SPINOR_GAP_HA = 0.001
"""kT at room temperature. The coupling leaves true semiconductors, such as Bi2Te3, with gaps under 0.1 eV."""
_MOST_SWITCHES = 4
_SETTLED_RESIDUAL = 1e-2
_START_TOLERANCE, _MOST_START_ITERATIONS = 3e-3, 30
_RESIDUAL_OF_THE_COUPLING = 3e-2


@dataclass(frozen=True)
class ScfSettings:
    smearing: str = "none"
    temperature: float = 0.0
    smear_only_metals: bool = False
    tolerance: float = 1e-8
    """The largest L2 norm of the output density minus the input density that counts as converged."""
    max_iterations: int = 100
    n_bands: int | None = None
    keep: Keep = Keep.projectors

    @property
    def occupation_threshold(self) -> float:
        return float(np.clip(self.tolerance / 10, 1e-13, 1e-8))

    def for_a_start(self) -> "ScfSettings":
        """For a loose ground state that only starts another."""
        return replace(self, tolerance=_START_TOLERANCE, max_iterations=_MOST_START_ITERATIONS)


@dataclass(frozen=True, eq=False)
class Start:
    density: np.ndarray | None = None
    residual: float = 1.0
    """The SCF residual to expect of `density`. It sets how tightly the first iteration solves for the bands."""
    orbitals: Callable[[Waves, int], np.ndarray] | None = None
    needs: list[RequiredBands] = field(default_factory=list)
    memory: Memory | None = None
    """From the `ScfStep` that gave `density`, in the same plane waves: the mixer's history."""
    site_matrices: np.ndarray | None = None
    """With a Hubbard U: the occupation matrices that go with `density`."""


class ScfStep(NamedTuple):
    density: np.ndarray
    """The input of the next iteration, from which a restart continues."""
    energy: float
    residual: float
    applications: int
    memory: Memory | None = None
    site_matrices: np.ndarray | None = None


class ScfResult(NamedTuple):
    state: GroundState
    energies: dict[str, float]
    gap: float
    """The band gap on the k mesh; zero for a metal."""


def smallest_gap_ha(system: System) -> float:
    return SMALLEST_GAP_HA if system.components == 1 else _SMALLEST_SPINOR_GAP_HA


def _may_fix(switches: int, is_settled: bool) -> bool:
    """Whether a gap may replace the smearing by whole bands, after so many `switches` between the two.

    A rough density opens and closes a gap by chance, so whole bands get a last try once it has settled.
    """
    return switches < _MOST_SWITCHES + 3 * is_settled


def _choose_filling(
    system: System, settings: ScfSettings, energies: np.ndarray, may_fix: bool
) -> tuple[Filling, Gap | None]:
    gap = find_gap(energies, system.weights, system.crystal.n_electrons, system.components)
    fixed_above = smallest_gap_ha(system) if settings.smear_only_metals else np.inf
    if settings.smearing == "cold":
        # Cold occupations exceed 1, so in a gap the electron count could only be met by emptying valence states.
        fixed_above = min(fixed_above, 4 * settings.temperature)
    if gap and (settings.smearing == "none" or (may_fix and gap.width > fixed_above)):
        return gap.filling(), gap
    if settings.smearing == "none":
        raise InputError(f"Whole bands cannot hold {system.crystal.n_electrons:g} electrons. Set model.smearing.")
    filling = smeared_filling(
        energies, system.weights, system.crystal.n_electrons, settings.smearing, settings.temperature, system.components
    )
    return filling, gap


class _Channels:
    """This process's share of the (k-point, spin) pairs, with their latest bands."""

    def __init__(self, system: System, settings: ScfSettings, start: Start) -> None:
        self.system, filled = system, system.filled_bands
        n_spins, team = system.n_spins, system.team
        self.places = {i: divmod(i, n_spins) for i in team.mine(len(system.kpoints) * n_spins)}
        self.keep, self.start, self.blocks = settings.keep, start, dict[int, KpointHamiltonian]()
        self.needs = {
            i: start.needs[spin] if start.needs else RequiredBands(filled) for i, (_, spin) in self.places.items()
        }
        self.count = settings.n_bands or with_extra_bands(filled)
        self.orbitals: dict[int, np.ndarray] = {}
        self.bands: dict[int, Bands] = {}

    def _block(self, k: int) -> KpointHamiltonian:
        system, keeps_projectors = self.system, self.keep == Keep.projectors
        block = self.blocks.get(k) or KpointHamiltonian(
            system, system.waves_at(system.kpoints[k]), keep_projectors=keeps_projectors
        )
        if self.keep != Keep.nothing:
            self.blocks[k] = block
        return block

    def _first_orbitals(self, waves: Waves, spin: int) -> np.ndarray:
        given = self.start.orbitals
        return given(waves, spin) if given else random_orbitals(waves, min(self.count, len(waves)))

    def solve(self, hamiltonian: Hamiltonian, tolerance: float) -> np.ndarray:
        """Solve for the bands. Returns the energies [spin, k, band] of all processes, padded with very high levels."""
        for i, (k, spin) in self.places.items():
            block = self._block(k)
            guess = self.orbitals[i] if i in self.orbitals else self._first_orbitals(block.waves, spin)
            bands = solve_bands(hamiltonian, block, spin, guess, self.needs[i], tolerance)
            self.bands[i] = bands.shelved(self.system.team.shelf)
            self.orbitals[i] = self.bands[i].orbitals
        levels = self.system.team.merge({i: bands.energies for i, bands in self.bands.items()})
        return padded_levels(levels, self.system.n_spins)

    def fill(self, filling: Filling, threshold: float, tolerance: float) -> tuple[np.ndarray, bool]:
        """The density with its occupation matrices, and whether all the bands in it were converged.

        It also sets the band counts of the next solve.
        """
        system, parts, sound = self.system, [], True
        for i, (k, spin) in self.places.items():
            bands = self.bands[i]
            count = filling.need(spin, threshold).of(bands.energies)
            self.needs[i] = RequiredBands(count)
            sound &= bands.satisfy(self.needs[i], max(tolerance, 10 * TIGHTEST_RESIDUAL))
            if len(bands.energies) > (kept := with_extra_bands(count)) + 1:
                self.orbitals[i] = bands.orbitals[: possible_count(kept, bands.waves)]
            occupations = filling.occupations(spin, bands.energies)[None, :count]
            parts.append((spin, bands, system.weights[k] * system.capacity * occupations))
        output = system.unknowns.on_fields(partial(normalized, system))(weighted_unknowns(system, parts)[0])
        return output, all(system.team.gather(sound))


def _real(matrices: np.ndarray | None) -> np.ndarray | None:
    return None if matrices is None else matrices.real


def _energy_terms(state: GroundState, density_in: np.ndarray) -> dict[str, float]:
    """The energy of each term. Their sum is the Harris-Foulkes energy, as the functionals of the density are
    expanded to first order around `density_in`, the density that made the last potential."""
    energies, change = {}, state.system.crystal.volume * (state.density - density_in).conj()
    for term in state.system.terms:
        if isinstance(term, DensityTerm):
            energy, potential = term.of_density(density_in)
            energies[term.name] = energy + float((potential * change).sum().real)
        else:
            energies[term.name] = term.energy(state.electrons)
    return energies


def _scalar_start(system: System, settings: ScfSettings) -> tuple[Start, int]:
    """A start for spinors from a loose ground state without the coupling, and the applications of H that it took."""
    halved = settings.n_bands and (settings.n_bands + 1) // 2
    loose = replace(settings.for_a_start(), n_bands=halved)
    spent = [0]
    with suppress(InputError, NotConvergedError):  # The coupling may open the gap that the scalar bands lack.
        scalar = system.without_spin_orbit()
        state = solve_ground_state(scalar, loose, observe=lambda step: spent.append(step.applications)).state
        lowest, below = state.filling.need(0, settings.occupation_threshold)
        need, unused = RequiredBands(2 * lowest, below), {one.waves.point.tobytes(): one for (one,) in state.bands}

        def spinors(waves: Waves, _: int) -> np.ndarray:
            bands = unused.pop(waves.point.tobytes())
            count = max(with_extra_bands(need.of(bands.energies.repeat(2))), settings.n_bands or 0)
            return as_spinors(bands.orbitals, waves, count)

        return Start(state.density, _RESIDUAL_OF_THE_COUPLING, spinors, [need]), spent[-1]
    return Start(), spent[-1]


def solve_ground_state(
    system: System, settings: ScfSettings, start: Start | None = None, observe: Callable[[ScfStep], None] | None = None
) -> ScfResult:
    """Iterate the density to self-consistency. Raises NotConvergedError, or InputError for a metal without smearing."""
    start, applications = start or Start(), 0
    if system.components > 1 and start.density is None:
        start, applications = _scalar_start(system, settings)
    if start.memory:  # a metal's first density would otherwise hold bands that were only roughly converged
        start = replace(start, needs=[RequiredBands(int(lowest), below) for lowest, below in start.memory["needs"]])
    crystal, team, unknowns = system.crystal, system.team, system.unknowns
    density = superposed_atoms(system) if start.density is None else normalized(system, start.density)
    density, matrices = system.symmetrizer.scalar(density), starting_site_matrices(system, start.site_matrices)
    channels, mixer = _Channels(system, settings, start), DensityMixer(system)
    best, switches, overlaps = start.residual, 0, 0
    counts: tuple[int, ...] | None = None
    if start.memory:
        mixer.anderson.recall(start.memory)
        counts, switches = tuple(start.memory["counts"].tolist()), int(start.memory["switches"])
    for _ in range(settings.max_iterations):
        energies, potential = system.energy_and_potential(density)
        site_potential = None
        if system.hubbard and matrices is not None:
            energies[system.hubbard.name], site_potential = system.hubbard.of_matrices(matrices)
        hamiltonian, given = (
            Hamiltonian(system, potential, site_potential=site_potential),
            unknowns.join(density, matrices),
        )
        accuracy = max(best, settings.tolerance) * 0.02 / np.sqrt(crystal.n_electrons)
        accuracy = float(np.clip(accuracy, TIGHTEST_RESIDUAL, 2e-2))
        levels = channels.solve(hamiltonian, accuracy)
        applications += team.sum(hamiltonian.applications)
        is_settled = bool(counts) or best <= max(_SETTLED_RESIDUAL, 100 * settings.tolerance)
        filling, gap = _choose_filling(system, settings, levels, _may_fix(switches, is_settled))
        if counts not in (None, filling.counts):
            mixer, switches = DensityMixer(system), switches + 1
        counts = filling.counts
        output, sound = channels.fill(filling, settings.occupation_threshold, accuracy)
        residual = float(np.sqrt(crystal.volume) * np.linalg.norm(output - given))
        if not np.isfinite(residual):
            raise NotConvergedError("The density is no longer finite. Check the structure and the pseudopotentials.")
        overlaps = overlaps + 1 if filling.counts and gap and gap.width < 1e-6 else 0
        converged = residual <= settings.tolerance and sound and best <= 100 * max(settings.tolerance, 1e-12)
        if overlaps and (converged or overlaps >= 8):
            raise InputError(
                "Full and empty bands overlap, so this crystal is a metal and needs smearing. "
                "Set model.smearing, for example to cold with a temperature_ha of 0.01."
            )
        # The Harris-Foulkes functional, whose error is of second order in the residual.
        occupations = np.array([[filling.occupations(spin, row) for row in rows] for spin, rows in enumerate(levels)])
        band_energy, entropy = (
            system.capacity * float(values.sum(axis=(0, 2)) @ system.weights)
            for values in (occupations * levels, filling.entropy_energies(levels))
        )
        energy = sum(energies.values()) + band_energy + entropy
        energy -= crystal.volume * np.vdot(unknowns.join(potential, site_potential), given).real
        width = gap.width if gap and (filling.counts or gap.width > smallest_gap_ha(system)) else 0.0
        if converged:
            bands, n_spins = share_levels(team, channels.bands), system.n_spins
            by_point = [bands[first : first + n_spins] for first in range(0, len(bands), n_spins)]
            on_sites = _real(unknowns.matrices(output)), site_potential
            state = GroundState(
                system, unknowns.fields(output), potential, filling, system.weights, by_point, *on_sites
            )
            terms = _energy_terms(state, density) | {"entropy": entropy}
            energy = sum(terms.values())
        else:
            mixed, best = mixer.advance(given, output, width), min(residual, 3 * best)
            density, matrices = unknowns.fields(mixed), _real(unknowns.matrices(mixed))
        if observe:
            memory = mixer.anderson.memory() | {"counts": np.array(counts, int), "switches": switches}
            memory["needs"] = np.array(
                [filling.need(spin, settings.occupation_threshold) for spin in range(len(levels))]
            )
            observe(ScfStep(density, float(energy), residual, applications, None if converged else memory, matrices))
        if converged:
            return ScfResult(state, terms | {"total": float(energy)}, width)
    raise NotConvergedError(
        f"The ground state did not converge in {settings.max_iterations} iterations: its residual is {residual:.1e}, "
        f"above {settings.tolerance:.1e}. Raise scf.max_iterations, or the smearing of a metal."
    )
