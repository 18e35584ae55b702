"""The interface of an energy term.

A term is a `DensityTerm`, which enters the Hamiltonian as a local potential, or an `OrbitalTerm`, which enters it as
an operator. Every derivative is abstract, so a term that leaves one out cannot be created.

Conventions:
- Derivatives are taken at fixed plane-wave coefficients of the orbitals.
- `patterns` are columns of 3N Cartesian displacements, which cell R repeats with the phase exp(i q.R).
- A strain e takes r to (1 + e) r and k + G to (1 - e) (k + G), and divides the density by det(1 + e).
- Sums over orbitals cover the irreducible k-points. The caller symmetrises them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..basis.crystal import Crystal
from ..basis.fields import FieldBasis
from ..basis.real_form import RealForm
from ..basis.symmetry import Symmetry
from ..basis.waves import Waves
from ..model import Model
from ..parallel import Team

Kernel = Callable[[np.ndarray], np.ndarray]
"""Takes a change of density [spin, wave] and returns the change of potential."""


class Context(NamedTuple):
    """What a term may know of the system."""

    crystal: Crystal
    fields: FieldBasis
    team: Team
    model: Model
    symmetry: Symmetry


@dataclass(frozen=True, eq=False)
class Electrons:
    """The density [spin, wave], and this process's share of the occupied orbitals."""

    density: np.ndarray
    orbitals: Sequence[tuple[Waves, np.ndarray, np.ndarray]]
    """For each k-point and spin: the plane waves, the coefficients [orbital, wave], and the electrons per orbital."""
    spins: Sequence[int] = ()
    """The spin of each entry of `orbitals`; 0 where it is left out."""

    def spin_of(self, entry: int) -> int:
        return self.spins[entry] if self.spins else 0


class SpinChannel(NamedTuple):
    """The spin that an operator acts on, and the self-consistent potential on atomic orbitals for that spin."""

    spin: int = 0
    site_potential: np.ndarray = np.zeros((0, 0))


class Term(ABC):
    name: str

    def __init__(self, context: Context) -> None:
        self.crystal, self.fields, self.team, self.model, self.symmetry = context

    @classmethod
    def is_part_of(cls, model: Model) -> bool:
        return True

    @abstractmethod
    def energy(self, electrons: Electrons) -> float: ...

    @abstractmethod
    def gradient(self, electrons: Electrons) -> np.ndarray:
        """Minus the forces, [atom, direction]."""

    @abstractmethod
    def strain_derivative(self, electrons: Electrons) -> np.ndarray:
        """The stress times the volume, 3 x 3."""

    @abstractmethod
    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        """The part of the force constants that is the same at every q: a 3 x 3 block for each atom."""


class DensityTerm(Term):
    """A functional of the density and the atomic positions."""

    def energy(self, electrons: Electrons) -> float:
        return self.of_density(electrons.density)[0]

    @abstractmethod
    def of_density(self, density: np.ndarray) -> tuple[float, np.ndarray | float]:
        """The energy, and its derivative by the density, which is the term's local potential."""

    @abstractmethod
    def kernel(self, density: np.ndarray, basis: FieldBasis) -> Kernel | None:
        """The second derivative by the density, at the q of `basis`. None if the energy is linear in the density."""

    @abstractmethod
    def displaced_potential(self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray) -> np.ndarray | float:
        """The change of the local potential as the atoms move at fixed density, [pattern, spin, wave]."""

    @abstractmethod
    def gradient_change(
        self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray, response: np.ndarray
    ) -> np.ndarray | float:
        """The change [3N, pattern] of the gradient as the atoms move and the density changes by `response`.

        It leaves out `site_hessians`.
        """


class IonicTerm(DensityTerm):
    """An energy of the atomic positions alone, which the electrons do not feel."""

    @property
    @abstractmethod
    def ionic_energy(self) -> float: ...

    @abstractmethod
    def pair_hessians(self, q: np.ndarray) -> np.ndarray:
        """The force constants at q, [atom, direction, atom, direction], up to on-site blocks that are the same at
        every q. Those follow from the invariance under translation."""

    def of_density(self, density: np.ndarray) -> tuple[float, float]:
        return self.ionic_energy, 0.0

    def kernel(self, density: np.ndarray, basis: FieldBasis) -> None:
        return None

    def displaced_potential(self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray) -> float:
        return 0.0

    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        return -self.pair_hessians(np.zeros(3)).real.sum(axis=2)

    def gradient_change(
        self, density: np.ndarray, basis: FieldBasis, patterns: np.ndarray, response: np.ndarray
    ) -> np.ndarray | float:
        return self.pair_hessians(basis.q).reshape(len(patterns), -1) @ patterns if patterns.any() else 0.0


class OrbitalTerm(Term):
    """An energy that needs the orbitals themselves."""

    @abstractmethod
    def operator(self, waves: Waves, dtype: type = np.complex128) -> "Operator":
        """The term's share of the Hamiltonian in these plane waves."""


class Operator(ABC):
    """An orbital term at one k-point. Orbitals are rows of plane-wave coefficients, as `Waves` lists them."""

    diagonal: np.ndarray | float = 0.0
    """The part that multiplies each coefficient by a number. The Hamiltonian applies all such parts in one pass."""

    @abstractmethod
    def add_product(self, target: np.ndarray, orbitals: np.ndarray, channel: SpinChannel) -> None:
        """Add the operator, without `diagonal`, times each orbital to `target`."""

    @abstractmethod
    def velocity(self, orbitals: np.ndarray, channel: SpinChannel) -> np.ndarray:
        """The operator's derivative by k times each orbital, [orbital, direction, wave], for electric fields."""

    @abstractmethod
    def displaced(self, waves: Waves, orbitals: np.ndarray, channel: SpinChannel) -> "DisplacedOperator | None":
        """The derivative by the atomic positions, from `orbitals` at k to this operator's waves at k + q.

        None if the operator does not depend on the positions.
        """

    def in_real_form(self, form: RealForm) -> "Operator | None":
        """The same for real rows in these coordinates, if that is cheaper. Only its `add_product` is used."""
        return None

    def release(self) -> None:  # noqa: B027
        """Drop large arrays that can be computed again."""


class DisplacedOperator(ABC):
    """dH/du for the 3N displacements u of one q, applied to a fixed set of orbitals psi_n at k."""

    @abstractmethod
    def add_action(self, target: np.ndarray, bands: slice, patterns: np.ndarray) -> None:
        """Add dH/du psi_n, for each orbital of `bands` and each pattern, to `target` [orbital and pattern, wave]."""

    @abstractmethod
    def matrix_elements(self, rows: np.ndarray) -> np.ndarray:
        """The sum over n of <dH/du psi_n | rows[n, j]>, as [3N, j]."""

    @abstractmethod
    def expectation(self, weights: np.ndarray) -> np.ndarray:
        """At q = 0, the sum over n of weights[n] <psi_n | dH/du | psi_n>, as [3N]."""
