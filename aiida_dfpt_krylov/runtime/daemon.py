"""Starting the daemon, and repairing what a killed daemon has left behind."""

import fcntl
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import timezone
from aiida.engine import ProcessState
from aiida.engine.daemon.client import (
    DaemonClient,
    DaemonException,
    DaemonNotRunningException,
    DaemonStalePidException,
    DaemonTimeoutException,
    get_daemon_client,
)
from aiida.engine.processes.control import get_process_tasks
from aiida.manage import get_manager

from aiida_dfpt_krylov.runtime.broker import ON_DAEMON, address_file, queued_processes

PATH_VARIABLES = ("AIIDA_PATH", "DFPT_KRYLOV_CACHE", "DFPT_KRYLOV_DATA", "DFPT_KRYLOV_LOCK_DIR", "DFPT_KRYLOV_SCRATCH")
"""They name folders, perhaps relative to the current one, which is not the daemon's."""
_PATIENCE_SECONDS = 60
_QUIET_SECONDS = 5
"""A process that changed later may be on its way to the broker."""
_FIRST_WORKER_SECONDS = 30
_SECOND_WORKER_SECONDS = 60


def ensure_daemon() -> bool:
    """Start the loaded profile's daemon unless it runs, and tell whether it had to be started. Resend lost tasks."""
    client = get_daemon_client()
    # Two commands that both mended what a dead daemon left would have a process run twice.
    with Path(client.circus_pid_file).with_suffix(".dfpt-krylov.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_running(client):
            if (queued := queued_processes()) is not None:
                _send(_needing_a_task(_QUIET_SECONDS) - queued - (queued_processes() or set()))
            return False
        _forget_dead_broker()
        unsent, unsealed = _lost(), _ended_unsealed()
        _start(client)
        if address_file():
            _wait_for_worker(client)
        _send(unsent)
        for node in unsealed:  # Only now: a process that was just ending in the foreground has sealed itself.
            if not node.is_sealed:
                node.delete_checkpoint()
                node.seal()
    return True


def is_taken_up(node: orm.ProcessNode, seconds: float) -> bool:
    """Whether a worker starts a process that was just submitted within this time."""
    return _within(seconds, lambda: node.process_state != ProcessState.CREATED)


def _is_running(client: DaemonClient) -> bool:
    try:
        with suppress(DaemonTimeoutException):  # It runs, and is busy.
            client.get_status(timeout=2)
    except (DaemonNotRunningException, DaemonStalePidException):
        return False
    return True


def _start(client: DaemonClient) -> None:
    """Start the daemon in an empty folder.

    Upstream: a ZeroMQ broker that finds its address file empty deletes everything in its working directory.
    """
    folder = Path(client.circus_pid_file).with_suffix(".dfpt-krylov.cwd")
    folder.mkdir(exist_ok=True)
    environment = client.get_env() | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    for name in PATH_VARIABLES:
        if environment.get(name):
            environment[name] = os.path.abspath(environment[name])
    verdi = [sys.executable, "-m", "aiida", "--profile", client.profile.name]
    command = [*verdi, "daemon", "start", "--timeout", str(_PATIENCE_SECONDS)]
    ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if ended.returncode:
        raise DaemonException(ended.stderr.strip() or ended.stdout.strip())


def _wait_for_worker(client: DaemonClient) -> None:
    """Wait until a worker has connected to the broker, and replace one that does not.

    Upstream: a ZeroMQ worker that has missed its broker reports no error, and what was submitted waits for ever.
    """
    broker, started = get_manager().get_broker(), time.time()
    assert broker is not None

    def has_worker() -> bool:
        status: dict[str, Any] = dict(broker.probe_service_status())
        return status.get("timestamp", 0) > started and status["task_subscribers"] > 0  # not a killed broker's status

    if _within(_PATIENCE_SECONDS, broker.check_service_reachable):
        if _within(_FIRST_WORKER_SECONDS, has_worker):
            return
        client.restart_daemon(timeout=_PATIENCE_SECONDS)
        if _within(_SECOND_WORKER_SECONDS, has_worker):
            return
    client.stop_daemon(timeout=_PATIENCE_SECONDS)
    raise DaemonException(f"no worker reached its broker, so it was stopped; the log is {client.daemon_log_file}")


def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if condition():
            return True
    return False


def _forget_dead_broker() -> None:
    """Delete the address of a ZeroMQ broker that was killed.

    Upstream: a new worker connects to whatever address is in the file, and with the old one it never gets any work.
    """
    file, broker = address_file(), get_manager().get_broker()
    if file and broker and not broker.check_service_reachable():
        file.unlink(missing_ok=True)


def _unsealed_processes(*states: ProcessState) -> list[orm.ProcessNode]:
    """This plugin's processes that are in one of these states and not sealed."""
    filters = {
        "process_type": {"like": "%dfpt_krylov.%"},
        "attributes": {"!has_key": orm.ProcessNode.SEALED_KEY},
        "attributes.process_state": {"in": [state.value for state in states]},
    }
    return orm.QueryBuilder().append(orm.ProcessNode, filters=filters).all(flat=True)


def _ended_unsealed() -> list[orm.ProcessNode]:
    """Processes whose worker died between their end and their sealing.

    Upstream: the next worker drops such a process without sealing it, and an archive refuses unsealed processes.
    """
    return _unsealed_processes(ProcessState.FINISHED, ProcessState.KILLED, ProcessState.EXCEPTED)


def _needing_a_task(quiet_seconds: float = 0) -> set[int]:
    """The active processes that only a worker can go on with, and that have not changed for this long."""

    def is_the_daemons(node: Any) -> bool:
        return is_the_daemons(node.caller) if node.caller else node.base.extras.get(ON_DAEMON, False)

    latest = timezone.now() - timedelta(seconds=quiet_seconds)
    active = _unsealed_processes(ProcessState.CREATED, ProcessState.RUNNING, ProcessState.WAITING)
    return {
        node.pk
        for node in active
        if node.pk and node.checkpoint and node.mtime <= latest
        if node.process_state == ProcessState.CREATED or is_the_daemons(node)
    }


def _lost() -> set[int]:
    """With no daemon running, the processes that the broker has no task for.

    Upstream: storing a process and telling the broker are not one transaction. And a worker that cannot write to the
    database drops its tasks. Either way the process stays active for ever.
    """
    active, broker = _needing_a_task(), get_manager().get_broker()
    if not active or broker is None:
        return set()
    queued = queued_processes()
    return active - (set(get_process_tasks(broker)) if queued is None else queued)


def _send(pks: set[int]) -> None:
    for pk in sorted(pks):
        get_manager().get_process_controller().continue_process(pk, no_reply=True)
