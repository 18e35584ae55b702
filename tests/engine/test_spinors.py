"""Spin-orbit coupling: against its formula in plane waves, scalar orbitals, and finite differences."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import legendre

from aiida_dfpt_krylov.engine.basis.spinors import PAULI
from aiida_dfpt_krylov.engine.coupling import cells
from aiida_dfpt_krylov.engine.coupling.cells import AtomCells
from aiida_dfpt_krylov.engine.coupling.levels import Levels
from aiida_dfpt_krylov.engine.coupling.potentials import ComputedPotentials
from aiida_dfpt_krylov.engine.coupling.states import FermiStates
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.hamiltonian import KpointHamiltonian
from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.properties.dielectric import dielectric_tensors
from aiida_dfpt_krylov.engine.properties.elastic import strain_derivatives
from aiida_dfpt_krylov.engine.properties.phonons import force_constants, screened_potential
from aiida_dfpt_krylov.engine.properties.raman import epsilon_derivatives, with_fields_first
from aiida_dfpt_krylov.engine.properties.stress import stress
from aiida_dfpt_krylov.engine.pseudos.upf import Upf
from aiida_dfpt_krylov.engine.pseudos.upf_format import parse_upf
from aiida_dfpt_krylov.engine.response.perturbations import Displacements, Modes
from aiida_dfpt_krylov.engine.response.tensors import LENGTHS, components_of, tensor_modes, tensors_of
from aiida_dfpt_krylov.engine.response.window import Window, WindowSum
from aiida_dfpt_krylov.engine.scf.bands import random_orbitals, solve_bands
from aiida_dfpt_krylov.engine.scf.filling import RequiredBands
from aiida_dfpt_krylov.engine.scf.guess import superposed_atoms
from aiida_dfpt_krylov.engine.scf.library import BandLibrary
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, Start, solve_ground_state
from aiida_dfpt_krylov.engine.scf.nearby import start_from
from aiida_dfpt_krylov.engine.scf.resample import solved_on
from aiida_dfpt_krylov.engine.scf.walk import BandWalk
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.terms.base import OrbitalTerm, SpinChannel
from aiida_dfpt_krylov.engine.terms.kinetic import Kinetic
from aiida_dfpt_krylov.engine.terms.nonlocal_ import Nonlocal
from tests.engine.systems import FCC, GAMMA, crystal, matrix_of, system
from tests.engine.term_checks import CHECKS, Probe
from tests.engine.test_properties import assert_long_wave_limit, constants_at, solver_at
from tests.engine.test_terms import LATTICE, POSITIONS
from tests.engine.test_third_order import assert_derivatives_of_second_order
from tests.engine.test_two_level import on_one_level, on_two_levels, window_by_dense_algebra
from tests.pseudos.upf_writer import upf_text

SPINORS = Model("lda", spin_orbit=True)
INSULATOR, METAL = ScfSettings(tolerance=1e-9), ScfSettings("fermi-dirac", 0.02, tolerance=1e-9)
HEXAGONAL = np.array([[5.4, 0, 0], [-2.7, 2.7 * 3**0.5, 0], [0, 0, 8.0]])
WURTZITE = [[1 / 3, 2 / 3, 0], [1 / 3, 2 / 3, 0.375], [2 / 3, 1 / 3, 0.5], [2 / 3, 1 / 3, 0.875]]
MOVE = np.array([[0.2, 0.1, -0.4], [0.3, -0.8, 0.5]])


@cache
def atom(element, strength=0.6, name="GTH-PADE"):
    return Upf(element, parse_upf(element, upf_text(element, name, spin_orbit=strength).encode()))


@cache
def solved(name, strength=0.2, model=SPINORS, symmetry=True):
    """The metal has inversion and screw axes, and the others have no inversion."""
    aluminium, phosphorus = atom("Al", strength), atom("P", strength)
    cell, mesh = {
        "zinc blende": (crystal(10.3 * FCC, [aluminium, phosphorus], [[0, 0, 0], [0.25] * 3]), (2, 2, 2)),
        "triclinic": (crystal(10.3 * FCC, [aluminium, phosphorus], [[0, 0, 0], [0.26, 0.245, 0.253]]), (3, 1, 2)),
        "wurtzite": (crystal(1.33 * HEXAGONAL, [aluminium, phosphorus] * 2, WURTZITE), (1, 1, 1)),
        "hcp metal": (crystal(HEXAGONAL, [aluminium] * 2, [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]), (3, 3, 2)),
    }[name]
    return solve_ground_state(
        system(cell, model, 2.5 if "metal" in name else 3.0, mesh, symmetry), METAL if "metal" in name else INSULATOR
    )


def solved_near(result, cell):
    state, old = result.state, result.state.system
    new = System(cell, old.model, old.discretization, old.team)
    return solve_ground_state(new, INSULATOR if state.filling.counts else METAL, start_from(state, state.density, 1e-3))


def all_levels(state, point, count):
    block = KpointHamiltonian(state.system, state.system.waves_at(np.array(point, float)))
    energies, vectors = np.linalg.eigh(block.apply(state.hamiltonian(), 0, np.eye(len(block.waves), dtype=complex)).T)
    return Levels(energies[:count], 0, np.ascontiguousarray(vectors.T[:count], np.complex64))


@pytest.mark.parametrize(("element", "name"), [("As", "GTH-PADE-q5"), ("Ba", "GTH-PADE-q10")], ids=["d", "f"])
def test_the_operator_is_the_formula_in_legendre_polynomials(element, name):
    """Between K and K', L.S gives -i P'(cos) (K x K').S where a scalar projector gives P(cos), for unit vectors."""
    pseudo = atom(element, 0.6, name)
    of = system(crystal(LATTICE, [pseudo], [[0, 0, 0]]), SPINORS, 2.0)
    waves, first = of.waves_at(np.array([0.2, -0.1, 0.4])), 0
    lengths = np.sqrt(waves.scalar.squares)
    units, expected = waves.scalar.vectors / lengths[:, None], np.zeros((len(waves),) * 2, complex)
    for channel in pseudo.channels:
        ell, first = channel.angular_momentum, first + len(channel.coupling)
        rows = pseudo.projectors(lengths)[first - len(channel.coupling) : first] * lengths**ell
        radial = (2 * ell + 1) / (4 * np.pi * of.crystal.volume) * rows.T @ channel.coupling @ rows
        expected += np.kron(np.eye(2), radial * legendre(ell)(units @ units.T))
        for spin, normal in zip(PAULI / 2, np.cross(units[:, None], units).transpose(2, 0, 1), strict=True):
            expected += np.kron(spin, -0.6j * radial * legendre(ell).deriv()(units @ units.T) * normal)
    found = np.zeros_like(expected)
    of.nonlocal_.operator(waves).add_product(found, np.eye(len(waves), dtype=complex), SpinChannel())
    np.testing.assert_allclose(found.T, expected, atol=1e-10)


@pytest.mark.parametrize("kind", [Kinetic, Nonlocal])
@pytest.mark.parametrize("check", [check for family, check in CHECKS if issubclass(OrbitalTerm, family)])
def test_derivatives_of_the_orbital_terms(kind, check):
    cell = crystal(LATTICE, [atom("P"), atom("As", 0.6, "GTH-PADE-q5")], POSITIONS)
    check(Probe(system(cell, SPINORS, symmetry=False), kind))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(["zinc blende", "hcp metal"]), st.integers(0, 47), st.tuples(*[st.floats(-0.5, 0.5)] * 3))
