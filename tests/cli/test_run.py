"""`aiida-dfpt-krylov run`, as a command of its own."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.workflows.cases import aluminium, count_nodes, silicon, tiny


def start(folder, *arguments, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = ["aiida-dfpt-krylov", "run", *arguments]
    return subprocess.Popen(command, cwd=folder, env=os.environ | environment, start_new_session=True, **pipes)


def finish(process):
    output, errors = process.communicate(timeout=300)
    assert "Traceback" not in errors, errors
    return process.returncode, output, errors


def write_job(folder, structure, **keys):
    structure.write(folder / "crystal.cif")
    (folder / "job.json").write_text(json.dumps(tiny(structure="crystal.cif", protocol="fast", **keys)))
    return "job.json"


@pytest.mark.slow
def test_two_first_runs_at_once_make_one_profile_and_both_succeed(tmp_path):
    job, home = write_job(tmp_path, silicon(), task="dyson", response={"audit": True}), tmp_path / "home" / ".aiida"
    racing = [start(tmp_path, job, *arguments, AIIDA_PATH=str(home)) for arguments in (["--json"], ["--task", "scf"])]
    (dyson_status, dyson_output, dyson_errors), (scf_status, scf_output, scf_errors) = map(finish, racing)
    assert (dyson_status, scf_status) == (0, 0), dyson_errors + scf_errors
    assert (dyson_errors + scf_errors).count("There was no AiiDA profile") == 1
    assert "step 2 of 2: dyson" in dyson_errors
    results = json.loads(dyson_output)
    assert results["converged"] and results["true_residual"] <= 1e-5
    assert scf_output.startswith("scf of Si2: converged (pk ")

    verdi = ["verdi", "process", "show", str(results["pk"])]
    shown = subprocess.run(verdi, env=os.environ | {"AIIDA_PATH": str(home)}, capture_output=True, text=True).stdout
    assert all(word in shown for word in (results["uuid"], "structure", "pseudos", "output_history", "output_arrays"))


def test_a_refused_job_makes_no_profile(tmp_path):
    job = write_job(tmp_path, silicon(), task="dyson", response={"tolerence": 1e-3})
    status, output, errors = finish(start(tmp_path, job, "--json", AIIDA_PATH=str(tmp_path / "home")))
    assert status == 2
    assert errors == f"Error: {json.loads(output)['error']}\n"
    assert "'tolerance'" in errors
    assert not (tmp_path / "home").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["crystal.cif"], "--task"),
        (["job.json", "--profile", "nobody's"], "no AiiDA profile"),
        (["job.json", "--code", "engine", "--option", "max_wallclock_seconds=long"], "max_wallclock_seconds"),
    ],
)
def test_bad_input_exits_with_2_and_one_message_and_stores_nothing(profile, tmp_path, arguments, message):
    write_job(tmp_path, silicon(), task="scf")
    before = count_nodes()
    status, output, errors = finish(start(tmp_path, *arguments))
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert count_nodes() == before


def test_a_solve_that_does_not_converge_exits_with_1_and_its_history_stored(profile, tmp_path):
    from aiida import orm

    job = write_job(tmp_path, silicon(), task="dyson", response={"max_iterations": 2, "tolerance": 1e-8})
    status, output, _ = finish(start(tmp_path, job, "--json", "--profile", profile.name))
    results = json.loads(output)
    assert (status, results["converged"]) == (1, False)
    assert orm.load_node(results["pk"]).outputs.output_history.get_array("estimated_residual")[-1] > 1e-8


def test_phonons_end_in_a_band_plot(profile, tmp_path):
    job = write_job(tmp_path, aluminium(), task="phonons", phonons={"qmesh": [2, 1, 1]})
    status, output, errors = finish(start(tmp_path, job, "--json"))
    assert status == 0, errors
    plot = Path(json.loads(output)["band_plot"])
    assert plot.parent == tmp_path.resolve() and str(plot) in errors
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_leaves_nothing_running(profile, tmp_path):
    from aiida import orm

    process = start(tmp_path, write_job(tmp_path, silicon(), task="dyson", supercell=[3, 3, 3]))
    line = next(line for line in process.stderr if "step 1 of 2" in line)
    os.killpg(process.pid, signal.SIGINT)
    status, _, errors = finish(process)
    assert status == 1 and "interrupted" in errors
    node = orm.load_node(int(line[1 : line.index("]")]))
    assert all(member.is_killed for member in [node, *node.called_descendants])


@pytest.mark.slow
def test_a_screening_goes_to_the_daemon_and_its_runs_to_a_group(daemon, wait_for, tmp_path):
    from aiida import orm

    job = write_job(tmp_path, aluminium(3.95), task="scf", sweep={"structure": ["crystal.cif"]})
    status, output, _ = finish(start(tmp_path, job, "--daemon"))
    assert status == 0
    assert wait_for(orm.load_node(int(output))).is_finished_ok
    assert [node.label for node in orm.load_group("job").nodes] == ["crystal.cif"]


def test_help_imports_nothing_heavy():
    code = "import sys, aiida_dfpt_krylov.cli.main; print(*{name.split('.')[0] for name in sys.modules})"
    imported = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "click" in imported
    assert not {"aiida", "numpy", "pydantic", "ase"} & set(imported)


def test_a_folder_is_relaxed_and_screened_with_nothing_else_said(tmp_path, profile):
    (tmp_path / "crystals").mkdir()
    aluminium(4.2).repeat((2, 1, 1)).write(tmp_path / "crystals" / "Al.cif")
    (tmp_path / "broken.cif").write_text("data_cut\n_cell_length_a")
    (tmp_path / "small.yaml").write_text("basis: {ecut_ha: 4, k_spacing_per_angstrom: 0.9}")
    arguments = "small.yaml crystals broken.cif --task relax --functional lda --pseudos gth --json".split()  # noqa: SIM905
    before = count_nodes()
    status, output, _ = finish(start(tmp_path, *arguments, "--dry-run"))
    planned, refused = json.loads(output)["runs"]
    assert status == 0 and count_nodes() == before and "broken.cif" in refused["error"]
    assert (planned["formula"], planned["settings"]["model"]["functional"]) == ("Al", "lda")

    status, output, _ = finish(start(tmp_path, *arguments))
    relaxed, broken = json.loads(output)["runs"]
    assert (status, relaxed["converged"], broken["converged"]) == (1, True, False)
    assert relaxed["formula"] == "Al" and abs(relaxed["pressure_gpa"]) < 0.01 < -relaxed["volume_change_percent"]
    assert relaxed["peak_memory_mib"] < 1024 * planned["estimate"]["memory_gib"] < 4 * relaxed["peak_memory_mib"]


def test_a_dry_run_makes_no_profile_and_refuses_what_a_run_would(tmp_path):
    silicon().write(tmp_path / "Si.cif")
    home = {"AIIDA_PATH": str(tmp_path / "home")}
    status, output, _ = finish(start(tmp_path, "Si.cif", "--task", "phonons", "--relax", "--dry-run", **home))
    assert status == 0 and all(word in output for word in ("q mesh", "processor time", "memory", "disk"))
    status, _, errors = finish(start(tmp_path, "Si.cif", ".", "--dry-run", **home))
    assert status == 2 and "--task" in errors and not (tmp_path / "home").exists()
