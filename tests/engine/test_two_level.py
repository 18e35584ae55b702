"""Phonons on two levels of k-points, against the solve on one mesh and against dense sums over states."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.basis.subset import representative_subset
from aiida_dfpt_krylov.engine.basis.waves import Waves
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.hamiltonian import KpointHamiltonian
from aiida_dfpt_krylov.engine.properties.two_level import TwoLevelPhonons, TwoLevelSettings, on_site_terms
from aiida_dfpt_krylov.engine.response.neighbours import Neighbours
from aiida_dfpt_krylov.engine.response.perturbations import Displacements, Modes
from aiida_dfpt_krylov.engine.response.problem import ResponseSettings, response_size
from aiida_dfpt_krylov.engine.response.screening import Screening
from aiida_dfpt_krylov.engine.response.window import Window, WindowSum
from aiida_dfpt_krylov.engine.scf.filling import Filling
from aiida_dfpt_krylov.engine.scf.library import BandLibrary
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from aiida_dfpt_krylov.engine.scf.resample import solved_on
from tests.engine import test_little_groups, test_models
from tests.engine.systems import FCC, GAMMA, crystal, ground_state, matrix_of, system
from tests.engine.test_properties import constants_at, solver_at

CASES = {
    "diamond": (test_little_groups.solved, [0.5, 0, 0.5]),
    "zinc blende": (test_little_groups.solved, [1 / 3, 0, 1 / 3]),
    "hcp metal": (test_little_groups.solved, [1 / 3, 1 / 3, 0.5]),
    "magnet": (ground_state, [0.5, 0, 0]),
    "sheet": (test_models.solved, [0.5, 0, 0]),
    "hubbard": (test_models.solved, [0.5, 0, 0.5]),
    "hubbard magnet": (test_models.solved, [0.5, 0, 0]),
}


def on_two_levels(result, qpoints, mesh, dense=None, tolerance=2e-3, coarse_error=0.5, correction=1e-8, block_size=99):
    """The whole force constants at Gamma and at `qpoints`, and what the solver found at each."""
    state, masses = result.state, np.full(len(result.state.system.crystal), 5e4)
    levels = TwoLevelSettings(mesh, dense, 0.03, coarse_error, correction, block_size)
    phonons = TwoLevelPhonons(state, result.gap, ResponseSettings(tolerance), response_size(state, 1.0), levels)
    solved = [phonons.solve(GAMMA, masses, None)]
    on_site = on_site_terms(solved[0].constants)
    solved += [phonons.solve(np.array(q, float), masses, on_site) for q in qpoints]
    return np.array([one.constants + on_site for one in solved]), solved


def on_one_level(result, qpoints):
    constants = np.array([constants_at(result, q, tolerance=1e-4) for q in [GAMMA, *qpoints]])
    return constants + on_site_terms(constants[0])


@pytest.mark.parametrize("name", CASES)
def test_on_the_ground_states_mesh_two_levels_give_the_force_constants_of_one(name):
    result, q = CASES[name][0](name), CASES[name][1]
    found, _ = on_two_levels(result, [q], result.state.system.mesh, tolerance=2e-4, correction=1e-9, block_size=3)
    np.testing.assert_allclose(found, on_one_level(result, [q]), atol=1e-5)


def window_by_dense_algebra(state, window, block, potential):
    """Every eigenpair at every k of the mesh, with H and its change as matrices. It uses no symmetry."""
    of, filling, basis, hamiltonian = state.system, state.filling, block.basis, state.hamiltonian()
    total, charges, states = np.zeros((len(block),) * 2, complex), np.zeros(len(block)), 0.0
    fields, on_sites = of.unknowns.fields(potential), of.unknowns.matrices(potential)
    for point, spin in ((point, spin) for point in of.mesh.points() for spin in range(of.n_spins)):
        here, there = (KpointHamiltonian(of, of.waves_at(k)) for k in (point, point + basis.q))
        (low, left), (high, right) = (
            np.linalg.eigh(one.apply(hamiltonian, spin, np.eye(len(one.waves), dtype=complex)).T)
            for one in (here, there)
        )
        orbitals = np.ascontiguousarray(left.T)
        actions = np.array([matrix_of(field[spin], basis, there.waves, here.waves) @ left for field in fields])
        actions = np.ascontiguousarray(actions.transpose(2, 0, 1)).reshape(-1, len(there.waves))
        for term, operator in zip(of.orbital_terms, there.operators, strict=True):
            if moving := operator.displaced(here.waves, orbitals, hamiltonian.channels[spin]):
                moving.add_action(actions, slice(None), block.patterns)
            if term is of.hubbard:
                term.transitions(operator, here.waves, orbitals).add_action(actions, slice(None), on_sites[:, spin])
        elements = (actions @ right.conj()).reshape(len(low), len(block), -1)
        apart = low[:, None] - high
        change = filling.occupations(spin, low)[:, None] - filling.occupations(spin, high)
        factors = np.where(abs(apart) > 1e-7, change / np.where(apart == 0, 1, apart), filling.slopes(high + apart / 2))
        factors *= window.weights(low)[:, None] * window.weights(high)
        total += np.einsum("nim,nm,njm->ij", elements.conj(), factors, elements)
        if basis.at_gamma:
            charges += np.einsum("n,nin->i", filling.slopes(low), elements).real
            states -= filling.slopes(low).sum()
    total += np.outer(charges, charges) / states if states else 0
    return total * of.capacity / len(of.mesh.points())


@pytest.mark.parametrize(
    ("name", "at_gamma"), [*((name, False) for name in CASES if name != "sheet"), ("hcp metal", True), ("magnet", True)]
)
def test_the_window_is_the_sum_over_its_states(name, at_gamma):
    result, q = CASES[name][0](name), GAMMA if at_gamma else CASES[name][1]
    problem, state = solver_at(result, q).problem, result.state
    block = Displacements(state, problem.basis, problem.group, Modes.of(problem.group, problem.basis.q).patterns)
    potential = problem.chi0.symmetrizer(
        state.system.unknowns.join(block.potential, block.site_potential), block.representation
    )
    window = Window(state.filling.fermi_level, 0.5)
    library = BandLibrary(solved_on(state, state.system.mesh, [window.need] * state.system.n_spins, 1e-7)[0])
    summed, density = WindowSum(library, window), np.zeros_like(potential)
    found = summed(problem.basis, problem.group, block, potential, density)
    expected = window_by_dense_algebra(state, window, block, potential)
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())
    if not at_gamma:  # The sum is quadratic in the potential, and the density is half its derivative.
        change = 0.3 * potential
        change[..., len(problem.basis) :] *= -2
        more, less = (summed(problem.basis, problem.group, block, potential + x, 0 * x) for x in (change, -change))
        density = problem.chi0.symmetrizer(density, block.representation)
        half = problem.basis.volume * np.tensordot(change.conj(), density, ((1, 2), (1, 2)))
        np.testing.assert_allclose(half + half.conj().T, (more - less) / 2, atol=1e-4 * abs(more).max())


@pytest.mark.parametrize(
    ("cell", "scf", "sizes", "share_left"),
    [
        (crystal(10.3 * FCC, ["Si", "Si"], [[0, 0, 0], [0.25] * 3]), ScfSettings(), (4, 8), 0.6),
        (crystal(7.6 * FCC, ["Al"], [[0, 0, 0]]), ScfSettings("cold", 0.015), (6, 12), 0.25),
    ],
    ids=["silicon", "aluminium"],
)
def test_the_window_brings_a_coarse_mesh_near_a_dense_one(cell, scf, sizes, share_left):
    """In silicon half the error is that of the bonds' charge, which no window holds."""
    result, qpoints = solve_ground_state(system(cell, "lda", 9.0, (sizes[1],) * 3), scf), [[0.5, 0, 0.5]]
    coarse, dense = (Mesh((size,) * 3) for size in sizes)
    expected = on_one_level(result, qpoints)
    errors = [
        abs(on_two_levels(result, qpoints, coarse, window, 1e-2, 0.1, 1e-5)[0] - expected).max()
        for window in (None, dense)
    ]
    assert errors[1] < share_left * errors[0]