def test_every_operation_of_the_double_group_commutes_with_the_hamiltonian(name, operation, point):
    state = solved(name).state
    of, hamiltonian = state.system, state.hamiltonian()
    waves, operation = of.waves_at(np.array(point)), operation % len(of.symmetry)
    rows, image = random_orbitals(waves, 2), waves.point @ of.symmetry.reciprocal_rotations[operation] + [0, 1, 0]
    there, moved = of.symmetry.move_orbitals(operation, waves, rows, image)
    applied = KpointHamiltonian(of, waves).apply(hamiltonian, 0, rows)
    expected = of.symmetry.move_orbitals(operation, waves, applied, image)[1]
    np.testing.assert_allclose(KpointHamiltonian(of, there).apply(hamiltonian, 0, moved), expected, atol=1e-9)


def test_levels_are_paired_everywhere_with_inversion_and_else_only_where_time_reversal_keeps_k():
    def splittings(name, point):
        return np.diff(all_levels(solved(name).state, point, 8).energies)[::2]

    assert splittings("hcp metal", [0.1, 0.23, 0.37]).max() < 1e-9 and splittings("triclinic", [0.5, 0, 0]).max() < 1e-9
    assert splittings("triclinic", [0.1, 0.23, 0.37]).min() > 1e-5


@pytest.mark.parametrize(
    ("name", "point", "shortcut"),
    [
        ("zinc blende", [0.1, 0.3, 0.4], "real"),  # normal to a twofold axis
        ("zinc blende", [0, 0.15, 0.15], "real"),
        ("zinc blende", [0.5, 0.5, 0.5], "real"),  # A mirror keeps it, and so does time reversal.
        ("zinc blende", [0, 0, 0], "real"),
        ("zinc blende", [0.13, -0.21, 0.4], None),
        ("wurtzite", [0.1, 0.23, 0], "real"),  # normal to a screw axis
        ("wurtzite", [0.1, 0.23, 0.5], None),  # There the screw's translation makes the square -1.
        ("wurtzite", [0.2, 0.2, 0.5], "real"),
        ("triclinic", [0.5, 0, -0.5], "pairs"),
        ("hcp metal", [0.1, 0.23, 0], "pairs"),
    ],
    ids=str,
)
def test_symmetry_at_k_saves_work_and_keeps_the_dense_levels(name, point, shortcut):
    state, need = solved(name).state, RequiredBands(6)
    block = KpointHamiltonian(state.system, waves := state.system.waves_at(np.array(point, float)))
    assert (bool(block.real_form), bool(block.kramers_pairs)) == (shortcut == "real", shortcut == "pairs")
    matrix = block.apply(state.hamiltonian(), 0, np.eye(len(waves), dtype=complex))
    if form := block.real_form:
        rows = np.random.default_rng(0).standard_normal((5, len(waves)))
        np.testing.assert_allclose(form.coordinates(form.orbitals(rows)), rows, atol=1e-13)
        expected = form.coordinates(form.orbitals(rows) @ matrix)
        np.testing.assert_allclose(block.apply_real(state.hamiltonian(), 0, rows), expected, atol=1e-10)
    used, plain, start = state.hamiltonian(), state.hamiltonian(), random_orbitals(waves, 10)
    bands = solve_bands(used, block, 0, start, need, 1e-8)
    np.testing.assert_allclose(bands.energies[:6], np.linalg.eigvalsh(matrix)[:6], atol=1e-12)
    assert np.abs(bands.orbitals[:6] @ matrix - bands.energies[:6, None] * bands.orbitals[:6]).max() < 1e-8
    block.real_form = block.kramers_pairs = None
    solve_bands(plain, block, 0, start, need, 1e-8)
    assert (used.applications < 0.75 * plain.applications) == bool(shortcut)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(["zinc blende", "hcp metal"]),
    st.integers(1, 20),
    st.lists(st.tuples(*[st.sampled_from([0, 0.5, 1 / 3, 0.21])] * 3), min_size=2, max_size=2),
)
def test_a_start_from_scalar_bands_misses_no_level_that_a_strong_coupling_brings_down(name, count, points):
    state = solved(name, 1.0 if "metal" in name else 0.5).state
    walk = BandWalk(state.hamiltonian(), [RequiredBands(count)], 2e-4)
    for point in points:
        found = walk.at(state.system.waves_at(np.array(point, float)), 0).energies[:count]
        np.testing.assert_allclose(found, all_levels(state, point, count).energies, atol=1e-6)


