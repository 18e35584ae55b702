"""Task `electron_phonon` as a whole. tests/engine/test_coupling.py checks its matrix elements."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111
from scipy import constants

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.result_keys import QUANTITIES
from aiida_dfpt_krylov.job.planning.runner import run, save
from tests.job.samples import BCC_ALUMINIUM_JOB, COUPLED_ALUMINIUM_JOB, SILICON

JOB = COUPLED_ALUMINIUM_JOB | {"resources": {"cores": 1}}
GAUSSIAN = {"electron_phonon": {"smearing_ha": 0.03}}
REFERENCES = Path(__file__).parents[3] / "shared" / "reference"


@pytest.fixture(scope="module")
def coupled(tmp_path_factory):
    """All share one folder, so no step is computed twice."""
    shared = tmp_path_factory.mktemp("coupling")

    def coupled(folder=shared, must_converge=True, **keys):
        result = run(
            make_job(merge(JOB, keys) | {key: keys[key] for key in keys.keys() & {"phonons", "structure"}}), folder
        )
        assert result.results["converged"] or not must_converge, result.results["error"]
        assert not result.results.keys() - QUANTITIES.keys()
        return result

    coupled.folder = shared
    return coupled


def codes(result):
    return {notice["code"] for notice in result.results["notices"]}


def test_all_that_follows_from_the_spectrum_agrees_with_it(coupled, tmp_path):
    result = coupled()
    found, curves = result.results, result.arrays
    frequencies, spectrum = curves["eliashberg_frequencies_thz"][1:], curves["alpha2f"][1:]
    coupling = np.trapezoid(2 * spectrum / frequencies, frequencies)
    assert (coupling, curves["running_lambda"][-1]) == pytest.approx([found["coupling_lambda"]] * 2, rel=1e-3)
    mean_thz = np.exp(np.trapezoid(2 * spectrum / frequencies * np.log(frequencies), frequencies) / coupling)
    assert found["omega_log_k"] == pytest.approx(mean_thz * 1e12 * constants.h / constants.k, rel=3e-3)
    assert 0 < found["tc_allen_dynes_k"] < found["tc_eliashberg_k"]
    assert coupled(electron_phonon={"mu_star": 0.15}).results["tc_eliashberg_k"] < found["tc_eliashberg_k"]
    at_x = np.flatnonzero(
        np.isclose(curves["band_frequencies_thz"], found["frequencies_corrected_thz"][-1]).all(axis=1)
    )
    assert curves["band_half_widths_ghz"][at_x[0]] == pytest.approx(found["mode_half_widths_ghz"][-1], rel=1e-3)
    assert {"eliashberg.png", "resistivity.png"} <= {file.name for file in save(result, tmp_path)}


def test_sodium_has_the_states_and_the_resistivity_of_free_electrons(coupled):
    """Drude's formula in SI units, with the scattering rate 2 pi lambda k T / hbar of a hot metal."""
    keys = {"structure": bulk("Na", a=4.1), "model": {"pseudos": {"Na": "GTH-PADE-q1"}, "temperature_ha": 0.02}}
    result = coupled(**keys, basis={"ecut_ha": 3}, electron_phonon={"kpoints": [20, 20, 20]})
    found, density = result.results, 2 / 4.1e-10**3
    fermi_ev = (constants.hbar * np.cbrt(3 * np.pi**2 * density)) ** 2 / (2 * constants.m_e * constants.e)
    assert found["dos_at_fermi_level_per_ev"] == pytest.approx(1.5 / fermi_ev, rel=0.04)
    rate = 2 * np.pi * found["transport_lambda"] * constants.k * 600 / constants.hbar
    drude = 1e8 * constants.m_e * rate / (density * constants.e**2)
    assert result.arrays["resistivity_microohm_cm"][-1] == pytest.approx(drude, rel=0.06)


def test_interpolated_potentials_are_the_computed_ones_on_the_mesh_and_near_them_off_it(coupled):
    keys = GAUSSIAN | {"basis": {"kpoints": [8, 8, 8]}, "model": {"temperature_ha": 0.06}}
    zone = coupled(**keys, phonons={"qmesh": [4, 4, 4]})
    between = [[0.375, 0.375, 0.375], [0.375, 0, 0.375]]
    direct = coupled(**keys, phonons={"qpoints": [*zone.results["qpoints"][1:4], *between]}).results
    widths, path = direct["mode_half_widths_ghz"], zone.arrays["band_qpoints"]
    assert "coupling_lambda" not in direct
    np.testing.assert_allclose(zone.results["mode_half_widths_ghz"][1:4], widths[:3], rtol=0.01)
    places = [np.flatnonzero(np.isclose(path, q).all(axis=1))[0] for q in between]
    np.testing.assert_allclose(zone.arrays["band_half_widths_ghz"][places], widths[3:], rtol=0.03)


