"""The bands' energy to third order in the potentials: a sum over loops through three states l, n and m,

    2 sum of f[l, m, n] <l|W_a|m> <m|W_b|n> <n|W_c|l>,

averaged over the orders of a, b and c. f[...] is a divided difference of the occupations. The sums over empty states
are the Sternheimer solutions z, which leaves three kinds of loop, for l at k, n at k + q and m at k + q':

    only l occupied:  3 f_l <z_l^a| W_b |z_l^c>
    only l empty:    -3 <z_n^c| f_m + f[m, n] (H - e_m) |z_m^a> <m|W_b|n>, with both z at k
    all occupied:     the sum as it stands, which is zero in an insulator.
"""

from typing import NamedTuple

import numpy as np

from ..basis.waves import Waves
from ..hamiltonian import KpointHamiltonian
from ..linalg.blocks import overlaps
from ..terms.base import SpinChannel
from ..terms.separable import moving_overlaps
from ..transforms.orbitals import OrbitalTransform, field_transform
from .responses import MeshResponses

_GRID_BYTES_AT_ONCE, _MOST_ORBITALS_AT_ONCE = 96 * 2**20, 8


class _Leg(NamedTuple):
    """What links k with one k + q."""

    waves: Waves
    energies: np.ndarray
    """At k + q, as are the waves."""
    outgoing: np.ndarray
    """The z of the orbitals at k."""
    projections: np.ndarray
    """Their `moving_overlaps`, [4, orbital, 3N, projection]."""
    elements: np.ndarray
    incoming: np.ndarray
    """The z of the orbitals at k + q, under the displacements of -q."""
    images: np.ndarray | None
    """In a metal, (H - e) times those."""


