"""Both routes must give back a spring model exactly, whatever the symmetry and however the cell is written."""

import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk
from scipy.spatial.transform import Rotation

from aiida_dfpt_krylov.analysis import phonons
from aiida_dfpt_krylov.engine.errors import InputError
from tests.phonons.springs import Springs

SILICON = bulk("Si", a=5.43)


def triclinic(seed):
    rng = np.random.default_rng(seed)
    positions = [[0, 0, 0], [0.5, 0.4, 0.1], [0.2, 0.6, 0.6]] + rng.uniform(-0.05, 0.05, (3, 3))
    return Atoms("CNO", cell=3.4 * np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3)), scaled_positions=positions, pbc=True)


def disguised(atoms, seed):
    """Rotated, translated, left-handed, skewed and reordered, with atoms outside the cell."""
    rng = np.random.default_rng(seed)
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.positions += rng.uniform(-2, 2, 3) + rng.integers(-2, 3, (len(atoms), 3)) @ atoms.cell.array
    atoms.set_cell([[0, 1, 0], [1, 0, 0], [rng.integers(1, 3), -1, 1]] @ atoms.cell.array)
    atoms.set_cell(Rotation.random(random_state=seed).apply(atoms.cell.array.copy()), scale_atoms=True)
    return atoms


def selenium():
    """A screw axis, and no inversion."""
    positions = [[0.225, 0, 1 / 3], [0, 0.225, 2 / 3], [-0.225, -0.225, 0]]
    return Atoms("Se3", cell=[4.37, 4.37, 4.96, 90, 90, 120], scaled_positions=positions, pbc=True)


