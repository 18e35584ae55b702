"""Homogeneous strain as a perturbation, in reduced coordinates: Hamann et al., Phys. Rev. B 71, 035117 (2005).

The plane waves keep their Miller indices, so the basis is the same in every strained cell and only the terms change.
The unknown of the Dyson equation is the change of the density times the volume, over the unstrained volume. Its
kernel is then that of a displacement at q = 0.

A term's derivative at fixed orbitals is the central difference between two slightly strained cells. That needs no
formula beyond the term's own potential, operator and stress, so a new term takes part as it is.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..basis.crystal import Crystal
from ..basis.fields import FieldBasis
from ..basis.waves import Waves
from ..parallel.shelf import ShelvedList
from ..pseudos.base import Pseudopotential
from ..scf.ground_state import GroundState
from ..scf.guess import atom_densities
from ..terms.atomic import AtomicField, logarithmic_slope
from ..terms.base import Context, DensityTerm, Electrons, OrbitalTerm, SpinChannel
from ..terms.hubbard import Hubbard
from .mixtures import Mixtures
from .perturbations import Perturbations
from .problem import DysonProblem
from .sternheimer import SternheimerEquations
from .tensors import tensor_representation, tensors_of

STEP = 1e-4
"""Of the central differences. Their relative error is about its square."""


class _FrozenHubbard(Hubbard):
    """Keeps the ground state's potential on the sites. The change of that potential is treated like a local one's."""

    def __init__(self, context: Context, potential: np.ndarray) -> None:
        super().__init__(context)
        self._channels = self.channels_in(potential)

    def channels(self, electrons: Electrons) -> list[SpinChannel]:
        return self._channels


class StrainedCell:
    """The terms of a strained crystal, and the electrons of the unstrained one carried along into it.

    The strain breaks the symmetry, so sums over orbitals cover only the irreducible k-points of the unstrained cell.
    Their derivatives are completed by symmetry afterwards.
    """

    def __init__(self, state: GroundState, strain: np.ndarray) -> None:
        self.state, system = state, state.system
        self.crystal = crystal = replace(system.crystal, lattice=system.crystal.lattice @ (np.eye(3) + strain))
        identity = system.symmetry.subset([0])
        self._context = Context(crystal, system.fields.in_cell(crystal), system.team, system.model, identity)
        self.orbital_terms = [type(term)(self._context) for term in system.orbital_terms if term is not system.hubbard]
        if state.site_potential is not None:
            self.hubbard = _FrozenHubbard(self._context, state.site_potential)
            self.orbital_terms.append(self.hubbard)

    def density_terms(self) -> list[DensityTerm]:
        """Made anew for each use, as they keep many fields on the grid."""
        return [type(term)(self._context) for term in self.state.system.density_terms]

    def waves(self, unstrained: Waves) -> Waves:
        return replace(unstrained, reciprocal=self.crystal.reciprocal)

    @property
    def density(self) -> np.ndarray:
        return self.state.density * (self.state.system.crystal.volume / self.crystal.volume)

    @property
    def electrons(self) -> Electrons:
        known = self.state.electrons
        orbitals = [(self.waves(waves), rows, weights) for waves, rows, weights in known.orbitals]
        return replace(known, density=self.density, orbitals=ShelvedList(self.state.system.team.shelf, orbitals))

    def potential(self, terms: list[DensityTerm] | None = None) -> np.ndarray:
        density = self.density
        total = np.zeros_like(density)
        for term in terms or self.density_terms():
            total += term.of_density(density)[1]
        return total


class StrainDifferences:
    """Derivatives along each of the strains `patterns`, at fixed plane-wave coefficients."""

    def __init__(self, state: GroundState, patterns: np.ndarray, step: float = STEP) -> None:
        self.state, self.patterns, self.step = state, patterns, step
        self.representation = tensor_representation(state.system.symmetry, patterns)
        self._cells = [[StrainedCell(state, h * tensor) for h in (step, -step)] for tensor in tensors_of(patterns)]

    def of(self, function: Callable[[StrainedCell], np.ndarray], block: slice = slice(None)) -> np.ndarray:
        """[strain, ...]"""
        return np.array([function(ahead) - function(behind) for ahead, behind in self._cells[block]]) / (2 * self.step)

    def actions(self, pair: SternheimerEquations, block: slice = slice(None)) -> np.ndarray:
        """The derivative of the orbital terms' operators times each orbital, [orbital, strain, wave]."""
        orbitals, channel = pair.orbitals.astype(complex, copy=False), exact_channel(self.state, pair.spin)

        def applied(cell: StrainedCell) -> np.ndarray:
            return orbital_terms_times(cell.orbital_terms, cell.waves(pair.waves), orbitals, channel)

        return np.ascontiguousarray(self.of(applied, block).swapaxes(0, 1), pair.orbitals.dtype)

    @cached_property
    def site_matrices(self) -> np.ndarray | None:
        """The derivatives of the occupation matrices, if there is a Hubbard U."""
        system = self.state.system
        if system.hubbard is None:
            return None
        slopes = self.of(lambda cell: cell.hubbard.matrices(cell.electrons))
        return system.hubbard.sites.symmetrized(system.symmetry, np.zeros(3), slopes, self.representation).real

    @property
    def site_potentials(self) -> np.ndarray | None:
        hubbard = self.state.system.hubbard
        return None if hubbard is None or self.site_matrices is None else hubbard.kernel(self.site_matrices)


