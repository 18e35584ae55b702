"""A source of second order in a uniform field, whose response gives the derivative of epsilon by any perturbation.

Write Q for the projector on the empty states, G for the inverse of Q (H - e_n) Q, v for dH/dk, V for the potential that
screens a unit field, and d_n and u_n for the derivatives of the orbital psi_n by k and by the field. The block between
occupied and empty states of the commutator of an operator A with such a first-order change x is

    C(A, x)_n = Q A x_n - sum over m of x_m <psi_m|A|psi_n>.

The energy's second derivative by the field is stationary in u. So if H changes by H' and the orbitals by x, with
y = i G u and summed over the orbitals, it changes by

    2 <u|C(H', u)> + 4 Re <y|C(H', d)> + 4 Re <y|dH'/dk psi> + 4 Re <x|C(V, u) + C(v, y)>

plus the functional's third derivative. The first two terms are the trace of H' with a fixed density matrix. The last
one, and the self-consistent part of H', follow for all perturbations at once from one Dyson equation with the source
2 C(V, u) + 2 C(v, y).

This is like the method of Lazzeri and Mauri, Phys. Rev. Lett. 90, 036401 (2003), but theirs holds only after the
integral over k. This one is the exact derivative of epsilon on any k mesh, and needs no second derivative of an
orbital by k.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..basis.symmetrizer import symmetrize_couplings
from ..basis.waves import Waves
from ..linalg.blocks import norms, overlaps
from ..terms.base import SpinChannel
from ..transforms.orbitals import packed_grid
from .dyson import Solution
from .mixtures import Mixtures
from .perturbations import ElectricFields, Perturbations
from .problem import DysonProblem
from .sternheimer import SternheimerEquations
from .strain import orbital_terms_times
from .tensors import VOIGT, components_of, tensor_representation, tensors_of

AMPLITUDE = 0.02
"""Of the products of two fields. It makes their response about as large as that to a unit field."""
_K_STEP_PER_BOHR = 3e-4
_FIELD_STEP = 1e-6


class SecondOrderSources(NamedTuple):
    """All that the first order fixes, for each product of two fields."""

    actions: dict[tuple, np.ndarray]
    """The source for each set of equations, [orbital, product, wave]."""
    potential: np.ndarray
    """That of the fixed density matrix and of the functional's third derivative, [product, spin, wave]."""
    gradient: np.ndarray
    """[3N, product]: the terms of the derivative by the positions that need no response."""
    third_order: np.ndarray
    """[field, product]: the energy's third derivative by the field, once it is symmetrised in all three indices."""


class FieldProducts(Perturbations):
    """The products E_a E_b that the symmetric tensors `patterns[:, block]` combine."""

    def __init__(self, problem: DysonProblem, sources: SecondOrderSources, patterns: np.ndarray, block: slice) -> None:
        self.sources, self.block, self.potential = sources, block, sources.potential[block]
        self.representation = tensor_representation(problem.group, patterns[:, block])

    def add_action(self, target: np.ndarray, pair: SternheimerEquations, bands: slice, mixtures: Mixtures) -> None:
        target += mixtures.mixed(self.sources.actions[pair.key][bands, self.block]).reshape(target.shape)


def second_order_sources(problem: DysonProblem, fields: Solution, patterns: np.ndarray) -> SecondOrderSources:
    """From the responses to the three fields, whose orbitals it frees one k-point after another."""
    assert fields.evaluation is not None
    system, basis, group, (output, responses) = problem.system, problem.basis, problem.group, fields.evaluation
    assert responses.potential is not None
    team, products = system.team, AMPLITUDE * tensors_of(patterns)
    representation = tensor_representation(group, patterns)
    grid = packed_grid(basis.shape, problem.chi0.dtype)
    potentials = grid.pack(basis.to_grid(responses.potential / basis.grid_size, grid.real.type))
    is_polar = not np.isclose(group.cartesian, -np.eye(3)).all(axis=(1, 2)).any()

    values, actions = grid.zeros((system.n_spins, len(products))), {}
    gradient, third_order = np.zeros((3 * len(system.crystal), len(products))), np.zeros((3, len(products)))
    for pair, orbitals in _first_order(problem, fields):
        terms = _KpointTerms(problem, pair, orbitals, products, potentials[:, pair.spin])
        actions[pair.key] = team.shelf.keep(terms.source())
        gradient += terms.add_density_matrix(values[pair.spin]) + terms.velocity_gradient()
        if is_polar:
            third_order += terms.third_order(actions[pair.key])
        pair.release()
    density = team.sum(basis.from_grid(grid.unpack(values).swapaxes(0, 1))) / basis.volume
    density = problem.chi0.symmetrizer(density, representation)
    gradient = symmetrize_couplings(group, basis.q, team.sum(gradient), representation).real
    for term in system.density_terms:
        gradient += np.real(term.gradient_change(problem.state.density, basis, np.zeros(gradient.shape), density))

    potential, core_gradient = _anharmonicity(problem, output.density, products)
    local = basis.volume * overlaps(output.density.reshape(3, -1), potential.reshape(len(products), -1)).real
    third_order = (group.cartesian @ (team.sum(third_order) + local) @ representation.mT).mean(axis=0)
    return SecondOrderSources(actions, potential + problem.kernel(density), gradient + core_gradient, third_order)


