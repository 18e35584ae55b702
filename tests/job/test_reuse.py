"""Which steps are the same, which finished ones serve, and how one task runs another."""

import shutil
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import protocol_values, resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.steps import STEP_KINDS, are_current, run_step
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.job.tasks.step import Pending
from aiida_dfpt_krylov.job.tasks.task import Run
from tests.job.samples import SILICON
from tests.workflows.cases import tiny

JOB = tiny(task="dielectric", structure=SILICON, resources={"cores": 1}, scf={"tolerance": 1e-7})


def computed(folder, **keys):
    lines = []
    assert run(make_job(merge(JOB, keys)), folder, lines.append).results["converged"]
    return [line.split()[4].rstrip(";") for line in lines if line.startswith("step ") and "done before" not in line]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert computed(folder) == ["scf", "dielectric", "qpoint_0"]
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.parametrize(
    ("kind", "again"), [("dielectric", ["dielectric"]), ("scf", ["scf", "dielectric", "qpoint_0"]), ("bands", [])]
)
def test_a_newer_version_repeats_its_steps_and_those_on_top_of_them(kind, again, folder, monkeypatch):
    monkeypatch.setattr(type(STEP_KINDS[kind]), "version", STEP_KINDS[kind].version + 1)
    assert computed(folder) == again
    assert computed(folder) == []


def test_a_tighter_ground_state_serves_and_a_looser_one_does_not(folder):
    assert computed(folder, scf={"tolerance": 1e-6, "max_iterations": 7}) == []
    assert computed(folder, scf={"tolerance": 1e-8}) == ["scf", "dielectric", "qpoint_0"]


def test_a_step_serves_under_any_name_and_any_task(folder):
    assert computed(folder, task="phonons", phonons={"qpoints": [[0.5, 0, 0], [0, 0, 0]]}) == ["qpoint_0"]


def test_a_response_counts_as_built_on_the_ground_state_that_it_was_given(tmp_path, monkeypatch):
    scf, _, gamma = plan(resolve(make_job(JOB)))
    with monkeypatch.context() as older:
        older.setattr(type(STEP_KINDS["scf"]), "version", 1)
        run_step(scf.request, tmp_path / "old")
    run_step(scf.request, tmp_path / "new")
    run_step(scf.request.changed(scf={"tolerance": 1e-4}), tmp_path / "loose")
    for name, serves, is_current in (("old", False, False), ("new", True, True), ("loose", False, True)):
        results = run_step(gamma.request.changed(ground_state_folder=tmp_path / name), tmp_path / f"on_{name}").results
        assert (gamma.is_served_by(results), are_current(Identity.recorded(results).versions)) == (serves, is_current)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-0.02, 0.02), st.sampled_from([1e-15, -1e-15]), st.floats(1e-6, 1e-2))
def test_the_digits_that_a_database_loses_change_no_identity_and_a_real_move_does(x, noise, move):
    def key(shift):
        structure = SILICON | {"scaled_positions": [[round(x, 7) + shift, shift, 0], [0.25, 0.25, 0.25]]}
        return plan(resolve(make_job(JOB | {"structure": structure, "task": "scf"})))[0].identity.key

    assert key(0) == key(noise) != key(move)


def test_subruns_rename_start_share_and_leave_out_steps():
    chosen, task = resolve(make_job(JOB)), TASKS["dielectric"]
    outcome = StepOutcome(Status.converged, "", {"is_metal": False})
    whole = Run(task, chosen, protocol_values("balanced"), {"a_scf": outcome})
    first = whole.subrun(task, chosen, "a_{}")
    same = whole.subrun(task, chosen, "b_{}")

    def without_field(step):
        return None if step.name == "dielectric" else replace(step, start_from=step.ground_state and "a_qpoint_0")

    finer = chosen.changed(basis=chosen.basis.changed(ecut_ha=5))
    other = whole.subrun(task, finer, "{}_finer", first.ground_state, without_field)
    assert list(same.steps.values()) == list(first.steps.values())
    assert [(step.name, step.ground_state, step.start_from) for step in other.steps.values()] == [
        ("scf_finer", None, "a_scf"),
        ("qpoint_0_finer", "scf_finer", "a_qpoint_0"),
    ]
    assert first.ground_state.outcome is outcome and not first.is_done
    with pytest.raises(Pending):
        _ = first.result


def test_notices_have_codes_and_warnings_keeps_their_texts(tmp_path):
    from ase.build import bulk

    results = run(make_job(JOB | {"structure": bulk("Si", a=5.2, cubic=True), "primitive": True}), tmp_path).results
    severities = {notice["code"]: notice["severity"] for notice in results["notices"]}
    assert (severities["primitive_cell"], severities["stress_remains"]) == ("note", "warning")
    assert results["warnings"] == [notice["text"] for notice in results["notices"]]
    assert "unclassified" not in severities