@pytest.mark.parametrize("name", ["triclinic", "hcp metal"])
def test_a_scalar_start_saves_iterations_and_keeps_the_ground_state(name):
    given = METAL if "metal" in name else INSULATOR
    of, plain, started = solved(name).state.system, [], []
    expected = solve_ground_state(of, given, Start(superposed_atoms(of)), plain.append)
    assert solve_ground_state(of, given, observe=started.append).energies == pytest.approx(expected.energies, abs=1e-8)
    assert len(started) < len(plain)


def test_a_gap_that_only_the_coupling_opens_needs_no_smearing():
    """Two p electrons fill the level j = 1/2, and a third of the scalar shell."""
    cell = crystal(9 * np.eye(3), [atom("Si", 0.3)], [[0, 0, 0]])
    with pytest.raises(InputError, match="needs smearing"):
        solve_ground_state(system(cell, Model("lda"), 3.0, (1, 1, 1)), INSULATOR)
    result = solve_ground_state(system(cell, SPINORS, 3.0, (1, 1, 1)), INSULATOR)
    assert result.gap == pytest.approx(np.diff(all_levels(result.state, GAMMA, 5).energies)[3], abs=1e-5)
    assert result.gap > 1e-3


@pytest.mark.parametrize("name", ["zinc blende", "hcp metal"])
def test_without_the_coupling_spinors_give_the_scalar_results(name):
    spinors, scalars, q = solved(name, 0.0), solved(name, 0.0, Model("lda")), [0.5, 0, 0.5]
    assert spinors.energies == pytest.approx(scalars.energies, abs=1e-8)
    assert bool(spinors.gap) == bool(scalars.gap)
    for point in scalars.state.system.kpoints:  # Densely: the SCF leaves its first empty level a few 1e-7 too high.
        expected = all_levels(scalars.state, point, 6).energies.repeat(2)
        np.testing.assert_allclose(all_levels(spinors.state, point, 12).energies, expected, atol=1e-8, rtol=0)
    assert abs(solved(name).energies["total"] - scalars.energies["total"]) > 1e-4
    np.testing.assert_allclose(*(constants_at(one, q) for one in (spinors, scalars)), atol=1e-7)


