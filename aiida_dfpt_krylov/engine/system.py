"""A crystal with its model and discretisation: everything that is fixed before the first iteration."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from .basis.crystal import Crystal
from .basis.fields import FieldBasis, Shape
from .basis.kpoints import Mesh
from .basis.symmetrizer import FieldSymmetrizer
from .basis.symmetry import no_symmetry, symmetrized
from .basis.waves import Waves, waves_within
from .errors import InputError
from .model import Model
from .parallel import Team
from .terms.base import Context, DensityTerm, OrbitalTerm, Term
from .terms.hubbard import Hubbard
from .terms.local import Local
from .terms.nonlocal_ import Nonlocal
from .terms.registry import TERMS
from .unknowns import Unknowns

T = TypeVar("T", bound=Term)


@dataclass(frozen=True)
class Discretization:
    ecut: float
    shape: Shape
    mesh: Mesh
    use_symmetry: bool = True
    symmetry_beyond_grid: bool = False


class System:
    """`functional` is a whole `Model`, or the name of the functional where there is nothing more to choose.

    `symmetry` holds only operations that keep the crystal, the grid and the k mesh, so using it changes no result.
    With `symmetry_beyond_grid` they need not keep the grid, and it changes results by the error of that grid.
    """

    def __init__(self, crystal: Crystal, functional: Model | str, discretization: Discretization, team: Team) -> None:
        self.model = Model(functional) if isinstance(functional, str) else functional
        self.functional, self.discretization, self.team = self.model.functional, discretization, team
        self.ecut, self.shape, self.mesh = discretization.ecut, discretization.shape, discretization.mesh
        self.crystal, group = symmetrized(crystal, self.shape, discretization.symmetry_beyond_grid)
        if self.model.hubbard_u:
            values = np.resize([-1.0 if value is None else value for value in self.model.hubbard_u], len(crystal))
            group = group.subset((values[group.atom_images] == values).all(axis=1))
        self.symmetry = self.mesh.compatible(group) if discretization.use_symmetry else no_symmetry(self.crystal)
        self.kpoints, self.weights = self.mesh.irreducible(self.symmetry)
        self.n_spins, self.components = crystal.n_spins, self.model.components
        if self.components > 1 and (self.n_spins > 1 or self.model.hubbard_u):
            raise InputError("Spin-orbit coupling works neither with magnetic moments nor with a Hubbard U.")
        self.capacity = 2 // (self.n_spins * self.components)
        """Electrons in a full orbital."""

    @property
    def filled_bands(self) -> int:
        """How many bands the electrons fill at a k-point, in the majority spin of the starting moments."""
        electrons = self.crystal.n_electrons
        return self.components * int(np.ceil((electrons + min(abs(self.crystal.moments.sum()), electrons)) / 2))

    def with_mesh(self, mesh: Mesh) -> "System":
        """The same crystal, terms and symmetry with other k-points. The symmetry must keep the new mesh."""
        other = copy(self)
        other.mesh, other.discretization = mesh, replace(self.discretization, mesh=mesh)
        other.kpoints, other.weights = mesh.irreducible(self.symmetry)
        return other

    def without_spin_orbit(self) -> "System":
        """The same k-points with scalar orbitals, which feel the average of the projectors over j."""
        other = System(self.crystal, replace(self.model, spin_orbit=False), self.discretization, self.team)
        other.crystal, other.symmetry, other.fields = self.crystal, self.symmetry, self.fields
        other.kpoints, other.weights = self.kpoints, self.weights
        return other

    def waves_at(self, point: np.ndarray) -> Waves:
        return waves_within(self.crystal.reciprocal, point, np.sqrt(2 * self.ecut)).for_components(self.components)

    def fields_at(self, q: np.ndarray) -> FieldBasis:
        return FieldBasis(self.crystal, self.ecut, self.shape, q) if q.any() else self.fields

    @cached_property
    def fields(self) -> FieldBasis:
        return FieldBasis(self.crystal, self.ecut, self.shape, np.zeros(3))

    @cached_property
    def symmetrizer(self) -> FieldSymmetrizer:
        """For densities. It always includes time reversal, which for them only removes an imaginary round-off."""
        return FieldSymmetrizer(self.symmetry.with_time_reversal(), self.fields.waves)

    @cached_property
    def terms(self) -> list[Term]:
        context = Context(self.crystal, self.fields, self.team, self.model, self.symmetry)
        return [term(context) for term in TERMS if term.is_part_of(self.model)]

    @cached_property
    def density_terms(self) -> list[DensityTerm]:
        return [term for term in self.terms if isinstance(term, DensityTerm)]

    @cached_property
    def orbital_terms(self) -> list[OrbitalTerm]:
        return [term for term in self.terms if isinstance(term, OrbitalTerm)]

    def term(self, kind: type[T]) -> T:
        return next(term for term in self.terms if isinstance(term, kind))

    @property
    def local(self) -> Local:
        return self.term(Local)

    @property
    def nonlocal_(self) -> Nonlocal:
        return self.term(Nonlocal)

    @cached_property
    def hubbard(self) -> Hubbard | None:
        """The one term with self-consistent variables of its own, if the model has it."""
        return self.term(Hubbard) if Hubbard.is_part_of(self.model) else None

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.hubbard.sites if self.hubbard else None, self.crystal.volume)

    def energy_and_potential(self, density: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """The energies that depend on the density alone, by term, and the local Kohn-Sham potential."""
        parts = {term.name: term.of_density(density) for term in self.density_terms}
        potential = np.zeros_like(density)
        for _, part in parts.values():
            potential += part
        if self.discretization.symmetry_beyond_grid:  # The grid leaves the exchange-correlation part slightly off.
            potential = self.symmetrizer.scalar(potential)
        return {name: energy for name, (energy, _) in parts.items()}, potential
