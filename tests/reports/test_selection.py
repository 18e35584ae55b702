"""Which runs a report holds, and what it refuses."""

import json
import os
import resource
import subprocess
from collections import Counter

import pytest
from aiida import orm
from aiida.common.links import LinkType
from click.testing import CliRunner

from aiida_dfpt_krylov.cli.main import main
from aiida_dfpt_krylov.cli.report import _FORMATS
from aiida_dfpt_krylov.reports import find_runs
from aiida_dfpt_krylov.reports.formats import WRITERS
from aiida_dfpt_krylov.reports.saving import save


def test_every_run_once_and_no_inner_step(stored):
    runs = find_runs()
    assert Counter(run.task for run in runs) == {"dyson": 9, "phonons": 4, "scf": 1}
    assert Counter(run.campaign and run.campaign.kind for run in runs) == {"sweep": 8, "screening": 4, None: 2}
    assert len(find_runs([stored["sweep"].pk, runs[0].pk, stored["scf"].pk])) == 9


def test_filters(stored, report):
    group = orm.Group("chosen").store()
    group.add_nodes([stored["screening"], stored["scf"], orm.Int(1).store()])
    expected = {
        ("--formula", "Si"): 10,
        ("--formula", "Al4"): 2,
        ("--formula", "MgO"): 0,
        ("--task", "PHONONS"): 4,
        ("--strategy", "d10"): 4,
        ("--group", "chosen"): 5,
        ("--group", "chosen", "--formula", "Al", "--task", "scf"): 1,
        ("--group", "chosen", stored["screening"].pk, stored["sweep"].pk): 4,
    }
    assert {words: len(json.loads(report(*words, "--format", "json").stdout)) for words in expected} == expected


def test_a_shortlist_from_the_command(stored, report):
    words = ("--where", "stable and epsilon_static_mean > 1", "--sort", "-highest_frequency_thz")
    printed = report(stored["screening"].pk, *words, "--columns", "label,highest_frequency_thz", "--format", "csv")
    highest = {run.label: run.results["highest_frequency_thz"] for run in find_runs(task="phonons") if run.converged}
    assert printed.stdout.split() == [
        "label,highest_frequency_thz",
        *(f"{label},{highest[label]}" for label in ("Si.cif", "AlAs.cif")),
    ]


def test_a_step_can_be_asked_for_by_its_pk(stored):
    run = orm.load_node(find_runs(strategy="bal")[0].pk)
    steps = [node for node in run.called_descendants if "dfpt_krylov.dyson" in node.process_type]
    assert len(steps) == 2
    for step in steps:
        record = find_runs([step.pk])[0].record()
        assert (record["uuid"], record["formula"], record["strategy"]) == (step.uuid, "Si2", "bal")
        assert record["delta_rho_norm"] == run.outputs.output_parameters["delta_rho_norm"]


def test_a_screening_launched_again_reports_the_runs_that_it_reused(stored, launched):
    again = CliRunner().invoke(main, ["run", str(launched.folder / "screening.json"), "--json"])
    earlier, now = (find_runs([pk]) for pk in (stored["screening"].pk, json.loads(again.stdout)["pk"]))
    assert len(now) == 4
    assert [run.uuid for run in now if run.converged] == [run.uuid for run in earlier if run.converged]
    assert [run.uuid for run in find_runs(group="screening")] == [run.uuid for run in now]


def stored_run(state, parameters, **attributes):
    """The node of a run at a moment that a test cannot hold a real one at."""
    node = orm.WorkChainNode(process_type="aiida.workflows:dfpt_krylov.scf")
    node.base.links.add_incoming(orm.Dict(parameters).store(), LinkType.INPUT_WORK, "parameters")
    node.base.attributes.set_many({"process_state": state, **attributes})
    return node.store()


