"""What the operations that keep a k-point save: real eigenvectors, and mixtures of perturbations."""

from functools import cache

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.basis.real_form import RealForm
from aiida_dfpt_krylov.engine.hamiltonian import KpointHamiltonian
from aiida_dfpt_krylov.engine.response.mixtures import Mixtures
from aiida_dfpt_krylov.engine.response.orbital_responses import WarmStart
from aiida_dfpt_krylov.engine.response.perturbations import Displacements, Modes
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings
from aiida_dfpt_krylov.engine.scf.bands import random_orbitals, solve_bands
from aiida_dfpt_krylov.engine.scf.filling import RequiredBands
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from tests.engine.systems import FCC, crystal, dense_hamiltonian, sum_over_states, system

HEXAGONAL = np.array([[5.8, 0, 0], [-2.9, 2.9 * 3**0.5, 0], [0, 0, 9.0]])
CRYSTALS = {
    "diamond": (crystal(10.3 * FCC, ["Si", "Si"], [[0, 0, 0], [0.25] * 3]), (2, 2, 2), ScfSettings(tolerance=1e-11)),
    "zinc blende": (crystal(10.3 * FCC, ["Al", "P"], [[0, 0, 0], [0.25] * 3]), (3, 3, 3), ScfSettings(tolerance=1e-11)),
    "hcp metal": (
        crystal(HEXAGONAL, ["Al", "Al"], [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]),
        (3, 3, 2),
        ScfSettings("fermi-dirac", 0.01, tolerance=1e-11),
    ),
}


@cache
def solved(name):
    of, mesh, settings = CRYSTALS[name]
    return solve_ground_state(system(of, "lda", 2.5, mesh), settings)


def response(name, q):
    result, q = solved(name), np.array(q, float)
    group = result.state.system.symmetry.keeping_point(q)
    problem = DysonProblem(result.state, result.gap, q, group, ResponseSettings(1e-10), 10.0)
    patterns = Modes.of(problem.group, q).patterns
    return problem, Displacements(result.state, problem.basis, problem.group, patterns, local_only=True)


WAVES = [
    ("diamond", [0, 0, 0]),
    ("diamond", [0.5, 0, 0.5]),
    ("zinc blende", [1 / 3, 0, 1 / 3]),
    ("hcp metal", [0, 0, 0]),
    ("hcp metal", [1 / 3, 1 / 3, 0.5]),
]


@pytest.mark.parametrize(("name", "q"), WAVES)
def test_fewer_equations_give_each_perturbations_sum_over_states_within_the_error_bound(name, q):
    problem, block = response(name, q)
    expected = np.array([sum_over_states(problem.state, problem.basis, potential) for potential in block.potential])
    for error in (1e-2, 1e-7):
        output, warm = problem.evaluate(block, np.zeros_like(block.potential), error)
        assert problem.basis.grid_norms(output.density - expected).max() <= output.error_bound <= 1.5 * error
    assert np.mean([responses.mixtures.count for responses in warm.pairs.values()]) < 0.8 * len(block)


@pytest.mark.parametrize(("name", "q"), [*WAVES, ("hcp metal", [0.1, 0.2, 0.3])])
def test_the_orbital_responses_unfold_to_those_solved_one_by_one(name, q):
    problem, block = response(name, q)
    chi0, tolerances = problem.chi0, problem.chi0.tolerances_for(1e-9)
    mixed, apart = WarmStart(), WarmStart(mixtures=[Mixtures(len(block))] * len(chi0.stabilizers))
    for warm in (mixed, apart):
        chi0.apply(0 * block.potential, block, tolerances, with_bare=True, warm=warm)
    for pair in chi0.pairs:
        found, expected = mixed.pairs[pair.key], apart.pairs[pair.key]
        change = found.mixtures.unfolded(pair, found.solutions) - expected.solutions
        assert np.abs(pair.occupations[:, None, None] * change).max() < 1e-8


@pytest.mark.parametrize(
    ("name", "point", "is_real"),
    [
        ("diamond", [0.13, -0.21, 0.4], True),
        ("zinc blende", [0.13, -0.21, 0.4], False),
        ("zinc blende", [0.5, 0.5, 0.5], True),
        ("zinc blende", [0.1, 0.3, 0.4], True),
        ("hcp metal", [0.1, 0.2, 0.5], True),
    ],
)
def test_bands_in_real_coordinates_are_those_of_the_dense_matrix(name, point, is_real):
    state = solved(name).state
    waves = state.system.waves_at(np.array(point))
    matrix, form = dense_hamiltonian(state.system, waves, state.potential[0]), RealForm.of(state.system.symmetry, waves)
    assert (form is not None) == is_real
    if form:
        unitary = form.orbitals(np.eye(len(waves)))
        np.testing.assert_allclose(form.coordinates(unitary), np.eye(len(waves)), atol=1e-14)
        assert np.abs((unitary.conj() @ matrix @ unitary.T).imag).max() < 1e-12
    block = KpointHamiltonian(state.system, waves)
    bands = solve_bands(state.hamiltonian(), block, 0, random_orbitals(waves, 9), RequiredBands(5), 1e-8)
    np.testing.assert_allclose(bands.energies[:5], np.linalg.eigvalsh(matrix)[:5], atol=1e-12)
    assert np.abs(bands.orbitals[:5] @ matrix.T - bands.energies[:5, None] * bands.orbitals[:5]).max() < 1e-8