def test_the_window_drops_only_deep_bands_that_a_gap_parts_from_the_rest():
    valence, conduction = np.linspace(-0.4, -0.05, 30), np.linspace(0.1, 0.9, 50)
    for deep, is_kept in (([-0.6, -0.58], False), ([-0.47, -0.44], True)):
        window = Window(0.0, 0.8).without_semicore(np.r_[conduction, deep, valence])
        assert window.weights(valence).all() and (window.weights(np.array(deep)) > 0).tolist() == [is_kept] * 2


@pytest.mark.parametrize("name", ["zinc blende", "hcp metal", "hubbard"])
def test_the_correction_removes_most_of_the_error_of_one_pass(name):
    result, q = CASES[name][0](name), CASES[name][1]
    mesh = result.state.system.mesh
    exact = on_two_levels(result, [q], mesh, correction=1e-9)[1][1].constants
    problem = solver_at(result, q, tolerance=2e-3).problem
    screening = Screening(problem, problem.on_few_points(0.5, replace(problem.settings, tolerance=0.3)), 3)
    screening.solve_on_few_points(Neighbours(result.state.system), lambda step: None)
    energies = screening.pass_over_mesh([])[1]
    raw, corrected = (abs(screening.cartesian(energies + x) - exact).max() for x in (0, screening.correction()))
    assert raw > 1e-5 and corrected < 0.35 * raw