def test_runs_without_results_appear_in_every_format(empty_profile, report):
    parameters = {"format_version": 1, "task": "scf"}
    stored_run("waiting", parameters)
    stored_run("killed", parameters)
    stored_run("excepted", parameters, exception="Traceback (most recent call last):\n  ...\nOSError: no space\n")
    stored_run("finished", parameters | {"format_version": 2}, exit_status=0)
    runs = find_runs()
    assert [run.status for run in runs] == ["running", "killed", "excepted", "unreadable"]
    assert not any(run.converged for run in runs)
    for format in ("table", "csv", "json", "html"):
        text = report("--format", format).stdout
        assert "OSError: no space" in text
        assert "upgrade aiida-dfpt-krylov" in text


@pytest.mark.parametrize("format", ["table", "csv", "json", "html"])
def test_an_empty_profile_gives_an_empty_report(empty_profile, report, format):
    assert report("--format", format).exit_code == 0


def test_refusals_name_the_cause_and_leave_the_output_alone(stored, report, tmp_path):
    orm.Group("oxides").store()
    output = tmp_path / "kept.txt"
    output.write_text("earlier")
    refusals = {
        (10**30,): "no process with pk",
        (stored["scf"].inputs.structure.pk,): "no process with pk",
        ("--group", "oxide"): "did you mean 'oxides'",
        ("--formula", "silicon"): "not a chemical formula",
        ("--formula", ""): "not a chemical formula",
        ("--task", "phonon"): "choose one of scf, relax",
        ("--strategy", "fast"): "choose one of auto",
        ("--where", "epsilon_static > 10"): "the nearest key that is one is 'epsilon_static_mean'",
        ("--sort", "enrgy_ha"): "the nearest is 'energy_ha'",
        ("--columns", "pk,formular"): "the nearest is 'formula'",
        ("--columns", "pk", "--format", "cube"): "no columns to choose",
        ("--profile", "absent"): "no AiiDA profile 'absent'",
        ("--format", "cube"): "8 selected runs have a density response",
        ("--format", "cube", stored["stopped"].pk): "no selected run has converged",
        ("--format", "phonopy", stored["scf"].pk): "task phonons",
        ("--output", tmp_path / "absent" / "page.html"): "there is no folder",
    }
    for words, cause in refusals.items():
        result = report("--output", output, *words)
        assert (result.exit_code, result.stdout) == (2, ""), words
        assert cause in result.stderr
    assert output.read_text() == "earlier"


def test_without_any_profile_the_way_out_is_named(tmp_path):
    environment = os.environ | {"AIIDA_PATH": str(tmp_path)}
    done = subprocess.run(["aiida-dfpt-krylov", "report"], env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    (message,) = done.stderr.splitlines()
    assert "`aiida-dfpt-krylov run`" in message


def test_the_command_offers_every_format():
    assert {*_FORMATS.values(), "methods"} == set(WRITERS)


@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a.json", "a.html", "a.yaml", "a.cube"])
def test_a_report_replaces_a_report_and_nothing_else(stored, report, tmp_path, name):
    path, runs = tmp_path / name, {"a.yaml": ["--formula", "AlAs"], "a.cube": [find_runs(task="dyson")[0].pk]}
    choices = [runs[name]] * 2 if name in runs else [[], ["--columns", "label,energy_ha"], []]
    assert [report(*words, "--output", path).exit_code for words in choices] == [0] * len(choices)
    for own in ("data_Si\n_cell_length_a 5.4\n", "label,price\r\nSi,3\r\n", '[\n{"a": 1}\n]\n', "phonopy:\n"):
        path.write_bytes(own.encode())
        refused = report(*choices[0], "--output", path)
        assert (refused.exit_code, path.read_bytes()) == (2, own.encode()) and "is no report" in refused.stderr


def test_a_full_disk_leaves_the_earlier_report_whole(tmp_path):
    (path := tmp_path / "report.txt").write_text("No runs.\n")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError):
            save("x" * 100_000, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "No runs.\n"
