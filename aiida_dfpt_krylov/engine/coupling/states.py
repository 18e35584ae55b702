"""The states of one spin at the Fermi surface, over the whole zone, and the sums over their pairs."""

from collections.abc import Iterator

import numpy as np

from ..basis.spinors import time_reversed
from ..errors import InputError
from ..hamiltonian import Hamiltonian, KpointHamiltonian
from ..system import System
from ..terms.base import SpinChannel
from ..terms.separable import moving_overlaps
from .cells import AtomCells, CellBasis
from .levels import Levels

DEGENERATE_HA = 2e-5
_SAMPLED_STATES = 160
_STATES_AT_ONCE = 48
_PAIR_BYTES_AT_ONCE = 2**22


class FermiStates:
    """`levels` and `weights` [kind, point, band] are those of the irreducible points of `system.mesh`.

    A weight is the share of the density of states at the Fermi level that one point of the mesh gives. That density is
    of one spin, so a spinor has half the weight of a scalar orbital.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, spin: int, levels: list[Levels], weights: np.ndarray, cells: AtomCells
    ) -> None:
        system = self.system = hamiltonian.system
        self._spin, self._stored = spin, levels
        self._bands = [np.flatnonzero(row) for row in weights.sum(axis=0)]
        self._stars, self._operations = _sources(system)
        self._counts = np.array([len(bands) for bands in self._bands])[self._stars]
        self._starts = np.cumsum(self._counts) - self._counts
        places = np.repeat(np.arange(len(self._counts)), self._counts)
        self._points = system.mesh.points()
        self._state_points = self._points[places]
        stars, within = self._stars[places], np.arange(len(places)) - self._starts[places]
        # For each state, the row of its original among the states of the irreducible points.
        originals = np.cumsum([0, *map(len, self._bands)])[stars] + within
        self.weights = weights[:, weights.any(axis=0)][:, originals]

        velocities, projections = (array[originals] for array in self._of_stored_points(hamiltonian))
        group, operations = system.symmetry, self._operations[places]
        signs = np.where(group.reverses_time[operations], -1, 1)[:, None]
        self.velocities = signs * np.einsum("sij,sj->si", group.cartesian[operations], velocities)
        rotations = system.nonlocal_.rotations(group)
        for operation in np.unique(operations):
            chosen = np.flatnonzero(operations == operation)
            where = operations[chosen[:1]], self._state_points[chosen]
            moved = system.nonlocal_.moved_overlaps(group, rotations, projections[chosen, :, None], *where)
            projections[chosen] = moved[:, :, 0]
        self._projections = projections

        draws = np.random.default_rng(0).permutation(np.flatnonzero(self._counts))
        sample = draws[: np.searchsorted(np.cumsum(self._counts[draws]), system.components * _SAMPLED_STATES) + 1]
        team = system.team
        basis = team.broadcast(self._basis_for(sample, cells) if team.rank == 0 else None)
        assert basis is not None
        self.basis: CellBasis = basis
        self._coefficients = np.split(self._expanded(), np.cumsum(self.basis.sizes)[:-1], axis=2)

    def _orbitals(self, star: int) -> np.ndarray:
        return self._stored[star].orbitals[self._bands[star] - self._stored[star].first]

    def _of_stored_points(self, hamiltonian: Hamiltonian) -> tuple[np.ndarray, np.ndarray]:
        """The velocities [state, 3], and the `moving_overlaps` as [state, 4, projector]."""
        system, used = self.system, [star for star, bands in enumerate(self._bands) if len(bands)]
        mine = {}
        for star in system.team.shelf.each(used[system.team.rank :: system.team.size]):
            waves, orbitals = system.waves_at(system.kpoints[star]), self._orbitals(star)
            block = KpointHamiltonian(system, waves, np.complex64)
            velocities = np.vecdot(orbitals[:, None], block.velocity(hamiltonian, self._spin, orbitals)).real
            # Only the mean over a degenerate level does not depend on how its orbitals are mixed.
            energies = self._stored[star].energies[self._bands[star]]
            same = np.abs(energies - energies[:, None]) < DEGENERATE_HA
            projections = moving_overlaps(orbitals, block.projectors, waves.vectors.T).swapaxes(0, 1)
            mine[star] = same @ velocities / same.sum(axis=1, keepdims=True), projections
        velocities, projections = map(np.concatenate, zip(*system.team.merge(mine), strict=True))
        return velocities, projections

    def _basis_for(self, places: np.ndarray, cells: AtomCells) -> CellBasis:
        """Time reversal exchanges the components of a spinor, so over the zone one of them is a sample of both."""
        components = self.system.components
        return CellBasis(cells, components**0.5 * self._values(places, cells, components))

    def _values(self, places: np.ndarray, cells: AtomCells, every: int = 1) -> np.ndarray:
        """Of the states at these points of the mesh: `every` so many of their rows."""
        system, found = self.system, []
        waves = {star: system.waves_at(system.kpoints[star]) for star in np.unique(self._stars[places])}
        for place, star in zip(places, self._stars[places], strict=True):
            where = self._operations[place], waves[star], self._orbitals(star), self._points[place]
            found.append(cells.values(*system.symmetry.move_orbitals(*where))[::every])
        system.team.shelf.release()
        return np.vstack(found)

    def _expanded(self) -> np.ndarray:
        """[state, component, function]. The basis is real, so the states at -k follow from those at k by time reversal,
        and replace those of `_sources`."""
        team, every = self.system.team, np.arange(len(self._counts))
        opposite = self.system.mesh.places(-self._points)
        mirrored = (opposite < every) & (self._stars[opposite] == self._stars)
        own = np.flatnonzero((self._counts > 0) & ~mirrored)
        own = own[np.argsort(self._stars[own], kind="stable")]
        batches = np.array_split(own, min(len(own), -(-self._counts[own].sum() // _STATES_AT_ONCE)))
        mine = {n: self.basis.coefficients(self._values(batches[n], self.basis.cells)) for n in team.mine(len(batches))}
        result = np.empty((len(self._state_points), self.system.components * sum(self.basis.sizes)), np.complex64)
        result[self._states_at(own)] = np.vstack(team.merge(mine)).reshape(-1, result.shape[1])
        targets, sources = self._states_at(every[mirrored]), self._states_at(opposite[mirrored])
        # A projector of odd angular momentum is imaginary.
        degrees = np.array([degree for shapes in self.system.nonlocal_.shapes for degree in shapes.degrees], int)
        parities = np.tile(np.repeat(1 - 2 * (degrees % 2), 2 * degrees + 1), self.system.components)
        result[targets], self.velocities[targets] = self._time_reversed(result[sources]), -self.velocities[sources]
        self._projections[targets] = parities * self._time_reversed(self._projections[sources])
        return result.reshape(len(result), self.system.components, -1)

    def _time_reversed(self, rows: np.ndarray) -> np.ndarray:
        return time_reversed(rows) if self.system.components > 1 else rows.conj()

    def _states_at(self, places: np.ndarray) -> np.ndarray:
        counts = self._counts[places]
        return np.repeat(self._starts[places] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    def level_shifts(self, matrices: list[np.ndarray]) -> np.ndarray:
        """The weighted sum of the diagonal elements of potentials at Gamma."""
        every = np.arange(len(self._state_points))
        return np.sum(
            [self.weights[0, kets] @ found.real for _, kets, found in self._elements(every, every, matrices)], axis=0
        )

    def sums(self, q: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """The sums of conj(g_i) g_j over the pairs at k and k + q, as [kind, i, j], for the 3N displacements.

        A pair counts with the product of its weights. A last kind is the first times |v - v'|^2 / 2.
        """
        partners = self.system.mesh.places(self._state_points + q)
        pairs = self._states_at(partners), np.repeat(np.arange(len(partners)), self._counts[partners])
        total = np.zeros((len(self.weights) + 1, len(matrices[0]), len(matrices[0])), complex)
        for bras, kets, elements in self._elements(*pairs, matrices):
            products = self.weights[:, bras] * self.weights[:, kets]
            turning = ((self.velocities[bras] - self.velocities[kets]) ** 2).sum(axis=1) / 2
            total += (np.vstack([products, products[0] * turning])[:, None] * elements.conj().T) @ elements
        return self.system.components * total  # The sums are those of one spin, and both weights were halved.

    def _elements(
        self, all_bras: np.ndarray, all_kets: np.ndarray, matrices: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In batches: the bras, the kets, and <bra| dH/du |ket> as [pair, 3N]."""
        term, count = self.system.nonlocal_, len(matrices[0])
        of_atoms = (term.atoms[:, None] == np.arange(count // 3)).astype(np.complex64)
        at_once = max(64, _PAIR_BYTES_AT_ONCE // (8 * count * max(self.basis.sizes)))
        for start in range(0, len(all_bras), at_once):
            bras, kets = all_bras[start : start + at_once], all_kets[start : start + at_once]
            left, right = self._projections[bras].conj(), term.couple(self._projections[kets], SpinChannel(self._spin))
            by_projector = (left[:, 1:] * right[:, :1] + left[:, :1] * right[:, 1:]).reshape(3 * len(bras), -1)
            elements = (by_projector @ of_atoms).reshape(len(bras), 3, -1).mT.reshape(len(bras), count)
            for coefficients, local in zip(self._coefficients, matrices, strict=True):
                for component in coefficients.swapaxes(0, 1):
                    images = component[kets] @ local.reshape(-1, local.shape[2]).T
                    elements += np.vecdot(component[bras, None], images.reshape(len(bras), count, -1))
            yield bras, kets, elements


def _sources(system: System) -> tuple[np.ndarray, np.ndarray]:
    """For each point of the mesh, its irreducible point and the operation that leads from there to it."""
    mesh, group = system.mesh, system.symmetry
    stars, operations = np.zeros((2, np.prod(mesh.sizes)), int)
    for operation in group.cosets[::-1]:
        places = mesh.places(system.kpoints @ group.reciprocal_rotations[operation])
        stars[places], operations[places] = np.arange(len(places)), operation
    return stars, operations


def refuse_other_moving_terms(system: System) -> None:
    waves = system.waves_at(np.zeros(3))
    for term in system.orbital_terms:
        moves = term.operator(waves).displaced(waves, np.ones((1, len(waves)), complex), SpinChannel())
        if moves and term is not system.nonlocal_:
            raise InputError(f"the electron-phonon coupling does not work with the term {term.name}; remove it")
