"""Blocks of perturbations of one q: atomic displacements and uniform electric fields."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..basis.fields import FieldBasis
from ..basis.symmetry import Symmetry
from ..scf.ground_state import GroundState
from ..scf.guess import atom_densities
from ..system import System
from ..transforms.orbitals import field_transform
from .mixtures import Mixtures
from .sternheimer import SternheimerEquations

PairWithMixtures = tuple[SternheimerEquations, Mixtures]


class Perturbations:
    """A block of perturbations that are solved together. Each symmetry operation mixes them by its `representation`."""

    representation: np.ndarray
    potential: np.ndarray
    """The local part, [perturbation, spin, wave]."""
    site_potential: np.ndarray | None = None
    """With a Hubbard U: the part that is a potential on its sites, [perturbation, spin, site, m, m']."""
    site_guess: np.ndarray | None = None
    """With a Hubbard U: a cheap estimate of the occupation matrices' response."""

    def __len__(self) -> int:
        return len(self.potential)

    def add_action(self, target: np.ndarray, pair: SternheimerEquations, bands: slice, mixtures: Mixtures) -> None:
        """Add the nonlocal part, times the orbitals `bands`, to `target` [orbital and mixture, wave]."""

    def guess(self) -> np.ndarray:
        """A cheap estimate of the density response."""
        return np.zeros_like(self.potential)


class Displacements(Perturbations):
    """`patterns` are orthogonal columns of 3N displacements, repeated in cell R with the phase exp(i q.R)."""

    def __init__(
        self, state: GroundState, basis: FieldBasis, group: Symmetry, patterns: np.ndarray, local_only: bool = False
    ) -> None:
        self.state, self.basis, self.patterns, self.local_only = state, basis, patterns, local_only
        system = state.system
        if patterns.any():
            duals = np.linalg.pinv(patterns)
            self.representation = np.array(
                [duals @ group.move_patterns(g, basis.q, patterns) for g in range(len(group))]
            )
        else:
            self.representation = np.ones((len(group), 1, 1))
        if system.hubbard and not local_only:
            moved = system.hubbard.displaced_matrices(state.site_matrix_gradients, patterns)
            # Electrons that follow their atom rigidly undo this change of the occupation matrices.
            self.site_potential, self.site_guess = system.hubbard.kernel(moved), -moved

    def __len__(self) -> int:
        return self.patterns.shape[1]

    @cached_property
    def potential(self) -> np.ndarray:  # type: ignore[override]
        system = self.state.system
        total = np.zeros((len(self), system.n_spins, len(self.basis)), complex)
        for term in [system.local] if self.local_only else system.density_terms:
            total += term.displaced_potential(self.state.density, self.basis, self.patterns)
        return total

    def add_action(self, target: np.ndarray, pair: SternheimerEquations, bands: slice, mixtures: Mixtures) -> None:
        if not self.local_only:
            for operator in pair.displaced_operators:
                operator.add_action(target, bands, self.patterns @ mixtures.coefficients)

    def guess(self) -> np.ndarray:
        """Each atom drags its Hirshfeld share of the density along. That is exact for a rigid translation."""
        system, basis = self.state.system, self.basis
        atoms = system.fields.to_grid(atom_densities(system.crystal, system.fields).total(), np.float64)
        shares = system.fields.to_grid(self.state.density, np.float64) * atoms / (atoms**2 + 1e-8)
        flows = atom_densities(system.crystal, basis).weighted(self.patterns.reshape(len(system.crystal), 3, -1))

        transform = field_transform(basis)
        factors = transform.grid.factors(shares)

        def divergence(flow: np.ndarray) -> np.ndarray:
            values = transform.to_grid(flow)
            return np.array([(basis.gradient * transform.from_grid(share * values)).sum(axis=0) for share in factors])

        return -system.team.map(divergence, flows.swapaxes(0, 1))


class ElectricFields(Perturbations):
    """The potential energy r along x, y and z. Between occupied and empty states, r is i d/dk."""

    def __init__(self, system: System, group: Symmetry, pairs: Iterable[PairWithMixtures], tolerance: float) -> None:
        self.representation = group.cartesian
        self.potential = np.zeros((3, system.n_spins, len(system.fields)), complex)
        self.actions = {}
        for pair, mixtures in pairs:
            velocities = mixtures.mixed(pair.block.velocity(pair.hamiltonian, pair.spin, pair.orbitals))
            rhs = np.ascontiguousarray(-1j * velocities.reshape(-1, len(pair.waves)), pair.orbitals.dtype)
            bands = np.repeat(np.arange(len(pair.orbitals)), mixtures.count)
            solved = pair.solve(bands, rhs, tolerance * pair.gaps[bands])[0]
            self.actions[pair.key] = system.team.shelf.keep(mixtures.unfolded(pair, solved.reshape(velocities.shape)))
            pair.release()

    def add_action(self, target: np.ndarray, pair: SternheimerEquations, bands: slice, mixtures: Mixtures) -> None:
        target += mixtures.mixed(self.actions[pair.key][bands]).reshape(target.shape)


@dataclass(frozen=True, eq=False)
class Modes:
    """An orthonormal basis of all displacements, and where each of its irreducible sets ends."""

    patterns: np.ndarray
    ends: list[int]

    @classmethod
    def of(cls, group: Symmetry, q: np.ndarray) -> "Modes":
        """The irreducible sets are found as the eigenspaces of a random matrix that commutes with the group."""
        size = 3 * group.atom_images.shape[1]
        if (~group.reverses_time).sum() == 1 and (len(group) == 1 or not q.any()):
            return cls(np.eye(size, dtype=complex), list(range(1, size + 1)))
        draws = np.random.default_rng(0).standard_normal((2, size, size))
        seed = draws[0] + 1j * draws[1] * q.any()
        images = (group.move_patterns(g, q, seed) for g in range(len(group)))
        invariant = sum((image @ image.conj().T for image in images), np.zeros((size, size), complex))
        values, patterns = np.linalg.eigh(invariant if q.any() else invariant.real)
        return cls(
            patterns.astype(complex), [*(np.flatnonzero(np.diff(values) > 1e-9 * values[-1]) + 1).tolist(), size]
        )

    def blocks(self, largest: int) -> list[slice]:
        """Groups of whole irreducible sets with at most `largest` patterns each; a larger set is a block by itself."""
        blocks = [slice(0, self.ends[0])]
        for end in self.ends[1:]:
            if end - blocks[-1].start <= largest:
                blocks[-1] = slice(blocks[-1].start, end)
            else:
                blocks.append(slice(blocks[-1].stop, end))
        return blocks
