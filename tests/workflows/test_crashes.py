"""A worker dies between two chosen database commits. A kill at a random time would hit these places too seldom."""

import json
import os
from itertools import count
from pathlib import Path

import psutil
import pytest
from aiida.engine import submit
from aiida.engine.daemon.client import DaemonException
from aiida.tools.archive import create_archive

from aiida_dfpt_krylov.runtime.broker import address_file, queued_processes
from aiida_dfpt_krylov.workflows import ScreeningWorkChain
from tests.workflows.cases import aluminium, calculations, kill_and_restart, tiny

pytestmark = pytest.mark.slow

LATTICE_CONSTANTS = count(4.021, 0.001)  # a screening would take over a run that another test has done


@pytest.fixture(scope="module", autouse=True)
def _crash_hook():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).with_name("crash_hook"))  # the daemon inherits sys.path
        yield


@pytest.fixture
def crashed_screening(daemon, wait_for):
    def launch(within, commit, *orders):
        home = Path(os.environ["AIIDA_PATH"])
        (home / "crashed.txt").unlink(missing_ok=True)
        for name in orders:
            (home / name).touch()
        (home / "crash.json").write_text(json.dumps({"within": within, "commit": commit}))
        crystals = [aluminium(next(LATTICE_CONSTANTS))]
        node = submit(ScreeningWorkChain.get_builder_from_protocol(crystals, "fast", tiny(task="scf")))
        wait_for((home / "crashed.txt").exists)
        return node

    return launch


@pytest.fixture
def _zeromq(profile):
    if address_file() is None:
        pytest.skip("concerns the ZeroMQ broker alone")


def assert_computed_once(screening):
    assert screening.is_finished_ok, screening.exit_message
    assert [node.is_finished_ok for node in calculations(screening, "scf")] == [True]


def test_a_restart_chain_that_had_returned_half_of_its_outputs(crashed_screening, wait_for):
    assert_computed_once(wait_for(crashed_screening(["ScfBaseWorkChain.update_outputs"], 1)))


def test_a_calculation_that_had_stored_its_folder_but_not_its_checkpoint(crashed_screening, wait_for):
    assert_computed_once(wait_for(crashed_screening(["ScfCalculation.update_outputs"], 1)))


@pytest.mark.usefixtures("_zeromq")
def test_a_death_that_the_broker_overlooks(crashed_screening, wait_for):
    screening = crashed_screening(["ScfCalculation.update_outputs"], 1, "overlook")
    assert_computed_once(wait_for(screening, timeout=60))
    assert not Path(os.environ["AIIDA_PATH"], "overlook").exists()


def test_a_child_that_never_reached_the_broker(crashed_screening, daemon, wait_for):
    screening = crashed_screening(["ScfWorkChain.submit_once", "WorkChainNode.set_checkpoint"], 1)
    if address_file() is None:  # RabbitMQ's queue can be read only while no worker runs.
        kill_and_restart(daemon)
    assert_computed_once(wait_for(screening, timeout=60))


def test_a_process_that_had_ended_but_was_not_sealed_can_be_archived(crashed_screening, daemon, wait_for, tmp_path):
    screening = wait_for(crashed_screening(["ScfCalculation.on_terminated"], 1))
    wait_for(lambda: screening.is_sealed)
    assert not calculations(screening, "scf")[0].is_sealed
    kill_and_restart(daemon)
    assert_computed_once(screening)
    assert create_archive([screening], filename=tmp_path / "screening.aiida").is_file()


@pytest.mark.usefixtures("_zeromq")
def test_a_first_worker_that_never_connects_is_replaced(daemon, wait_for, monkeypatch):
    monkeypatch.setattr("aiida_dfpt_krylov.runtime.daemon._FIRST_WORKER_SECONDS", 5)
    order = Path(os.environ["AIIDA_PATH"], "hang")
    order.touch()
    kill_and_restart(daemon)
    assert not order.exists()
    crystals = [aluminium(next(LATTICE_CONSTANTS))]
    screening = submit(ScreeningWorkChain.get_builder_from_protocol(crystals, "fast", tiny(task="scf")))
    assert_computed_once(wait_for(screening, timeout=60))


@pytest.mark.usefixtures("_zeromq")
def test_a_daemon_whose_workers_never_connect_is_stopped_and_reported(daemon, monkeypatch):
    monkeypatch.setattr("aiida_dfpt_krylov.runtime.daemon._FIRST_WORKER_SECONDS", 2)
    monkeypatch.setattr("aiida_dfpt_krylov.runtime.daemon._SECOND_WORKER_SECONDS", 2)
    order = Path(os.environ["AIIDA_PATH"], "always hang")
    order.touch()
    try:
        with pytest.raises(DaemonException, match="no worker reached its broker"):
            kill_and_restart(daemon)
    finally:
        order.unlink()
    assert not daemon.is_daemon_running


@pytest.mark.usefixtures("_zeromq")
def test_a_broker_that_died_on_a_full_disk_deletes_none_of_the_users_files(daemon, wait_for, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("Si.cif").touch()
    kill_and_restart(daemon)
    (broker,) = [child for child in psutil.Process(daemon.get_daemon_pid()).children() if "broker" in child.cmdline()]
    folder = Path(broker.cwd())  # what follows may empty it
    assert folder.samefile(tmp_path) or Path(os.environ["AIIDA_PATH"]).resolve() in folder.parents
    try:
        address_file().write_text("")
        broker.kill()
        wait_for(address_file().read_text)
    finally:
        kill_and_restart(daemon)  # its worker knows only the old address
    assert (tmp_path / "Si.cif").exists()


@pytest.mark.usefixtures("_zeromq")
def test_a_screening_whose_tasks_were_lost_goes_on_when_the_daemon_is_next_asked(daemon, wait_for):
    crystals = [aluminium(next(LATTICE_CONSTANTS))]
    screening = submit(ScreeningWorkChain.get_builder_from_protocol(crystals, "fast", tiny(task="scf")))
    wait_for(lambda: screening.called, interval=0.02)
    pk = screening.pk  # A suspended worker may hold the database's lock.
    worker_of(daemon).suspend()
    assert pk in queued_processes()
    for task in address_file().parent.glob("storage/tasks/*/*.json"):
        task.unlink()
    kill_and_restart(daemon)
    assert_computed_once(wait_for(screening, timeout=60))


def worker_of(daemon):
    return psutil.Process(int(next(iter(daemon.get_worker_info()["info"]))))


def test_a_worker_that_meets_a_full_disk_leaves_its_work_to_the_next(daemon, wait_for, request):
    if request.config.getoption("--services"):
        pytest.skip("the worker itself writes only an SQLite database")
    crystals, worker = [aluminium(next(LATTICE_CONSTANTS))], worker_of(daemon)
    screening = submit(ScreeningWorkChain.get_builder_from_protocol(crystals, "fast", tiny(task="scf")))
    wait_for(lambda: calculations(screening, "scf"), interval=0.02)
    worker.rlimit(psutil.RLIMIT_FSIZE, (50_000, psutil.RLIM_INFINITY))  # The database is far larger, and no log is.
    assert wait_for(screening, timeout=60).is_finished_ok and not worker.is_running()
