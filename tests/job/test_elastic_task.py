"""Task `elastic` as a whole, and the analysis of its tensors."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aiida_dfpt_krylov.analysis.elastic import elastic_analysis, full_tensor, polycrystal, sound_velocities
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.structure import Structure
from tests.job.samples import ALUMINIUM, SILICON

WURTZITE = {
    "cell_angstrom": [[3.85, 0, 0], [-1.925, 1.925 * 3**0.5, 0], [0, 0, 6.23]],
    "symbols": ["Al", "Al", "P", "P"],
    "scaled_positions": [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5], [1 / 3, 2 / 3, 0.377], [2 / 3, 1 / 3, 0.877]],
}
ELASTIC = {"task": "elastic", "response": {"tolerance": 1e-3}, "scf": {"tolerance": 1e-7}}
TURN = Rotation.from_rotvec([0.4, -0.9, 0.6]).as_matrix()


def wurtzite(compute, turn=None, **keys):
    structure = WURTZITE | {"cell_angstrom": WURTZITE["cell_angstrom"] @ (np.eye(3) if turn is None else turn.T)}
    basis = {"ecut_ha": 5, "kpoints": [2, 2, 1], "kshift": [0, 0, 0.5], "fft_size": [18, 18, 24]}
    return compute(**ELASTIC, structure=structure, basis=basis, **keys)


def test_wurtzite_agrees_with_abinit(compute):
    """ABINIT 10.0.3 differentiates the volume times the stress, so its tensor has the stress added."""
    found = wurtzite(compute)
    entries = [0, 0, 0, 2, 3, 5], [0, 1, 2, 2, 3, 5]
    stress, volume = np.r_[np.diag(found["stress_gpa"]), 0, 0, 0], np.array([1, 1, 1, 0, 0, 0])
    added = (np.outer(stress, volume) + np.outer(volume, stress)) / 2
    expected = [226.624, 52.214, 36.183, 218.008, 46.163, 87.205]
    assert (found["elastic_clamped_gpa"] + added)[entries] == pytest.approx(expected, abs=0.02)
    # The forces of 0.003 Ha/bohr make the two codes' internal strains differ by about as much.
    expected = [201.392, 69.909, 45.047, 197.161, 38.489, 65.741]
    assert (found["elastic_gpa"] + added)[entries] == pytest.approx(expected, abs=1.2)
    entries = [0, 2, 2], [4, 0, 2]
    assert np.array(found["piezoelectric_clamped_c_m2"])[entries] == pytest.approx([0.5342, 0.3725, -0.5393], abs=5e-4)
    assert np.array(found["piezoelectric_c_m2"])[entries] == pytest.approx([-0.1176, 0.0428, 0.2363], abs=0.02)
    np.testing.assert_allclose(
        np.array(found["piezoelectric_d_pc_n"]) @ found["elastic_gpa"] / 1e3, found["piezoelectric_c_m2"], atol=1e-9
    )
    assert found["mechanically_stable"] and "epsilon_static" in found


def test_the_tensors_turn_with_the_crystal_on_any_number_of_cores(compute):
    found, turned = wurtzite(compute), wurtzite(compute, TURN, resources={"cores": 2})
    for key in ("elastic_gpa", "elastic_clamped_gpa", "piezoelectric_c_m2", "piezoelectric_clamped_c_m2"):
        expected = full_tensor(found[key])
        for _ in range(expected.ndim):
            expected = np.tensordot(expected, TURN, (0, 1))
        np.testing.assert_allclose(full_tensor(turned[key]), expected, atol=2e-3 * np.abs(expected).max())
    for key in ("bulk_modulus_gpa", "shear_modulus_gpa", "debye_temperature_k", "piezoelectric_norm_c_m2"):
        assert turned[key] == pytest.approx(found[key], rel=2e-3)


def test_a_metal_needs_no_field_and_a_lone_atom_no_force_constants(compute):
    model = {"smearing": "gaussian", "temperature_ha": 0.04}
    found = compute(**ELASTIC, structure=ALUMINIUM, model=model, basis={"kpoints": [4, 4, 4]})
    assert found["elastic_gpa"] == found["elastic_clamped_gpa"] and found["elastic_gpa"][0][0] > 0
    assert not {"piezoelectric_c_m2", "epsilon_infinity"} & set(found)


def test_a_cell_with_vacuum_is_refused_unless_it_is_a_sheet(compute):
    slab = ALUMINIUM | {"cell_angstrom": np.diag([2.8, 2.8, 12])}
    with pytest.raises(InputError, match="two_dimensional"):
        compute(**ELASTIC, structure=slab, model={"smearing": "gaussian", "temperature_ha": 0.04})


def test_a_sheet_has_its_stiffness_per_area_whatever_its_height_and_orientation(compute):
    def phosphide(height, turn):
        cell = np.array([[3.9, 0, 0], [-1.95, 1.95 * 3**0.5, 0], [0, 0, height]]) @ turn.T
        structure = {"cell_angstrom": cell, "symbols": ["Al", "P"], "scaled_positions": [[0, 0, 0], [1 / 3, 2 / 3, 0]]}
        basis = {"ecut_ha": 5, "kpoints": [2, 2, 1]}
        return compute(**ELASTIC, structure=structure, model={"two_dimensional": True}, basis=basis)

    low, high = phosphide(8.1, np.eye(3)), phosphide(10, TURN)
    assert "elastic_gpa" not in low and "bulk_modulus_gpa" not in low
    for key in ("elastic_n_m", "piezoelectric_clamped_pc_m"):
        np.testing.assert_allclose(high[key], low[key], atol=0.005 * np.abs(low[key]).max())
    (along, across, _), _, (_, _, shear) = low["elastic_n_m"]
    assert shear == pytest.approx((along - across) / 2, rel=1e-3) == low["shear_modulus_n_m"]
    assert low["layer_modulus_n_m"] == pytest.approx((along + across) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_are_averages_over_orientations(seed):
    """The icosahedral group averages a tensor of rank four exactly."""
    factor = np.random.default_rng(seed).normal(size=(6, 12))
    voigt, turns = 10 * factor @ factor.T, Rotation.create_group("I").as_matrix()
    found, halves = polycrystal(Structure.parse(SILICON), voigt), np.array([1, 1, 1, 0.5, 0.5, 0.5])

    def averaged(matrix):
        mean = np.einsum("gai,gbj,gck,gdl,ijkl->abcd", *[turns] * 4, full_tensor(matrix), optimize=True) / len(turns)
        return np.einsum("iijj", mean), mean[0, 1, 0, 1]

    stiff, soft = averaged(voigt), averaged(np.linalg.inv(voigt) * np.outer(halves, halves))
    assert found["bulk_modulus_bounds_gpa"] == pytest.approx([1 / soft[0], stiff[0] / 9])
    assert found["shear_modulus_bounds_gpa"] == pytest.approx([1 / (4 * soft[1]), stiff[1]])


def test_the_measured_constants_of_silicon_give_its_debye_temperature():
    found = polycrystal(Structure.parse(SILICON), cubic(167.5, 65.0, 80.1))
    assert found["debye_temperature_k"] == pytest.approx(648, rel=0.01)
    assert found["density_kg_m3"] == pytest.approx(2329, rel=1e-3)
    assert (found["young_modulus_gpa"], found["poisson_ratio"]) == pytest.approx((164, 0.224), rel=0.01)


def cubic(c11, c12, c44):
    tensor = np.diag([c11 - c12] * 3 + [c44] * 3)
    tensor[:3, :3] += c12
    return tensor


def test_sound_along_a_face_diagonal_of_a_cubic_crystal():
    moduli = 2329 * sound_velocities(cubic(166.0, 64, 80), 2329, [1, 1, 0]) ** 2 / 1e9
    assert moduli == pytest.approx([(166 - 64) / 2, 80, (166 + 64) / 2 + 80])


@pytest.mark.parametrize(
    ("c12", "spring", "push", "stable", "warning"),
    [(64, 0.1, 0.1, True, None), (170, 0.1, 0.1, False, "negative eigenvalue"), (64, 0.1, 0.5, False, "negative")]
    + [(64, -0.1, 0.0, True, "saddle point"), (64, -0.1, 0.1, False, "A strain couples to it")],
)
def test_the_verdict_on_stability(c12, spring, push, stable, warning):
    pushes = push * np.kron([[1], [-1]], np.eye(3, 6, 3))
    constants = spring * np.kron([[1, -1], [-1, 1]], np.eye(3))
    found = elastic_analysis(Structure.parse(SILICON), cubic(166.0, c12, 80), pushes, constants, None)
    assert found["mechanically_stable"] is stable and ("shear_modulus_gpa" in found) is stable
    assert warning in found["warnings"][0] if warning else not found["warnings"]
