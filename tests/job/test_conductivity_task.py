"""Task `conductivity` as a whole. tests/engine/test_third_order.py checks its force constants."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import phono3py
import pytest
from ase.build import bulk, fcc111
from phonopy.phonon.grid import get_qpoints_from_bz_grid_points

from aiida_dfpt_krylov.analysis.conductivity.model import AnharmonicModel
from aiida_dfpt_krylov.analysis.phonons.export import load_phonopy
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.result_keys import QUANTITIES
from aiida_dfpt_krylov.job.planning.runner import run, save
from tests.job.samples import ALUMINIUM, BCC_ALUMINIUM_JOB, CONDUCTING_SILICON_JOB, SILICON

JOB = CONDUCTING_SILICON_JOB | {"resources": {"cores": 1}}
MEAN, TENSOR = "thermal_conductivity_300k_mean_w_m_k", "thermal_conductivity_300k_w_m_k"
REFERENCE = Path(__file__).parents[3] / "shared" / "reference" / "si-conductivity.json"
PROTOCOL = {"protocol": "fast", "model": {"functional": "lda"}, "basis": {"ecut_ha": 4}, "resources": {"cores": 1}}
POLAR = {"structure": bulk("AlP", "zincblende", a=5.45)}


@pytest.fixture(scope="module")
def computed(tmp_path_factory):
    """All share one folder, so no step is computed twice."""
    shared = tmp_path_factory.mktemp("conductivity")

    def computed(folder=shared, must_converge=True, base=JOB, **keys):
        result = run(make_job(merge(base, keys) | {key: keys[key] for key in keys.keys() & {"structure"}}), folder)
        assert result.results["converged"] or not must_converge, result.results["error"]
        assert not result.results.keys() - QUANTITIES.keys()
        return result

    computed.folder = shared
    return computed


def opened(result, folder, monkeypatch):
    save(result, folder)
    monkeypatch.chdir(folder)
    return phono3py.load("phono3py_params.yaml")


def codes(result):
    return {notice["code"] for notice in result.results["notices"]}


def test_phono3py_opens_the_export_and_finds_the_same(computed, tmp_path, monkeypatch):
    result = computed(**POLAR, conductivity={"solver": "full"})
    model, found = opened(result, tmp_path, monkeypatch), result.arrays
    assert model.nac_params and {"conductivity.png", "accumulation.png", "lifetimes.png"} <= {
        file.name for file in tmp_path.iterdir()
    }
    model.mesh_numbers = [5, 5, 5]
    model.init_phph_interaction(exclude_gamma_acoustic=True, average_degenerate_weights=True)
    model.run_thermal_conductivity(True, [100, 300, 600], is_isotope=True, use_isotope_two_sided_weights=True)
    gains = (model.thermal_conductivity.kappa - model.thermal_conductivity.kappa_RTA)[0, :, 0]
    model.run_thermal_conductivity(
        False, [100, 300, 600], is_isotope=True, use_isotope_two_sided_weights=True, transport_type="NJC23"
    )
    theirs = model.thermal_conductivity
    np.testing.assert_allclose(found["conductivity_mean_rta_w_m_k"], theirs.kappa[0, :, 0], rtol=1e-4)
    np.testing.assert_allclose(found["thermal_conductivity_w_m_k"][:, 0, 0], theirs.kappa[0, :, 0] + gains, rtol=1e-4)
    widths = theirs.gamma[0, 1, 1:] + theirs.gamma_isotope[0, 1:]
    np.testing.assert_allclose(1 / (4 * np.pi * found["lifetimes_300k_ps"][1:]), widths, rtol=1e-3)
    assert result.results[TENSOR] == pytest.approx(result.results[MEAN] * np.eye(3), abs=1e-5)


def test_a_mesh_that_is_diagonal_only_in_the_given_vectors_is_the_one_used(computed):
    result, turn = computed(), np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]])
    cell, positions = turn @ SILICON["cell_angstrom"], SILICON["scaled_positions"] @ np.linalg.inv(turn)
    model = AnharmonicModel(load_phonopy(result.phonopy_yaml), cell, positions, CentredMesh((2, 2, 2)), False)
    model.take(result.arrays["third_order_ha_bohr3"])
    points = model.sample((2, 3, 1))
    steps = model.in_given_cell(get_qpoints_from_bz_grid_points(points, model.phono3py.grid)) * (2, 3, 1)
    assert len(points) > 3
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)


def test_the_modes_add_up_and_isotopes_scatter(computed):
    result, pure = computed(), computed(conductivity={"isotopes": False})
    found, arrays = result.results, result.arrays
    particles = found[MEAN] - found["thermal_conductivity_300k_coherences_w_m_k"]
    assert arrays["accumulated_conductivity_w_m_k"][-1] == pytest.approx(particles)
    assert 0 < particles < found[MEAN] < pure.results[MEAN]
    assert arrays["conductivity_temperatures_k"].tolist() == [100, 300, 600]
    below = arrays["accumulation_paths_nm"] < found["median_free_path_300k_nm"]
    assert ((arrays["accumulated_conductivity_w_m_k"] < particles / 2) == below).all()


def test_other_lattice_vectors_and_origin_change_nothing(computed):
    keys = {"basis": {"fft_size": [24] * 3}, "conductivity": {"qmesh": [4, 4, 4]}}
    skewed = POLAR["structure"].copy()
    skewed.set_cell([[1, 0, 0], [1, 1, 0], [0, 0, -1]] @ skewed.cell.array)
    skewed.positions[1] -= 2 * skewed.cell[1]
    expected = computed(**POLAR, **keys).results[TENSOR]
    np.testing.assert_allclose(computed(structure=skewed, **keys).results[TENSOR], expected, atol=0.02 * expected[0][0])


@pytest.mark.slow
def test_the_gruneisen_parameters_are_those_of_task_expansion(computed):
    """In compressed argon the forces hardly reach beyond the nearest neighbours, so a small supercell holds them."""
    keys = {"structure": bulk("Ar", "fcc", a=4.2), "basis": {"ecut_ha": 12}, "relax": {"cell": False}}
    job = PROTOCOL | keys | {"phonons": {"qmesh": [3, 3, 3]}}
    expected = computed(base=job, task="expansion", expansion={"volume_changes": [-0.03, 0.03]}).results
    arrays = computed(base=job, task="conductivity", conductivity={"supercell": [3, 3, 3], "qmesh": [5, 5, 5]}).arrays

    cells = np.indices((3, 3, 3)).reshape(3, -1).T
    images = cells[:, None] + 3 * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)
    vectors = images @ keys["structure"].cell.array / ANGSTROM_PER_BOHR
    lengths = np.linalg.norm(vectors, axis=2)
    is_nearest = lengths < lengths.min(axis=1, keepdims=True) + 1e-6
    moves = np.einsum("rn,rnk->rk", is_nearest, vectors) / is_nearest.sum(axis=1, keepdims=True)
    by_strain = np.einsum("rsijk,sk->rij", arrays["third_order_ha_bohr3"][:, :, 0, 0, 0], moves)
    for q, parameters in zip(expected["qpoints"][1:], expected["mode_gruneisen"][1:], strict=True):
        phases = np.exp(2j * np.pi * cells @ q)
        squares, modes = np.linalg.eigh(np.tensordot(phases, arrays["force_constants_ha_bohr2"][0], 1))
        found = -np.diag(modes.conj().T @ np.tensordot(phases, by_strain, 1) @ modes).real / (6 * squares)
        np.testing.assert_allclose(found, parameters, rtol=0.02)


@pytest.mark.slow
def test_the_protocol_states_an_error_and_accuracy_refines_its_largest_source(computed):
    job = PROTOCOL | {"task": "conductivity", "structure": SILICON}
    plain = computed(base=job).results
    parts = plain["error_parts"]["conductivity_relative"]
    assert parts.keys() == {"boltzmann_mesh", "third_order_range"} and "frequency_thz" in plain["errors"]
    wanted = {"conductivity_relative": 0.01, "max_refinements": 1}
    refined = computed(base=job, conductivity={"qmesh": [5, 5, 5]}, accuracy=wanted).results
    assert (plain["third_order_supercell"], refined["third_order_supercell"]) == ([2, 2, 2], [3, 3, 3])
    assert "boltzmann_mesh" in refined["errors_leave_out"] and refined["accuracy_met"] is False


@pytest.mark.slow
def test_a_metal_says_that_the_electrons_are_left_out(computed):
    keys = {"phonons": {"qmesh": [2, 2, 2]}, "conductivity": {"qmesh": [5, 5, 5], "supercell": [3, 3, 3]}}
    result = computed(base=PROTOCOL | keys, task="conductivity", structure=ALUMINIUM)
    assert "lattice_part_only" in codes(result) and "lattice_part_only" not in codes(computed())
    assert result.results["third_order_sum_rule_violation"] < 0.05 and result.results[MEAN] > 0


def test_a_supercell_too_small_to_hold_any_constant_is_refused(computed):
    """Inversion takes each atom of this one onto itself."""
    keys = {"structure": bulk("Ar", "fcc", a=4.2), "basis": {"kpoints": [2, 2, 2]}, "phonons": {"qmesh": [1, 1, 1]}}
    assert "larger conductivity.supercell" in computed(must_converge=False, **keys).results["error"]


@pytest.mark.slow
def test_spins_that_cancel_change_no_force_constant(computed):
    keys = {"model": {"magnetic_moments": [0.1, 0.1], "smearing": "gaussian", "temperature_ha": 0.002}}
    found, expected = (computed(**some).arrays["third_order_ha_bohr3"] for some in (keys, {}))
    np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


def test_an_unstable_crystal_is_refused_before_the_third_order(tmp_path):
    job = {key: value for key, value in BCC_ALUMINIUM_JOB.items() if key not in ("distortions", "relax")}
    found = run(make_job(job | {"task": "conductivity", "resources": {"cores": 1}}), tmp_path).results
    assert found["status"] == "refused" and "unstable" in found["error"] and "distortions" in found["error"]
    assert not list(tmp_path.glob("third*"))


@pytest.mark.slow
def test_interruptions_cores_and_ranks_change_nothing(computed, tmp_path):
    keys = {"conductivity": {"qmesh": [7, 7, 7]}}
    expected = computed(**keys).results[MEAN]

    def copied(name):
        ignored = shutil.ignore_patterns("third_order-*", "boltzmann-*")
        return shutil.copytree(computed.folder, tmp_path / name, ignore=ignored)

    folder, hurried = copied("hurried"), {"max_wallclock_seconds": 1e-6}
    attempts = (computed(folder, must_converge=False, **keys, resources=hurried).results for _ in range(20))
    failures, resumed = next((count, one) for count, one in enumerate(attempts) if one["converged"])
    assert failures >= 3
    (tmp_path / "job.json").write_text(json.dumps(merge(CONDUCTING_SILICON_JOB, keys)))
    command = ["mpiexec", "-n", "2", "dfpt-krylov-engine", "job.json", "--json"]
    ranks = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, timeout=300).stdout)
    for found in (resumed, ranks, computed(copied("cores"), **keys, resources={"cores": 3}).results):
        assert found[MEAN] == pytest.approx(expected, rel=2e-3)


def test_lost_force_constants_are_computed_again(computed, tmp_path):
    expected = computed().results[MEAN]
    folder = shutil.copytree(computed.folder, tmp_path / "lost", ignore=shutil.ignore_patterns("boltzmann-*"))
    for file in folder.glob("third_order-*/arrays.npz"):
        file.write_bytes(file.read_bytes()[:100])
    assert computed(folder).results[MEAN] == pytest.approx(expected, rel=1e-3)


def test_computed_widths_are_the_inverse_lifetimes_and_shape_the_lines(computed):
    keys = POLAR | {"conductivity": {"qmesh": [9, 9, 9]}}
    lines, whole = computed(**keys, task="raman", raman={"linewidth_per_cm": "computed"}), computed(**keys)
    widths = np.array(lines.results["gamma_linewidths_per_cm"])
    expected = 33.35641 / (2 * np.pi * whole.arrays["lifetimes_300k_ps"][0, 3:])
    np.testing.assert_allclose(widths, np.r_[0, 0, 0, expected], rtol=0.02)
    axis, spectrum = lines.arrays["wave_numbers_per_cm"], lines.arrays["raman_spectrum_to"]
    assert widths[3] > 1
    assert np.ptp(axis[spectrum > spectrum.max() / 2]) == pytest.approx(widths[3], rel=0.05, abs=2 * axis[1])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"model": {"dispersion": "d3bj", "functional": "pbe"}}, "model.dispersion"),
        ({"model": {"hubbard_u_ev": {"Si": 1.0}}}, "model.hubbard_u_ev"),
        ({"supercell": [2, 1, 1]}, "supercell"),
        ({"phonons": {"qpoints": [[0, 0, 0]]}}, "phonons.qpoints"),
        ({"structure": fcc111("Al", (1, 1, 2), vacuum=8, periodic=True)}, "vacuum"),
        ({"conductivity": {"supercell": [3, 3, 3]}}, "multiple"),
        ({"conductivity": {"supercell": [2, 2, 1]}}, "conductivity.supercell .* symmetry"),
        ({"conductivity": {"qmesh": [5, 5, 7]}}, "conductivity.qmesh .* symmetry"),
        ({"conductivity": {"qmesh": [41] * 3, "solver": "full"}, "resources": {"memory_gib": 2}}, "solver rta"),
        ({"task": "raman"}, "linewidth_per_cm: computed"),
        ({"task": "raman", "raman": {"linewidth_per_cm": "computed"}, "supercell": [2, 1, 1]}, "computed does not"),
    ],
)
def test_what_cannot_work_is_refused_by_name_before_any_step(keys, named):
    job = merge(JOB, keys) | {key: keys[key] for key in keys.keys() & {"phonons", "structure"}}
    with pytest.raises(InputError, match=named):
        checked_plan(resolve(make_job(job)))


def test_a_dry_run_prices_the_steps_that_wait_for_the_phonons():
    whole, phonons = (dry_run(make_job(PROTOCOL | POLAR | {"task": task})) for task in ("conductivity", "phonons"))
    assert whole["steps"] == [*phonons["steps"], "third_qmesh", "third_order", "boltzmann"]
    assert whole["estimate"]["cpu_seconds"] > phonons["estimate"]["cpu_seconds"]


@pytest.mark.slow
@pytest.mark.skipif(not REFERENCE.exists(), reason="the reference values are not part of the project")
def test_silicon_agrees_with_the_forces_of_pw_x(tmp_path):
    case = json.loads(REFERENCE.read_text())
    found = run(make_job(case["job"] | {"resources": {"cores": 1}}), tmp_path).results
    for key, expected in case["expected"].items():
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=case["tolerance"][key], err_msg=key)
