"""From the stored potentials of a q mesh to the third-order force constants of its supercell."""

from collections.abc import Iterator

import numpy as np

from . import densities
from .constants import Supercell
from .loops import BandLoops
from .responses import MeshResponses


def partial_sums(responses: MeshResponses, done: int = 0) -> Iterator[np.ndarray]:
    """The terms of each irreducible k-point after the first `done`, and with the first one those of the densities.

    Their sum must be symmetrised, and lacks the blocks that the sum rule gives.
    """
    system, supercell, loops = responses.system, Supercell(responses.qmesh), BandLoops(responses)
    for number in range(done, len(system.kpoints)):
        loops.triples.fill(0)
        loops.on_one_atom.fill(0)
        for spin in range(system.n_spins):
            loops.add(int(system.mesh.places(system.kpoints[number])), system.weights[number], spin)
        if not number:
            loops.triples += densities.exchange_correlation(responses)
            loops.on_one_atom += densities.on_one_atom(responses) / system.team.size
        yield system.team.sum(supercell.in_real_space(loops.triples, loops.on_one_atom))
