"""A crystal with its model and discretisation: everything that is fixed before the first iteration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .basis.crystal import Crystal
from .basis.fields import FieldBasis, Shape
from .basis.kpoints import Mesh
from .basis.symmetrizer import FieldSymmetrizer
from .basis.symmetry import no_symmetry, symmetrized
from .basis.waves import Waves, waves_within
from .parallel import Team
from .terms.base import Term
from .terms.ewald import Ewald
from .terms.hartree import Hartree
from .terms.kinetic import Kinetic
from .terms.local import Local
from .terms.nonlocal_ import Nonlocal
from .terms.xc import ExchangeCorrelation


@dataclass(frozen=True)
class Discretization:
    ecut: float
    shape: Shape
    mesh: Mesh
    use_symmetry: bool = True


class System:
    """`symmetry` holds only operations that keep the crystal, the grid and the mesh, so using it changes nothing."""

    def __init__(self, crystal: Crystal, functional: str, discretization: Discretization, team: Team) -> None:
        self.functional, self.discretization, self.team = functional, discretization, team
        self.ecut, self.shape, self.mesh = discretization.ecut, discretization.shape, discretization.mesh
        self.crystal, group = symmetrized(crystal, self.shape)
        self.symmetry = self.mesh.compatible(group) if discretization.use_symmetry else no_symmetry(self.crystal)
        self.kpoints, self.weights = self.mesh.irreducible(self.symmetry)
        self.n_spins = crystal.n_spins
        self.capacity = 2 // self.n_spins
        """Electrons in a full orbital."""

    def waves_at(self, point: np.ndarray) -> Waves:
        return waves_within(self.crystal.reciprocal, point, np.sqrt(2 * self.ecut))

    def fields_at(self, q: np.ndarray) -> FieldBasis:
        return FieldBasis(self.crystal, self.ecut, self.shape, q) if q.any() else self.fields

    @cached_property
    def fields(self) -> FieldBasis:
        return FieldBasis(self.crystal, self.ecut, self.shape, np.zeros(3))

    @cached_property
    def symmetrizer(self) -> FieldSymmetrizer:
        """With time reversal in any case, which here only keeps fields real."""
        return FieldSymmetrizer(self.symmetry.with_time_reversal(), self.fields.waves)

    @cached_property
    def local(self) -> Local:
        return Local(self.crystal, self.fields, self.team)

    @cached_property
    def nonlocal_(self) -> Nonlocal:
        return Nonlocal(self.crystal, self.fields, self.team)

    @cached_property
    def terms(self) -> list[Term]:
        common = self.crystal, self.fields, self.team
        xc = ExchangeCorrelation(*common, self.functional)
        return [Kinetic(*common), self.local, self.nonlocal_, Hartree(*common), xc, Ewald(*common)]

    def energy_and_potential(self, density: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """The energies that depend on the density alone, by term, and the local Kohn-Sham potential."""
        parts = {term.name: term.of_density(density) for term in self.terms}
        potential = np.zeros_like(density)
        for _, part in parts.values():
            potential += part
        return {name: energy for name, (energy, _) in parts.items()}, potential
