"""The k and q meshes that the protocols choose."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh, SymmetrizedMesh, special_points
from aiida_dfpt_krylov.engine.basis.symmetry import all_operations, is_integer
from aiida_dfpt_krylov.engine.basis.waves import waves_within
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.execution.system import final_system
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.protocol import field_meshes
from aiida_dfpt_krylov.job.protocol.field_meshes import field_mesh
from aiida_dfpt_krylov.job.protocol.q_meshes import finer_q_mesh
from aiida_dfpt_krylov.job.protocol.sampling import field_decay_rate
from aiida_dfpt_krylov.job.protocol.values import shared_values
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.symmetry import with_short_axes
from tests.engine.systems import FCC, crystal

SILICON, MGO, WURTZITE = bulk("Si", a=5.4), bulk("MgO", "rocksalt", a=4.21), bulk("AlP", "wurtzite", a=3.85, c=6.3)
PEROVSKITE = Atoms("SrTiO3", cell=[3.9] * 3, pbc=True)
PEROVSKITE.set_scaled_positions([[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
LATTICES = [SILICON, WURTZITE, bulk("Na"), bulk("Al", "bct", a=3.2, c=4.9), bulk("Bi"), PEROVSKITE]


def settings(task, structure, **keys):
    return resolve(make_job({"task": task, "structure": structure} | keys))


def system(structure):
    return final_system(plan(settings("scf", structure, basis={"ecut_ha": 4}))[0].request, Team())


def results(folder, task, structure, ecut_ha, **keys):
    basis = {"ecut_ha": ecut_ha} | keys.pop("basis", {})
    job = {"task": task, "structure": structure, "model": {"functional": "lda"}, "basis": basis} | keys
    return run(make_job(job), folder).results


@pytest.mark.parametrize("structure", LATTICES, ids=lambda atoms: atoms.get_chemical_formula())
def test_irreducible_points_of_a_shifted_mesh_integrate_symmetric_functions_like_the_mesh(structure):
    group, rng = system(structure).symmetry, np.random.default_rng(0)
    for shift in [(0.5, 0.5, 0.5), (0.5, 0.0, 0.0), (0.0, 0.5, 0.5)]:
        plain = Mesh((3, 3, 3), shift)
        mesh = SymmetrizedMesh.of(plain, group)
        points, weights = mesh.irreducible(group)
        assert len(mesh.compatible(group)) == len(group)
        for vector in 3 * rng.integers(-2, 3, (6, 3)):
            star = group.reciprocal_rotations @ vector
            means = [np.cos(2 * np.pi * some @ star.T).mean(axis=1) for some in (points, plain.points())]
            assert weights @ means[0] == pytest.approx(means[1].mean(), abs=1e-12)


def test_the_special_points_of_chadi_and_cohen_and_of_the_zone():
    fcc = system(SILICON).symmetry
    weights = SymmetrizedMesh.of(Mesh((4, 4, 4), (0.5, 0.5, 0.5)), fcc).irreducible(fcc)[1]
    assert sorted(32 * weights) == [1, 1, 3, 3, 3, 3, 3, 3, 6, 6]
    assert len(special_points(fcc.reciprocal_rotations)) == 1 + 3 + 4 + 6  # Gamma, X, L and W
    assert len(special_points(system(WURTZITE).symmetry.reciprocal_rotations)) == 2 * (
        1 + 3 + 2
    )  # Gamma, M, K; A, L, H


def test_the_field_mesh_follows_the_gap_and_the_error():
    def count(structure, gap, error=0.01):
        found = system(structure)
        mesh = field_mesh(found.crystal.lattice, found.symmetry, gap, error, [True] * 3)
        assert np.abs(mesh.points() - mesh.points().round()).max(axis=1).min() > 1e-3
        return len(mesh.irreducible(found.symmetry)[0])

    assert count(SILICON, 0.3) < count(SILICON, 0.09) < count(SILICON, 0.02)
    assert count(WURTZITE, 0.09, 0.04) < count(WURTZITE, 0.09) < count(WURTZITE, 0.09, 0.002)


@pytest.mark.parametrize(
    ("structure", "qmesh", "kpoints"),
    [
        (MGO, (6, 6, 6), (6, 6, 6)),
        (SILICON, (4, 4, 4), (8, 8, 8)),
        (PEROVSKITE, (4, 4, 4), (8, 8, 8)),
        (WURTZITE, (6, 6, 2), (8, 8, 5)),
        (bulk("Cu"), (6, 6, 6), (18, 18, 18)),
        (bulk("Al"), (6, 6, 6), (24, 24, 24)),
    ],
)
def test_default_meshes_on_one_level(structure, qmesh, kpoints):
    chosen = settings("phonons", structure, response={"two_level": False})
    assert (chosen.phonons.qmesh, chosen.basis.kpoints) == (qmesh, kpoints)


@pytest.mark.parametrize(
    ("structure", "counts"),
    [
        (MGO, (216, 216, None)),
        (SILICON, (64, 256, 512)),
        (PEROVSKITE, (64, 64, 256)),
        (WURTZITE, (72, 144, 864)),
        (bulk("Al"), (216, 864, 13824)),
    ],
)
def test_default_meshes_on_two_levels(structure, counts):
    """The points of the q mesh, of the Sternheimer equations and of the window."""
    chosen = settings("phonons", structure)
    request = plan(chosen)[-1].request
    meshes = chosen.phonons.mesh, *request.step_kind.own(request).meshes()
    assert tuple(len(mesh.points()) if mesh else None for mesh in meshes) == counts


def test_a_fine_q_mesh_does_not_drag_the_k_mesh_along():
    assert settings("phonons", MGO, phonons={"qmesh": [10] * 3}, primitive=True).basis.kpoints == (6, 6, 6)


def test_on_two_levels_the_bands_decide_on_the_windows_mesh():
    def points(**ground_state):
        outcomes = dict.fromkeys(("scf", "dense_scf"), StepOutcome(Status.converged, "", ground_state))
        request = plan(settings("phonons", MGO), outcomes)[-1].request
        return max(len(mesh.points()) for mesh in request.step_kind.own(request).meshes() if mesh)

    metal = points(is_metal=True)
    assert points(is_metal=False, direct_gap_ha=0.17) < points(is_metal=False, direct_gap_ha=0.03) <= metal
    assert points(is_metal=False, direct_gap_ha=0.17, gap_closes_at=[0.5, 0, 0]) == metal


def test_the_bands_decide_on_a_denser_mesh():
    def mesh(keys=None, **ground_state):
        chosen = settings("phonons", MGO, response={"two_level": False}, **(keys or {}))
        steps = {step.name: step for step in plan(chosen, {"scf": StepOutcome(Status.converged, "", ground_state)})}
        assert steps["qpoint_1"].request.basis == steps[steps["qpoint_1"].ground_state].request.basis
        return steps["qpoint_1"].request.basis.kpoints[0]

    assert mesh(is_metal=False, direct_gap_ha=0.17) == 6
    assert mesh(is_metal=False, direct_gap_ha=0.03) == 15
    assert mesh(is_metal=True) == 18
    assert mesh(is_metal=False, direct_gap_ha=0.17, gap_closes_at=[0.5, 0, 0]) == 18
    assert mesh({"basis": {"k_spacing_per_angstrom": 0.7}}, is_metal=True) == 4


def test_only_a_large_response_gets_a_looser_tolerance_and_only_on_the_protocols_basis():
    assert settings("phonons", SILICON).response.tolerance == 5e-3
    assert settings("phonons", MGO).response.tolerance == 12 * 5e-3
    assert settings("phonons", MGO, basis={"ecut_ha": 300, "kpoints": [2, 2, 2]}).response.tolerance == 5e-3


def test_a_spacing_in_place_of_a_mesh():
    box = Atoms("Al", cell=[3, 4, 30], pbc=True)
    spaced = settings("scf", box, basis={"k_spacing_per_angstrom": 0.25})
    assert spaced == settings("scf", box, basis={"kpoints": [9, 7, 1]})
    with pytest.raises(InputError, match="give one of them"):
        settings("scf", box, basis={"k_spacing_per_angstrom": 0.25, "kpoints": [2, 2, 2]})


def test_the_field_on_its_own_mesh_equals_a_whole_run_on_that_mesh(tmp_path):
    """A simple cubic mesh keeps its symmetry when shifted, so a job can ask for the same one."""
    salt = Atoms("NaCl", cell=[3.4] * 3, scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], pbc=True)
    keys = {"model": {"functional": "lda", "pseudos": {"Na": "GTH-PADE-q1"}}}
    own = results(
        tmp_path,
        "dielectric",
        salt,
        6,
        basis={"kpoints": [6, 6, 6]},
        response={"field_k_error": 0.01, "tolerance": 1e-4},
        **keys,
    )
    assert own["field_kshifts"] == [[0.5, 0.5, 0.5]]
    whole = results(
        tmp_path, "dielectric", salt, 6, basis={"kpoints": own["field_kpoints"], "kshift": [0.5] * 3}, **keys
    )
    assert "field_kpoints" not in whole
    assert own["epsilon_infinity_mean"] == pytest.approx(whole["epsilon_infinity_mean"], rel=2e-3)
    assert np.ravel(own["born_charges"]) == pytest.approx(np.ravel(whole["born_charges"]), abs=2e-3)


def test_the_field_mesh_meets_its_error_with_and_without_symmetry(tmp_path):
    def epsilon(error, cores=1, **basis):
        keys = {"response": {"field_k_error": error, "tolerance": 0.01}, "basis": {"kpoints": [2, 2, 2]} | basis}
        keys["resources"] = {"cores": cores}
        return np.array(
            results(tmp_path, "dielectric", bulk("AlP", "zincblende", a=5.4), 4, **keys)["epsilon_infinity"]
        )

    assert epsilon(0.01) == pytest.approx(epsilon(0.001, cores=2), rel=0.01, abs=1e-8)
    assert epsilon(0.5) == pytest.approx(epsilon(0.5, symmetry=False), abs=5e-3)


def test_a_long_rhombohedral_cell_gets_a_centred_field_mesh_with_the_same_tensors(tmp_path, monkeypatch):
    layers = Atoms("LiH", cell=[6.2] * 3 + [26] * 3, scaled_positions=[[0, 0, 0], [0.37] * 3], pbc=True)
    keys = {"model": {"functional": "lda", "pseudos": {"Li": "GTH-PADE-q1"}}, "resources": {"cores": 1}}
    keys |= {"response": {"field_k_error": 0.01, "tolerance": 0.01}, "basis": {"kpoints": [3, 3, 3]}}
    centred = results(tmp_path / "centred", "dielectric", layers, 3, **keys)
    monkeypatch.setattr(field_meshes, "_FEWEST_TO_THIN", np.inf)
    diagonal = results(tmp_path / "diagonal", "dielectric", layers, 3, **keys)
    assert centred["field_centrings"] and "field_centrings" not in diagonal
    for key in ("epsilon_infinity", "born_charges"):
        assert np.ravel(centred[key]) == pytest.approx(np.ravel(diagonal[key]), abs=0.003)


@pytest.mark.parametrize("seed", range(4))
def test_a_centred_field_mesh_keeps_the_symmetry_and_its_error(seed):
    angle, gap = np.random.default_rng(seed).uniform([22, 0.005], [32, 0.06])
    of = crystal(Atoms(cell=[16] * 3 + [angle] * 3).cell[:], ["Ge", "Te"], [[0, 0, 0], [0.4] * 3])
    group = all_operations(of).with_time_reversal()
    mesh = field_mesh(of.lattice, group, gap, 0.01, [True] * 3)
    assert mesh.centrings and len(mesh.compatible(group)) == len(group) and not mesh.holds(np.zeros(3))
    cells = waves_within(of.lattice, np.zeros(3), 200)
    first, *others = np.random.default_rng(seed).choice(mesh.points(), 40)
    aliased = is_integer(cells.miller @ (others - first).T, 1e-6).all(axis=1)
    rate = field_decay_rate(gap, of.volume / 2)
    assert 1e-3 < np.exp(-rate * np.sqrt(cells.squares[aliased])).sum() - 1 <= 0.01


def test_a_semimetal_whose_mesh_misses_the_crossing_gets_no_tensor(tmp_path):
    sheet = graphene("Si2", a=3.85, vacuum=3)
    sheet.pbc = True
    keys = {"response": {"field_k_error": 0.04}, "basis": {"kpoints": [4, 4, 1]}}
    found = results(tmp_path, "dielectric", sheet, 4, **keys)
    assert not found["is_metal"] and found["status"] == "refused" and "semimetal" in found["error"]
    assert np.abs(found["gap_closes_at"]) == pytest.approx([1 / 3, 1 / 3, 0], abs=1e-4)
    assert any("semimetal" in warning for warning in found["warnings"])


def test_bands_that_overlap_between_the_points_of_an_odd_mesh_are_warned_of(tmp_path):
    assert "gap_closes_at" in results(tmp_path, "scf", bulk("Bi"), 4, basis={"kpoints": [3, 3, 3]})
    assert "gap_closes_at" not in results(tmp_path, "scf", SILICON, 5, basis={"kpoints": [3, 3, 3]})


def test_germanium_says_why_it_has_no_tensors(tmp_path):
    keys = {"basis": {"kpoints": [2, 2, 2]}, "phonons": {"qmesh": [1, 1, 1]}}
    found = results(tmp_path, "phonons", bulk("Ge", a=5.9), 5, **keys)
    assert "epsilon_infinity" not in found and any("came out metallic" in warning for warning in found["warnings"])


def test_a_metallic_compound_is_found_out_and_computed_on_a_metals_mesh(tmp_path):
    compound, keys = bulk("Si2", "rocksalt", a=4.6), {"protocol": "fast", "phonons": {"qpoints": [[0.5, 0.5, 0]]}}
    found = results(tmp_path, "phonons", compound, 4, **keys)
    assert found["is_metal"] and found["phonon_kpoints"] > found["settings"]["basis"]["kpoints"]
    direct = results(tmp_path, "phonons", compound, 4, basis={"kpoints": found["phonon_kpoints"]}, **keys)
    assert found["energy_ha"] == pytest.approx(direct["energy_ha"], abs=1e-8)
    assert found["frequencies_thz"][0] == pytest.approx(direct["frequencies_thz"][0], abs=2e-3)


@pytest.mark.parametrize("error", [0.16, 0.04, 0.01, 0.002])
def test_the_field_mesh_of_a_narrow_gap_misses_the_band_edge(error):
    of = crystal(11.1 * FCC, ["Ge", "Te"], [[0, 0, 0], [0.5] * 3])
    group = all_operations(of).with_time_reversal()
    mesh = field_mesh(of.lattice, group, 0.005, error, [True] * 3, edge=np.array([0, 0.5, 0]))
    assert not is_integer(2 * mesh.points()).all(axis=1).any()


def test_a_finer_q_mesh_gives_up_no_long_axis_while_its_range_is_short():
    rutile_like = as_structure(Atoms("Ne", cell=[4.59, 4.59, 2.96], pbc=True))
    finer = finer_q_mesh(rutile_like, shared_values("balanced"), CentredMesh((2, 2, 2)))
    assert not finer.centrings and min(finer.sizes) >= 2


def test_a_very_oblique_cell_gets_short_axes_unless_the_job_refers_to_its_own():
    layered = Atoms("Te2", cell=[10.5] * 3 + [24.2] * 3, scaled_positions=[[0.24] * 3, [0.76] * 3], pbc=True)
    short, given = settings("phonons", layered), settings("phonons", layered, primitive=False)
    grids = [np.prod(final_system(plan(one)[0].request, Team()).shape) for one in (short, given)]
    assert grids[0] < grids[1] / 4 and "oblique" in short.warnings[0]
    change = np.array(short.structure.cell_angstrom) @ np.linalg.inv(layered.cell)
    assert is_integer(change).all() and np.linalg.det(change) == pytest.approx(1)
    assert is_integer(short.structure.scaled_positions @ change - layered.get_scaled_positions()).all()
    for keys in ({"phonons": {"qpoints": [[0.5, 0, 0]]}, "primitive": True}, {"basis": {"k_spacing_per_angstrom": 1}}):
        assert np.allclose(settings("phonons", layered, **keys).structure.cell_angstrom, layered.cell)


def test_short_axes_leave_the_energy_and_the_symmetry_as_they_were(tmp_path):
    layered = Atoms("He2", cell=[5.0] * 3 + [28.0] * 3, scaled_positions=[[0.23] * 3, [0.77] * 3], pbc=True)
    short = with_short_axes(as_structure(layered))
    assert not np.allclose(short.cell_angstrom, layered.cell)
    basis = {"kpoints": [3, 3, 3], "symmetry_beyond_grid": True}
    found = [results(tmp_path / name, "scf", one, 20, basis=basis) for name, one in (("a", layered), ("b", short))]
    assert found[0]["n_symmetries"] == found[1]["n_symmetries"] == 12
    assert found[0]["energy_ha"] == pytest.approx(found[1]["energy_ha"], abs=2e-5)


def test_a_slab_whose_third_vector_is_slanted_gets_a_k_mesh():
    slab = graphene(vacuum=6)
    slab.set_cell([*slab.cell[:2], slab.cell[2] + (slab.cell[0] + 2 * slab.cell[1]) / 3])
    slab.pbc = True
    sizes = settings("phonons", slab).basis.kpoints
    assert sizes[0] == sizes[1] > 6 and sizes[2] == 1


@pytest.mark.parametrize(("a", "least"), [(3.61, 5), (4.8, 3)])
def test_short_bonds_get_a_denser_mesh_for_the_field_than_their_gap_suggests(a, least):
    """Cubic boron nitride has a direct gap of 0.325 Ha, and its dielectric constant is 1.5% off on the mesh of 3."""
    of = system(bulk("BN", "zincblende", a=a))
    assert max(field_mesh(of.crystal.lattice, of.symmetry, 0.325, 0.01, [True] * 3).sizes) == least
