"""`dfpt-krylov-engine`, as a shell or a scheduler calls it."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aiida_dfpt_krylov.cli.summary import summary
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from tests.job.samples import ALUMINIUM, TINY

ENGINE = Path(sys.executable).with_name("dfpt-krylov-engine")
MPIEXEC = Path(sys.executable).with_name("mpiexec")
SLOW = {"basis": {"ecut_ha": 6, "kpoints": [3, 3, 2], "symmetry": False}}


@pytest.fixture
def start(tmp_path):
    started = []

    def start(keys, *options, launcher=(), limits=None):
        def prepare():
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell has its background jobs ignore it
            for name, value in (limits or {}).items():
                resource.setrlimit(name, (value, value))

        (tmp_path / "scratch").mkdir(exist_ok=True)
        (tmp_path / "job.json").write_text(json.dumps(keys if "kind" in keys else merge(TINY, keys)))
        process = subprocess.Popen(
            [*launcher, ENGINE, "job.json", *options],
            cwd=tmp_path,
            env=os.environ | {"TMPDIR": str(tmp_path / "scratch")},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=prepare,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with process:
            process.kill()


def finish(process):
    output, errors = process.communicate(timeout=300)
    assert "Traceback" not in errors, errors
    return process.returncode, output, errors


def wait_for(process, text):
    assert any(text in line for line in process.stderr)


def scf_request(**keys):
    return plan(resolve(make_job(merge(TINY, keys))))[0].request.plain()


def test_json_alone_is_on_standard_output(start, compute, tmp_path):
    status, output, errors = finish(start({}, "--json", launcher=[sys.executable, "-X", "importtime"]))
    assert status == 0
    assert json.loads(output)["delta_rho_norm"] == pytest.approx(compute()["delta_rho_norm"], abs=1e-7)
    assert "step 2 of 2: dyson" in errors
    imported = {line.rpartition("|")[2].strip() for line in errors.splitlines()}
    assert "numpy" in imported and not imported & {"aiida", "ase.io", "pymatgen", "phonopy", "matplotlib", "pyscf"}
    assert not list((tmp_path / "scratch").glob("dfpt-krylov-*"))


def test_help_imports_nothing_heavy(start):
    status, output, errors = finish(start({}, "--help", launcher=[sys.executable, "-X", "importtime"]))
    assert status == 0 and "--folder" in output
    assert "numpy" not in errors and "pydantic" not in errors


def test_refused_input_exits_2_with_one_message(start):
    assert finish(start({"basis": {"ecut": 4}})) == (
        2, "", "Error: job.json: basis: unknown key 'ecut'; the nearest known key is 'ecut_ha'\n"
    )  # fmt: skip


def test_control_characters_in_a_name_are_shown_as_escapes(start):
    from aiida_dfpt_krylov.cli.summary import summary

    name = "a\x1b]0;title\x07\nb.cif"
    status, _, errors = finish(start({"structure": name}))
    assert status == 2 and r"a\x1b]0;title\x07\nb.cif" in errors and errors[:-1].isprintable()
    lines = summary({"runs": [{"structure": name, "converged": False, "error": f"{name}: empty"}]}).splitlines()
    assert len(lines) == 5 and all(map(str.isprintable, lines))


def test_a_run_that_does_not_converge_exits_1_and_gives_no_energy(start):
    status, output, errors = finish(start({"scf": {"max_iterations": 2}}, "--json"))
    results = json.loads(output)
    assert (status, results["converged"], results["status"]) == (1, False, "not_converged")
    assert "energy_ha" not in results and results["error"] in errors


@pytest.mark.parametrize(
    "keys",
    [
        {"basis": {"kpoints": [100, 100, 100], "ecut_ha": 100, "symmetry": False}},
        {"basis": {"ecut_ha": 2000}, "supercell": [10, 10, 10]},
        {"basis": {"ecut_ha": 40}, "supercell": [10, 10, 10]},
        {"basis": {"fft_size": [512, 512, 512]}},
        {"scf": {"n_bands": 10**9}},
    ],
)
def test_a_job_too_large_is_refused_under_a_cap_on_memory_and_time(start, keys):
    status, _, errors = finish(start(keys, limits={resource.RLIMIT_AS: 2 * 2**30, resource.RLIMIT_CPU: 20}))
    assert status == 2 and len(errors.splitlines()) == 1, errors


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_goes_on_in_its_folder(start, compute, stop):
    process = start(SLOW, "--folder", "kept")
    wait_for(process, "step 2 of 2")
    process.send_signal(stop)
    status, _, errors = finish(process)
    assert (status, "Error: interrupted" in errors) == ((1, True) if stop == signal.SIGINT else (-stop, False))
    status, output, errors = finish(start(SLOW, "--folder", "kept", "--json"))
    assert status == 0 and "scf was done before" in errors
    assert json.loads(output)["delta_rho_norm"] == pytest.approx(compute(**SLOW)["delta_rho_norm"], abs=1e-7)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_damaged_ground_state_is_computed_again(start, compute, tmp_path, cores):
    assert finish(start({"task": "scf"}, "--folder", "kept"))[0] == 0
    (stored,) = tmp_path.glob("kept/scf-*/ground_state.npz")
    stored.write_bytes(stored.read_bytes()[:1000])
    status, output, errors = finish(start({"resources": {"cores": cores}}, "--folder", "kept"))
    assert status == 0 and output.startswith("dyson of Si2: converged")
    assert [errors.count(line) for line in ("scf was done before", "step 2 of 2", "computing it again")] == [1, 1, 1]
    saved = json.loads((tmp_path / "kept/results.json").read_text())
    assert saved["delta_rho_norm"] == pytest.approx(compute()["delta_rho_norm"], abs=1e-7)
    assert np.load(tmp_path / "kept/results.npz")["delta_rho"].shape == (1, *saved["fft_size"])


def test_no_room_on_the_disk(start, tmp_path):
    status, _, errors = finish(start({}, "--folder", "kept", limits={resource.RLIMIT_FSIZE: 4096}))
    assert status == 1 and "free some disk space" in errors
    assert not list(tmp_path.glob("kept/*/outcome.json"))


def test_phonon_bands_end_in_a_plot_and_both_routes_agree(start, compute, tmp_path):
    keys = {"task": "phonons", "structure": ALUMINIUM, "model": {"smearing": "gaussian", "temperature_ha": 0.03}}
    keys |= {"basis": {"fft_size": [12, 12, 12]}, "response": {"tolerance": 1e-5}}
    status, output, _ = finish(start(keys | {"phonons": {"qmesh": [2, 2, 2]}}, "--folder", "kept"))
    assert status == 0 and "dynamically stable" in output
    assert (tmp_path / "kept/bands.png").read_bytes().startswith(b"\x89PNG")
    by_dfpt = json.loads((tmp_path / "kept/results.json").read_text())["frequencies_thz"]
    by_supercell = compute(**keys, phonons={"supercell": [2, 2, 2]})["frequencies_thz"]
    assert np.array(by_supercell) == pytest.approx(np.array(by_dfpt), abs=0.02)


def test_one_step_and_its_refusal_are_written_to_the_folder(start, compute, tmp_path):
    assert finish(start(scf_request(), "--step"))[:2] == (0, "")
    assert StepOutcome.read(tmp_path).results["energy_ha"] == pytest.approx(compute()["energy_ha"], abs=1e-9)
    assert finish(start(scf_request(structure=ALUMINIUM), "--step"))[0] == 2
    assert StepOutcome.read(tmp_path).status == Status.refused


def test_a_step_stops_when_its_caller_is_gone(start, tmp_path):
    process = start(scf_request(basis={"ecut_ha": 10, "kpoints": [5, 6, 7]}), "--step", "--watch-stdin")
    process.stderr.readline()
    assert finish(process)[0] == 1
    assert not (tmp_path / "outcome.json").exists()


@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the extra `mpi`")
def test_under_mpi_one_rank_speaks(start, compute, tmp_path):
    status, output, errors = finish(start({}, "--json", launcher=[MPIEXEC, "-n", "2"]))
    assert status == 0 and errors.count("step 1 of 2") == 1
    assert json.loads(output)["delta_rho_norm"] == pytest.approx(compute()["delta_rho_norm"], abs=1e-7)
    assert not list(tmp_path.glob("dfpt-krylov-*"))
    status, _, errors = finish(start({"basis": {"ecut": 4}}, launcher=[MPIEXEC, "-n", "2"]))
    assert status == 2 and errors.count("Error") == 1


@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the extra `mpi`")
def test_under_mpi_a_folder_that_takes_no_step_gets_a_plain_error(start, tmp_path):
    assert finish(start({"task": "scf"}, "--folder", "first"))[0] == 0
    (tmp_path / "blocked").mkdir()
    (tmp_path / "blocked" / next(tmp_path.glob("first/scf-*")).name).touch()  # permissions would not stop root
    status, _, errors = finish(start({}, "--folder", "blocked", launcher=[MPIEXEC, "-n", "2"]))
    assert status != 0 and "check the work folder" in errors


def test_the_summary_of_a_sweep_names_its_failures():
    good = {"structure": "/data/si.cif", "pk": 12, "converged": True, "hamiltonian_applications": 12345}
    bad = {"structure": "/data/cut.cif", "converged": False, "error": "the file is empty"}
    assert summary({"converged": False, "pk": 7, "runs": [good, bad]}).splitlines() == [
        "run: NOT converged (pk 7)",
        "  structure  pk  hamiltonian_applications  converged",
        "  si.cif     12  12,345                    yes",
        "  cut.cif                                  no",
        "  1 of 2 runs converged",
        "  failed: /data/cut.cif: the file is empty",
    ]