@pytest.mark.parametrize(("name", "q"), [("zinc blende", [0.5, 0, 0.5]), ("hcp metal", [1 / 3, 1 / 3, 0])])
def test_symmetry_changes_nothing(name, q):
    both = solved(name), solved(name, symmetry=False)
    assert both[0].energies == pytest.approx(both[1].energies, abs=1e-8)
    np.testing.assert_allclose(*(constants_at(one, q) for one in both), atol=1e-7)


@cache
def displaced(name, step=1e-3):
    result = solved(name)
    return [solved_near(result, result.state.system.crystal.displaced(h * MOVE)) for h in (step, -step)], 2 * step


@pytest.mark.parametrize("name", ["triclinic", "hcp metal"])
def test_forces_and_force_constants_are_differences(name):
    (ahead, behind), step = displaced(name)
    slope = (ahead.energies["total"] - behind.energies["total"]) / step
    assert -np.vdot(solved(name).state.forces(), MOVE) == pytest.approx(slope, abs=1e-6)
    expected = (behind.state.forces() - ahead.state.forces()).ravel() / step
    np.testing.assert_allclose(constants_at(solved(name), GAMMA, tolerance=1e-4) @ MOVE.ravel(), expected, atol=2e-6)


@pytest.mark.parametrize("name", ["triclinic", "hcp metal"])
def test_the_stress_and_the_elastic_tensor_are_differences(name):
    result, strain, step = solved(name), np.array([0.7, -1.1, 0.4, 0.6, 1.8, -0.8]), 2e-5
    cell, tensor = result.state.system.crystal, tensors_of((strain * LENGTHS)[:, None])[0]
    ahead, behind = (
        solved_near(result, replace(cell, lattice=cell.lattice @ (np.eye(3) + h * tensor))) for h in (step, -step)
    )
    slope = (ahead.energies["total"] - behind.energies["total"]) / (2 * step * cell.volume)
    assert np.vdot(stress(result.state), tensor) == pytest.approx(slope, abs=1e-9)
    solver = solver_at(result, GAMMA, 1e-5)
    modes = tensor_modes(solver.problem.group)
    found = strain_derivatives(solver, modes.patterns, modes.blocks(6))
    change = components_of(stress(ahead.state) - stress(behind.state)) * LENGTHS / (2 * step)
    # The strain keeps the volume, so only this part of the stress is left beside the tensor.
    change -= np.array([1, 1, 1, 0, 0, 0]) * (components_of(stress(result.state)) * LENGTHS @ strain) / 2
    np.testing.assert_allclose(found.elastic @ strain, change, atol=2e-7)
    forces = (ahead.state.forces() - behind.state.forces()).ravel() / (2 * step)
    np.testing.assert_allclose(found.internal_strain @ strain, forces, atol=1e-4)


