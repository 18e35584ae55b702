"""One application of chi0 that keeps nothing from one k-point to the next, and the energy that goes with it.

With a_n = W psi_n, and z_n a solution of its Sternheimer equation with the residual r_n, the sum of the real parts of
<a_n - r_n|z_n> gives <W|chi0|W> with an error of second order in the residuals. Both sums are made while a k-point is
in hand, so the orbitals' responses are never stored.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from ..basis.symmetrizer import symmetrize_block
from .mixtures import level_ends
from .orbital_responses import ROWS_AT_ONCE, Chunk, solved
from .perturbations import Perturbations
from .screened import MixedResponse, ScreenedPotential
from .sternheimer import SternheimerEquations
from .susceptibility import Application, MixedPotential, Susceptibility, Tolerances


def single_pass(
    chi0: Susceptibility,
    block: Perturbations,
    potential: np.ndarray,
    tolerances: Tolerances,
    observe: Callable[[Chunk], None] = lambda chunk: None,
) -> tuple[Application, np.ndarray]:
    """The response to W, and <W|chi0|W> between the perturbations. `potential` is the local part of W, bare and
    induced, with its site matrices. `observe` sees each solved chunk."""
    basis, unknowns = chi0.basis, chi0.system.unknowns
    all_mixtures = chi0.mixtures(block.representation)
    density, energies = np.zeros_like(potential), np.zeros((len(block),) * 2, complex)
    errors, allowed, iterations = np.zeros(len(block)), [np.zeros(0)], [np.zeros(0)]
    with chi0.one_pass() as classes:
        for number, pairs in classes:
            mixtures = all_mixtures[number]
            screened = ScreenedPotential(basis, unknowns, potential, mixtures)
            response = MixedResponse(basis, screened)
            fields = MixedPotential(screened.on_grid, screened.on_sites)
            chunk_of, last = partial(chi0.chunk, fields, block, mixtures, tolerances, None), None
            for chunk, counts in solved(_whole_levels(pairs, mixtures.count), mixtures.count, chunk_of):
                pair, bands, responses, orbitals, actions, limits = chunk
                if pair is not last:
                    last, movers = pair, (mixtures.movers(pair.waves), mixtures.movers(pair.block.waves))
                rows = responses.weighted(pair, bands)
                orbitals.add_products(response.on_grid[pair.spin], rows)
                if response.on_sites is not None:
                    response.on_sites[:, pair.spin] += pair.site_transitions.matrix_responses(rows, bands)
                bras = actions.reshape(responses.residuals.shape) - responses.residuals
                energies += mixtures.products(pair.orbitals[bands], bras, rows.reshape(bras.shape), movers)
                left = mixtures.squared_norms(responses.residuals)
                errors += pair.weight * (pair.occupations / pair.gaps)[bands] ** 2 @ left
                allowed.append(limits)
                iterations.append(counts)
                observe(chunk)
            del screened, fields, chunk_of
            response.add_to(density, unknowns, mixtures)
            del response
    output = chi0.completed(density, block, errors, allowed, iterations)
    energies = symmetrize_block(chi0.group, chi0.system.team.sum(energies), block.representation)
    energies += chi0.bands.states_at_fermi_level * np.outer(output.fermi_shifts, output.fermi_shifts)
    return output, (energies + energies.conj().T) / 2


def _whole_levels(
    pairs: Iterable[SternheimerEquations], n_mixtures: int
) -> Iterator[tuple[SternheimerEquations, slice]]:
    """Slices of the orbitals that part no level, with at most `ROWS_AT_ONCE` equations unless a level has more."""
    for pair in pairs:
        ends, start = level_ends(pair.energies), 0
        for end, following in zip(ends[1:], [*ends[2:], np.inf], strict=True):
            if (following - start) * n_mixtures > ROWS_AT_ONCE:
                yield pair, slice(start, int(end))
                start = int(end)
