"""The ways in which a mode can freeze in, for crystals whose springs push and so make every mode unstable."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

from aiida_dfpt_krylov.analysis.distortions.isotropy import special_directions
from aiida_dfpt_krylov.analysis.distortions.modes import SOFTER_ELSEWHERE, elastic_instabilities, phonon_instabilities
from aiida_dfpt_krylov.engine.units import GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.structures import as_structure, to_atoms
from aiida_dfpt_krylov.structures.supercells import holding_wavevector
from aiida_dfpt_krylov.structures.symmetry import rotations, space_group_results
from tests.phonons.springs import BOHR, Springs

PLACES = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
PEROVSKITE = Atoms("SrTiO3", scaled_positions=PLACES, cell=[3.9] * 3, pbc=True)


def instabilities(atoms, reach, mesh, max_atoms=40):
    springs = Springs(atoms, reach, stiffness=-0.05)
    constants = springs.by_qmesh(mesh).arrays["force_constants_ha_bohr2"]
    return phonon_instabilities(springs.structure, mesh, constants, max_atoms)


def groups(instability):
    return sorted(space_group_results(one.frozen(1.0))["space_group"] for one in instability.distortions)


def test_a_perovskite_gets_its_polar_and_its_tilted_phases():
    found = {}
    for one in instabilities(PEROVSKITE, 3.0, (2, 2, 2)):
        found.setdefault(round(2 * sum(np.abs(one.mode["qpoint"]))), []).append(groups(one))
    assert ["Amm2", "P4mm", "R3m"] in found[0]
    assert ["P4/mbm"] in found[2]
    assert ["I4/mcm", "Imma", "R-3c"] in found[3]


@pytest.mark.parametrize(
    ("atoms", "reach", "mesh"),
    [(bulk("Zr", "bcc", a=3.6), 3.7, (6, 6, 6)), (bulk("ZnO", "wurtzite", a=3.25, c=5.2), 3.3, (3, 3, 2))],
)
def test_the_curvature_is_that_of_the_springs_in_the_supercell(atoms, reach, mesh):
    found = instabilities(atoms, reach, mesh, max_atoms=12)
    distortions = [distortion for one in found for distortion in one.distortions]
    sizes = {len(one.parent.symbols) // len(atoms) for one in distortions}
    assert 2 in sizes and max(sizes) > 2  # Waves that are their own opposite, and others.
    for one in distortions:
        moves = one.moves_angstrom.ravel() / BOHR
        expected = moves @ Springs(to_atoms(one.parent), reach, stiffness=-0.05).constants(np.zeros(3)).real @ moves
        assert one.curvature_ha == pytest.approx(expected, rel=1e-6) and expected < 0
    reasons = {one.left_out for one in found}
    assert SOFTER_ELSEWHERE in reasons and all(bool(one.left_out) != bool(one.distortions) for one in found)


def test_a_mode_past_the_budget_says_how_many_atoms_it_needs():
    reasons = {one.left_out for one in instabilities(PEROVSKITE, 3.0, (2, 2, 2), max_atoms=5)}
    assert reasons == {"", "it needs 10 atoms, past distortions.max_atoms"}


def test_a_cube_that_gives_way_to_a_tetragonal_strain_is_both_stretched_and_flattened():
    cube, elastic = as_structure(bulk("Zr", "bcc", a=3.6)), np.diag([-20.0] * 3 + [30.0] * 3)
    elastic[:3, :3] += 100
    (found,) = elastic_instabilities(cube, elastic)
    assert found.mode["degeneracy"] == 2 and groups(found) == ["I4/mmm"] * 2
    assert sorted(np.sign(np.linalg.det(one.strain)) for one in found.distortions) == [-1, 1]
    for one in found.distortions:
        energy = abs(np.linalg.det(cube.cell_bohr)) * np.diag(one.strain) @ elastic[:3, :3] @ np.diag(one.strain)
        assert one.curvature_ha * GPA_PER_HARTREE_PER_BOHR3 == pytest.approx(energy)
    assert not elastic_instabilities(cube, elastic + 21 * np.eye(6))


@pytest.mark.parametrize("least", [0.5, 1.0, 2.2])
def test_one_probe_finds_the_minimum_of_a_quartic(least):
    one = instabilities(PEROVSKITE, 3.0, (1, 1, 1))[0].distortions[0]
    slope, moves = one.curvature_ha * (1 - 1 / least**2), one.moves_angstrom / BOHR
    assert one.best_amplitude(-slope * moves / np.vdot(moves, moves), np.zeros((3, 3))) == pytest.approx(least)


@pytest.mark.parametrize("seed", range(3))
def test_the_directions_do_not_depend_on_the_basis_of_a_degenerate_mode(seed):
    turns, basis = rotations(as_structure(PEROVSKITE)).astype(float), ortho_group.rvs(3, random_state=seed)
    found = special_directions(basis, turns @ basis)
    np.testing.assert_allclose(found, special_directions(np.eye(3), turns), atol=1e-12)
    assert [np.count_nonzero(vector.round(9)) for vector in found] == [1, 3, 2]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.tuples(*[st.integers(-5, 5)] * 3))
def test_the_supercell_of_a_wave_is_the_same_crystal_and_no_larger_than_it_must_be(denominator, numerators):
    atoms, q = bulk("GaAs", "zincblende", a=5.6), np.array(numerators) / denominator
    supercell, cells = holding_wavevector(as_structure(atoms), q)
    phases = np.array(supercell.cell_angstrom) @ np.linalg.inv(atoms.cell) @ q
    np.testing.assert_allclose(phases, phases.round(), atol=1e-9)
    assert len({round(phase, 6) % 1 for phase in cells @ q}) == len(cells) == len(supercell.symbols) / 2
    assert set(np.bincount(neighbor_list("i", to_atoms(supercell), 2.5))) == {4}
    assert to_atoms(supercell).get_volume() == pytest.approx(len(cells) * atoms.get_volume())


@pytest.mark.parametrize("charges", [None, [1.2, -1.2]])
def test_the_motions_along_the_bands_solve_newtons_equations(charges):
    springs = Springs(bulk("GaAs", "zincblende", a=5.6), 4.1, charges=charges, epsilon=9.0)
    arrays = springs.by_qmesh((4, 4, 4)).arrays
    masses = np.repeat(springs.atoms.get_masses(), 3)
    for index in range(7, len(arrays["band_qpoints"]), 37):
        constants = springs.constants(arrays["band_qpoints"][index]) / masses[:, None]
        squares = np.sort(np.linalg.eigvals(constants).real)
        modes = (arrays["band_displacements"][index] @ [1, 1j]).reshape(6, 6) / 127
        np.testing.assert_allclose(modes @ constants.T, squares[:, None] * modes, atol=0.02 * squares.max())
