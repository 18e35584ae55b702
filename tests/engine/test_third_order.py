"""Third-order force constants, against differences of second-order ones in a supercell."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.anharmonic.constants import Supercell
from aiida_dfpt_krylov.engine.anharmonic.responses import MeshResponses
from aiida_dfpt_krylov.engine.anharmonic.third_order import partial_sums
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh, centred
from aiida_dfpt_krylov.engine.basis.symmetry import all_operations
from aiida_dfpt_krylov.engine.properties.forces import gradient_change
from aiida_dfpt_krylov.engine.properties.phonons import force_constants, screened_potential
from aiida_dfpt_krylov.engine.pseudos.upf import Upf
from aiida_dfpt_krylov.engine.pseudos.upf_format import parse_upf
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.response.problem import ResponseSettings, responding_bands, response_size
from aiida_dfpt_krylov.engine.response.screened import StoredPotentials
from aiida_dfpt_krylov.engine.scf.filling import Filling
from aiida_dfpt_krylov.engine.scf.guess import transferred
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, Start, solve_ground_state
from aiida_dfpt_krylov.engine.terms.xc import ExchangeCorrelation
from aiida_dfpt_krylov.engine.terms.xc_third_order import ThirdOrder
from tests.engine.systems import FCC, crystal, dyson_setup, system
from tests.engine.test_properties import solver_at
from tests.pseudos.upf_writer import upf_text


def potentials_on(result, qmesh, tolerance):
    stored = []
    for q in centred(qmesh.points())[qmesh.stars(result.state.system.symmetry.with_time_reversal())[0]]:
        solver = solver_at(result, q, tolerance)
        solver.finished, modes = {}, Modes.of(solver.problem.group, q)
        force_constants(solver, modes.patterns, modes.blocks(99))
        stored.append(screened_potential(solver, modes.patterns))
    return StoredPotentials(result.state.system, stored)


def third_order(result, qmesh, potentials, tolerance):
    """Before the sum rule."""
    state, response = result.state, ResponseSettings(tolerance, occupation_threshold=1e-7)
    size = response_size(state, 1.0)
    bands = responding_bands(state, state.hamiltonian(), np.zeros((0, 3)), response, size)
    responses = MeshResponses(bands, qmesh, response, size)
    for q in responses.irreducible:
        responses.solve(q, potentials, result.gap)
    return Supercell(qmesh).symmetrized(sum(partial_sums(responses)), state.system.symmetry)


WITH_CORE = Upf("Al", parse_upf("Al", upf_text("Al", "GTH-PBE", core_charge=0.8).encode()))
CASES = {
    "insulator with a core charge": (
        crystal(np.diag([5.0, 5.5, 6.0]), [WITH_CORE, "H"], [[0, 0, 0], [0.3, 0.1, 0.42]]),
        "pbe",
        3,
        ScfSettings(tolerance=1e-9),
    ),
    "metal": (
        crystal(np.diag([5.2, 4.5, 4.8]), ["Al"], [[0, 0, 0]]),
        "lda",
        3,
        ScfSettings("fermi-dirac", 0.02, tolerance=1e-9),
    ),
    "smeared gap, with nearly empty orbitals": (
        crystal(np.diag([5.0, 5.5, 7.0]), ["P", "H"], [[0, 0, 0], [0.05, 0.1, 0.38]]),
        "lda",
        2,
        ScfSettings("gaussian", 0.02, tolerance=1e-9),
    ),
    "magnetic metal": (
        crystal(np.diag([6.0, 6.5, 8.0]), ["P", "H"], [[0, 0, 0], [0.05, 0.1, 0.33]], [2.0, 0.0]),
        "pbe",
        2,
        ScfSettings("gaussian", 0.02, tolerance=1e-9),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_constants_are_the_derivatives_of_those_of_second_order(name):
    assert_derivatives_of_second_order(*CASES[name])


def assert_derivatives_of_second_order(cell, functional, count, scf):
    unit, qmesh, n = system(cell, functional, 3.0, (count, 1, 1)), Mesh((count, 1, 1)), len(cell)
    result = solve_ground_state(unit, scf)
    constants = third_order(result, qmesh, potentials_on(result, qmesh, 1e-4), 1e-4)

    # No atom is in both patterns, as its own block comes from the sum rule.
    first, second = np.random.default_rng(1).standard_normal((2, count * n, 3))
    first[1:], second[0], large, step = 0, 0, unit.crystal.repeated((count, 1, 1)), 1e-3
    columns = []
    for sign in (1, -1):
        moved = replace(large, positions=large.positions + sign * step * first @ np.linalg.inv(large.lattice))
        of = system(moved, functional, 3.0, (1, 1, 1), shape=(count * unit.shape[0], *unit.shape[1:]))
        start = Start(transferred(result.state.density, unit.fields.waves, of.fields.waves), 1e-2)
        solver, block = dyson_setup(
            solve_ground_state(of, replace(scf, tolerance=1e-11), start), second, tolerance=1e-7
        )
        columns.append(gradient_change(solver.problem, solver.solve(block)).real.reshape(count, n, 3))
    expected = (columns[0] - columns[1]) / (2 * step)
    found = np.einsum("rsbcijk,i,rbj->sck", constants[:, :, 0], first[0], second.reshape(count, n, 3))
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("moments", [None, [1.0]])
def test_a_gradient_that_is_only_round_off_adds_nothing(moments):
    """As at a nucleus that lies on a point of the grid."""
    of, found = system(crystal(3 * np.eye(3), ["H"], [[0, 0, 0]], moments), ecut=5), []
    bell = np.exp(-of.fields.waves.squares / 8) * np.ones((of.n_spins, 1))
    for ripple in (1e-17, 1e-9):
        density = ripple * bell + 4.6 * (of.fields.waves.squares == 0) + 0j
        responses = (1 + of.fields.gradient[:, None]) * bell
        found.append(ThirdOrder(of.term(ExchangeCorrelation), density).between([of.fields] * 3, [responses] * 3))
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_symmetry_changes_no_constant():
    cell, qmesh = crystal(10.3 * FCC, ["Si", "Si"], [[0, 0, 0], [0.25, 0.25, 0.25]]), Mesh((2, 2, 2))
    whole, plain = (
        solve_ground_state(system(cell, "lda", 2.5, shape=(12, 12, 12), symmetry=use), ScfSettings(tolerance=1e-9))
        for use in (True, False)
    )
    potentials = potentials_on(whole, qmesh, 1e-3)
    expected = third_order(plain, qmesh, potentials, 1e-4)
    np.testing.assert_allclose(third_order(whole, qmesh, potentials, 1e-4), expected, atol=1e-5 * abs(expected).max())


@given(st.integers(0, 2**32 - 1), st.sampled_from([Mesh((2, 2, 2)), CentredMesh((2, 2, 2), centrings=((1, 1, 1),))]))
@settings(max_examples=5, derandomize=True, deadline=None)
def test_the_sum_rule_keeps_the_symmetry_and_is_imposed_once(seed, mesh):
    group = all_operations(crystal(7 * np.eye(3), ["Al", "P"], [[0, 0, 0], [0.5, 0.5, 0.45]]))
    supercell = Supercell(mesh)
    drawn = np.random.default_rng(seed).standard_normal((len(supercell), len(supercell), 2, 2, 2, 3, 3, 3))
    constants, violation = supercell.with_sum_rule(supercell.symmetrized(drawn, group))
    assert violation > 0.1 and abs(constants).max() > 0.01
    np.testing.assert_allclose(constants.sum(axis=(0, 3)), 0, atol=1e-12)
    np.testing.assert_allclose(supercell.symmetrized(constants, group), constants, atol=1e-12)
    np.testing.assert_allclose(supercell.with_sum_rule(constants)[0], constants, atol=1e-12)


@given(st.floats(-0.05, 0.05), st.sampled_from([0, 1e-9, 1e-6, 1e-4, 1e-2]), st.sampled_from([0, 1e-7, 2e-5, 0.03]))
@settings(max_examples=40, derandomize=True, deadline=None)
def test_second_differences_of_the_occupations_are_their_contour_integral(level, near, far):
    levels = level + np.array([near, 0, -far])
    # Between the poles of the Fermi function, at +-i pi T.
    ellipse = np.exp(2j * np.pi * np.arange(400) / 400)
    path, slope = 0.12 * ellipse.real + 0.04j * ellipse.imag, -0.12 * ellipse.imag + 0.04j * ellipse.real
    expected = np.mean(slope / (1 + np.exp(path / 0.02)) / np.prod(path[:, None] - levels, axis=1)).imag
    found = Filling(0.0, "fermi-dirac", 0.02).second_differences(*levels[:, None])
    assert found.item() == pytest.approx(expected, abs=1e-3)
