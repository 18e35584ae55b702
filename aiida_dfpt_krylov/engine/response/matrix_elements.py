"""The elements <m, k + q| dH/du |n, k> of displacements between known bands, for batches of k-points.

The local potential is applied on the grid. The projectors are never made: each stored k-point has its bands' overlaps
with them, and symmetry rotates those like the orbitals. So all that remains is small matrices, which a batch stacks.
"""

import numpy as np

from ..basis.waves import Waves
from ..errors import InputError
from ..linalg.blocks import overlaps
from ..scf.library import BandLibrary
from ..terms.base import SpinChannel
from ..terms.separable import SeparableTerm, moving_overlaps
from ..transforms.orbitals import OrbitalTransform
from .mixtures import Mixtures
from .screened import MixedResponse, ScreenedPotential

DTYPE = np.complex64
_FAR_ABOVE_HA = 1e3


class MatrixElements:
    """Every process must hold all entries of `library`. Arrays over bands are padded to the largest number of them."""

    def __init__(self, library: BandLibrary) -> None:
        self.library, self.system = library, library.system
        self.energies = np.full(
            (len(library.entries), max(len(e.bands.energies) for e in library.entries)), _FAR_ABOVE_HA
        )
        for row, entry in zip(self.energies, library.entries, strict=True):
            row[: len(entry.bands.energies)] = entry.bands.energies
        self._channels = library.state.hamiltonian(DTYPE).channels
        self._terms = [
            term for term in self.system.orbital_terms if isinstance(term, SeparableTerm) and len(term.atoms)
        ]
        self._refuse_other_moving_terms()
        self._rotations = [term.rotations(self.system.symmetry) for term in self._terms]
        self._overlaps = [self._overlaps_with(term) for term in self._terms]

    def _refuse_other_moving_terms(self) -> None:
        bands = self.library.entries[0].bands
        for term in self.system.orbital_terms:
            orbital = bands.orbitals[:1].astype(complex)
            if term not in self._terms and term.operator(bands.waves).displaced(bands.waves, orbital, SpinChannel()):
                raise InputError(f"the term {term.name} works only on a k mesh that the job states; give basis.kpoints")

    def _overlaps_with(self, term: SeparableTerm) -> np.ndarray:
        """`moving_overlaps` of every entry."""
        team, entries = self.system.team, self.library.entries
        result = team.shelf.zeros((len(entries), 4, self.energies.shape[1], len(term.atoms)), DTYPE)

        def of(index: int) -> np.ndarray:
            waves, orbitals = entries[index].bands.waves, entries[index].bands.orbitals.astype(DTYPE, copy=False)
            waves = waves.without_tables()
            return moving_overlaps(orbitals, term.projectors(waves, DTYPE), waves.vectors.T)

        for first in team.shelf.each(range(0, len(entries), team.size)):
            indices = range(first, min(first + team.size, len(entries)))
            for index, found in zip(indices, team.merge({i: of(i) for i in indices[team.rank :][:1]}), strict=True):
                result[index, :, : found.shape[1]] = found
        return result

    def levels(self, points: np.ndarray, spin: int) -> np.ndarray:
        """[point, band]"""
        return self.energies[self.library.sources(points, spin)[0]]

    def between(
        self,
        points: np.ndarray,
        q: np.ndarray,
        spin: int,
        bands: tuple[np.ndarray, np.ndarray],
        patterns: np.ndarray,
        mixtures: Mixtures,
        screened: ScreenedPotential,
        response: tuple[np.ndarray, MixedResponse],
    ) -> np.ndarray:
        """[point, perturbation, n, m], for points that the group of `mixtures` keeps.

        `bands` marks [point, band] the n and the m that are wanted: whole levels, with no gaps between them. The axes
        run from the lowest that any point wants to the highest, and the elements that are not wanted mean nothing.

        `response` has factors [point, n, m] and a sum, to which conj(psi_n) psi_m times element and factor is added.
        """
        factors, sums = response[0].astype(np.float32)[:, None], response[1]
        lower, upper = (wanted_span(marks) for marks in bands)
        elements = self._of_projectors(points, q, spin, (lower, upper), patterns @ mixtures.coefficients, screened)
        count = 0 if mixtures.images is None else len(mixtures.images) - 1
        turns = [np.zeros((len(points), count, size, size), DTYPE) for size in elements.shape[2:]]
        sources = [np.transpose(self.library.sources(at, spin)) for at in (points, points + q)]
        for place, point in enumerate(self.system.team.shelf.each(points)):
            own = [wanted_span(marks[place : place + 1]) for marks in bands]
            n, m = (
                slice(one.start - span.start, one.stop - span.start)
                for one, span in zip(own, (lower, upper), strict=True)
            )
            waves, orbitals = self._at(point, sources[0][place], own[0])
            shifted, targets = self._at(point + q, sources[1][place], own[1])
            on_grid = OrbitalTransform(self.system.shape, waves, DTYPE, partner=shifted).to_grid(orbitals)
            transform = OrbitalTransform(self.system.shape, shifted, DTYPE, partner=waves)
            local = overlaps(transform.from_products(on_grid, screened.on_grid[spin]), targets)
            elements[place, :, n, m] += local.reshape(len(orbitals), -1, len(targets)).swapaxes(0, 1)
            amplitudes = (elements[place, :, n, m] * factors[place, :, n, m]).swapaxes(0, 1)
            transform.add_products(sums.on_grid[spin], on_grid, amplitudes.reshape(-1, len(targets)) @ targets)
            for operation, movers in enumerate(zip(mixtures.movers(waves), mixtures.movers(shifted), strict=True)):
                turns[0][place, operation, n, n] = overlaps(orbitals, movers[0](orbitals))
                turns[1][place, operation, m, m] = overlaps(movers[1](targets), targets)
        if (hubbard := self.system.hubbard) and sums.on_sites is not None:
            bras, kets = (
                self._rotated(self._terms.index(hubbard), at, spin, span)[:, 0]
                for at, span in ((points, lower), (points + q, upper))
            )
            kets = ((elements * factors) @ kets[:, None]).swapaxes(0, 1).reshape(elements.shape[1], -1, bras.shape[2])
            sums.on_sites[:, spin] += hubbard.sites.products(kets.astype(complex), bras.reshape(kets.shape[1:]))
        return _unfolded(elements, mixtures, *turns)

    def _at(self, point: np.ndarray, source: np.ndarray, bands: slice) -> tuple[Waves, np.ndarray]:
        stored, operation = self.library.entries[source[0]].bands, source[1]
        rows = stored.orbitals[bands].astype(DTYPE, copy=False)
        return self.system.symmetry.move_orbitals(operation, stored.waves, rows, point)

    def _of_projectors(
        self,
        points: np.ndarray,
        q: np.ndarray,
        spin: int,
        spans: tuple[slice, slice],
        moves: np.ndarray,
        screened: ScreenedPotential,
    ) -> np.ndarray:
        """[point, mixture, n, m]. `moves` has the 3N displacements of each mixture."""
        total = np.zeros((len(points), moves.shape[1], *(span.stop - span.start for span in spans)), DTYPE)
        for number, term in enumerate(self._terms):
            kets = term.couple(plain := self._rotated(number, points, spin, spans[0]), self._channels[spin])
            bras = self._rotated(number, points + q, spin, spans[1]).conj()
            along = moves.reshape(-1, 3, moves.shape[1])[term.atoms].transpose(2, 1, 0)[:, :, None].astype(DTYPE)
            # The coefficients of beta, and of its derivatives along x, y and z, in dH/du psi_n.
            amplitudes = np.empty((len(points), len(along), kets.shape[2], 4, len(term.atoms)), DTYPE)
            amplitudes[..., 0, :] = (along * kets[:, None, 1:]).sum(axis=2)
            amplitudes[..., 1:, :] = (along * kets[:, None, :1]).swapaxes(2, 3)
            if term is self.system.hubbard and screened.on_sites is not None:
                amplitudes[..., 0, :] += plain[:, :1] @ term.sites.between_projectors(screened.on_sites[:, spin])
            rows = amplitudes.reshape(len(points), -1, 4 * len(term.atoms))
            total += (rows @ bras.mT.reshape(len(points), rows.shape[2], -1)).reshape(total.shape)
        return total

    def _rotated(self, number: int, points: np.ndarray, spin: int, bands: slice) -> np.ndarray:
        """The `moving_overlaps` of one term at each of the points."""
        group, (indices, operations) = self.system.symmetry, self.library.sources(points, spin)
        values = self._overlaps[number][indices, :, bands]
        return self._terms[number].moved_overlaps(group, self._rotations[number], values, operations, points)


def wanted_span(marks: np.ndarray) -> slice:
    """From the first band that is marked at any point to the last."""
    marked = np.flatnonzero(marks.any(axis=0))
    return slice(int(marked[0]), int(marked[-1]) + 1)


def _unfolded(elements: np.ndarray, mixtures: Mixtures, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`Mixtures.unfolded` among bands. `lower` and `upper` [point, operation, ...] rotate those at k and at k + q."""
    if mixtures.images is None or mixtures.group is None:
        return elements
    reverses = mixtures.group.reverses_time[1:, None, None, None]
    moved = lower[:, :, None] @ np.where(reverses, elements[:, None].conj(), elements[:, None]) @ upper[:, :, None]
    images = np.concatenate([elements[:, None], moved], axis=1).reshape(len(elements), -1, elements[0, 0].size)
    weights = mixtures.images.conj().swapaxes(0, 1).reshape(mixtures.images.shape[1], -1) / len(mixtures.images)
    return (weights.astype(DTYPE) @ images).reshape(len(elements), -1, *elements.shape[2:])
