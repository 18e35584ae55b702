from dataclasses import replace

import numpy as np
import phonopy
import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from pymatgen.io.ase import AseAtomsAdaptor

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run as run_bare
from aiida_dfpt_krylov.workflows import (
    DielectricWorkChain,
    DysonWorkChain,
    PhononsWorkChain,
    ScfWorkChain,
    results_of,
)
from aiida_dfpt_krylov.workflows.steps import QpointBaseWorkChain
from aiida_dfpt_krylov.workflows.tasks import builder_of_step, steps_of
from tests.workflows.cases import aluminium, calculations, count_nodes, run, silicon, tiny

pytestmark = pytest.mark.usefixtures("profile")

DYSON = tiny(response={"tolerance": 1e-7, "audit": True})


@pytest.fixture(scope="module")
def dyson(profile):
    return run(DysonWorkChain.get_builder_from_protocol(silicon(), "fast", DYSON))


def test_a_run_gives_what_the_bare_engine_gives(dyson, tmp_path):
    bare = run_bare(make_job(DYSON | {"task": "dyson", "structure": silicon(), "protocol": "fast"}), tmp_path)
    results = results_of(dyson)
    assert results["converged"] and results["tolerance_met"]
    assert (results["pk"], results["uuid"]) == (dyson.pk, dyson.uuid)
    for key in ("energy_ha", "delta_rho_norm", "delta_forces_ha_bohr"):
        np.testing.assert_allclose(results[key], bare.results[key], atol=1e-6)
    np.testing.assert_allclose(dyson.outputs.output_arrays.get_array("delta_rho"), bare.arrays["delta_rho"], atol=1e-6)


def test_the_provenance_leads_from_the_response_to_the_structure(dyson):
    (ground_state,), (solve,) = calculations(dyson, "scf"), calculations(dyson, "dyson")
    assert dyson.outputs.output_arrays.creator == dyson.outputs.output_history.creator == solve
    assert solve.inputs.parent_folder.creator == ground_state
    assert ground_state.inputs.structure == dyson.inputs.structure
    assert ground_state.inputs.pseudos.Si == dyson.inputs.pseudos.Si
    assert dyson.inputs.parameters["model"]["smearing"] == "cold"  # the protocol's choice is stored too


def test_a_solve_that_fails_keeps_its_history_and_names_the_cause(dyson):
    limited = tiny(response={"tolerance": 1e-7, "max_iterations": 2})
    builder = DysonWorkChain.get_builder_from_protocol(silicon(), "fast", limited)
    builder.parent_folder = dyson.outputs.remote_folders.scf
    node = run(builder)
    assert node.exit_status == DysonWorkChain.exit_codes.ERROR_STEP_FAILED.status
    assert node.exit_message.startswith("step dyson: ")
    assert results_of(node)["converged"] is False
    assert len(node.outputs.output_history.get_array("estimated_residual")) >= 2
    assert not calculations(node, "scf")


@pytest.mark.parametrize(
    ("structure", "overrides", "step"),
    [
        (bulk("Si", a=5.5), DYSON, "scf"),
        (silicon(), DYSON | {"basis": {"ecut_ha": 5, "kpoints": [2, 2, 2]}}, "scf"),
        (silicon(), DYSON | {"scf": {"tolerance": 1e-11}}, "scf"),
        (silicon(), DYSON, "dyson"),
    ],
)
def test_another_problems_folder_is_not_taken_for_the_ground_state(dyson, structure, overrides, step):
    builder = DysonWorkChain.get_builder_from_protocol(structure, "fast", overrides)
    builder.parent_folder = dyson.outputs.remote_folders[step]
    with pytest.raises(ValueError, match="parent_folder is not from a converged ground state"):
        run(builder)


@pytest.mark.parametrize("task", ["scf", "dyson", "phonons", "dielectric"])
def test_builders_follow_the_protocol_and_store_nothing(task):
    chain, before = WorkflowFactory(f"dfpt_krylov.{task}"), count_nodes()
    fast, stringent = (chain.get_builder_from_protocol(silicon(), name) for name in ("fast", "stringent"))
    assert fast.parameters["task"] == task
    assert fast.parameters["basis"]["ecut_ha"] < stringent.parameters["basis"]["ecut_ha"]
    assert count_nodes() == before


@pytest.mark.parametrize("convert", [lambda atoms: atoms, AseAtomsAdaptor.get_structure])
def test_an_antiferromagnet_keeps_its_moments(convert):
    iron = bulk("Fe", cubic=True)
    iron.set_initial_magnetic_moments([2, -2])
    builder = ScfWorkChain.get_builder_from_protocol(convert(iron), "fast", tiny(basis={"ecut_ha": 15}))
    assert builder.parameters["model"]["magnetic_moments"] == [2, -2]
    assert len(builder.structure.kinds) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"protocol": "quick"}, "fast, balanced, stringent"),
        ({"overrides": {"basis": {"ecut": 5}}}, "ecut_ha"),
        ({"overrides": {"task": "scf"}}, "runs task dyson"),
        ({"overrides": {"model": {"pseudos": "no such family"}}}, "no pseudopotential family"),
        ({"overrides": {"response": {"displacement_bohr": {"atom": 2, "vector": [1, 0, 0]}}}}, "no atom 2"),
        ({"code": "no-such-code"}, "verdi code list"),
        ({"options": {"queue_name": "short"}}, "without a code"),
        ({"code": "engine", "options": {"queue": "short"}}, "queue_name"),
    ],
)
def test_bad_input_is_refused_by_the_builder(arguments, message):
    with pytest.raises(InputError, match=message):
        DysonWorkChain.get_builder_from_protocol(silicon(), **arguments)


