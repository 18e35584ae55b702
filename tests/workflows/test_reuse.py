"""Through AiiDA, runs take over the steps that other runs have stored."""

import pytest
from aiida.orm import CalcJobNode
from ase.build import bulk

from aiida_dfpt_krylov import workflows
from aiida_dfpt_krylov.calculations.folders import clean_work_folders
from aiida_dfpt_krylov.job.steps import STEP_KINDS
from aiida_dfpt_krylov.workflows.runs import done_before
from tests.job.samples import BCC_ALUMINIUM_JOB, CONDUCTING_SILICON_JOB, COUPLED_ALUMINIUM_JOB
from tests.workflows.cases import calculations, run, tiny

pytestmark = pytest.mark.usefixtures("profile")


def kinds_computed(chain, **overrides):
    node = run(chain.get_builder_from_protocol(bulk("Si", a=5.37), "fast", tiny(basis={"ecut_ha": 3}, **overrides)))
    assert node.is_finished_ok, node.exit_message
    prefix = "aiida.calculations:dfpt_krylov."
    types = [child.process_type for child in node.called_descendants]
    return node, sorted(one.removeprefix(prefix) for one in types if one.startswith(prefix))


def test_each_task_computes_only_what_no_other_has_stored():
    elastic, kinds = kinds_computed(workflows.ElasticWorkChain)
    assert kinds == ["dielectric", "qpoint", "scf", "strain"]
    raman, kinds = kinds_computed(workflows.RamanWorkChain)
    assert kinds == ["raman"]
    assert raman.outputs.remote_folders.scf.pk == elastic.outputs.remote_folders.scf.pk
    assert workflows.results_of(raman)["gamma_labels"][3:] == ["T2g"] * 3
    assert raman.outputs.output_raman.get_y()[0][1].max() == pytest.approx(1)

    clean_work_folders(elastic)
    assert kinds_computed(workflows.RamanWorkChain, raman={"laser_nm": 1064})[1] == ["scf"]


def test_only_the_steps_of_an_interrupted_run_are_taken_over_unless_asked():
    def phonons(reuse=None, **response):
        keys = tiny(phonons={"qpoints": [[0, 0, 0], [0.5, 0, 0]]}, response=response)
        builder = workflows.PhononsWorkChain.get_builder_from_protocol(bulk("Si", a=5.36), "fast", keys)
        builder.reuse, builder.max_concurrent = reuse, 1
        node = run(builder)
        return node.is_finished_ok, len(calculations(node, "scf")), len(calculations(node, "qpoint"))

    assert phonons(max_iterations=1) == (False, 1, 1)
    assert phonons() == (True, 0, 2)
    assert phonons() == (True, 0, 2)
    assert phonons(reuse=True) == (True, 0, 0)
    assert phonons(reuse=False) == (True, 1, 2)


def test_the_cache_and_a_campaign_take_nothing_of_an_older_version(monkeypatch):
    node, _ = kinds_computed(workflows.DielectricWorkChain, scf={"tolerance": 2e-6})
    (field,), (gamma,) = calculations(node, "dielectric"), calculations(node, "qpoint")
    inputs = {name: node.inputs[name] for name in ("structure", "parameters", "pseudos")}

    def usable():
        return [step.process_class.is_valid_cache(step) for step in (field, gamma)], done_before(inputs) is not None

    assert usable() == ([True, True], True)
    monkeypatch.setattr(type(STEP_KINDS["dielectric"]), "version", 99)
    assert usable() == ([False, True], False)
    monkeypatch.setattr(type(STEP_KINDS["scf"]), "version", 99)
    assert usable() == ([False, False], False)


@pytest.mark.slow
def test_the_coupling_builds_on_stored_phonons_while_their_potentials_are_there(engine_code):
    keys = {key: value for key, value in COUPLED_ALUMINIUM_JOB.items() if key not in ("task", "structure", "protocol")}
    keys["phonons"], own = {"qpoints": [[0.5, 0, 0], [0.5, 0.5, 0]]}, keys.pop("electron_phonon")

    def computed(chain, code=None, **more):
        node = run(chain.get_builder_from_protocol(bulk("Al", a=4.013), "fast", keys | more, code=code))
        assert node.is_finished_ok, node.exit_message
        kinds = (
            child.process_type.split(".")[-1] for child in node.called_descendants if isinstance(child, CalcJobNode)
        )
        return node, sorted(kinds)

    phonons, _ = computed(workflows.PhononsWorkChain)
    first, kinds = computed(workflows.ElectronPhononWorkChain, electron_phonon=own)
    assert kinds == ["coupling"]
    assert (
        calculations(first, "coupling")[0].inputs.response_folders.response_00001.pk
        == phonons.outputs.remote_folders.qpoint_1.pk
    )
    clean_work_folders(phonons)
    assert computed(workflows.ElectronPhononWorkChain, electron_phonon=own | {"mu_star": 0.13})[1] == ["scf"]
    assert computed(workflows.ElectronPhononWorkChain, electron_phonon={"kpoints": [4] * 3})[1] == [
        "coupling",
        "qpoint",
        "qpoint",
    ]
    as_jobs, kinds = computed(workflows.ElectronPhononWorkChain, engine_code, electron_phonon=own)
    assert "coupling_job" in kinds
    for found, expected in zip(
        *(one.outputs.output_parameters["mode_lambda"] for one in (as_jobs, first)), strict=True
    ):
        assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_another_boltzmann_mesh_builds_on_the_stored_force_constants_while_their_folder_is_there():
    keys = {key: CONDUCTING_SILICON_JOB[key] for key in ("model", "basis", "phonons")}

    def computed(size):
        own = {"conductivity": {"supercell": [2, 2, 2], "qmesh": [size] * 3}}
        node = run(workflows.ConductivityWorkChain.get_builder_from_protocol(bulk("Si", a=5.441), "fast", keys | own))
        assert node.is_finished_ok, node.exit_message
        kinds = (one.process_type.split(".")[-1] for one in node.called_descendants if isinstance(one, CalcJobNode))
        return node, set(kinds) - {"scf"}

    first, _ = computed(3)
    second, kinds = computed(4)
    assert kinds == {"boltzmann"} and second.outputs.output_accumulation.get_x()[2] == "nm"
    clean_work_folders(first)
    assert computed(5)[1] == {"qpoint", "third_order", "boltzmann"}


def test_a_screening_that_skips_unstable_crystals_skips_one_that_has_no_conductivity():
    job = {key: BCC_ALUMINIUM_JOB[key] for key in ("model", "basis", "phonons")}
    job |= {"task": "conductivity", "screening": {"skip": ["unstable"]}}
    crystal = bulk("Al", "bcc", a=3.201)
    node = run(workflows.ScreeningWorkChain.get_builder_from_protocol([crystal], "fast", job))
    (row,) = workflows.results_of(node)["runs"]
    assert node.is_finished_ok and "unstable" in row["skipped"]
