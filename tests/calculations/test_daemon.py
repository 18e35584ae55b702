"""In-process calculations under a real daemon, and what happens when its parts die."""

import json
import time

import psutil
import pytest
from aiida import engine, orm
from aiida.engine.processes import control

from aiida_dfpt_krylov.calculations import ScfCalculation
from aiida_dfpt_krylov.runtime.foreground import run_in_foreground
from tests.calculations.cases import ENDLESS, attempts, calculation, chain, engines_of, folder_of

SECONDS_LONG = {"basis": {"ecut_ha": 10, "kpoints": [5, 5, 5], "symmetry": False}}
"""Long enough that a test on a busy machine finds the engine still running."""


@pytest.fixture(scope="module")
def undisturbed(profile):
    return run_in_foreground(chain("scf", SECONDS_LONG)).outputs.output_parameters


def test_the_worker_stays_free_and_a_kill_leaves_no_process(daemon, wait_for):
    running = engine.submit(chain("scf", ENDLESS))
    first = wait_for(lambda: attempts(running))[0]
    wait_for(lambda: engines_of(first))

    # The tests allow a worker one core, so the second engine has to wait; the worker itself goes on working.
    queued = engine.submit(calculation(ScfCalculation, ENDLESS))
    wait_for(lambda: queued.process_status == "Waiting for a free core")
    assert not engines_of(queued)

    control.kill_processes([running])
    wait_for(lambda: running.is_killed and first.is_killed)
    assert not engines_of(first)

    wait_for(lambda: engines_of(queued))
    control.pause_processes([queued])
    wait_for(lambda: queued.paused)
    assert not engines_of(queued)
    control.play_processes([queued])
    wait_for(lambda: engines_of(queued))
    control.kill_processes([queued], force=True)
    wait_for(lambda: queued.is_killed and not engines_of(queued))


def at_first_checkpoint(node, wait_for):
    """The first attempt of a restart work chain and its engine, frozen just after it has written a checkpoint."""
    attempt = wait_for(lambda: attempts(node), interval=0.05)[0]
    process = wait_for(lambda: engines_of(attempt), interval=0.01)[0]
    for name in ("engine.log", "checkpoint.npz"):
        process.resume()
        wait_for((folder_of(attempt) / name).exists, interval=0.005)
        process.suspend()
        if name == "engine.log":
            time.sleep(5)  # a checkpoint is due by the clock, however fast the machine is
    return attempt, process


@pytest.mark.slow
def test_a_killed_engine_is_restarted_from_its_checkpoint(daemon, wait_for, undisturbed):
    node = engine.submit(chain("scf", SECONDS_LONG))
    attempt, process = at_first_checkpoint(node, wait_for)
    process.kill()

    assert wait_for(node).is_finished_ok
    assert attempt.exit_status == ScfCalculation.exit_codes.ERROR_ENGINE_KILLED.status
    assert "SIGKILL" in attempt.exit_message
    assert node.outputs.output_parameters["started_from"] == "checkpoint"
    assert node.outputs.output_parameters["energy_ha"] == pytest.approx(undisturbed["energy_ha"], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill the worker", "restart the daemon"])
def test_a_calculation_outlives_its_worker(fault, daemon, wait_for, undisturbed):
    node = engine.submit(chain("scf", SECONDS_LONG))
    attempt, process = at_first_checkpoint(node, wait_for)
    if fault == "kill the worker":
        worker = process.parent().parent()  # between them is the process that forks the engines
        assert worker.ppid() == daemon.get_daemon_pid()  # an orphan's parent is not ours to kill
        worker.kill()
    else:
        daemon.restart_daemon(wait=True)
    wait_for(lambda: not process.is_running() or process.status() == psutil.STATUS_ZOMBIE)

    assert wait_for(node).is_finished_ok
    assert [other.pk for other in attempts(node)] == [attempt.pk]
    assert len(attempt.base.links.get_outgoing(orm.Dict).all()) == 1
    assert node.outputs.output_parameters["started_from"] == "checkpoint"
    assert node.outputs.output_parameters["energy_ha"] == pytest.approx(undisturbed["energy_ha"], abs=1e-10)


def test_jobs_keep_their_options_and_resources_through_the_daemon(daemon, wait_for, engine_code):
    ports = {"code": engine_code, "options": {"max_wallclock_seconds": 1000}, "resources": {"memory_gib": 2}}
    node = wait_for(engine.submit(chain("dyson", **ports)))
    assert node.is_finished_ok
    request = json.loads((folder_of(node) / "request.json").read_text())
    assert request["resources"] == {"cores": 1, "memory_gib": 2, "max_wallclock_seconds": 900}
