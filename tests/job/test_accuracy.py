"""Stated errors against runs that are converged well beyond them."""

import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.cli.summary import summary
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.job.accuracy.changes import changes_between, relative_change
from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.result_keys import QUANTITIES
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos.cutoffs import excess_stiffness_ha
from aiida_dfpt_krylov.job.results.images import draw
from aiida_dfpt_krylov.job.tasks.phonons import BANDS

SMALL = {"protocol": "fast", "model": {"functional": "lda"}, "resources": {"cores": 1}}


def results_of(folder, structure, task, **keys):
    results = run(make_job(SMALL | {"task": task, "structure": structure} | keys), folder).results
    assert results["converged"], results["error"]
    assert set(results) <= set(QUANTITIES)
    return results


def test_the_cutoff_is_raised_until_the_stated_error_is_met_and_holds(tmp_path):
    keys = {"basis": {"kpoints": [2, 2, 2]}, "phonons": {"qpoints": [[0.5, 0, 0.5]]}}
    results = results_of(tmp_path, bulk("Si"), "phonons", accuracy={"frequency_thz": 0.02}, **keys)
    exact = results_of(tmp_path, bulk("Si"), "phonons", **keys | {"basis": keys["basis"] | {"ecut_ha": 45}})
    true, stated = np.abs(np.subtract(results["frequencies_thz"], exact["frequencies_thz"])).max(), results["errors"]
    assert results["accuracy_met"] and results["refinements"] > 0
    assert true < stated["frequency_thz"] <= 0.02
    assert stated["frequency_thz"] == pytest.approx(sum(results["error_parts"]["frequency_thz"].values()))
    assert results["errors_leave_out"] == ["k_mesh"] and results["settings"]["basis"]["kpoints"] == [2, 2, 2]
    finer = StepOutcome.read(next(tmp_path.glob("qpoint_0_cutoff_up1*"))).results
    assert finer["started_from"] == "earlier_step"
    assert f"± {stated['frequency_thz']:.2g} THz" in summary(results)


def test_the_error_of_the_dielectric_constant_covers_that_of_its_k_mesh(tmp_path):
    keys = {"basis": {"ecut_ha": 4}}
    crystal, accuracy = bulk("AlP", "zincblende", a=5.45), {"epsilon_relative": 0.001, "max_refinements": 0}
    results = results_of(tmp_path, crystal, "dielectric", accuracy=accuracy, **keys)
    exact = results_of(tmp_path, crystal, "dielectric", response={"field_k_error": 1e-3}, **keys)
    true = abs(results["epsilon_infinity_mean"] / exact["epsilon_infinity_mean"] - 1)
    assert 1e-4 < true < results["errors"]["epsilon_relative"] < 0.1
    assert not results["accuracy_met"] and "Most of it is from the field k mesh" in " ".join(results["warnings"])


def test_a_plain_run_states_errors_that_cover_those_of_its_meshes(tmp_path):
    keys, crystal = {"basis": {"ecut_ha": 4}}, bulk("AlP", "zincblende", a=5.45)
    found = run(make_job(SMALL | {"task": "phonons", "structure": crystal} | keys), tmp_path)
    # Both protocols give this crystal's field the same mesh, so the reference asks for a finer one.
    keys |= {"protocol": "balanced", "response": {"field_k_error": 1e-3}}
    finer = run(make_job(SMALL | {"task": "phonons", "structure": crystal} | keys), tmp_path)
    errors, true = found.results["errors"], changes_between(finer, found)
    assert set(errors) == set(true) == {"frequency_thz", "epsilon_relative", "epsilon_static_relative"}
    assert all(true[key] < errors[key] < 30 * true[key] for key in errors), (true, errors)
    assert all(finer.results["errors"][key] < errors[key] for key in errors)
    assert found.results["errors_leave_out"] == ["cutoff"] and "accuracy_met" not in found.results
    assert finer.results["stability"] == "stable" and finer.results["lowest_frequency_thz"] == 0
    assert finer.arrays["band_frequencies_thz"].min() == 0


def test_a_stated_k_mesh_gets_no_errors(tmp_path):
    assert "errors" not in results_of(tmp_path, bulk("Si"), "dielectric", basis={"ecut_ha": 4, "kpoints": [2, 2, 2]})


def test_the_error_of_a_metals_stiffness_covers_that_of_its_fermi_surface(tmp_path):
    keys = {"basis": {"ecut_ha": 3}, "model": {"functional": "lda", "temperature_ha": 0.03, "smearing": "cold"}}
    found = results_of(tmp_path, bulk("Al", a=4.0), "elastic", accuracy={"elastic_relative": 0.9}, **keys | _mesh(8))
    assert found["errors_leave_out"] == ["k_mesh", "cutoff"]
    plain, exact = (results_of(tmp_path, bulk("Al", a=4.0), "elastic", **keys | mesh) for mesh in ({}, _mesh(30)))
    true = relative_change(exact["elastic_gpa"], plain["elastic_gpa"])
    assert (
        true < plain["errors"]["elastic_relative"] < 0.05 < relative_change(exact["elastic_gpa"], found["elastic_gpa"])
    )