def _first_order(problem: DysonProblem, fields: Solution) -> Iterator[tuple[SternheimerEquations, np.ndarray]]:
    """d, u and y, each [orbital, direction, wave], of all occupied orbitals at k, also where processes share them."""
    assert isinstance(fields.block, ElectricFields) and fields.evaluation is not None
    positions, responses = fields.block.actions, fields.evaluation.orbitals.pairs

    def taken(pair: SternheimerEquations) -> np.ndarray:
        solved = responses.pop(pair.key)
        by_field = solved.mixtures.unfolded(pair, solved.solutions)
        return np.array([-1j * positions.pop(pair.key), by_field, 1j * _inverse_times(problem, pair, by_field)])

    split = {pair.key: taken(pair) for pair in problem.chi0.pairs if len(pair.orbitals) < len(pair.all_orbitals)}
    shares = {key: rows for part in problem.system.team.gather(split) for key, rows in part.items()}
    for pair in problem.chi0.pairs:
        parts = [shares[key] for key in sorted(shares) if key[:-1] == pair.key[:-1]]
        yield pair, np.concatenate(parts, axis=1) if parts else taken(pair)


def _inverse_times(problem: DysonProblem, pair: SternheimerEquations, rows: np.ndarray) -> np.ndarray:
    """G times [orbital, direction, wave], to the relative accuracy that the response has."""
    accuracy = float(np.clip(problem.settings.tolerance / 20, 1e-10, 3e-3))
    bands = np.repeat(np.arange(len(rows)), 3)
    tolerances = accuracy * norms(rows)[bands] / np.sqrt(3)
    return pair.solve(bands, rows.reshape(len(bands), -1).copy(), tolerances)[0].reshape(rows.shape)


