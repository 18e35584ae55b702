"""Bands at any k-point: rotated from a known point where symmetry allows, and otherwise solved for.

The orbitals are spread over the processes like those of the ground state. A process borrows those that it lacks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..basis.kpoints import centred
from ..basis.waves import Waves
from ..errors import StalledError
from ..hamiltonian import Hamiltonian, KpointHamiltonian
from .bands import Bands, random_orbitals, share_levels, solve_bands
from .filling import RequiredBands
from .ground_state import GroundState

_KEY_RESOLUTION = 7_207_200  # a multiple of every mesh size up to 16, so that mesh points sit far from a rounding edge
_BORROWED_BYTES_AT_ONCE = 2**24

T = TypeVar("T")
Places = Iterable[tuple[np.ndarray, int]]
"""Pairs of a k-point and a spin."""


class Entry(NamedTuple):
    bands: Bands
    extra_residuals: np.ndarray
    """(H - energy) times each band above the needed ones."""


def _keys(points: np.ndarray) -> list[tuple[int, ...]]:
    return list(map(tuple, (np.rint(points * _KEY_RESOLUTION).astype(np.int64) % _KEY_RESOLUTION).tolist()))


class BandLibrary:
    def __init__(self, state: GroundState) -> None:
        self.state, self.system = state, state.system
        self.points: list[np.ndarray] = []
        self.entries = [Entry(bands, bands.orbitals[:0]) for spins in state.bands for bands in spins]
        self._sources: dict[tuple[int, ...], tuple[int, int]] = {}
        self._borrowed: dict[int, Entry] = {}
        self.is_replicated = False
        for spins in state.bands:
            self._register(spins[0].waves.point)

    def _register(self, point: np.ndarray) -> None:
        group = self.system.symmetry
        for operation, key in zip(group.cosets, _keys(point @ group.reciprocal_rotations[group.cosets]), strict=True):
            self._sources.setdefault(key, (len(self.points), operation))
        self.points.append(point)

    def prepare(
        self, hamiltonian: Hamiltonian, points: np.ndarray, needs: list[RequiredBands], tolerance: float
    ) -> None:
        """Solve for the bands at those `points` that symmetry does not give, and converge all bands to `tolerance`.

        It also stores the residuals of the extra bands, which the Sternheimer equations need.
        """
        for point, key in zip(points, _keys(points), strict=True):
            if key not in self._sources:
                self._register(centred(point))
        team, n_spins = self.system.team, self.system.n_spins

        def guessed_from(index: int) -> Places:
            point, spin = self.points[index // n_spins], index % n_spins
            return (
                [(self._nearest_on_mesh(point), spin)] if index >= len(self.entries) and self.state.has_orbitals else []
            )

        mine, extra_residuals = {}, {}
        for index in self.visit(team.mine(len(self.points) * n_spins), guessed_from):
            known = self.entries[index].bands if index < len(self.entries) else None
            spin = index % n_spins
            if known and not self.state.has_orbitals:  # Only its levels can be asked for.
                mine[index] = known
                continue
            block = KpointHamiltonian(
                self.system, known.waves if known else self.system.waves_at(self.points[index // n_spins])
            )
            bands = known
            if bands is None or not bands.satisfy(needs[spin], tolerance):
                guess = known.orbitals if known else self._guess(block.waves, spin)
                bands = solve_bands(hamiltonian, block, spin, guess, needs[spin], tolerance).shelved(team.shelf)
            extra = slice(needs[spin].of(bands.energies), None)
            residuals = block.apply(hamiltonian, spin, bands.orbitals[extra].astype(complex), bands.energies[extra])
            extra_residuals[index] = team.shelf.keep(residuals.astype(bands.orbitals.dtype, copy=False))
            mine[index] = bands
        self.entries = [
            Entry(bands, extra_residuals.get(index, bands.orbitals[:0]))
            for index, bands in enumerate(share_levels(team, mine))
        ]
        if not all(entry.bands.satisfy(needs[i % n_spins], 10 * tolerance) for i, entry in enumerate(self.entries)):
            raise StalledError(f"The bands did not reach a residual of {tolerance:.0e}. Loosen response.tolerance.")

    def _guess(self, waves: Waves, spin: int) -> np.ndarray:
        """Starting orbitals for a point off the mesh: the periodic parts of those at the nearest point on it."""
        if not self.state.has_orbitals:
            return random_orbitals(waves, min(len(self.entries[spin].bands.energies), len(waves) // 2))
        near, orbitals, _ = self.at(self._nearest_on_mesh(waves.point), spin)
        places = near.find(waves.miller)
        return np.where(places >= 0, orbitals[:, places], 0)[: len(waves) // 2]

    def _nearest_on_mesh(self, point: np.ndarray) -> np.ndarray:
        mesh = self.system.mesh
        return (np.rint(point * mesh.sizes - mesh.shift) + mesh.shift) / mesh.sizes

    def sources(self, points: np.ndarray, spin: int) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the index of its entry and the operation that leads from there to it."""
        stored, operations = np.array([self._sources[key] for key in _keys(points)]).T
        return stored * self.system.n_spins + spin, operations

    def replicate(self, dtype: type) -> None:
        """Give every process all entries in this precision, so that passes need no exchanges. All call it."""
        team, self.is_replicated = self.system.team, True
        for first in range(0, len(self.entries), team.size):
            indices = range(first, min(first + team.size, len(self.entries)))
            mine = {index: self.entries[index] for index in indices if team.owner(index) == team.rank}
            for index, (bands, residuals) in zip(indices, team.merge(mine), strict=True):
                if index not in mine or bands.orbitals.dtype != dtype:
                    self.entries[index] = Entry(
                        bands.shelved(team.shelf, dtype), team.shelf.keep(residuals.astype(dtype))
                    )

    def _index(self, point: np.ndarray, spin: int) -> int:
        return self._sources[_keys(point[None])[0]][0] * self.system.n_spins + spin

    def borrow(self, places: Places) -> None:
        """Fetch the orbitals that `at` needs at these places, and drop those fetched before. All processes call it."""
        team, self._borrowed = self.system.team, {}
        lacking = {index for place in places if team.owner(index := self._index(*place)) != team.rank}
        asked = team.exchange([[index for index in lacking if team.owner(index) == rank] for rank in range(team.size)])
        lent = [
            {i: (self.entries[i].bands.orbitals, self.entries[i].extra_residuals) for i in wanted} for wanted in asked
        ]
        self._borrowed = {
            index: Entry(replace(self.entries[index].bands, orbitals=orbitals), residuals)
            for received in team.exchange(lent)
            for index, (orbitals, residuals) in received.items()
        }

    def visit(self, items: Sequence[T], places_of: Callable[[T], Places]) -> Iterator[T]:
        """Yield each item while `at` works at its places. All processes run this to its end, on their own items."""
        team = self.system.team
        if team.size == 1 or self.is_replicated:
            yield from team.shelf.each(items)
            return
        at_once = max(1, _BORROWED_BYTES_AT_ONCE // max(1, *(entry.bands.orbital_bytes for entry in self.entries)))
        for first in range(0, max(team.gather(len(items))), at_once):
            self.borrow(place for item in items[first : first + at_once] for place in places_of(item))
            yield from team.shelf.each(items[first : first + at_once])
        self._borrowed = {}

    def bands_at(self, points: np.ndarray) -> list[list[Bands]]:
        """The stored bands for these points, spread as those of a ground state on them. Every process calls this."""
        team, n_spins = self.system.team, self.system.n_spins
        places = [(point, spin) for point in points for spin in range(n_spins)]
        mine = {}
        for index in self.visit(team.mine(len(places)), lambda i: [places[i]]):
            bands, is_borrowed = self.entry(*places[index]).bands, self._index(*places[index]) in self._borrowed
            mine[index] = bands.shelved(team.shelf) if is_borrowed else bands
        everyone = share_levels(team, mine)
        return [everyone[first : first + n_spins] for first in range(0, len(everyone), n_spins)]

    def entry(self, point: np.ndarray, spin: int) -> Entry:
        """As stored, at some point of the star. It has orbitals only if this process owns or has borrowed them."""
        index = self._index(point, spin)
        return self._borrowed.get(index, self.entries[index])

    def operation_to(self, point: np.ndarray) -> int:
        """The one that leads from the stored point to this one."""
        return self._sources[_keys(point[None])[0]][1]

    def at(
        self, point: np.ndarray, spin: int, need: RequiredBands | None = None
    ) -> tuple[Waves, np.ndarray, np.ndarray]:
        """The waves at exactly `point`, all known orbitals or only the needed ones, and all energies."""
        bands = self.entry(point, spin).bands
        assert bands.orbitals.size, "these orbitals are another process's: borrow them first"
        rows = bands.orbitals[: need and need.of(bands.energies)]
        return *self.system.symmetry.move_orbitals(self.operation_to(point), bands.waves, rows, point), bands.energies