MODELS = {
    "diamond": (Springs(SILICON, 4.0), (3, 3, 3)),
    "mesh that breaks the symmetry": (Springs(SILICON, 4.0), (3, 4, 5)),
    "not primitive": (Springs(bulk("Al", a=4.05, cubic=True), 3.0), (2, 2, 2)),
    "wurtzite": (Springs(bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38), 3.3), (3, 3, 2)),
    "screw axis": (Springs(selenium(), 3.8), (3, 3, 3)),
    "triclinic": (Springs(triclinic(0), 3.6), (3, 3, 3)),
    "ferrimagnet": (Springs(bulk("Fe", a=2.87, cubic=True), 3.0, moments=[2.0, -1.0]), (3, 3, 3)),
    "disguised zincblende": (Springs(disguised(bulk("AlAs", "zincblende", a=5.66), 1), 4.1), (3, 3, 3)),
    "disguised screw axis": (Springs(disguised(selenium(), 2), 3.8), (3, 3, 3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_routes_give_the_bands_of_the_model(name):
    model, mesh = MODELS[name]
    by_qmesh, by_supercell = model.by_qmesh(mesh), model.by_supercell(mesh)
    for analysis in (by_qmesh, by_supercell):
        results, arrays = analysis.results, analysis.arrays
        exact = np.array([model.frequencies(q) for q in arrays["band_qpoints"][::9]])
        assert arrays["band_frequencies_thz"][::9] == pytest.approx(exact, abs=1e-4)
        exact = np.array([model.frequencies(q) for q in results["qpoints"]])
        assert np.array(results["frequencies_thz"]) == pytest.approx(exact, abs=1e-5)
        assert results["dynamically_stable"]
        assert ["breaks the crystal" in text for text in results["warnings"]] == [True] * ("breaks" in name)
    for key in ("force_constants_raw_ha_bohr2", "free_energy_kj_mol"):
        assert by_qmesh.arrays[key] == pytest.approx(by_supercell.arrays[key], abs=1e-8)


def test_force_constants_follow_the_order_of_the_supercell():
    model, mesh = Springs(triclinic(3), 3.6), (1, 2, 3)
    constants = model.by_qmesh(mesh).arrays["force_constants_ha_bohr2"]
    assert -constants[1, :, 2] == pytest.approx(model.delta_forces(mesh, 1, [0, 0, 1]), abs=1e-12)


def test_symmetry_off_changes_nothing():
    model, mesh = MODELS["wurtzite"]
    reference = model.by_qmesh(mesh).arrays
    for analysis in (model.by_qmesh(mesh, symmetry=False), model.by_supercell(mesh, symmetry=False)):
        for key in ("force_constants_ha_bohr2", "entropy_j_k_mol"):
            assert analysis.arrays[key] == pytest.approx(reference[key], abs=1e-6)


def test_any_atom_of_the_supercell_may_move_by_any_amount():
    model, mesh = MODELS["diamond"]
    move = {"atom": 33, "vector": [0.3, -2.0, 0.1]}
    analysis = phonons.from_supercell(
        model.structure.plain(), None, mesh, [move], [model.delta_forces(mesh, **move)], None
    )
    key = "force_constants_raw_ha_bohr2"
    assert analysis.arrays[key] == pytest.approx(model.by_qmesh(mesh).arrays[key], abs=1e-12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("name", "displacements"), [("diamond", 1), ("wurtzite", 2), ("triclinic", 9)])
def test_no_more_responses_than_needed(name, displacements):
    model, _ = MODELS[name]
    cell = (model.atoms.cell.array, model.atoms.get_scaled_positions(), model.atoms.numbers)
    qpoints = phonons.irreducible_qpoints(model.structure, None, (4, 4, 4))
    assert qpoints[0] == [0, 0, 0]
    assert len(qpoints) == len(set(spglib.get_ir_reciprocal_mesh((4, 4, 4), cell)[0]))
    assert len(phonons.irreducible_displacements(model.structure, None, (2, 2, 2))) == displacements


def test_incomplete_responses_are_refused():
    model, mesh = MODELS["triclinic"]
    gamma = [model.constants(np.zeros(3))]
    with pytest.raises(InputError, match="No computed q is equivalent"):
        phonons.from_qmesh(model.structure, None, mesh, [[0, 0, 0]], gamma, None)
    with pytest.raises(InputError, match="lies on the mesh"):
        phonons.from_qmesh(model.structure, None, mesh, [[0.1, 0, 0]], gamma, None)
    move = {"atom": 0, "vector": [1, 0, 0]}
    with pytest.raises(InputError, match="all three axes"):
        phonons.from_supercell(model.structure, None, mesh, [move], [model.delta_forces(mesh, **move)], None)


@pytest.mark.parametrize("charges", [None, [1.2, -1.2]], ids=["springs", "and charges"])
@pytest.mark.parametrize("skewed", [False, True])
def test_a_centred_mesh_gives_the_bands_of_forces_within_its_range(charges, skewed):
    atoms = bulk("NaCl", "rocksalt", a=5.6)
    centring = np.array([2, 2, 2])
    if skewed:
        change = np.array([[1, 0, 0], [-1, 1, 0], [0, 0, -1]])
        atoms.set_cell(change @ atoms.cell.array)
        centring = np.rint(centring @ np.linalg.inv(change)).astype(int) % 4
    model, mesh, centrings = Springs(atoms, 4.0, charges=charges, epsilon=2.5), (4, 4, 4), [centring.tolist()]
    qpoints = phonons.irreducible_qpoints(model.structure, None, mesh, centrings=centrings)
    constants = [model.constants(q) for q in qpoints]
    found = phonons.from_qmesh(model.structure, None, mesh, qpoints, constants, model.dielectric(), centrings=centrings)
    assert len(qpoints) == 6 < len(phonons.irreducible_qpoints(model.structure, None, mesh))
    places = [place for place, q in enumerate(found.arrays["band_qpoints"]) if place % 40 == 7]
    expected = [model.frequencies(q) for q in found.arrays["band_qpoints"][places]]
    np.testing.assert_allclose(found.arrays["band_frequencies_thz"][places], expected, atol=2e-3)