def test_a_q_mesh_whose_supercell_is_not_diagonal_keeps_its_computed_potentials(coupled):
    keys = GAUSSIAN | {"structure": bulk("Al", "sc", a=2.7)}
    zone = coupled(**keys, phonons={"qmesh": [4, 4, 4], "centrings": [[2, 2, 2]]}).results
    direct = coupled(**keys, phonons={"qpoints": zone["qpoints"][1:]}).results
    np.testing.assert_allclose(zone["mode_half_widths_ghz"][1:], direct["mode_half_widths_ghz"], rtol=0.02)


def test_symmetry_changes_nothing_in_a_crystal_with_a_screw_axis(coupled):
    keys = {"structure": bulk("Al", "hcp", a=2.8, c=4.6), "basis": {"ecut_ha": 3, "kpoints": [3, 3, 2]}}
    keys |= {"phonons": {"qmesh": [3, 3, 1]}, "electron_phonon": {"kpoints": [6, 6, 4], "smearing_ha": 0.03}}
    with_it, without = (coupled(**merge(keys, {"basis": {"symmetry": uses}})).results for uses in (True, False))
    for key in ("coupling_lambda", "omega_log_k", "resistivity_300k_microohm_cm"):
        assert with_it[key] == pytest.approx(without[key], rel=5e-3), key


def test_spin_that_dies_out_changes_nothing_and_a_magnet_gets_no_critical_temperature(coupled):
    plain, found = coupled().results, coupled(model={"magnetic_moments": [0.5]}).results
    for key in ("coupling_lambda", "tc_eliashberg_k", "resistivity_300k_microohm_cm", "mode_half_widths_ghz"):
        np.testing.assert_allclose(found[key], plain[key], rtol=5e-3, err_msg=key)
    assert found["coupling_lambda_by_spin"] == pytest.approx([plain["coupling_lambda"]] * 2, rel=5e-3)

    model = {"magnetic_moments": [0, 2], "pseudos": {"K": "GTH-PADE-q1", "P": "GTH-PADE"}, "temperature_ha": 0.01}
    keys = {"basis": {"ecut_ha": 3, "kpoints": [3, 3, 3]}, "phonons": {"qmesh": [1, 1, 1]}}
    magnet = coupled(structure=bulk("KP", "rocksalt", a=6.2), model=model, **keys, electron_phonon={"kpoints": [6] * 3})
    assert magnet.results["absolute_magnetization_mub"] > 0.2 and magnet.results["tc_eliashberg_k"] is None
    assert "no_critical_temperature" in codes(magnet) and np.ptp(magnet.results["coupling_lambda_by_spin"]) > 0


def test_an_unstable_crystal_gets_no_critical_temperature_and_is_told_what_is_left_out(coupled):
    result = coupled(structure=BCC_ALUMINIUM_JOB["structure"], basis=BCC_ALUMINIUM_JOB["basis"])
    assert not result.results["dynamically_stable"] and {"modes_left_out", "no_critical_temperature"} <= codes(result)
    assert result.results["tc_allen_dynes_k"] is result.results["tc_eliashberg_k"] is None


def test_an_insulator_is_refused_before_any_phonon(coupled, tmp_path):
    model = {"smearing": "gaussian", "temperature_ha": 0.001}
    result = coupled(tmp_path, must_converge=False, structure=SILICON, model=model, basis={"kpoints": [2, 2, 2]})
    assert result.results["status"] == "refused" and "has a gap of" in result.results["error"]
    assert [folder.name.split("-")[0] for folder in tmp_path.iterdir()] == ["scf"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model": {"hubbard_u_ev": {"Al": 1}}}, "model.hubbard_u_ev"),
        ({"supercell": [2, 1, 1]}, "supercell"),
        ({"phonons": {"supercell": [2, 2, 2]}}, "phonons.supercell"),
        ({"structure": fcc111("Al", (1, 1, 1), vacuum=7, periodic=True)}, "bulk metals"),
        ({"electron_phonon": {"kpoints": [5, 5, 5]}}, "does not hold k . q"),
        ({"electron_phonon": {"kpoints": [4, 4, 6]}}, "breaks the crystal's symmetry"),
        ({"electron_phonon": {}, "phonons": {"qpoints": [[0.123, 0, 0]]}}, "simple fractions"),
        ({"screening": {"skip": ["metals"]}}, "screening.skip"),
    ],
)
def test_refusals(keys, cause):
    with pytest.raises(InputError, match=cause):
        checked_plan(resolve(make_job(JOB | keys)))