class BandLoops:
    """`triples` and `on_one_atom` are this process's sums so far, as `Supercell.in_real_space` takes them."""

    def __init__(self, responses: MeshResponses) -> None:
        self.responses, self.system, self.filling = responses, responses.system, responses.library.state.filling
        system, size, count = self.system, len(responses.qpoints), 3 * len(self.system.crystal)
        self.triples = np.zeros((size, size, count, count, count), complex)
        self.on_one_atom = np.zeros((size, count, count // 3, 3, 3), complex)
        self._hamiltonian = responses.library.state.hamiltonian(responses.dtype)
        self._potentials = [system.team.shelf.keep(self._on_grid(q)) for q in range(size)]

    def _on_grid(self, q: int) -> np.ndarray:
        """[spin, 3N], packed."""
        basis = self.system.fields_at(self.responses.qpoints[q]).in_precision(self.responses.dtype)
        fields = self.responses.field("potential", q).swapaxes(0, 1) / basis.grid_size
        return np.array([field_transform(basis).to_grid(of_spin) for of_spin in fields])

    def add(self, k: int, weight: float, spin: int) -> None:
        """The loops whose state l is at this irreducible k-point."""
        responses, system, team = self.responses, self.system, self.system.team
        waves, orbitals, energies = responses.orbitals(k, spin)
        block, weight = KpointHamiltonian(system, waves, responses.dtype), weight * system.capacity
        legs = [self._leg(k, q, spin, block) for q in team.shelf.each(range(len(responses.qpoints)))]
        fractions, qpoints = self.filling.occupations(spin, energies), responses.qpoints
        if len(orbitals):
            left = system.nonlocal_.couple(_twice_moving(orbitals, block.projectors, waves), SpinChannel(spin)).conj()
            for q in team.mine(len(legs)):
                targets = responses.orbitals(responses.shifted[k, q], spin)[1]
                self.on_one_atom[q] += weight * self._with_moved_projectors(left, energies, fractions, legs[q], targets)
        for q, other, count in team.shelf.each(self._pairs(k)[team.rank :: team.size]):
            ket, bra, between = legs[q], legs[other], int(responses.qmesh.places(qpoints[other] - qpoints[q]))
            middle = responses.elements(responses.shifted[k, q], between, spin)
            total = 3 * (self._two_empty(bra, ket, between, spin, fractions) + self._one_empty(bra, ket, middle, spin))
            if not self.filling.counts:
                factors = self.filling.second_differences(energies, bra.energies, ket.energies)
                paths = np.einsum("lmn,lcn,nbm->lmbc", factors, ket.elements, middle, optimize=True)
                total += np.tensordot(bra.elements.conj(), paths, ((0, 2), (0, 1)))
            self.triples[between, q] += 2 * weight * count * total

    def _pairs(self, k: int) -> np.ndarray:
        """The q and q' that neither an exchange nor the symmetry of k relates, and how many pairs each stands for."""
        responses, size = self.responses, len(self.responses.qpoints)
        least = np.arange(size**2).reshape(size, size)
        for turn in np.unique(self.system.symmetry.keeping_point(responses.points[k]).reciprocal_rotations, axis=0):
            images = responses.qmesh.places(responses.qpoints @ turn)
            least = np.minimum(least, size * images[:, None] + images)
        first, counts = np.unique(np.minimum(least, least.T), return_counts=True)
        return np.column_stack([*np.divmod(first, size), counts])

    def _leg(self, k: int, q: int, spin: int, block: KpointHamiltonian) -> _Leg:
        responses, keep = self.responses, self.system.team.shelf.keep
        there, back = responses.shifted[k, q], int(responses.qmesh.places(-responses.qpoints[q]))
        (waves, _, energies), images = responses.orbitals(there, spin), None
        outgoing, incoming = responses.changes(k, q, spin), responses.changes(there, back, spin)
        projectors = self.system.nonlocal_.projectors(waves, responses.dtype)
        projections = moving_overlaps(outgoing.reshape(-1, len(waves)), projectors, waves.vectors.T)
        if not self.filling.counts:
            shifts = energies.repeat(incoming.shape[1]).astype(block.kinetic.dtype)
            images = keep(block.apply(self._hamiltonian, spin, incoming.reshape(-1, len(block.waves)), shifts))
        projections = projections.reshape(4, *outgoing.shape[:2], len(self.system.nonlocal_.atoms))
        return _Leg(
            waves, energies, keep(outgoing), projections, responses.elements(k, q, spin), keep(incoming), images
        )

    def _two_empty(self, bra: _Leg, ket: _Leg, between: int, spin: int, fractions: np.ndarray) -> np.ndarray:
        system, dtype, term, count = self.system, self.responses.dtype, self.system.nonlocal_, bra.outgoing.shape[1]
        reached = ket.waves.point + self.responses.qpoints[between]
        miller = bra.waves.scalar.miller + np.rint(bra.waves.point - reached).astype(np.int32)
        waves = Waves(bra.waves.reciprocal, reached, miller)
        onto = OrbitalTransform(system.shape, ket.waves.scalar, dtype, partner=waves)
        back = OrbitalTransform(system.shape, waves, dtype, partner=ket.waves)
        total, fields = np.zeros((count, count, count), complex), self._potentials[between][spin]
        at_once = int(
            np.clip(_GRID_BYTES_AT_ONCE // (2 * system.components * fields.nbytes), 1, _MOST_ORBITALS_AT_ONCE)
        )
        for bands in np.array_split(range(len(fractions)), -(-len(fractions) // at_once)) if len(fractions) else ():
            kets = ket.outgoing[bands] * fractions[bands, None, None].astype(fields.real.dtype)
            left, right = (
                back.to_grid(_by_component(bra.outgoing[bands], waves)),
                onto.to_grid(_by_component(kets, ket.waves)),
            )
            total += onto.grid.triple_sums(left, fields, right)
        left = bra.projections.conj()
        right = term.couple(ket.projections, SpinChannel(spin)) * fractions[:, None, None]
        for atom in np.unique(term.atoms):
            own, moved = term.atoms == atom, total[:, 3 * atom : 3 * atom + 3]
            moved += np.tensordot(left[1:, ..., own], right[0][..., own], ((1, 3), (0, 2))).swapaxes(0, 1)
            moved += np.tensordot(left[0][..., own], right[1:, ..., own], ((0, 2), (1, 3)))
        return total

    def _one_empty(self, bra: _Leg, ket: _Leg, middle: np.ndarray, spin: int) -> np.ndarray:
        count, size = bra.incoming.shape[1:]
        shape, kets = (len(bra.energies), count, len(ket.energies), count), ket.incoming.reshape(-1, size)
        products = overlaps(bra.incoming.reshape(-1, size), kets).reshape(shape)
        products = products * self.filling.occupations(spin, bra.energies)[:, None, None, None]
        if bra.images is not None:
            slopes = self.filling.divided_differences(bra.energies, ket.energies)
            products += overlaps(bra.images, kets).reshape(shape) * slopes[:, None, :, None]
        return -np.tensordot(products, middle, ((0, 2), (2, 0))).swapaxes(1, 2)

    def _with_moved_projectors(
        self, left: np.ndarray, energies: np.ndarray, fractions: np.ndarray, leg: _Leg, targets: np.ndarray
    ) -> np.ndarray:
        """The response of the density matrix, times the second derivatives of the nonlocal potential.

        `left` is the conjugate of D times `_twice_moving` of the orbitals at k, and `targets` are those at k + q.
        """
        term, dtype = self.system.nonlocal_, self.responses.dtype
        among = self.filling.divided_differences(energies, leg.energies)[:, None] * leg.elements
        rows = (2 * fractions[:, None, None] * leg.outgoing + among @ targets).astype(dtype)
        right = _twice_moving(rows.reshape(-1, len(leg.waves)), term.projectors(leg.waves, dtype), leg.waves)
        right = right.reshape(4, 4, *rows.shape[:2], -1)
        crossed = np.einsum("jnp,knap->pajk", left[0, 1:], right[0, 1:])
        total = crossed + crossed.swapaxes(2, 3) + np.einsum("jknp,nap->pajk", left[1:, 1:], right[0, 0])
        return term.by_atom(total + np.einsum("np,jknap->pajk", left[0, 0], right[1:, 1:])).swapaxes(0, 1)


def _by_component(changes: np.ndarray, waves: Waves) -> np.ndarray:
    """From [orbital, 3N, wave] to rows in which each component of a spinor stands as an orbital of its own."""
    size = len(waves.scalar)
    return changes.reshape(*changes.shape[:2], -1, size).swapaxes(1, 2).reshape(-1, size)


def _twice_moving(rows: np.ndarray, projectors: np.ndarray, waves: Waves) -> np.ndarray:
    """`moving_overlaps` with one more derivative in front, [4, 4, row, projection]."""
    vectors = waves.vectors.T
    factors = np.vstack([np.ones(len(waves)), 1j * vectors]).astype(rows.dtype)
    return np.array([moving_overlaps(factor * rows, projectors, vectors) for factor in factors])
