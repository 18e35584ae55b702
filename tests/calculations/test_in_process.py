"""In-process calculations in the foreground: ports, results and the cache."""

import shutil

import numpy as np
import pytest
from aiida import engine, orm, plugins
from aiida.manage.caching import enable_caching

from aiida_dfpt_krylov.calculations import DysonCalculation, ScfCalculation
from aiida_dfpt_krylov.calculations.inputs import step_parameters, step_request
from aiida_dfpt_krylov.calculations.step import EXIT_CODES
from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.job.steps import StepRequest
from aiida_dfpt_krylov.runtime.foreground import run_in_foreground
from tests.calculations.cases import PSEUDOS, RESPONSES, calculation, folder_of, parameters, silicon

pytestmark = pytest.mark.usefixtures("profile")


@pytest.mark.parametrize("kind", RESPONSES)
def test_a_job_has_the_ports_and_exit_codes_of_its_in_process_twin(kind):
    local, job = (plugins.CalculationFactory(f"dfpt_krylov.{kind}{end}").spec() for end in ("", "_job"))
    assert set(job.inputs) - set(local.inputs) == {"code", "monitors", "remote_folder"}
    assert set(local.inputs) < set(job.inputs)
    assert set(local.outputs) == set(job.outputs)
    assert all(local.exit_codes[label] == job.exit_codes[label] for label in EXIT_CODES)


def test_the_stored_response_is_the_bare_engines(ground_state, tmp_path, capfd):
    from aiida_dfpt_krylov.job.steps import run_step

    structure = {"cell_angstrom": silicon().cell[:], "symbols": ["Si"] * 2, "scaled_positions": [[0] * 3, [0.25] * 3]}
    for kind, folders in (("scf", {}), ("dyson", {"ground_state_folder": tmp_path / "scf"})):
        settings = parameters(kind, model={"pseudos": PSEUDOS}) | {"kind": kind, "structure": structure} | folders
        (tmp_path / kind).mkdir()
        bare = run_step(StepRequest.parse(settings), tmp_path / kind)

    builder = calculation(DysonCalculation, parent_folder=ground_state.outputs.remote_folder)
    outputs, node = engine.run_get_node(builder)

    assert node.is_finished_ok
    assert f"[{node.pk}] " in capfd.readouterr().err
    results = outputs["output_parameters"].get_dict()
    assert (results["format_version"], results["kind"], results["status"]) == (1, "dyson", "converged")
    assert results["versions"] == bare.results["versions"]
    assert results["energy_ha"] == pytest.approx(bare.results["energy_ha"], abs=1e-10)
    np.testing.assert_allclose(results["delta_forces_ha_bohr"], bare.results["delta_forces_ha_bohr"], atol=1e-6)
    np.testing.assert_allclose(outputs["output_arrays"].get_array("delta_rho"), bare.arrays["delta_rho"], atol=1e-6)
    assert set(outputs["output_history"].get_arraynames()) == set(bare.history)
    assert set(node.base.links.get_incoming().all_link_labels()) == {
        "structure",
        "pseudos__Si",
        "parameters",
        "parent_folder",
    }


def test_moments_come_from_the_structure_unless_the_parameters_say_otherwise():
    node = to_structure_data(silicon(), [1, -1])
    request = step_request("scf", node, PSEUDOS, parameters("scf"))
    assert request.model.magnetic_moments == [1, -1]
    assert step_request("scf", node, PSEUDOS, step_parameters(request)) == request
    unpolarized = parameters("scf", model={"magnetic_moments": [0, 0]})
    assert step_request("scf", node, PSEUDOS, unpolarized).final_moments() is None


@pytest.mark.parametrize(
    ("changes", "ports", "cause"),
    [
        ({"basis": {"ecut": 5}}, {}, "nearest known key is 'ecut_ha'"),
        ({"model": {"pseudos": PSEUDOS}}, {}, "namespace pseudos"),
        ({"resources": {"cores": 1}}, {}, "does not belong in parameters"),
        ({}, {"pseudos": {"Ge": "GTH-PADE"}}, "no pseudopotential for Si"),
        ({}, {"resources": {"cores": 0}}, "cores"),
    ],
)
def test_bad_input_is_refused_before_anything_is_stored(changes, ports, cause):
    count = orm.QueryBuilder().append(orm.Node).count()
    with pytest.raises(ValueError, match=cause):
        run_in_foreground(calculation(ScfCalculation, changes, **ports))
    assert orm.QueryBuilder().append(orm.Node).count() == count


def test_a_response_on_another_models_ground_state_is_refused(ground_state):
    other = {"model": {"functional": "pbe"}}
    node = run_in_foreground(calculation(DysonCalculation, other, parent_folder=ground_state.outputs.remote_folder))
    assert node.exit_status == DysonCalculation.exit_codes.ERROR_REFUSED.status


def test_the_cache_returns_only_the_same_calculation_with_its_orbitals():
    def run(changes=None, **ports):
        node = run_in_foreground(calculation(ScfCalculation, {"basis": {"ecut_ha": 3}} | (changes or {}), **ports))
        return node, node.base.caching.get_cache_source()

    with enable_caching():
        first, _ = run(metadata={"label": "first"})
        again, source = run(resources={"cores": 7}, metadata={"label": "again"})
        assert (source, again.label, again.is_finished_ok) == (first.uuid, "again", True)
        assert again.outputs.output_parameters == first.outputs.output_parameters

        failed, source = run({"scf": {"max_iterations": 2}})
        assert (source, failed.exit_status) == (None, ScfCalculation.exit_codes.ERROR_NOT_CONVERGED.status)
        assert len(failed.outputs.output_history.get_array("residual")) == 2
        assert not failed.base.caching.is_valid_cache

        shutil.rmtree(folder_of(first))
        assert run()[1] is None


def test_kinds_of_step_with_equal_inputs_have_different_hashes(ground_state):
    from aiida.manage import get_manager

    from aiida_dfpt_krylov.calculations import DielectricCalculation

    inputs = calculation(DysonCalculation, parent_folder=ground_state.outputs.remote_folder)._inputs(prune=True)
    runner = get_manager().get_runner()
    steps = [runner.instantiate_process(step, **inputs) for step in (DysonCalculation, DielectricCalculation)]
    for step in steps:
        step.kill()
    assert steps[0].node.base.caching.get_hash() != steps[1].node.base.caching.get_hash()
