from functools import cache

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.hamiltonian import Keep
from aiida_dfpt_krylov.engine.properties.dielectric import dielectric_tensors
from aiida_dfpt_krylov.engine.properties.forces import gradient_change
from aiida_dfpt_krylov.engine.properties.phonons import force_constants, vibrations
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes, Perturbations
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings, response_size
from aiida_dfpt_krylov.engine.scf.guess import transferred
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, Start, solve_ground_state
from tests.engine.systems import CASES, FCC, GAMMA, crystal, dyson_setup, ground_state, system


def solver_at(result, q, tolerance=1e-6, group=None, **settings):
    state, q = result.state, np.array(q, float)
    group = group or state.system.symmetry.keeping_point(q)
    settings = ResponseSettings(tolerance, occupation_threshold=1e-9, **settings)
    return DysonSolver(DysonProblem(state, result.gap, q, group, settings, response_size(state, 1.0)))


def constants_at(result, q, largest=99, **settings):
    solver = solver_at(result, q, **settings)
    modes = Modes.of(solver.problem.group, solver.problem.basis.q)
    return force_constants(solver, modes.patterns, modes.blocks(largest))


@cache
def diamond(second="Si", symmetry=True):
    cell = crystal(10.3 * FCC, ["Si" if second == "Si" else "Al", second], [[0, 0, 0], [0.25, 0.25, 0.25]])
    return solve_ground_state(system(cell, shape=(16, 16, 16), symmetry=symmetry), ScfSettings(tolerance=1e-10))


@pytest.mark.parametrize("name", ["insulator", "metal", "magnet"])
def test_force_constants_at_q_are_those_of_a_supercell(name):
    result = ground_state(name)
    unit = result.state.system
    count, *others = unit.mesh.sizes
    large = system(
        unit.crystal.repeated((count, 1, 1)), mesh=(1, *others), shape=(count * unit.shape[0], *unit.shape[1:])
    )
    start = Start(transferred(result.state.density, unit.fields.waves, large.fields.waves), 1e-9)
    move = np.zeros((2 * count, 3))
    move[1] = [0.3, -0.8, 0.5]
    solver, block = dyson_setup(solve_ground_state(large, CASES[name][1], start), move, tolerance=1e-6)
    by_cell = gradient_change(solver.problem, solver.solve(block)).reshape(count, 6)
    expected = np.exp(-2j * np.pi * np.arange(count) / count) @ by_cell
    np.testing.assert_allclose(
        constants_at(result, [1 / count, 0, 0], tolerance=1e-4)[:, 3:] @ move[1], expected, atol=1e-6
    )


@pytest.mark.parametrize("q", [[0, 0, 0], [0.5, 0.5, 0], [0.5, 0.25, -0.25], [0.2, 0.2, 0.2]])
def test_symmetry_changes_no_force_constant(q):
    np.testing.assert_allclose(constants_at(diamond(), q), constants_at(diamond(symmetry=False), q), atol=1e-8)


def test_equivalent_q_give_equal_frequencies():
    found = [
        vibrations(constants_at(diamond("P"), q), np.array([27.0, 31.0]))[0]
        for q in ([0.5, 0, 0], [0.5] * 3, [0, -0.5, 0])
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-7)


@pytest.mark.parametrize("strategy", ["auto", "bal"])
def test_force_constants_are_variational(strategy):
    """A residual of a thousandth of the response leaves an error of millionths, in single precision too."""
    q, result = [0.5, 0.5, 0], diamond("P")
    exact = constants_at(result, q, tolerance=1e-7)
    np.testing.assert_allclose(constants_at(result, q, tolerance=5e-3, strategy=strategy), exact, atol=1e-5)


@pytest.mark.parametrize("keep", [Keep.tables, Keep.nothing])
def test_small_blocks_that_keep_less_give_the_same(keep):
    result = ground_state("metal")
    whole = constants_at(result, GAMMA)
    np.testing.assert_allclose(constants_at(result, GAMMA, 2, keep=keep), whole, atol=1e-7)


class LongWave(Perturbations):
    """The potential exp(i q.r)."""

    def __init__(self, basis):
        self.representation = np.ones((1, 1, 1))
        self.potential = np.zeros((1, 1, len(basis)), complex)
        self.potential[..., basis.origin] = 1


def test_epsilon_and_born_charges_are_the_limit_of_long_waves():
    """The mesh holds Gamma, where the projectors' derivative at k + G = 0 matters."""
    assert_long_wave_limit(ground_state("insulator"))


def assert_long_wave_limit(result):
    of = result.state.system
    epsilon, charges = dielectric_tensors(solver_at(result, GAMMA, 1e-6))
    direction, length = np.array([0.48, -0.6, 0.64]), 3e-4
    q = length * direction @ np.linalg.inv(of.crystal.reciprocal)
    solver = solver_at(result, q, 1e-12, of.symmetry.subset([0]))
    solver.problem.settings = ResponseSettings(1e-10)
    basis = solver.problem.basis
    solution = solver.solve(LongWave(basis))
    screened = 1 + (basis.coulomb[basis.origin] * solution.density[0, 0, basis.origin]).real
    assert 1 / screened == pytest.approx(direction @ epsilon @ direction, rel=1e-4)

    # The screened field is i q times the screened potential; the ions feel the electrons and the bare potential.
    phases = np.exp(2j * np.pi * of.crystal.positions @ q)[:, None]
    forces = -gradient_change(solver.problem, solution).reshape(-1, 3) / phases
    forces += 1j * length * np.outer(of.crystal.charges, direction)
    np.testing.assert_allclose(forces.imag / (length * screened), direction @ charges, atol=2e-3)
