"""Electron-phonon matrix elements, against the levels of crystals whose atoms were really moved."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.coupling import cells
from aiida_dfpt_krylov.engine.coupling.cells import AtomCells
from aiida_dfpt_krylov.engine.coupling.levels import Levels
from aiida_dfpt_krylov.engine.coupling.potentials import ComputedPotentials, _nearest_images
from aiida_dfpt_krylov.engine.coupling.states import FermiStates
from aiida_dfpt_krylov.engine.properties.phonons import force_constants, screened_potential
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings, response_size
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from tests.engine.systems import FCC, crystal, dense_hamiltonian, system

METAL = crystal(np.diag([5.4, 5.5, 7.6]), ["Al", "Si"], [[0, 0, 0], [0.47, 0.52, 0.44]])
SETTINGS, SHAPE, BANDS, STEP = ScfSettings("gaussian", 0.03, tolerance=1e-9), (12, 12, 15), 8, 2e-3
MOVES = np.random.default_rng(3).standard_normal((2, 3))


@pytest.fixture(scope="module")
def state():
    return solve_ground_state(system(METAL, ecut=3.0, mesh=(4, 1, 1), shape=SHAPE), SETTINGS).state


def levels(state, point):
    energies, vectors = np.linalg.eigh(
        dense_hamiltonian(state.system, state.system.waves_at(point), state.potential[0])
    )
    return Levels(energies[:BANDS], 0, np.ascontiguousarray(vectors.T[:BANDS], np.complex64))


def squared_elements(state, q, point):
    """For `MOVES` and each band, the sum of |g|^2 from that band at `point` and at its opposite to the same band."""
    of, q = state.system, np.array(q, float)
    solver = DysonSolver(
        DysonProblem(state, 0.0, q, of.symmetry.keeping_point(q), ResponseSettings(1e-5), response_size(state, 1.0))
    )
    modes, solver.finished = Modes.of(solver.problem.group, q), {}
    force_constants(solver, modes.patterns, modes.blocks(6))
    known = [levels(state, one) for one in of.kpoints]
    is_chosen = np.isclose(np.abs(of.kpoints), point).all(axis=1)
    weights = [
        -state.filling.slopes(np.array([one.energies for one in known])),
        *(np.outer(is_chosen, row) for row in np.eye(BANDS)),
    ]
    states = FermiStates(state.hamiltonian(np.complex64), 0, known, np.array(weights), AtomCells(of.crystal, of.shape))
    matrices = ComputedPotentials(of, [screened_potential(solver, modes.patterns)], {0: states}).at(0)[0]
    return (MOVES.ravel() @ states.sums(q, matrices)[1:-1] @ MOVES.ravel()).real


def moved(cell, moves, mesh, shape):
    displaced = replace(cell, positions=cell.positions + moves @ np.linalg.inv(cell.lattice))
    return solve_ground_state(system(displaced, ecut=3.0, mesh=mesh, shape=shape), SETTINGS).state


def test_a_frozen_wave_splits_the_levels_at_k_and_minus_k_by_twice_the_element(state, monkeypatch):
    positions = np.vstack([METAL.positions, METAL.positions + [1, 0, 0]]) / [2, 1, 1]
    doubled = crystal(METAL.lattice * [[2], [1], [1]], ["Al", "Si"] * 2, positions)
    frozen = moved(doubled, STEP * np.vstack([MOVES, -MOVES]), (2, 1, 1), (24, 12, 15))
    splittings = np.diff(levels(frozen, np.array([0.5, 0, 0])).energies)[::2]
    for left_out, error in ((cells._LEFT_OUT, 0.015), (1e-9, 2e-4)):  # The usual basis, and one that lacks nothing.
        monkeypatch.setattr(cells, "_LEFT_OUT", left_out)
        elements = np.sqrt(squared_elements(state, [0.5, 0, 0], [0.25, 0, 0]) / 2)[: BANDS // 2]
        assert elements.min() > 0.01
        np.testing.assert_allclose(elements, splittings / (2 * STEP), rtol=error)


def test_at_gamma_the_element_is_the_shift_of_a_level_against_the_fermi_level(state):
    def against_fermi_level(sign):
        other = moved(METAL, sign * STEP * MOVES, (4, 1, 1), SHAPE)
        return levels(other, np.zeros(3)).energies - other.filling.fermi_level

    slopes = (against_fermi_level(1) - against_fermi_level(-1)) / (2 * STEP)
    elements = np.sqrt(squared_elements(state, [0, 0, 0], [0, 0, 0]))
    np.testing.assert_allclose(elements, np.abs(slopes), atol=5e-3 * np.abs(slopes).max())


@pytest.mark.parametrize("seed", range(4))
def test_the_cells_of_any_crystal_integrate_a_product_of_bloch_functions(seed):
    draws = np.random.default_rng(seed)
    lattice = 7 * (FCC + draws.uniform(-0.15, 0.15, (3, 3)) * bool(seed))  # Symmetry puts points on boundaries.
    of = system(crystal(lattice, ["Al"] * (1 + seed), draws.uniform(-1, 2, (1 + seed, 3)) * bool(seed)), ecut=2.0)
    parts, waves = AtomCells(of.crystal, of.shape), of.waves_at(draws.uniform(-1, 1, 3))
    rows = draws.standard_normal((3, 2 * len(waves))).view(complex)
    values = parts.values(waves, rows) * parts.root_weights
    assert len(waves) > 4
    np.testing.assert_allclose(values.conj() @ values.T, rows.conj() @ rows.T, atol=1e-4 * len(waves))


@pytest.mark.parametrize("mesh", [CentredMesh((3, 2, 4)), CentredMesh((4, 4, 4), centrings=((2, 2, 2),))])
def test_each_lattice_vector_of_the_supercell_is_shared_out_once_among_its_nearest_images(mesh):
    vectors, classes, shares = _nearest_images(METAL, mesh)
    assert classes.max() + 1 == len(mesh.points())
    for own in shares.reshape(4, -1):
        assert np.bincount(classes, own) == pytest.approx(1)
    assert shares[0, 0] @ vectors == pytest.approx([0, 0, 0], abs=1e-5)