def test_the_pseudo_atom_tells_how_much_a_low_cutoff_stiffens_a_crystal(tmp_path):
    helium = bulk("He", "fcc", a=2.9)
    low, high = (
        results_of(tmp_path, helium, "elastic", basis={"ecut_ha": ecut, "kpoints": [5] * 3})["elastic_gpa"][0][0]
        for ecut in (40, 110)
    )
    excess = excess_stiffness_ha("He", "GTH-PADE", 40) / (helium.get_volume() / ANGSTROM_PER_BOHR**3)
    assert low - high == pytest.approx(GPA_PER_HARTREE_PER_BOHR3 * excess, rel=0.1)


def _mesh(size):
    return {"basis": {"ecut_ha": 3, "kpoints": [size] * 3}, "response": {"two_level": True}}


def test_a_target_that_the_run_has_no_quantity_for_is_not_met(tmp_path):
    keys = {"basis": {"ecut_ha": 3, "kpoints": [4, 4, 4]}, "accuracy": {"frequency_thz": 0.05}}
    results = results_of(tmp_path, bulk("Al", a=4.0), "elastic", **keys)
    assert results["accuracy_met"] is None and "frequency_thz" not in results["errors"]
    assert "accuracy_not_measured" in {notice["code"] for notice in results["notices"]}


def test_an_expansion_is_refined_at_its_relaxed_volume_and_then_run_once(tmp_path):
    keys = {"basis": {"ecut_ha": 6, "kpoints": [4, 4, 4]}, "phonons": {"qmesh": [2, 2, 2]}}
    keys["model"] = {"functional": "lda", "smearing": "gaussian", "temperature_ha": 0.04}
    accuracy = {"frequency_thz": 1e-4, "max_refinements": 1}
    results = results_of(tmp_path, bulk("Al", a=3.98), "expansion", accuracy=accuracy, **keys)
    assert results["refinements"] == 1 and "thermal_expansion_300k_per_k" in results
    names = [folder.name.rpartition("-")[0] for folder in tmp_path.glob("qpoint_1*")]
    names.remove("qpoint_1_solver_up1_smearing_up1")
    assert sorted(names) == ["qpoint_1", "qpoint_1_at_1_solver_up1", "qpoint_1_at_2_solver_up1", "qpoint_1_solver_up1"]


@pytest.mark.parametrize(("a", "mesh", "verdict", "flag"), [(3.9, 6, "stable", True), (4.05, 4, "undecided", None)])
def test_stability_is_undecided_only_if_a_mode_lies_within_its_error_of_the_threshold(tmp_path, a, mesh, verdict, flag):
    keys = {"basis": {"ecut_ha": 4, "kpoints": [mesh] * 3}, "response": {"tolerance": 1e-2}}
    accuracy = {"frequency_thz": 0.01, "max_refinements": 0}
    results = results_of(tmp_path, bulk("Al", a=a), "phonons", accuracy=accuracy, **keys)
    assert list(results["error_parts"]["frequency_thz"]) == ["q_mesh"] and results["errors"]["frequency_thz"] > 0.3
    assert (results["stability"], results["dynamically_stable"]) == (verdict, flag)
    assert results["smearing_effect"]["frequency_thz"] > 0.01


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": "scf"}, "task scf estimates no accuracy.frequency_thz.*phonons"),
        ({"phonons": {"supercell": [2, 2, 2]}}, "does not work with a supercell"),
        ({"accuracy": {"max_refinements": 1}}, "give a target"),
    ],
)
def test_an_accuracy_that_cannot_be_estimated_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        resolve(make_job({"task": "phonons", "structure": bulk("Si"), "accuracy": {"frequency_thz": 0.1}} | keys))


def test_the_saved_bands_show_their_error():
    arrays = {"band_distances": np.arange(3.0), "band_frequencies_thz": np.array([[1.0, 4], [2, 5], [3, 6]])}
    arrays |= {"band_tick_distances": np.array([0.0, 2]), "band_tick_labels": np.array(["Γ", "X"])}
    (axes,) = draw(BANDS, arrays, {"frequency_thz": 0.25}).axes
    heights = [shade.get_paths()[0].vertices[:, 1] for shade in axes.collections]
    assert [(row.min(), row.max()) for row in heights] == [(0.75, 3.25), (3.75, 6.25)]
    assert not draw(BANDS, arrays).axes[0].collections
