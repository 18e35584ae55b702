"""What an earlier version stored still opens, reports and restarts. `make_fixtures.py` made the fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.execution.potentials import stored_potential
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.steps import StepRequest, run_step

FIXTURES = Path(__file__).parent / "fixtures"
INTERRUPTED = sorted(FIXTURES.glob("*/interrupted/*"))
ANSWERS = {
    "scf": "energy_ha",
    "dyson": "delta_forces_ha_bohr",
    "qpoint": "frequencies_thz",
    "dielectric": "born_charges",
    "strain": "elastic_clamped_gpa",
    "raman": "epsilon_derivatives_per_bohr",
    "relax": "energy_ha",
    "bands": "indirect_gap_ev",
}


def test_the_fixtures_are_there():
    assert {json.loads((folder / "request.json").read_text())["kind"] for folder in INTERRUPTED} == set(ANSWERS)


@pytest.mark.parametrize("stored", INTERRUPTED, ids=lambda folder: f"{folder.parents[1].name}-{folder.name}")
def test_a_step_goes_on_from_its_checkpoint_to_the_answer_of_a_fresh_one(stored, tmp_path):
    request = json.loads((stored / "request.json").read_text())
    old, new = {"start_folder": stored}, {}
    if request["kind"] not in ("scf", "relax"):
        own = dict.fromkeys(("response", "qpoint", "own_settings"))
        run_step(StepRequest.parse(request | own | {"kind": "scf"}), tmp_path / "scf")
        old["ground_state_folder"], new["ground_state_folder"] = stored.parents[1] / "ground_state", tmp_path / "scf"
    earlier = StepOutcome.read(stored)
    resumed = run_step(StepRequest.parse(request | old), tmp_path / "resumed")
    fresh = run_step(StepRequest.parse(request | new), tmp_path / "fresh")

    stopped = Status.out_of_time if request["kind"] == "bands" else Status.not_converged
    assert (earlier.status, resumed.status) == (stopped, Status.converged)
    assert resumed.results["started_from"] == "checkpoint"
    counts = earlier.history["hamiltonian_applications"]
    np.testing.assert_array_equal(resumed.history["hamiltonian_applications"][: len(counts)], counts)
    answer = ANSWERS[request["kind"]]
    np.testing.assert_allclose(resumed.results[answer], fresh.results[answer], rtol=1e-6, atol=1e-6)


def test_two_levels_go_on_from_a_ground_state_without_orbitals_and_a_stored_q(tmp_path):
    stored = FIXTURES / "format_2"
    request = StepRequest.parse(json.loads((stored / "qmesh" / "request.json").read_text()))
    request = request.changed(ground_state_folder=stored / "ground_state")
    resumed = run_step(request.changed(start_folder=stored / "qmesh"), tmp_path / "resumed")
    fresh = run_step(request, tmp_path / "fresh")
    assert storage.read(stored / "ground_state" / storage.GROUND_STATE_FILE)["format_version"] == 2
    assert (resumed.status, resumed.results["started_from"]) == (Status.converged, "checkpoint")
    np.testing.assert_allclose(resumed.results["frequencies_thz"], fresh.results["frequencies_thz"], atol=0.02)
    system = checked_system(request, Team())
    then, now = (stored_potential(folder, 0).expanded(system) for folder in (stored / "qmesh", tmp_path / "fresh"))
    np.testing.assert_allclose(then, now, atol=0.02 * abs(now).max())


@pytest.mark.parametrize("listing", sorted(FIXTURES.glob("*/folder.json")), ids=lambda file: file.parent.name)
def test_a_jobs_folder_stays_whole_and_its_old_steps_are_only_starts(listing, tmp_path):
    folder = shutil.copytree(listing.with_name("folder"), tmp_path / "folder")
    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    assert {StepOutcome.read(file.parent).status for file in folder.glob("*/outcome.json")} == {Status.converged}
    keys = {"bands": "indirect_gap_ev", "elastic": "elastic_gpa", "raman": "raman_activities_a4_amu"}
    for place, then in enumerate(json.loads(listing.read_text())):
        lines, key = [], keys[then["job"]["task"]]
        results = run(make_job(then["job"]), folder, lines.append).results
        np.testing.assert_allclose(results[key], then["results"][key], rtol=2e-3, atol=2e-3)
        if place == 0:
            assert not any("done before" in line for line in lines)
            assert any("from a checkpoint" in line for line in lines)
    assert all(file.read_bytes() == content for file, content in before.items())


@pytest.fixture(params=sorted(file.parent for file in FIXTURES.glob("*/runs.aiida")), ids=lambda folder: folder.name)
def reported_then(request, empty_profile, tmp_path):
    """Imports an archive, and gives the report that the version which made it gave."""
    from aiida.storage.sqlite_zip.migrator import get_schema_version_head
    from aiida.tools.archive import import_archive
    from aiida.tools.archive.abstract import get_format

    archive = tmp_path / "runs.aiida"
    get_format().migrate(request.param / "runs.aiida", archive, get_schema_version_head())
    import_archive(archive)
    return json.loads((request.param / "report.json").read_text())


def test_an_archive_gives_the_report_that_it_gave(reported_then):
    from aiida_dfpt_krylov.reports import find_runs, render

    runs = find_runs()
    for then, now in zip(reported_then, json.loads(render(runs, "json")), strict=True):
        del then["pk"]
        assert {key: now[key] for key in then} == then
    for format in ("table", "csv", "html"):
        text = render(runs, format)
        assert all(then["uuid"][:8] in text for then in reported_then)
    assert "Density response" in render(find_runs(task="dyson", strategy="auto"), "cube")
    assert "force_constants" in render(find_runs(task="phonons"), "phonopy")
    for one in runs:  # The note on the primitive cell was stored as a bare text, and still casts no doubt.
        assert [notice.severity == "note" for notice in one.notices] == ["primitive cell (" in t for t in one.warnings]


def test_an_archived_run_can_be_launched_again_without_its_work_folders(reported_then):
    from aiida import orm

    from aiida_dfpt_krylov.calculations.recovery import run_in_foreground

    then = next(record for record in reported_then if record["task"] == "dyson")
    archived = orm.load_node(then["uuid"])
    again = run_in_foreground(archived.get_builder_restart())
    assert again.is_finished_ok, again.exit_message
    assert set(again.outputs.output_parameters.keys()) >= set(archived.outputs.output_parameters.keys())
    assert again.outputs.output_parameters["delta_rho_norm"] == pytest.approx(then["delta_rho_norm"], rel=1e-4)


def test_no_archived_step_is_reused_not_even_a_ground_state_that_is_given(reported_then):
    from aiida import orm

    from aiida_dfpt_krylov.job.steps import are_current
    from aiida_dfpt_krylov.runtime.foreground import run_in_foreground

    then = next(one for task in ("elastic", "phonons") for one in reported_then if one["task"] == task)
    archived = orm.load_node(then["uuid"])
    builder = archived.get_builder_restart()
    builder.reuse, builder.parent_folder = True, archived.outputs.remote_folders.scf
    again = run_in_foreground(builder)
    assert again.is_finished_ok, again.exit_message
    assert all(folder.ctime > again.ctime for folder in again.outputs.remote_folders.values())
    assert are_current(again.outputs.output_parameters["step_versions"])
