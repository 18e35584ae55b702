"""The Sternheimer equations Q (H - e_n) Q z_n = -Q W psi_n of the occupied orbitals at k, in the waves at k + q.

Q projects out the occupied bands psi_m at k + q. Along those, the response of a metal is an explicit sum. Each pair of
occupied orbitals adds (f_n - f_m) / (e_n - e_m) <psi_m|W|psi_n> to the density matrix, and any split of that between
the responses of the two gives the same density. The minimal gauge of Cances, Herbst, Kemlin, Levitt and Stamm takes
the split that keeps those responses smallest: psi_n gets the coefficient

    c_nm = f_n^2 / (f_n^2 + f_m^2) (f_n - f_m) / (e_n - e_m).

At q = 0, c_nn is half the slope of f, which gives the change of occupation. In an insulator every c_nm is zero.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..basis.spinors import spin_turned
from ..hamiltonian import KpointHamiltonian
from ..scf.filling import RequiredBands
from ..scf.library import BandLibrary
from ..terms.base import DisplacedOperator
from ..terms.kinetic import kinetic_energies
from ..terms.sites import SiteTransitions
from ..transforms.orbitals import OrbitalTransform
from .resolvent import Resolvent


class SternheimerEquations:
    """The equations of one spin and one pair of points, k and k + q; other modules call such a set a `pair`.

    `share` picks this process's orbitals. `block` is the Hamiltonian at k + q, `resolvent` that of the stored point
    which symmetry maps there, and `weight` that of k.
    """

    def __init__(
        self,
        library: BandLibrary,
        resolvent: Resolvent,
        point: np.ndarray,
        q: np.ndarray,
        weight: float,
        need: RequiredBands,
        share: slice = slice(None),
    ) -> None:
        self.resolvent, self.hamiltonian, self.weight, self.spin = (
            resolvent,
            resolvent.hamiltonian,
            weight,
            resolvent.spin,
        )
        system, filling, dtype, spin = library.system, library.state.filling, self.hamiltonian.dtype, self.spin
        self.key = (*point, spin, share.start)
        """Names this set of equations, so that its copies in single and double precision can share data."""
        levels, self.n_projected = resolvent.levels, resolvent.n_occupied
        shifted, occupied, _ = library.at(point + q, spin, need)
        self.occupied: np.ndarray = np.ascontiguousarray(occupied, dtype)
        """At k + q."""
        self.waves, rows, energies = library.at(point, spin, need) if q.any() else (shifted, self.occupied, levels)
        self.block = KpointHamiltonian(system, shifted, dtype, resolvent.block.keep_projectors, partner=self.waves)
        self.transform = OrbitalTransform(system.shape, self.waves, dtype, shifted) if q.any() else self.block.transform
        group, operation = system.symmetry, library.operation_to(point + q)
        self._conjugates, translation = bool(group.reverses_time[operation]), group.translations[operation]
        self._phases: np.ndarray | None = shifted.phases(translation).astype(dtype) if translation.any() else None
        self._spin_rotation = group.spin_rotations[operation] if shifted.components > 1 else None

        self.all_orbitals: np.ndarray = np.ascontiguousarray(rows, dtype)
        self.orbitals, self.energies = self.all_orbitals[share], energies[: len(rows)][share]
        fractions = filling.occupations(spin, energies)[: len(rows)][share]
        self.occupations = system.capacity * fractions
        self.slopes = system.capacity * filling.slopes(self.energies)
        self.kinetic_energies = kinetic_energies(self.waves.squares / 2, self.orbitals)
        self.gaps = (levels[self.n_projected :] - self.energies[:, None]).max(axis=1, initial=1e-6)
        """g_n: an estimate of the lowest eigenvalue of each operator, once the extra bands are eliminated from it."""

        filled = levels[: self.n_projected]
        squares = fractions[:, None] ** 2
        split = squares / (squares + filling.occupations(spin, filled) ** 2)
        self.occupied_weights = system.capacity * split * filling.divided_differences(self.energies, filled)
        """c_nm, as [orbital at k, occupied band at k + q]."""

    def release(self) -> None:
        """Call it when the work on these equations is done for now."""
        self.block.release()
        self.resolvent.block.release()

    @cached_property
    def displaced_operators(self) -> list[DisplacedOperator]:
        """The derivatives of the orbital terms by the atomic positions, applied to these orbitals."""
        channel = self.hamiltonian.channels[self.spin]
        found = (operator.displaced(self.waves, self.orbitals, channel) for operator in self.block.operators)
        return [operator for operator in found if operator]

    @cached_property
    def site_transitions(self) -> SiteTransitions:
        """With a Hubbard U: how these orbitals couple to a potential on its sites."""
        system = self.hamiltonian.system
        assert system.hubbard is not None
        operator = self.block.operators[system.orbital_terms.index(system.hubbard)]
        return system.hubbard.transitions(operator, self.waves, self.orbitals)

    def solve(
        self, bands: np.ndarray, residuals: np.ndarray, tolerances: np.ndarray, min_iterations: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """`solve_together` for these alone."""
        return solve_together([RightHandSides(self, bands, residuals, tolerances)], min_iterations)[0]

    def to_stored_point(self, rows: np.ndarray) -> np.ndarray:
        """A rotated orbital keeps the order of its coefficients."""
        rows = rows if self._phases is None else rows * self._phases.conj()
        if self._spin_rotation is not None:
            rows = spin_turned(self._spin_rotation.conj().T, rows)
        return rows.conj() if self._conjugates else rows

    def from_stored_point(self, rows: np.ndarray) -> np.ndarray:
        """The inverse. It may overwrite `rows`."""
        if self._conjugates:
            np.conjugate(rows, out=rows)
        if self._spin_rotation is not None:
            rows = spin_turned(self._spin_rotation, rows)
        if self._phases is not None:
            rows *= self._phases
        return rows


class RightHandSides(NamedTuple):
    """Row i of `residuals` belongs to the orbital bands[i] of `pair`."""

    pair: SternheimerEquations
    bands: np.ndarray
    residuals: np.ndarray
    tolerances: np.ndarray


def solve_together(sets: Sequence[RightHandSides], min_iterations: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each set, the changes of the solutions that bring its residuals within their tolerances, and the iterations
    that they took. The residuals are updated in place. All sets must have the same resolvent."""
    resolvent, ends = sets[0].pair.resolvent, np.cumsum([len(one.bands) for one in sets])[:-1]
    residuals = resolvent.vectors(np.concatenate([one.pair.to_stored_point(one.residuals) for one in sets]))
    of_rows = [(one.pair.energies[one.bands], one.pair.kinetic_energies[one.bands], one.tolerances) for one in sets]
    energies, kinetic, tolerances = map(np.concatenate, zip(*of_rows, strict=True))
    solutions, iterations = resolvent.solve(residuals, energies, kinetic, tolerances, min_iterations)
    for one, rows in zip(sets, np.split(resolvent.orbitals(residuals), ends), strict=True):
        one.residuals[...] = one.pair.from_stored_point(rows)
    parts = zip(sets, np.split(resolvent.orbitals(solutions), ends), np.split(iterations, ends), strict=True)
    return [(one.pair.from_stored_point(rows), counts) for one, rows, counts in parts]
