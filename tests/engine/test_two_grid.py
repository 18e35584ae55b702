"""Fields and strains on two levels of k-points, against the solve on the whole mesh."""

from functools import cache

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.properties.dielectric import tensors_from, unit_fields
from aiida_dfpt_krylov.engine.properties.elastic import clamped_piezoelectric, strain_derivatives
from aiida_dfpt_krylov.engine.response import two_grid
from aiida_dfpt_krylov.engine.response.tensors import tensor_modes
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from tests.engine.systems import FCC, GAMMA, crystal, system
from tests.engine.test_models import sheet, with_shell, zinc_blende
from tests.engine.test_properties import solver_at

INSULATOR, METAL = ScfSettings(tolerance=1e-7), ScfSettings("gaussian", 0.03, tolerance=1e-7)
CASES = {
    "hubbard": (lambda: zinc_blende(with_shell("P", 1, 3), [0.25] * 3), Model("pbe", hubbard_u=(None, 0.1)), (6,) * 3),
    "sheet": (lambda: sheet(15.0), Model("lda", two_dimensional=True), (7, 7, 1)),
    "metal": (lambda: crystal(7.6 * FCC, ["Al"], [[0, 0, 0]]), Model("lda"), (10,) * 3),
    "magnet": (lambda: crystal(9.5 * FCC, ["P"], [[0, 0, 0]], [3.0]), Model("lda"), (8,) * 3),
}


@cache
def solved(name):
    cell, model, mesh = CASES[name]
    return solve_ground_state(system(cell(), model, 3.0, mesh), METAL if name in ("metal", "magnet") else INSULATOR)


def solver_on(name, levels, tolerance):
    """It counts its passes over the whole mesh in `steps`."""
    solver = solver_at(solved(name), GAMMA, tolerance)
    solver.starts_coarsely, solver.steps = levels == 2, []
    solver.observe = lambda block, step: solver.steps.append(step)
    return solver


@cache
def field_tensors(name, levels, tolerance, corrected=True):
    solver = solver_on(name, levels, tolerance)
    solution = two_grid.solve_on_two_levels(solver, unit_fields)
    assert (solution.correction is not None) == (levels == 2)
    solution = solution if corrected else solution._replace(correction=None)
    return len(solver.steps), *tensors_from(solver.problem, solution), clamped_piezoelectric(solver.problem, solution)


def distances(found, expected):
    return np.array([abs(one - other).max() / abs(other).max() for one, other in zip(found, expected, strict=True)])


@pytest.mark.parametrize("name", ["hubbard", "sheet"])
def test_a_pass_or_two_give_the_tensors_of_a_field(name):
    (passes, *found), (_, *expected) = field_tensors(name, 2, 1e-2), field_tensors(name, 1, 1e-4)
    assert passes <= 2 and distances(found, expected).max() < 5e-3


def test_the_few_points_remove_most_of_the_error_of_first_order():
    expected = field_tensors("hubbard", 1, 1e-4)[1:]
    raw, corrected = (distances(field_tensors("hubbard", 2, 0.03, on)[1:], expected) for on in (False, True))
    assert (corrected[1:] < 0.5 * raw[1:]).all()


@pytest.mark.parametrize("name", ["hubbard", "metal", "magnet"])
def test_a_pass_or_two_give_the_derivatives_by_strain(name):
    two, one = solver_on(name, 2, 5e-3), solver_on(name, 1, 1e-4)
    modes = tensor_modes(one.problem.group)
    found, expected = (strain_derivatives(solver, modes.patterns, modes.blocks(6)) for solver in (two, one))
    assert two.few_points() is not None and len(two.steps) <= 2
    np.testing.assert_allclose(found.elastic, expected.elastic, atol=2e-3 * abs(expected.elastic).max())
    np.testing.assert_allclose(found.internal_strain, expected.internal_strain, atol=1e-3)


def test_where_the_few_points_never_settle_it_the_whole_mesh_does(monkeypatch):
    monkeypatch.setattr(two_grid, "_CORRECTION_PER_TOLERANCE", 0.0)
    solver = solver_on("hubbard", 2, 1e-2)
    solution = two_grid.solve_on_two_levels(solver, unit_fields)
    assert solution.correction is None and solver.steps[-1].converged
    assert solver.problem.true_residual(solution.block, solution.density) < 1e-2