def _anharmonicity(problem: DysonProblem, responses: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the functional's third derivative makes of two first-order densities: a potential, and a gradient on the
    core charges. Both are central differences of the second derivative."""
    system, basis, still = problem.system, problem.basis, np.zeros((3 * len(problem.system.crystal), 3))
    potential, gradient = np.zeros((3, *responses.shape), complex), np.zeros((3, *still.shape))
    for axis, step in product(range(3), (_FIELD_STEP, -_FIELD_STEP)):
        density = problem.state.density + step * responses[axis]
        for term in system.density_terms:
            if kernel := term.kernel(density, basis):
                potential[axis] += system.team.map(kernel, responses) / (2 * step)
                gradient[axis] += np.real(term.gradient_change(density, basis, still, responses)) / (2 * step)
    return np.tensordot(products, potential, 2), np.einsum("pab,aub->up", products, gradient)


class _KpointTerms:
    """The terms of the module's formula for one process's orbitals at one k-point."""

    def __init__(
        self,
        problem: DysonProblem,
        pair: SternheimerEquations,
        orbitals: np.ndarray,
        products: np.ndarray,
        potentials: np.ndarray,
    ) -> None:
        self.problem, self.pair, self.potentials = problem, pair, potentials
        self.d, self.u, self.y = orbitals
        self.products, self.dtype = products.astype(pair.block.kinetic.dtype), pair.orbitals.dtype
        self.own = slice(pair.key[-1], pair.key[-1] + len(pair.orbitals))
        self.weights = (pair.weight * pair.occupations).astype(self.products.dtype)[:, None, None]
        self.channel = SpinChannel(pair.spin)

    def source(self) -> np.ndarray:
        return self._commutator(self._potentials_times, self.u) + self._commutator(self._velocities_times, self.y)

    def add_density_matrix(self, values: np.ndarray) -> np.ndarray:
        """Add the fixed density matrix to `values` on the grid, and return its gradient through the operators."""
        pair, gradient = self.pair, np.zeros((3 * len(self.problem.system.crystal), len(self.products)))
        within, parts = 0.0, []
        for factor, left, right in ((1, self.u, self.u), (2, self.y, self.d)):
            elements = np.tensordot(left[self.own], right.conj(), (2, 2)).swapaxes(2, 3)
            within = within - factor * self._symmetric(elements)
            parts += [(left[self.own, a], 2 * factor * self.products[:, a] @ right[self.own]) for a in range(3)]
        for rows, partners in (*parts, (pair.orbitals, within @ pair.occupied)):
            bras, kets = np.ascontiguousarray(rows), self.weights * partners
            for bra, own_kets in zip(bras, kets, strict=True):
                pair.transform.add_products(values, pair.transform.to_grid(bra[None]), own_kets)
            for operator in pair.block.operators:
                if displaced := operator.displaced(pair.waves, bras, self.channel):
                    gradient += displaced.matrix_elements(kets).real
        return gradient

    def velocity_gradient(self) -> np.ndarray:
        """4 Re <y|dH'/dk psi> for the 3N displacements, from a central difference in k."""
        system, orbitals = self.problem.system, self.pair.orbitals.astype(complex)
        rows, slopes = (self.weights * self.y[self.own]).astype(complex), np.zeros((3, 3 * len(system.crystal), 3))
        for axis, sign in product(range(3), (1, -1)):
            waves = self._shifted(sign * np.eye(3)[axis])
            for term in system.orbital_terms:
                if displaced := term.operator(waves).displaced(waves, orbitals, self.channel):
                    slopes[axis] += sign * displaced.matrix_elements(rows).real / (2 * _K_STEP_PER_BOHR)
        return 4 * np.einsum("pab,aub->up", self.products, slopes)

    def third_order(self, source: np.ndarray) -> np.ndarray:
        """6 Re (<u|C(V, u)> + i <u|du/dk>), with du/dk eliminated through its own Sternheimer equation."""
        y = self.y[self.own]
        by_k_twice = self._curvature() + self._commutator(self._velocities_times, self.d)
        total = self.u[self.own].conj() @ source.mT + y.conj() @ self._commutator(self._potentials_times, self.d).mT
        total += (2j * _inverse_times(self.problem, self.pair, y)).conj() @ by_k_twice.mT
        return 3 * (self.weights * total.real).sum(axis=0)

    def _potentials_times(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([self.pair.transform.multiply(potential, rows) for potential in self.potentials], axis=1)

    def _velocities_times(self, rows: np.ndarray) -> np.ndarray:
        return self.pair.block.velocity(self.pair.hamiltonian, self.pair.spin, rows).astype(self.dtype)

    def _commutator(self, times: Callable[[np.ndarray], np.ndarray], changes: np.ndarray) -> np.ndarray:
        """2 C(A, x) as [orbital, product, wave], up to its part in the occupied states. `times` applies all three A."""
        rows = np.concatenate([self.pair.orbitals[:, None], changes[self.own]], axis=1)
        applied = times(rows.reshape(-1, rows.shape[2])).reshape(*rows.shape[:2], 3, -1)
        return self._symmetric(applied[:, 1:] - np.tensordot(applied[:, 0] @ self.pair.occupied.conj().T, changes, 1))

    def _symmetric(self, terms: np.ndarray) -> np.ndarray:
        """From [orbital, a, b, x] to [orbital, product, x], with the term that has a and b exchanged added."""
        return 2 * self.products.reshape(-1, 9) @ terms.reshape(len(terms), 9, -1)

    def _shifted(self, direction: np.ndarray) -> Waves:
        waves = self.pair.waves
        return replace(waves, point=waves.point + _K_STEP_PER_BOHR * direction @ np.linalg.inv(waves.reciprocal))

    def _curvature(self) -> np.ndarray:
        """d2H/dk dk times each orbital, from second differences of the operators along six directions."""
        terms, orbitals = self.problem.system.orbital_terms, self.pair.orbitals.astype(complex)

        def applied(direction: np.ndarray) -> np.ndarray:
            return orbital_terms_times(terms, self._shifted(direction), orbitals, self.channel)

        directions, centre = np.array([np.eye(3)[[i, j]].max(axis=0) for i, j in VOIGT]), applied(np.zeros(3))
        along = np.stack([applied(one) + applied(-one) - 2 * centre for one in directions], axis=1)
        squares = components_of(directions[:, None] * directions[..., None])
        return np.linalg.solve(squares, components_of(self.products)).T @ along / _K_STEP_PER_BOHR**2
