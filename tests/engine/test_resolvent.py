"""Sternheimer equations at the stored k-points: in real numbers, in batches, and among earlier solutions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.hamiltonian import KpointHamiltonian
from aiida_dfpt_krylov.engine.linalg.recycling import SolutionSpace
from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.response.perturbations import Displacements, Modes
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings, responding_bands
from aiida_dfpt_krylov.engine.response.resolvent import Resolvent
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from aiida_dfpt_krylov.engine.scf.resample import solved_on
from tests.engine import test_little_groups
from tests.engine.systems import FCC, crystal, sum_over_states, system
from tests.engine.test_models import with_shell


@pytest.mark.parametrize(
    ("atoms", "point"),
    [("PP", [0.13, 0.31, -0.22]), ("PP", [0.5, 0, 0.5]), ("AlP", [0.5, 0, 0]), ("AlP", [0.2, 0.2, 0.4])],
    ids=str,
)
def test_the_hamiltonian_in_real_coordinates_is_the_same_operator(atoms, point):
    """The origin is no centre of symmetry, and the atoms lie in other cells than their images."""
    shell = with_shell("P", 1, 3)
    cell = crystal(10.3 * FCC, [shell if atoms == "PP" else "Al", shell], [[1.125, 0.125, 0.125], [0.375] * 3])
    of = system(cell, Model("lda", hubbard_u=(0.1 if atoms == "PP" else None, 0.1)), 2.5, (1, 1, 1), shape=(16,) * 3)
    hamiltonian = solve_ground_state(of, ScfSettings("gaussian", 0.05, tolerance=1e-1)).state.hamiltonian()
    block = KpointHamiltonian(of, of.waves_at(np.array(point, float)))
    rows = np.random.default_rng(0).standard_normal((5, len(block.waves)))
    expected = block.real_form.coordinates(block.apply(hamiltonian, 0, block.real_form.orbitals(rows)))
    np.testing.assert_allclose(block.apply_real(hamiltonian, 0, rows), expected, atol=1e-11)


def in_single_precision(name, q, bands=None, space_size=0):
    """The problem, on bands that are real where they can be, with its displacements."""
    result, q, loose = test_little_groups.solved(name), np.array(q, float), ResponseSettings(0.02)
    if bands is None:
        state = result.state
        state = solved_on(state, state.system.mesh, [state.filling.need(0, 1e-9)], 1e-8)[0]
        bands = replace(
            responding_bands(state, state.hamiltonian(), q[:0].reshape(0, 3), loose, 10.0), space_size=space_size
        )
    state = bands.library.state
    problem = DysonProblem(state, result.gap, q, state.system.symmetry.keeping_point(q), loose, 10.0, bands)
    return problem, Displacements(state, problem.basis, problem.group, Modes.of(problem.group, q).patterns, True)


def error_and_applications(problem, block):
    output = problem.evaluate(block, np.zeros_like(block.potential), 0.02).output
    expected = [sum_over_states(problem.state, problem.basis, potential) for potential in block.potential]
    assert problem.chi0.dtype is np.complex64 and output.error_bound < 0.03
    return problem.basis.grid_norms(output.density - expected).max() / output.error_bound, problem.applications


def test_points_that_land_on_one_stored_point_are_solved_in_one_real_block(monkeypatch):
    blocks, solve = [], Resolvent.solve
    monkeypatch.setattr(Resolvent, "solve", lambda self, rows, *rest: blocks.append(rows) or solve(self, rows, *rest))
    problem, block = in_single_precision("hcp metal", [1 / 3, 0, 0.5])
    assert error_and_applications(problem, block)[0] < 1
    assert len(blocks) < len(problem.wedge[0]) and {rows.dtype.char for rows in blocks} == {"f"}


@pytest.mark.parametrize(
    ("name", "qpoints"),
    [("zinc blende", [[1 / 3, 0, 0], [1 / 3, 0, 1 / 3]]), ("hcp metal", [[1 / 3, 0, 0.5], [1 / 3, 0, 0]])],
)
def test_earlier_solutions_save_work_at_another_q_and_the_bound_holds(name, qpoints):
    first, block = in_single_precision(name, qpoints[0], space_size=60)
    assert error_and_applications(first, block)[0] < 1
    error, applications = error_and_applications(*in_single_precision(name, qpoints[1], first.bands))
    assert error < 1 and applications < 0.5 * error_and_applications(*in_single_precision(name, qpoints[1]))[1]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 12), st.sampled_from([float, complex]))
def test_a_space_solves_exactly_what_it_holds_and_never_outgrows_its_room(seed, most, dtype):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] if dtype is complex else rng.normal(size=shape)

    matrix = draw(30, 30)
    matrix, space, solutions = matrix @ matrix.conj().T, SolutionSpace(most, 30, np.dtype(dtype)), 1e3 * draw(20, 30)
    assert space.remember(solutions)
    space.grow(lambda rows: rows @ matrix, np.ones(30), solutions[:0])
    assert len(space) == most and not space.remember(solutions)
    shifts = -rng.uniform(0.1, 2, 20)
    sources = solutions @ matrix - shifts[:, None] * solutions
    residuals = sources.copy()
    found = space.solve(residuals, shifts)
    np.testing.assert_allclose(found[:most], solutions[:most], atol=1e-6)
    np.testing.assert_allclose(residuals, sources - found @ matrix + shifts[:, None] * found, atol=1e-6)
