"""What is derived from the force constants, against closed formulas and direct sums over a model."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from ase import Atoms
from ase.build import bulk
from scipy import constants
from scipy.integrate import trapezoid

from aiida_dfpt_krylov.analysis import phonons
from aiida_dfpt_krylov.analysis.phonons.export import band_displacements, load_phonopy
from tests.phonons.springs import AMU, THZ, Springs
from tests.phonons.test_unfolding import disguised, triclinic

FCC = Springs(bulk("Al", a=4.05), 3.0, stiffness=0.013)


def rocksalt(atoms=None):
    atoms = atoms or bulk("MgO", "rocksalt", a=4.2)
    return Springs(atoms, 3.1, stiffness=0.06, charges=np.where(atoms.numbers == 12, 2.0, -2.0), epsilon=3.0)


@pytest.fixture(scope="module")
def polar():
    return rocksalt().by_qmesh((4, 4, 4))


def test_fcc_has_the_textbook_frequencies_at_x():
    analysis = FCC.by_qmesh((4, 4, 4))
    arrays, unit = analysis.arrays, np.sqrt(0.013 / (FCC.atoms.get_masses()[0] * AMU)) * THZ
    assert arrays["band_tick_labels"].tolist() == ["Γ", "X", "U|K", "Γ", "L", "W", "X"]
    at_x = np.argmin(np.abs(arrays["band_distances"] - arrays["band_tick_distances"][1]))
    assert arrays["band_frequencies_thz"][at_x] == pytest.approx(np.sqrt([4, 4, 8]) * unit, rel=1e-5)
    assert analysis.results["highest_frequency_thz"] == pytest.approx(np.sqrt(8) * unit, rel=1e-5)
    assert trapezoid(arrays["dos_states_per_thz"], arrays["dos_frequencies_thz"]) == pytest.approx(3, rel=0.01)
    json.dumps(analysis.results, allow_nan=False)


def isotopes():
    atoms = bulk("Al", a=4.05, cubic=True)
    atoms.set_masses([5, 27, 27, 90])
    return Springs(atoms, 3.0, stiffness=0.013)


@pytest.mark.parametrize("model", [FCC, isotopes()], ids=["fcc", "isotopes that break the symmetry"])
def test_thermal_properties_match_a_direct_sum(model):
    analysis = model.by_qmesh((3, 3, 3))
    qpoints = (np.indices((12, 12, 12)).reshape(3, -1).T + 0.5) / 12
    energies = constants.h * 1e12 * np.array([model.frequencies(q) for q in qpoints])
    x, per_mole = energies / (constants.k * 300), constants.R / len(qpoints)
    at_300 = {key: values[30] for key, values in analysis.arrays.items() if key.endswith(("_mol", "_k"))}
    assert at_300 == {
        "temperatures_k": 300,
        "free_energy_kj_mol": pytest.approx(0.3 * per_mole * np.log(2 * np.sinh(x / 2)).sum(), abs=0.01),
        "entropy_j_k_mol": pytest.approx(per_mole * (x / np.expm1(x) - np.log(-np.expm1(-x))).sum(), rel=1e-3),
        "heat_capacity_j_k_mol": pytest.approx(per_mole * ((x / 2 / np.sinh(x / 2)) ** 2).sum(), rel=1e-3),
    }
    assert analysis.results["zero_point_energy_kj_mol"] == pytest.approx(0.15 * per_mole * x.sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("atoms", "mesh"),
    [
        (bulk("MgO", "rocksalt", a=4.2), (4, 4, 4)),
        (disguised(bulk("MgO", "rocksalt", a=4.2), 0), (4, 4, 4)),
        (bulk("MgO", "rocksalt", a=4.2, cubic=True), (3, 3, 3)),
    ],
    ids=["primitive", "disguised", "conventional"],
)
def test_polar_bands_match_the_ewald_sum(atoms, mesh):
    model = rocksalt(atoms)
    analysis = model.by_qmesh(mesh)
    qpoints, bands = analysis.arrays["band_qpoints"], analysis.arrays["band_frequencies_thz"]
    for index in range(5, len(qpoints), 31):
        assert bands[index] == pytest.approx(model.frequencies(qpoints[index]), abs=0.002)
    longitudinal = model.frequencies(np.array([1e-6, 0, 0]))[-1]
    at_gamma = np.abs(qpoints - np.rint(qpoints)).max(axis=1) < 1e-9
    assert bands[at_gamma, -1] == pytest.approx(longitudinal, abs=1e-3)


def test_static_tensor_obeys_lyddane_sachs_teller(polar):
    model = rocksalt()
    transverse, longitudinal = model.frequencies(np.zeros(3))[-1], model.frequencies(np.array([1e-6, 0, 0]))[-1]
    assert longitudinal > 1.2 * transverse
    assert polar.results["epsilon_static"] == pytest.approx(3 * (longitudinal / transverse) ** 2 * np.eye(3), abs=1e-6)
    debye_per_angstrom = 2 * constants.e * 1e-10 / (1e-21 / constants.c)
    intensity = debye_per_angstrom**2 * (1 / model.atoms.get_masses()).sum()
    assert polar.results["infrared_intensities_d2_a2_amu"] == pytest.approx([0, 0, 0] + 3 * [intensity])


def test_static_tensor_is_the_relaxation_in_a_field():
    model, rng = Springs(triclinic(1), 3.6), np.random.default_rng(0)
    charges = rng.normal(size=(3, 3, 3))
    charges -= charges.mean(axis=0)
    gamma = model.constants(np.zeros(3))
    results = phonons.dielectric_analysis(
        model.structure, {"epsilon_infinity": np.eye(3), "born_charges": charges}, gamma
    )
    forces = charges.transpose(0, 2, 1).reshape(9, 3)
    dipoles = forces.T @ np.linalg.lstsq(gamma.real, forces, rcond=1e-10)[0]
    assert results["epsilon_ionic"] == pytest.approx(4 * np.pi * dipoles / np.linalg.det(model.structure.cell_bohr))


def test_charge_neutrality_is_imposed_and_reported():
    model = rocksalt()
    raw = np.multiply.outer([2.0, -2.4], np.eye(3))
    results = phonons.dielectric_analysis(model.structure, model.dielectric() | {"born_charges": raw}, None)
    assert results["born_charges"] == raw.tolist()
    assert results["born_charges_corrected"] == pytest.approx(np.multiply.outer([2.2, -2.2], np.eye(3)))
    assert results["charge_neutrality_violation"] == pytest.approx(0.4)
    assert "more k-points" in results["warnings"][0] and "epsilon_static" not in results


def test_an_unstable_gamma_mode_leaves_no_static_tensor():
    model = rocksalt()
    results = phonons.dielectric_analysis(model.structure, model.dielectric(), -model.constants(np.zeros(3)))
    assert "epsilon_static" not in results and "unstable" in results["warnings"][0]
    assert results["gamma_frequencies_thz"][0] < -1 and results["infrared_intensities_d2_a2_amu"][0] > 1


def test_one_atom_has_no_ionic_response():
    dielectric = {"epsilon_infinity": 1.7 * np.eye(3), "born_charges": np.zeros((1, 3, 3))}
    results = phonons.dielectric_analysis(FCC.structure, dielectric, np.zeros((3, 3)))
    assert results["epsilon_static"] == results["epsilon_infinity"]


@pytest.mark.parametrize(("pinning", "warned"), [(1e-5, False), (-1e-3, True)])
def test_sum_rule_removes_pinning_and_does_not_hide_it(pinning, warned):
    results = FCC.by_qmesh((3, 3, 3), error=pinning * np.eye(3)).results
    offset = np.sqrt(abs(pinning) / (FCC.atoms.get_masses()[0] * AMU)) * THZ
    assert results["frequencies_thz"][0] == pytest.approx([np.sign(pinning) * offset] * 3)
    assert results["acoustic_sum_rule_violation_thz"] == pytest.approx(offset)
    exact = np.array([FCC.frequencies(q) for q in results["qpoints"]])
    assert results["frequencies_corrected_thz"] == pytest.approx(exact, abs=1e-5)
    assert any("acoustic sum rule" in text for text in results["warnings"]) == warned


def test_sum_rule_holds_after_errors_without_any_symmetry():
    error = np.random.default_rng(0).normal(scale=1e-4, size=(9, 9))
    phi = Springs(triclinic(2), 3.6).by_qmesh((2, 2, 2), error=error).arrays["force_constants_ha_bohr2"]
    assert np.abs(phi.sum(axis=1)).max() < 1e-14
    assert phi[0, 1] == pytest.approx(phi[1, 0].T, abs=1e-14)


def soft_at_n():
    """bcc, with second neighbours that push: the transverse mode at N has no other stiffness."""
    model = Springs(bulk("Ti", "bcc", a=3.25), 3.3)
    model.blocks[np.abs(np.linalg.norm(model.cells @ model.atoms.cell.array, axis=1) - 3.25) < 1e-6] *= -0.2
    return model


def test_an_instability_is_flagged_and_located():
    results = soft_at_n().by_qmesh((4, 4, 4)).results
    assert results["dynamically_stable"] is False
    assert results["lowest_frequency_thz"] == pytest.approx(soft_at_n().frequencies([0, 0, 0.5])[0], abs=1e-4)
    assert results["softest_qpoint"] == [0, 0, 0.5]
    assert "unstable" in results["warnings"][0] and "interpolation" not in results["warnings"][0]


def test_an_instability_between_the_computed_points_says_so():
    chain = Springs(Atoms("C", cell=[1.3, 8, 8], pbc=True), 2.7)
    chain.blocks[np.abs(chain.cells[:, 0]) == 2] *= -4.8  # softens long waves alone
    results = chain.by_qmesh((4, 1, 1)).results
    assert results["dynamically_stable"] is False and "interpolation" in results["warnings"][0]


def test_gamma_alone_gets_a_warning():
    assert "Only Gamma" in FCC.by_qmesh((1, 1, 1)).results["warnings"][0]


def test_forces_show_an_unrelaxed_structure():
    assert phonons.relaxation_warning([[1e-4, 0, 0], [-1e-4, 0, 0]]) is None
    assert "5.0e-03" in phonons.relaxation_warning([[3e-3, 4e-3, 0], [-3e-3, -4e-3, 0]])


@pytest.mark.parametrize("magnetic", [False, True])
def test_phonopy_command_reads_the_file(polar, magnetic, tmp_path):
    model = Springs(bulk("Fe", a=2.87, cubic=True), 3.0, moments=[2.0, -1.0]) if magnetic else rocksalt()
    analysis = model.by_qmesh((3, 3, 3)) if magnetic else polar
    (tmp_path / "phonopy_params.yaml").write_text(analysis.phonopy_yaml)
    command = [Path(sys.executable).with_name("phonopy"), "phonopy_params.yaml", "--qpoints", "0.02 0.05 0.01"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    modes = yaml.safe_load((tmp_path / "qpoints.yaml").read_text())["phonon"][0]["band"]
    assert [mode["frequency"] for mode in modes] == pytest.approx(model.frequencies([0.02, 0.05, 0.01]), abs=0.01)


def test_plot_draws_every_band_of_every_segment(polar, tmp_path):
    figure = phonons.plot_bands(polar.arrays)
    figure.savefig(tmp_path / "bands.png")
    assert len(figure.axes[0].lines) == 6 * 6 + 1
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()][:3] == ["Γ", "X", "U|K"]


@pytest.mark.parametrize(
    ("excess", "from_grid", "warning"),
    [(1e-3, 0.9e-3, None), (1e-3, 1e-5, "not converged"), (1e-2, 1e-2, "pins the atoms so strongly")],
)
def test_the_grid_is_told_from_a_fault(excess, from_grid, warning):
    qpoints = phonons.irreducible_qpoints(FCC.structure, None, (2, 2, 2))
    raw = [FCC.constants(q) + excess * np.eye(3) for q in qpoints]
    results = phonons.from_qmesh(
        FCC.structure, None, (2, 2, 2), qpoints, raw, None, True, from_grid * np.eye(3)
    ).results
    assert results["acoustic_sum_rule_violation_thz"] > 0.9
    assert [warning in text for text in results["warnings"]] == ([True] if warning else [])


def test_the_warning_on_neutrality_does_not_fade_in_a_large_cell():
    model = rocksalt(bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2))
    field = model.dielectric()
    field["born_charges"][0] += 0.3 * np.eye(3)
    assert "sum to 0.30" in phonons.dielectric_analysis(model.structure, field, None)["warnings"][0]


def test_a_mesh_that_breaks_the_symmetry_names_one_that_does_not():
    (warning,) = FCC.by_qmesh((2, 1, 1)).results["warnings"]
    assert "breaks the crystal's symmetry" in warning and warning.endswith("Use [2, 2, 2].")


@pytest.mark.parametrize(
    "vectors",
    [
        [[-2.1, 2.1, 3.6], [2.1, -2.1, 3.6], [2.1, 2.1, -3.6]],
        [[1.6, 0.92376043, 3.9], [0, -1.84752086, 3.9], [-1.6, 0.92376043, 3.9]],
    ],
    ids=["body-centred tetragonal", "rhombohedral and left-handed"],
)
def test_phonopy_gets_the_cell_as_given_and_so_the_users_q(vectors):
    model = rocksalt(Atoms("MgO", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=vectors, pbc=True))
    analysis = model.by_qmesh((4, 4, 4), symmetry=False)
    exported, arrays = load_phonopy(analysis.phonopy_yaml), analysis.arrays
    assert exported.unitcell.cell == pytest.approx(np.sign(np.linalg.det(vectors)) * np.array(vectors))
    exported.run_qpoints([[0.25, 0.5, 0], arrays["band_qpoints"][7]])
    assert exported.qpoints.frequencies[0] == pytest.approx(model.frequencies([0.25, 0.5, 0]), abs=1e-4)
    assert exported.qpoints.frequencies[1] == pytest.approx(arrays["band_frequencies_thz"][7], abs=0.01)

    moves = band_displacements(exported, vectors, np.array([[0.25, 0.5, 0], [0.5, 0.5, 0]]), np.arange(2.0))
    moves = moves[:, 0].reshape(6, 6)
    squares = np.sign(at_q := model.frequencies([0.25, 0.5, 0])) * (at_q / THZ) ** 2
    inertia = squares[:, None] * np.repeat(model.atoms.get_masses() * AMU, 3) * moves
    assert moves @ model.constants([0.25, 0.5, 0]).T == pytest.approx(inertia, abs=1e-6)