def test_with_a_code_the_same_run_goes_through_the_scheduler(dyson, engine_code):
    builder = DysonWorkChain.get_builder_from_protocol(
        silicon(), "fast", DYSON, engine_code.full_label, {"max_wallclock_seconds": 600}
    )
    builder.clean_workdir = True
    node = run(builder)
    (solve,) = calculations(node, "dyson_job")
    assert solve.get_option("max_wallclock_seconds") == 600
    assert results_of(node)["delta_rho_norm"] == pytest.approx(results_of(dyson)["delta_rho_norm"], abs=1e-6)
    assert all(node.outputs.remote_folders[step].is_cleaned for step in ("scf", "dyson"))


def test_this_machines_memory_does_not_limit_a_job_for_another(engine_code):
    huge = tiny(supercell=[4, 4, 4], basis={"ecut_ha": 300, "kpoints": [4, 4, 4], "symmetry": False})
    with pytest.raises(InputError, match="this machine has"):
        DysonWorkChain.get_builder_from_protocol(silicon(), "fast", huge)
    builder = DysonWorkChain.get_builder_from_protocol(silicon(), "fast", huge, engine_code)
    assert builder.code == engine_code and not builder.get("resources")


def test_default_phonons_are_one_step_on_two_levels_here_and_as_a_scheduler_job(engine_code, tmp_path):
    keys = {"model": {"functional": "lda"}, "basis": {"ecut_ha": 3}, "phonons": {"qmesh": [2, 2, 2]}}
    bare = run_bare(make_job(keys | {"task": "phonons", "structure": aluminium(), "protocol": "fast"}), tmp_path)
    for code, kind in ((None, "qmesh"), (engine_code, "qmesh_job")):
        node = run(PhononsWorkChain.get_builder_from_protocol(aluminium(), "fast", keys, code))
        (step,) = calculations(node, kind)
        assert "potential_2.npz" in step.outputs.remote_folder.listdir()
        assert results_of(node)["phonon_kpoints"] == step.inputs.parameters["own_settings"]["dense_kpoints"]["sizes"]
        np.testing.assert_allclose(results_of(node)["frequencies_thz"], bare.results["frequencies_thz"], atol=0.02)
    one_q = QpointBaseWorkChain.get_builder_from_protocol(aluminium(), "fast", keys | {"phonons": {"qmesh": [1] * 3}})
    assert one_q.qpoint.parameters["qpoint"] == [0, 0, 0]


def test_both_routes_to_phonons_agree_and_their_verdict_can_be_queried(tmp_path):
    def phonons(route):
        settings = tiny(phonons={route: [2, 1, 1]}, response={"tolerance": 1e-5}, basis={"fft_size": [12, 12, 12]})
        return run(PhononsWorkChain.get_builder_from_protocol(aluminium(), "fast", settings))

    by_q, by_supercell = phonons("qmesh"), phonons("supercell")
    assert len(calculations(by_q, "qpoint")) == 2 and not calculations(by_q, "dielectric")
    at_boundary = [results_of(node)["frequencies_thz"][1] for node in (by_q, by_supercell)]
    np.testing.assert_allclose(*at_boundary, atol=0.02)

    verdict = results_of(by_q)["dynamically_stable"]
    query = orm.QueryBuilder().append(PhononsWorkChain, tag="run", project="id")
    query.append(orm.Dict, with_incoming="run", filters={"attributes.dynamically_stable": verdict})
    assert by_q.pk in query.all(flat=True)

    (tmp_path / "phonopy_params.yaml").write_text(by_q.outputs.phonopy_params.get_content())
    loaded = phonopy.load(tmp_path / "phonopy_params.yaml")
    loaded.run_qpoints([results_of(by_q)["qpoints"][1]])
    np.testing.assert_allclose(
        loaded.qpoints.frequencies[0], results_of(by_q)["frequencies_corrected_thz"][1], atol=1e-3
    )


def test_the_dielectric_tensor_of_silicon_is_isotropic_and_has_no_ionic_part():
    results = results_of(run(DielectricWorkChain.get_builder_from_protocol(silicon(), "fast", tiny())))
    epsilon = np.array(results["epsilon_infinity"])
    assert epsilon[0, 0] > 10
    np.testing.assert_allclose(epsilon, epsilon[0, 0] * np.eye(3), atol=1e-6)
    np.testing.assert_allclose(results["epsilon_static"], epsilon, atol=1e-6)


def test_the_dielectric_tensor_of_a_metal_is_refused():
    node = run(DielectricWorkChain.get_builder_from_protocol(aluminium(), "fast", tiny()))
    assert node.exit_status == DielectricWorkChain.exit_codes.ERROR_REFUSED.status
    assert "metal" in node.exit_message
    assert not calculations(node, "qpoint")


def test_a_step_on_a_strained_structure_with_the_same_atoms_runs_strained(dyson):
    inputs = {port: dyson.inputs[port] for port in ("structure", "parameters")} | {
        "pseudos": {"Si": dyson.inputs.pseudos.Si}
    }
    step = steps_of(inputs)[0]
    cell = 1.01 * np.array(step.request.structure.cell_angstrom)
    strained = step.request.structure.model_copy(update={"cell_angstrom": cell.tolist()})
    builder = builder_of_step(replace(step, request=step.request.model_copy(update={"structure": strained})), inputs)
    np.testing.assert_allclose(builder.scf.structure.cell, cell)
    assert builder_of_step(step, inputs).scf.structure == dyson.inputs.structure
