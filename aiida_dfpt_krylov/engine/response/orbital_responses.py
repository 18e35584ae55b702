"""The solutions of the Sternheimer equations, which `auto` keeps from one application of chi0 to the next."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..linalg.blocks import add_combinations, overlaps
from .mixtures import Mixtures
from .products import ComplexProducts, RealProducts
from .sternheimer import RightHandSides, SternheimerEquations, solve_together

ROWS_AT_ONCE = 96


class OrbitalResponses(NamedTuple):
    """The solutions z_n of one set of equations, with what else chi0 needs. Each is [orbital, mixture, ...]."""

    solutions: np.ndarray
    residuals: np.ndarray
    occupied_elements: np.ndarray
    """<occupied band at k + q | perturbation | orbital>"""
    mixtures: Mixtures

    @classmethod
    def zeros(
        cls, pair: SternheimerEquations, n_orbitals: int, mixtures: Mixtures, make: Callable[..., np.ndarray] = np.zeros
    ) -> "OrbitalResponses":
        def rows(width: int) -> np.ndarray:
            return make((n_orbitals, mixtures.count, width), pair.orbitals.dtype)

        return cls(rows(len(pair.block.waves)), rows(len(pair.block.waves)), rows(pair.n_projected), mixtures)

    def of(self, bands: slice) -> "OrbitalResponses":
        return OrbitalResponses(
            self.solutions[bands], self.residuals[bands], self.occupied_elements[bands], self.mixtures
        )

    def couplings(self, pair: SternheimerEquations, actions: np.ndarray) -> np.ndarray:
        """The change [operator, perturbation] of the expectation of operators, given as [orbital, operator, wave] by
        their actions on the orbitals. It must be symmetrised."""
        rows = self.weighted(pair).reshape(self.solutions.shape)
        return self.mixtures.spread((rows @ actions.conj().mT).sum(axis=0)).T

    def weighted(self, pair: SternheimerEquations, bands: slice = slice(None)) -> np.ndarray:
        """The rows X for which the density response is the sum of conj(orbital) X."""
        real = pair.block.kinetic.dtype
        rows = (2 * pair.weight * pair.occupations[bands]).astype(real)[:, None, None] * self.solutions
        rows = rows.reshape(-1, rows.shape[2])
        if pair.occupied_weights.any():
            amplitudes = 2 * pair.weight * pair.occupied_weights[bands, None] * self.occupied_elements
            add_combinations(rows, amplitudes.reshape(len(rows), -1), pair.occupied)
        return rows


@dataclass(eq=False)
class WarmStart:
    """The Sternheimer equations as the last application left them. The next adds only the change of potential."""

    potential: np.ndarray | None = None
    pairs: dict[tuple, OrbitalResponses] = field(default_factory=dict)
    """By `SternheimerEquations.key`."""
    mixtures: list[Mixtures] = field(default_factory=list)
    """For each of `Susceptibility.stabilizers`."""


class Chunk(NamedTuple):
    """Some orbitals of one set of equations, on their way through an application of chi0."""

    pair: SternheimerEquations
    bands: slice
    responses: OrbitalResponses
    products: ComplexProducts | RealProducts
    actions: np.ndarray
    """What W psi_n gains, [orbital and mixture, wave]."""
    limits: np.ndarray
    """The residual allowed for each orbital."""


def solved(
    slices: Iterable[tuple[SternheimerEquations, slice]],
    n_mixtures: int,
    chunk_of: Callable[[SternheimerEquations, slice], Chunk],
    min_iterations: int = 0,
) -> Iterator[tuple[Chunk, np.ndarray]]:
    """Each chunk with its responses brought up to date, and the iterations that each of its equations took.

    Neighbours that have the same resolvent are solved as one block of about `ROWS_AT_ONCE` equations.
    """
    batch: list[Chunk] = []
    for pair, bands in slices:
        rows = sum(len(chunk.actions) for chunk in batch) + (bands.stop - bands.start) * n_mixtures
        if batch and (rows > ROWS_AT_ONCE or pair.resolvent is not batch[0].pair.resolvent):
            yield from _solved_batch(batch, pair, min_iterations)
        batch.append(chunk_of(pair, bands))
    if batch:
        yield from _solved_batch(batch, None, min_iterations)


def _solved_batch(
    batch: list[Chunk], following: SternheimerEquations | None, min_iterations: int
) -> Iterator[tuple[Chunk, np.ndarray]]:
    """It empties `batch`, and releases what the `following` equations do not use."""
    sets = []
    for pair, bands, responses, _, actions, limits in batch:
        residuals, elements = (array.reshape(len(actions), -1) for array in responses[1:3])
        elements += overlaps(actions, pair.occupied)
        residuals -= actions
        orbitals = np.arange(len(limits)).repeat(responses.mixtures.count)
        sets.append(RightHandSides(pair, bands.start + orbitals, residuals, limits[orbitals]))
    for chunk, (changes, iterations) in zip(batch, solve_together(sets, min_iterations), strict=True):
        chunk.responses.solutions[...] += changes.reshape(chunk.responses.solutions.shape)
        yield chunk, iterations
    for pair in {chunk.pair for chunk in batch} - {following}:
        pair.block.release()
    if following is None or following.resolvent is not batch[0].pair.resolvent:
        batch[0].pair.resolvent.block.release()
    batch.clear()
