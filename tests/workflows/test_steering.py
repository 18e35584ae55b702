"""A screening is fed from a database, skips what it should, is watched, and has rows run again."""

import json
import os
import pty
import re
import subprocess

import pytest
from aiida import orm
from aiida.engine import submit
from aiida.manage import get_manager
from ase.build import bulk
from click.testing import CliRunner

from aiida_dfpt_krylov.cli.main import main
from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.reports import find_runs, render
from aiida_dfpt_krylov.workflows import ScfWorkChain, ScreeningWorkChain, results_of
from tests.job.test_databases import optimade
from tests.workflows.cases import aluminium, calculations, run, tiny

pytestmark = pytest.mark.usefixtures("profile")
UNSTABLE = bulk("Ar", "sc", a=2.7)
OWN_MESHES = {"protocol": "fast", "model": {"functional": "lda"}, "basis": {"ecut_ha": 4}}


def command(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def screen(structures, keys, group=None):
    builder = ScreeningWorkChain.get_builder_from_protocol(structures, "fast", keys)
    builder.group, builder.max_concurrent = group, 1
    return run(builder)


def test_entries_keep_their_fields_the_cheap_go_first_and_the_same_are_computed_once(tmp_path):
    turned = bulk("Si", a=5.37, cubic=True)[::-1]
    turned.rotate(33, "z", rotate_cell=True)
    turned.translate([0.3, 0.1, 0.2])
    entries = [
        optimade("dear", bulk("AlP", "wurtzite", a=3.87), 0.3),
        optimade("first", bulk("Si", a=5.37), 0.1),
        optimade("turned", turned, 0.2),
        optimade("alloy", turned, 0.4, structure_features=["assemblies"]),
    ]
    (tmp_path / "reply.json").write_text(json.dumps({"data": entries}))
    (tmp_path / "job.json").write_text(json.dumps(OWN_MESHES | {"task": "relax", "relax": {"cell": False}}))
    words = ["aiida-dfpt-krylov", "run", "job.json", "reply.json", "--group", "fed", "--max-concurrent", "1"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "failed: alloy" in done.stdout
    assert [one.label for one in find_runs(group="fed")] == [entry["id"] for entry in entries]
    runs = sorted(find_runs(group="fed"), key=lambda one: one.pk)
    assert [one.label for one in runs] == ["alloy", "first", "turned", "dear"]
    assert [one.same_as for one in runs] == [None, None, "first", None] and not orm.load_node(runs[2].pk).called
    assert [one.results.get("space_group_number") for one in runs] == [None, 227, 227, 186]
    chosen = find_runs(group="fed", where="x_stability_hull > 0.15", sort="-entry.x_stability_hull")
    assert [one.label for one in chosen] == ["alloy", "dear", "turned"]
    assert re.search("x_stability_hull.*1 computed once", render(runs), re.DOTALL)

    named = [line for line in done.stderr.splitlines() if re.search("first|turned|dear|alloy", line)]
    assert 4 < len(named) == len(done.stderr.splitlines()) - 2 < 20, done.stderr
    again = command("run", tmp_path / "job.json", tmp_path / "reply.json", "--group", "fed")
    assert sorted(one.pk for one in find_runs(group="fed")) == [one.pk for one in runs], again.stderr


def test_a_group_is_screened_with_its_extras_and_verbose_shows_the_iterations(tmp_path):
    node = to_structure_data(aluminium(4.51)).store()
    node.base.extras.set_many({"material_id": "db-9", "hull": 0.5})
    orm.Group("imported").store().add_nodes([node])
    (tmp_path / "job.json").write_text(json.dumps(tiny(task="scf")))
    assert "db-9" in command("run", tmp_path / "job.json", "--from-group", "imported", "--dry-run").stdout
    done = command("run", tmp_path / "job.json", "--from-group", "imported", "--group", "of a group", "--verbose")
    assert done.exit_code == 0 and done.stderr.count("[db-9 scf] ") > 3, done.stderr
    assert [one.label for one in find_runs(group="of a group", where="hull = 0.5")] == ["db-9"]


def test_metals_and_unstable_crystals_stop_early_and_are_no_failures():
    crystals = [aluminium(4.52), bulk("AlP", "zincblende", a=5.47), UNSTABLE]
    keys = tiny(task="phonons", phonons={"qmesh": [2, 2, 2]}, screening={"skip": ["metals", "unstable"]})
    screening = screen(crystals, keys, "steered")
    metal, stable, unstable = rows = results_of(screening)["runs"]
    assert screening.is_finished_ok and not any("error" in row for row in rows), rows
    assert stable["converged"] and metal["skipped"] == "it is a metal" and "it is unstable" in unstable["skipped"]
    assert not calculations(orm.load_node(metal["pk"]), "qpoint")
    assert not calculations(orm.load_node(unstable["pk"]), "dielectric")
    assert len(find_runs(group="steered", where="skipped")) == 2 and not find_runs(group="steered", where="failed")
    assert "1 done, 2 skipped, 0 failed" in command("status", screening.pk).stdout
    assert not screen(crystals, keys).called_descendants[1:]


def test_a_step_with_many_q_stops_at_the_first_unstable_one_and_any_step_at_its_budget(tmp_path):
    keys = OWN_MESHES | {"task": "phonons", "structure": UNSTABLE}
    keys |= {"resources": {"cores": 1}}
    scf, *_, qmesh = (step.request for step in plan(resolve(make_job(keys))))
    spent = run_step(scf.changed(resources={"cores": 1, "max_cpu_seconds": 1e-3}), tmp_path / "spent")
    assert (spent.status, spent.results["iterations"]) == (Status.skipped, 1)
    run_step(scf, tmp_path / "scf")
    request = qmesh.changed(ground_state_folder=tmp_path / "scf", resources={"cores": 1, "stop_if_unstable": True})
    stopped = run_step(request, tmp_path / "qmesh")
    assert stopped.status == Status.skipped and "it is unstable" in stopped.message
    assert len(list(tmp_path.glob("qmesh/potential*"))) < len(qmesh.own_settings["qpoints"])


def test_a_crystal_past_the_budget_is_skipped_and_its_rerun_takes_its_place(tmp_path):
    keys = tiny(task="scf", screening={"max_cpu_hours": 1e-9})
    screening = screen([aluminium(4.53)], keys, "rerun")
    (skipped,) = find_runs(group="rerun")
    assert "past screening.max_cpu_hours" in skipped.results["skipped"] and not calculations(screening, "scf")

    assert command("rerun", "--group", "rerun", "--where", "skipped").exit_code == 0
    assert command("rerun", screening.pk, "--set", "basis.ecut_ha=5").exit_code == 0
    (newest,) = find_runs([screening.pk])
    assert [one.pk for one in find_runs(group="rerun")] == [newest.pk]
    assert (newest.row()["ecut_ha"], newest.row()["kpoints"], newest.label) == (5, [2, 2, 2], "Al")
    assert newest.replaces.row()["ecut_ha"] == 4 and newest.row()["replaces"] == newest.replaces.pk
    assert len(find_runs(group="rerun", replaced=True)) == 3 and find_runs([skipped.pk])[0].pk == skipped.pk

    assert command("rerun", "--group", "rerun", "--set", "screening.max_cpu_hours=1e-9", "--relax").exit_code == 0
    assert [one.status for one in find_runs(group="rerun")] == ["converged", "skipped"]
    for words, cause in (([], "say which runs"), ([newest.pk, "--set", "basis.cutoff=3"], "cutoff")):
        refused = command("rerun", *words)
        assert refused.exit_code == 2 and cause in refused.stderr


def test_a_single_run_is_run_again_from_what_its_job_said():
    first = run(ScfWorkChain.get_builder_from_protocol(bulk("Si", a=5.38), "fast", {"basis": {"kpoints": [1, 1, 1]}}))
    assert command("rerun", first.pk, "--protocol", "balanced").exit_code == 0
    (new,) = [one for one in find_runs() if one.replaces and one.replaces.pk == first.pk]
    assert new.row()["ecut_ha"] > first.inputs.parameters["basis"]["ecut_ha"] and new.row()["kpoints"] == [1, 1, 1]


def test_a_terminal_gets_a_live_table(tmp_path):
    (tmp_path / "live.json").write_text(json.dumps(tiny(task="scf")))
    aluminium(4.54).write(tmp_path / "a.cif")
    aluminium(4.55).write(tmp_path / "b\x1b[31m.cif")
    ours, theirs = pty.openpty()
    words = ["aiida-dfpt-krylov", "run", "live.json", *sorted(tmp_path.glob("*.cif"))]
    launched, shown = subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs), b""
    os.close(theirs)
    with pytest.raises(OSError):  # at the end of a terminal's output
        while True:
            shown += os.read(ours, 4096)
    assert launched.wait() == 0
    assert re.search(rb"0 done, 0 failed, 2 running.*\n  a.cif +scf", shown), shown
    assert b"\x1b[J" in shown and b"\x1b[31m" not in shown


@pytest.mark.slow
def test_status_the_process_list_and_a_report_name_what_is_running(daemon, wait_for, tmp_path):
    bulk("Si", a=5.32, cubic=True).repeat(2).write(tmp_path / "slow.cif")
    screening = submit(ScreeningWorkChain.get_builder_from_protocol([tmp_path], "fast", tiny(task="scf")))
    (step,) = wait_for(lambda: calculations(screening, "scf"))
    wait_for(lambda: "slow.cif" in (step.process_status or ""))
    try:
        (status,) = json.loads(command("status", "--json").stdout)
        assert [(one["name"], one["step"]) for one in status["running"]] == [("slow.cif", "scf")]
        assert re.search(r"running +scf", command("report", screening.pk).stdout)
        assert all("slow.cif" in node.process_status for node in screening.called_descendants)
    finally:
        get_manager().get_process_controller().kill_process(screening.pk)
        wait_for(screening)
    assert "killed): 0 done, 0 failed, 1 not done" in command("status").stdout
