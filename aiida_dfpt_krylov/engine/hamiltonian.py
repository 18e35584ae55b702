"""The Kohn-Sham Hamiltonian as an operator on blocks of orbitals. Every application passes through here."""

from enum import IntEnum
from functools import cached_property, partial
from typing import Any

import numpy as np

from .basis.real_form import RealForm
from .basis.spinors import time_reversed
from .basis.symmetry import is_integer
from .basis.waves import Waves
from .linalg.subspaces import KramersPairs
from .system import System
from .terms.base import Operator, SpinChannel
from .transforms.orbitals import OrbitalTransform, packed_grid


class Keep(IntEnum):
    """What is kept of each k-point from one pass over them to the next, beside its orbitals. The rest is made again."""

    nothing = 0
    tables = 1
    """Those of its transforms and, in a response, its copies of the bands at k and k + q."""
    projectors = 2


class Hamiltonian:
    """The self-consistent part, which all k-points share. It counts this process's products of H with one orbital."""

    def __init__(
        self,
        system: System,
        potential: np.ndarray,
        dtype: type = np.complex128,
        site_potential: np.ndarray | None = None,
    ) -> None:
        self.system, self.dtype = system, dtype
        values = system.fields.to_grid(potential / system.fields.grid_size, np.float64)
        self.on_grid = packed_grid(system.shape, dtype).pack(values)
        self.channels = [SpinChannel(spin) for spin in range(len(potential))]
        if system.hubbard:
            if site_potential is None:
                raise ValueError(
                    "With a Hubbard U the Hamiltonian needs its site potential: use GroundState.hamiltonian."
                )
            self.channels = system.hubbard.channels_in(site_potential, dtype)
        self.applications = 0
        self._potentials = potential, site_potential

    @cached_property
    def in_single_precision(self) -> "Hamiltonian":
        """A copy with a count of its own."""
        return Hamiltonian(self.system, self._potentials[0], np.complex64, self._potentials[1])

    @cached_property
    def without_spin_orbit(self) -> "Hamiltonian":
        """For starting orbitals, so in single precision. It has a count of its own."""
        return Hamiltonian(self.system.without_spin_orbit(), self._potentials[0], np.complex64)


class KpointHamiltonian:
    """The part of H that belongs to one k-point and stays the same through the SCF: the orbital terms' operators.

    Projectors are the largest arrays of a run with many k-points; with `keep_projectors` off, `release` drops them.
    """

    def __init__(
        self,
        system: System,
        waves: Waves,
        dtype: type = np.complex128,
        keep_projectors: bool = True,
        partner: Waves | None = None,
    ) -> None:
        self.waves, self.dtype, self.keep_projectors = waves, dtype, keep_projectors
        self.transform = OrbitalTransform(system.shape, waves, dtype, partner)
        self.kinetic = (waves.squares / 2).astype(np.finfo(dtype).dtype)
        """For preconditioners."""
        self.operators = [term.operator(waves, dtype) for term in system.orbital_terms]
        self._symmetry, self._shelf = system.symmetry, system.team.shelf
        self._nonlocal_place = system.orbital_terms.index(system.nonlocal_)
        self._diagonal = np.zeros_like(self.kinetic)
        for operator in self.operators:
            self._diagonal += operator.diagonal

    @cached_property
    def real_form(self) -> RealForm | None:
        """Spinors in a crystal with inversion have none: they use `kramers_pairs` at every k."""
        if self.waves.components > 1 and self._symmetry.reversed_inversion is not None:
            return None
        return RealForm.of(self._symmetry, self.waves, self.dtype)

    @cached_property
    def kramers_pairs(self) -> KramersPairs | None:
        """For spinors with no `real_form`: at any k of a crystal with inversion, and else where k is its own -k."""
        group, waves = self._symmetry, self.waves
        if waves.components == 1 or self.real_form:
            return None
        if (inversion := group.reversed_inversion) is not None:
            phases: np.ndarray = waves.scalar.phases(group.translations[inversion]).astype(self.dtype)
            return KramersPairs(partial(time_reversed, factors=phases))
        if not (group.reverses_time.any() and is_integer(2 * waves.point).all()):
            return None
        opposites = waves.images(-np.eye(3, dtype=int))
        return KramersPairs(lambda rows, out: time_reversed(rows.take(opposites, axis=1), out))

    @property
    def _nonlocal(self) -> Any:
        return self.operators[self._nonlocal_place]

    @property
    def projectors(self) -> np.ndarray:
        """The pseudopotentials' projectors, for scripts that write H out by hand."""
        return self._nonlocal.projectors

    @property
    def strengths(self) -> np.ndarray:
        return self._nonlocal.term.strengths

    def release(self) -> None:
        """Call it when the work on this k-point is done for now."""
        self._shelf.release()
        if not self.keep_projectors:
            for operator in filter(None, [*self.operators, *vars(self).get("_real_operators", ())]):
                operator.release()

    def apply(
        self, hamiltonian: Hamiltonian, spin: int, orbitals: np.ndarray, shifts: np.ndarray | None = None
    ) -> np.ndarray:
        """(H - shift) times each orbital."""
        hamiltonian.applications += len(orbitals)
        result = self.transform.multiply(hamiltonian.on_grid[spin], orbitals)
        result += (self._diagonal if shifts is None else self._diagonal - shifts[:, None]) * orbitals
        for operator in self.operators:
            operator.add_product(result, orbitals, hamiltonian.channels[spin])
        return result

    @cached_property
    def _real_operators(self) -> list[Operator | None]:
        assert self.real_form is not None
        return [operator.in_real_form(self.real_form) for operator in self.operators]

    def apply_real(
        self, hamiltonian: Hamiltonian, spin: int, rows: np.ndarray, shifts: np.ndarray | None = None
    ) -> np.ndarray:
        """The same for real rows in the coordinates of `real_form`. Two of them count as one application."""
        assert self.real_form is not None
        channel, twins = hamiltonian.channels[spin], list(zip(self.operators, self._real_operators, strict=True))

        def on_orbitals(orbitals: np.ndarray) -> np.ndarray:
            hamiltonian.applications += len(orbitals)
            images = self.transform.multiply(hamiltonian.on_grid[spin], orbitals)
            for operator in (operator for operator, real in twins if real is None):
                operator.add_product(images, orbitals, channel)
            return images

        result = self.real_form.in_pairs(on_orbitals, rows)
        result += (self._diagonal if shifts is None else self._diagonal - shifts[:, None]) * rows
        for operator in filter(None, self._real_operators):
            operator.add_product(result, rows, channel)
        return result

    def velocity(self, hamiltonian: Hamiltonian, spin: int, orbitals: np.ndarray) -> np.ndarray:
        """dH/dk times each orbital, [orbital, direction, wave]."""
        first, *others = (operator.velocity(orbitals, hamiltonian.channels[spin]) for operator in self.operators)
        return sum(others, first)


Block = KpointHamiltonian
"""Its name in the first release, whose benchmark scripts import it."""
