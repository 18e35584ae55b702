"""The parts of the third-order force constants that need only the densities."""

import numpy as np

from ..errors import InputError
from ..scf.guess import atom_densities
from ..system import System
from ..terms.diagonal import DiagonalTerm
from ..terms.ewald import Ewald
from ..terms.hartree import Hartree
from ..terms.local import Local
from ..terms.nonlocal_ import Nonlocal
from ..terms.xc import ExchangeCorrelation
from ..terms.xc_third_order import ThirdOrder
from .responses import MeshResponses


def refuse_other_terms(system: System) -> None:
    for term in system.terms:
        if not isinstance(term, DiagonalTerm | Local | Nonlocal | Hartree | ExchangeCorrelation | Ewald):
            raise InputError(f"third-order force constants do not work with the term {term.name}; remove it")


def on_one_atom(responses: MeshResponses) -> np.ndarray:
    """As `Supercell.in_real_space` takes it.

    An error in the potentials enters at first order, times the density's second-order response. Most of that is the
    free atom's density moving along, so the mismatch of the potentials times this is added.
    """
    system, density = responses.system, responses.library.state.density
    count, xc = len(system.crystal), system.term(ExchangeCorrelation)
    total = np.zeros((len(responses.qpoints), 3 * count, count, 3, 3), complex)
    for q, weight in zip(responses.irreducible, np.bincount(responses.qmesh.stars(system.symmetry)[1]), strict=True):
        basis, fields = system.fields_at(responses.qpoints[q]), responses.solved_fields[q]
        total[q] = weight * (
            system.term(Ewald).pair_third_derivatives(basis.q)
            + system.local.hessian_change(basis, fields.density)
            + xc.hessian_change(density, basis, fields.density)
            + atom_densities(system.crystal, basis).curvatures(fields.mismatch.mean(axis=1))
        )
    return total


def exchange_correlation(responses: MeshResponses) -> np.ndarray:
    """This process's share of the `triples`."""
    system, qpoints, count = responses.system, responses.qpoints, 3 * len(responses.system.crystal)
    xc = system.term(ExchangeCorrelation)
    third = ThirdOrder(xc, responses.library.state.density)
    total = np.zeros((len(qpoints), len(qpoints), count, count, count), complex)
    for *places, weight in _triplets(responses)[system.team.rank :: system.team.size]:
        bases = [system.fields_at(qpoints[q]) for q in places]
        densities = [responses.field("density", q) for q in places]
        total[places[1], places[2]] = weight * third.between(bases, densities)
    return total


def _triplets(responses: MeshResponses) -> np.ndarray:
    """The three q that neither symmetry nor their order relates, and how many triplets each stands for."""
    mesh, qpoints = responses.qmesh, responses.qpoints
    second, third = np.indices((len(qpoints),) * 2).reshape(2, -1)
    triplets = np.array([mesh.places(-qpoints[second] - qpoints[third]), second, third])
    least = np.full(len(second), len(qpoints) ** 3)
    for turn in np.unique(responses.system.symmetry.reciprocal_rotations, axis=0):
        images = np.sort(mesh.places(qpoints @ turn)[triplets], axis=0)
        least = np.minimum(least, np.ravel_multi_index(tuple(images), (len(qpoints),) * 3))
    first, counts = np.unique(least, return_counts=True)
    return np.column_stack([*np.unravel_index(first, (len(qpoints),) * 3), counts])