@pytest.mark.slow
def test_interruptions_cores_and_ranks_change_nothing(coupled, tmp_path):
    keys, expected = (
        {"electron_phonon": {"kpoints": [12, 12, 12]}},
        coupled(electron_phonon={"kpoints": [12] * 3}).results,
    )

    def without_its_coupling(name):
        return shutil.copytree(coupled.folder, tmp_path / name, ignore=shutil.ignore_patterns("coupling-*"))

    folder, hurried = without_its_coupling("hurried"), {"max_wallclock_seconds": 1e-6}
    attempts = (coupled(folder, must_converge=False, **keys, resources=hurried).results for _ in range(20))
    failures, resumed = next((count, one) for count, one in enumerate(attempts) if one["converged"])
    assert failures > 3
    (tmp_path / "job.json").write_text(json.dumps(merge(COUPLED_ALUMINIUM_JOB, keys)))
    command = ["mpiexec", "-n", "2", "dfpt-krylov-engine", "job.json", "--json"]
    ranks = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, timeout=300).stdout)
    for found in (resumed, ranks, coupled(without_its_coupling("cores"), **keys, resources={"cores": 3}).results):
        assert found["coupling_lambda"] == pytest.approx(expected["coupling_lambda"], rel=2e-3)


def test_lost_potentials_are_named(coupled, tmp_path):
    coupled()
    folder = shutil.copytree(
        coupled.folder, tmp_path / "lost", ignore=shutil.ignore_patterns("coupling-*", "potential_*")
    )
    assert "potentials in" in coupled(folder, must_converge=False).results["error"]


def test_the_potentials_of_two_levels_give_the_coupling_of_one_level_on_their_dense_mesh(coupled, tmp_path):
    keys = {"model": JOB["model"] | {"temperature_ha": 0.02}, "basis": {"ecut_ha": 4}}
    two = run(make_job(JOB | keys), tmp_path).results
    one = coupled(**merge(keys, {"basis": {"kpoints": two["phonon_kpoints"]}})).results
    assert two["settings"]["response"]["two_level"] and not one["settings"]["response"].get("two_level")
    np.testing.assert_allclose(two["mode_half_widths_ghz"], one["mode_half_widths_ghz"], rtol=0.03)


def test_the_stated_errors_cover_a_denser_fermi_surface_and_accuracy_asks_for_one(coupled):
    def with_accuracy(refinements):
        accuracy = {"lambda_relative": 0.01, "max_refinements": refinements}
        keys = {"accuracy": accuracy, "electron_phonon": {"mu_star": 0.02}, "response": {"tolerance": 0.02}}
        return run(make_job(JOB | keys), coupled.folder).results

    plain, refined = with_accuracy(0), with_accuracy(1)
    assert plain["error_parts"]["lambda_relative"].keys() == {"fermi_mesh"} and plain["accuracy_met"] is False
    assert refined["coupling_kpoints"] > plain["coupling_kpoints"]
    assert abs(refined["coupling_lambda"] / plain["coupling_lambda"] - 1) < plain["errors"]["lambda_relative"]
    assert abs(refined["tc_eliashberg_k"] - plain["tc_eliashberg_k"]) < plain["errors"]["tc_k"]


def test_the_example_is_priced():
    examples = Path(__file__).parents[2] / "examples"
    job = make_job({"task": "electron_phonon", "protocol": "fast", "structure": examples / "metals" / "Al.cif"})
    found = dry_run(job)
    assert found["steps"] == ["scf", "qmesh", "coupling"] and found["estimate"]["memory_gib"] < 2


@pytest.mark.skipif(not REFERENCES.is_dir(), reason="needs the results of ph.x")
def test_aluminium_agrees_with_ph_x(tmp_path):
    case = json.loads((REFERENCES / "upf-al-coupling.json").read_text())
    case["job"]["model"]["pseudos"] = {"Al": str(REFERENCES / case["job"]["model"]["pseudos"]["Al"])}
    found = run(make_job(case["job"] | {"resources": {"cores": 1}}), tmp_path).results
    for key, expected in case["expected"].items():
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=case["tolerance"][key], err_msg=key)
