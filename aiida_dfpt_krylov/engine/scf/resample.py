"""The bands of a converged ground state at other k-points than its own, in its fixed potential."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..basis.kpoints import Mesh
from ..basis.waves import Waves
from ..errors import StalledError
from ..hamiltonian import Hamiltonian, KpointHamiltonian
from .bands import share_levels, solve_bands
from .filling import RequiredBands
from .ground_state import GroundState
from .library import BandLibrary
from .walk import BandWalk


def full_bands(state: GroundState) -> list[int]:
    """The number of full bands in each spin of a crystal with a gap, whether or not its occupations are smeared."""
    levels = [bands.energies for bands in state.bands[0]]
    if state.filling.counts:
        return list(state.filling.counts)
    total = round(state.system.crystal.n_electrons / state.system.capacity)
    # The Fermi level of a wide smearing may lie outside the gap, so count from the bottom.
    lowest = np.sort(np.concatenate(levels))[total - 1]
    return [int(np.searchsorted(row, lowest, side="right")) for row in levels]


def direct_gap(state: GroundState) -> float:
    """The smallest distance from a full to an empty level at one k-point of the mesh, in one spin."""
    full, empty = _edges([[bands.energies for bands in spins] for spins in state.bands], full_bands(state))
    return float((empty - full).min())


def band_edges(state: GroundState, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest full and the lowest empty level [point, spin] of a crystal with a gap on its own mesh."""
    counts, library = full_bands(state), BandLibrary(state)
    # The error of a level is of second order in its residual.
    library.prepare(state.hamiltonian(), points, list(map(RequiredBands, counts)), 1e-3)
    return _edges([[library.entry(k, spin).bands.energies for spin in range(len(counts))] for k in points], counts)


def _edges(levels: list[list[np.ndarray]], counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    edges = [[np.r_[-np.inf, row, np.inf][n : n + 2] for row, n in zip(spins, counts, strict=True)] for spins in levels]
    return np.array(edges)[..., 0], np.array(edges)[..., 1]


def on_mesh(state: GroundState, mesh: Mesh, tolerance: float) -> GroundState:
    """An insulator's density and potential as they are, with its bands on a mesh that has its symmetry."""
    needs = list(map(RequiredBands, state.filling.counts))
    if not state.has_orbitals:
        return solved_on(state, mesh, needs, tolerance)[0]
    system, library = state.system.with_mesh(mesh), BandLibrary(state)
    library.prepare(state.hamiltonian(), system.kpoints, needs, tolerance)
    return replace(state, system=system, weights=system.weights, bands=library.bands_at(system.kpoints))


def solved_on(
    state: GroundState, mesh: Mesh, needs: list[RequiredBands], tolerance: float, dtype: type = np.complex128
) -> tuple[GroundState, int]:
    """Any crystal's bands on a mesh, from its potential alone, and this process's applications of H for them.

    The filling stays, and the orbitals are kept as `dtype`.
    """
    system, exact = state.system.with_mesh(mesh), state.hamiltonian()
    team, n_spins, mine = system.team, system.n_spins, {}
    rough = BandWalk(state.hamiltonian(np.complex64), needs, tolerance)
    for index in team.mine(len(system.kpoints) * n_spins):
        k, spin = divmod(index, n_spins)
        bands = rough.at(system.waves_at(system.kpoints[k]), spin)
        if dtype is np.complex128 or not bands.satisfy(needs[spin], tolerance):
            bands = solve_bands(
                exact, KpointHamiltonian(system, bands.waves), spin, bands.orbitals, needs[spin], tolerance
            )
        mine[index] = bands.shelved(team.shelf, dtype)
    everyone = share_levels(team, mine)
    if not all(bands.satisfy(needs[index % n_spins], 10 * tolerance) for index, bands in enumerate(everyone)):
        raise StalledError(f"The bands did not reach a residual of {tolerance:.0e}. Loosen response.tolerance.")
    by_point = [everyone[first : first + n_spins] for first in range(0, len(everyone), n_spins)]
    solved = replace(state, system=system, weights=system.weights, bands=by_point, has_orbitals=True)
    return solved, exact.applications + rough.hamiltonian.applications


def with_orbitals(state: GroundState, occupation_threshold: float, tolerance: float) -> GroundState:
    """The state itself, or if it was stored without orbitals, with those solved for again."""
    if state.has_orbitals:
        return state
    needs = [state.filling.need(spin, occupation_threshold) for spin in range(state.system.n_spins)]
    return solved_on(state, state.system.mesh, needs, tolerance)[0]


def levels_at(hamiltonian: Hamiltonian, points: np.ndarray, count: int, tolerance: float) -> np.ndarray:
    """The lowest `count` levels [spin, point, band]."""
    return described_levels_at(hamiltonian, points, count, tolerance, lambda _, rows: np.zeros((len(rows), 0)))[..., 0]


def described_levels_at(
    hamiltonian: Hamiltonian,
    points: np.ndarray,
    count: int,
    tolerance: float,
    describe: Callable[[Waves, np.ndarray], np.ndarray],
) -> np.ndarray:
    """[spin, point, band, :]: each level, and then what `describe` says of its orbital.

    No orbital is kept, so any number of points fits in memory.
    Each process takes a run of neighbouring points.
    """
    system, team, need = hamiltonian.system, hamiltonian.system.team, RequiredBands(count)
    found, walk = [], BandWalk(hamiltonian, [need] * system.n_spins, tolerance)
    for point in np.array_split(points, team.size)[team.rank]:
        for bands in walk.by_spin_at(system.waves_at(point)):
            solved = len(bands.energies) >= count and bands.satisfy(need, 10 * tolerance)
            told = describe(bands.waves, np.resize(bands.orbitals, (count, len(bands.waves))))
            found.append(np.column_stack([bands.energies[:count] if solved else np.full(count, np.nan), told]))
    everyones = [one for own in team.gather(found) for one in own]
    levels = np.reshape(everyones, (len(points), system.n_spins, count, -1))
    if np.isnan(levels).any():
        raise StalledError(f"{count} bands did not converge at every k-point. Ask for fewer, or raise the cutoff.")
    return levels.swapaxes(0, 1)