def neighbour_at(result, q):
    problem = solver_at(result, q, tolerance=1e-3).problem
    return Screening(problem, problem, 99).solve_on_few_points(Neighbours(result.state.system), lambda step: None)


@pytest.mark.parametrize("name", ["diamond", "hcp metal"])
def test_a_solved_q_gives_its_images_and_most_of_a_q_nearby(name, monkeypatch):
    result, q = CASES[name][0](name), np.array([0.3, 0.1, 0.4])
    of, neighbours = result.state.system, Neighbours(result.state.system)
    neighbours.add(neighbour_at(result, q))
    image = q @ of.symmetry.reciprocal_rotations[len(of.symmetry) - 3] + [1, 0, 0]
    for point, error in ((q + 0.06, 0.4), (image, 0.01)):
        if point is image:  # Without noise the interpolation goes through its points.
            monkeypatch.setattr("aiida_dfpt_krylov.engine.response.neighbours._NOISE", 1e-10)
        solved = neighbour_at(result, point)
        found = neighbours.interpolated(Waves(of.crystal.reciprocal, solved.q, solved.miller), solved.patterns)
        assert np.linalg.norm(found - solved.remainders) < error * np.linalg.norm(solved.remainders)


def test_the_stored_potential_is_the_self_consistent_one():
    result, q = test_little_groups.solved("diamond"), [0.5, 0, 0.5]
    stored = on_two_levels(result, [q], result.state.system.mesh, correction=1e-10)[1][1].potential
    solver = solver_at(result, q, tolerance=1e-4)
    problem = solver.problem
    block = Displacements(result.state, problem.basis, problem.group, np.eye(6, dtype=complex))
    expected = block.potential + problem.kernel(solver.solve(block).density)
    assert len(stored.values) < 3
    np.testing.assert_allclose(stored.expanded(result.state.system), expected, atol=2e-3 * abs(expected).max())


def test_whole_bands_that_overlap_on_the_phonons_mesh_are_refused():
    metal = test_little_groups.solved("hcp metal")
    gapped = metal._replace(state=replace(metal.state, filling=Filling(metal.state.filling.fermi_level, counts=(3,))))
    with pytest.raises(InputError, match="semimetal"):
        on_two_levels(gapped, [], Mesh((3, 3, 2)))


def test_a_centred_mesh_has_the_points_and_stars_of_its_supercell():
    group = test_little_groups.solved("diamond").state.system.symmetry
    # The conventional cell of silicon, two times along each axis and shifted: the two points of Chadi and Cohen.
    mesh = CentredMesh((4, 4, 4), (0, 0, 1), ((2, 2, 2),))
    points, weights = mesh.irreducible(group)
    lengths = np.linalg.norm(
        (points[:, None] + np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ np.linalg.inv(FCC).T, axis=2
    )
    assert len(mesh.points()) == 32 and len(mesh.compatible(group)) == len(group)
    assert sorted(zip(weights, (16 * lengths.min(axis=1) ** 2).round(6), strict=True)) == [(0.25, 3), (0.75, 11)]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([6, 8]), st.floats(0.02, 0.3), st.sampled_from([[0, 0, 0], [0.5, 0, 0], [0.25, 0.5, 0]]))
def test_a_subset_sums_decaying_functions_as_its_wedge_does(size, error, q):
    of = test_little_groups.solved("diamond").state.system
    group, lattice = of.symmetry.keeping_point(np.array(q, float)), of.crystal.lattice
    wedge = Mesh((size,) * 3).irreducible(group)
    points, weights = representative_subset(wedge, group, lattice, error)
    assert (weights > 0).all() and weights.sum() == pytest.approx(1) and len(points) < len(wedge[0])
    cells = np.indices((13, 13, 13)).reshape(3, -1).T - 6
    means = [
        w @ np.exp(2j * np.pi * k @ group.reciprocal_rotations @ cells.T).mean(axis=0)
        for k, w in (wedge, (points, weights))
    ]
    assert (
        np.linalg.norm((means[0] - means[1]) * np.exp(-np.linalg.norm(cells @ lattice, axis=1) / 6.5))
        < 1.1 * error + 0.01
    )