def test_epsilon_and_born_charges_are_the_limit_of_long_waves():
    assert_long_wave_limit(solved("triclinic"))


def test_the_raman_derivatives_are_differences_of_the_dielectric_tensor():
    both, step = displaced("triclinic")
    ahead, behind = (dielectric_tensors(solver_at(one, GAMMA, 1e-4))[0] for one in both)
    solver = solver_at(solved("triclinic"), GAMMA, 1e-4)
    modes, expected = with_fields_first(tensor_modes(solver.problem.group)), (ahead - behind) / step
    found = np.tensordot(MOVE, epsilon_derivatives(solver, modes.patterns, modes.blocks(9)).by_displacement, 2)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_third_order_constants_are_differences_of_those_of_second_order():
    assert_derivatives_of_second_order(crystal(np.diag([5.2, 4.5, 4.8]), [atom("Al")], [[0, 0, 0]]), SPINORS, 3, METAL)


@pytest.mark.parametrize(("name", "q"), [("zinc blende", [0.5, 0, 0.5]), ("hcp metal", [1 / 3, 0, 0])])
def test_two_levels_give_the_force_constants_of_one_and_the_window_is_its_sum_over_states(name, q):
    result, state = solved(name), solved(name).state
    found, _ = on_two_levels(result, [q], state.system.mesh, tolerance=2e-3, correction=1e-8)
    np.testing.assert_allclose(found, on_one_level(result, [q]), atol=1e-5)
    problem, window = solver_at(result, q).problem, Window(state.filling.fermi_level, 0.5)
    block = Displacements(state, problem.basis, problem.group, Modes.of(problem.group, problem.basis.q).patterns)
    library = BandLibrary(solved_on(state, state.system.mesh, [window.need], 1e-7)[0])
    found = WindowSum(library, window)(problem.basis, problem.group, block, block.potential, 0 * block.potential)
    expected = window_by_dense_algebra(state, window, block, block.potential)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def coupling_sums(result, weights_of):
    """The sums of |g|^2 for `MOVE` at the last q of a mesh. `weights_of` takes the levels [point, band]."""
    state, of = result.state, result.state.system
    known = [all_levels(state, point, 12) for point in of.kpoints]
    weights = weights_of(np.array([one.energies for one in known])) / of.components
    states = FermiStates(state.hamiltonian(np.complex64), 0, known, weights, AtomCells(of.crystal, of.shape))
    q = np.array([1 / 3, 0, 0])
    solver = solver_at(result, q, 1e-3)
    solver.finished, modes = {}, Modes.of(solver.problem.group, q)
    force_constants(solver, modes.patterns, modes.blocks(6))
    stored = screened_potential(solver, modes.patterns)
    matrices = ComputedPotentials(of, [stored], {0: states}).at(0)[0]
    return (MOVE.ravel() @ states.sums(q, matrices)[0] @ MOVE.ravel()).real, stored


def test_the_coupling_is_half_the_sum_over_all_spinors_at_every_point_of_the_mesh(monkeypatch):
    """The elements come from dH/du as a matrix, whose parts are tested against finite differences above."""
    monkeypatch.setattr(cells, "_LEFT_OUT", 1e-8)
    result, expected = solved("hcp metal"), 0.0
    state, of = result.state, result.state.system
    found, stored = coupling_sums(result, lambda levels: -state.filling.slopes(levels)[None])
    basis, field = of.fields_at(stored.q), np.tensordot(MOVE.ravel(), stored.expanded(of)[:, 0], 1)
    for point in of.mesh.points():
        here, there = (of.waves_at(k) for k in (point, point + stored.q))
        (low, _, kets), (high, _, bras) = (all_levels(state, waves.point, 12) for waves in (here, there))
        actions = kets @ matrix_of(field, basis, there, here).T
        moving = of.nonlocal_.operator(there).displaced(here, kets.astype(complex), SpinChannel())
        moving.add_action(actions, slice(None), MOVE.reshape(-1, 1) + 0j)
        expected += state.filling.slopes(low) @ np.abs(actions @ bras.conj().T) ** 2 @ state.filling.slopes(high)
    assert found == pytest.approx(expected / 2, rel=1e-3)