def exact_channel(state: GroundState, spin: int) -> SpinChannel:
    """In double precision, whatever that of the solver."""
    hubbard = state.system.hubbard
    if hubbard is None or state.site_potential is None:
        return SpinChannel(spin)
    return hubbard.channels_in(state.site_potential)[spin]


def orbital_terms_times(
    terms: list[OrbitalTerm], waves: Waves, orbitals: np.ndarray, channel: SpinChannel
) -> np.ndarray:
    """The Hamiltonian without its local potential, in double precision, times each orbital."""
    operators = [term.operator(waves) for term in terms]
    result = sum(operator.diagonal for operator in operators) * orbitals
    for operator in operators:
        operator.add_product(result, orbitals, channel)
    return result


class Strains(Perturbations):
    """The strains `block` of a set, along all of which `potentials` are the derivatives of the local potential."""

    def __init__(
        self, problem: DysonProblem, differences: StrainDifferences, potentials: np.ndarray, block: slice
    ) -> None:
        self.state, self.patterns, self.potential = problem.state, differences.patterns[:, block], potentials[block]
        self.representation = tensor_representation(problem.group, self.patterns)
        shelf = problem.system.team.shelf
        self.actions = {pair.key: shelf.keep(differences.actions(pair, block)) for pair in problem.chi0.pairs}
        if (matrices := differences.site_matrices) is not None and (
            on_sites := differences.site_potentials
        ) is not None:
            # Shells that keep their shape undo this change of the occupation matrices.
            self.site_potential, self.site_guess = on_sites[block], -matrices[block]

    def add_action(self, target: np.ndarray, pair: SternheimerEquations, bands: slice, mixtures: Mixtures) -> None:
        target += mixtures.mixed(self.actions[pair.key][bands]).reshape(target.shape)

    def guess(self) -> np.ndarray:
        """Each atom's Hirshfeld share of the density keeps its shape, so it flows against the strain."""
        system = self.state.system
        fields, atoms = system.fields, atom_densities(system.crystal, system.fields)
        superposed = fields.to_grid(atoms.total(), np.float64)
        shares = fields.to_grid(self.state.density, np.float64) * superposed / (superposed**2 + 1e-8)
        # The sum over atoms of their density times the vector from the nucleus.
        moments = fields.to_grid(
            fields.gradient * _slopes_over_length(system.crystal, fields, atoms).total(), np.float64
        )
        flows = fields.from_grid(shares[:, None] * moments)
        return np.einsum("pij,ig,sjg->psg", tensors_of(self.patterns), fields.gradient, flows)


def _slopes_over_length(crystal: Crystal, fields: FieldBasis, atoms: AtomicField) -> AtomicField:
    """The field with the form factors f'(G) / G in place of f(G)."""

    def form_factor(pseudo: Pseudopotential, lengths: np.ndarray) -> np.ndarray:
        return logarithmic_slope(partial(atoms.form_factor, pseudo), lengths) / np.where(
            lengths > 0, lengths**2, np.inf
        )

    return AtomicField(crystal, fields, form_factor)
