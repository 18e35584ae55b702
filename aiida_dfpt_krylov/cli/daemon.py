"""Having a daemon to submit to, also after the last one was killed."""

import fcntl
from contextlib import suppress
from pathlib import Path

from aiida import orm
from aiida.engine import ProcessState
from aiida.engine.daemon.client import (
    DaemonClient,
    DaemonNotRunningException,
    DaemonStalePidException,
    DaemonTimeoutException,
    get_daemon_client,
)
from aiida.engine.processes.control import get_process_tasks
from aiida.manage import get_config, get_manager

_PATIENCE_SECONDS = 60
_CONNECTION_ATTEMPTS = 6


def ensure_daemon() -> bool:
    """Start the loaded profile's daemon unless it runs, wait for its broker, and tell whether it had to be started."""
    client = get_daemon_client()
    # Two commands that both mended what a dead daemon left would have a process run twice.
    with Path(client.circus_pid_file).with_suffix(".dfpt-krylov.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_running(client):
            return False
        _forget_dead_broker()
        unsent, unsealed = _never_sent(), _ended_unsealed()
        client.start_daemon(timeout=_PATIENCE_SECONDS)
        _wait_for_broker()
        for pk in unsent:
            get_manager().get_process_controller().continue_process(pk, no_reply=True)
        for node in unsealed:  # Only now: a process that was just ending in the foreground has sealed itself.
            if not node.is_sealed:
                node.delete_checkpoint()
                node.seal()
    return True


def _is_running(client: DaemonClient) -> bool:
    try:
        with suppress(DaemonTimeoutException):  # It runs, and is busy.
            client.get_status(timeout=2)
    except (DaemonNotRunningException, DaemonStalePidException):
        return False
    return True


def _wait_for_broker() -> None:
    """On a busy machine the daemon's broker takes longer to start than AiiDA waits for it."""
    for _ in range(_CONNECTION_ATTEMPTS):
        with suppress(ConnectionError):
            get_manager().get_communicator()
            return


def _has_zeromq() -> bool:
    profile = get_manager().get_profile()
    return profile is not None and profile.process_control_backend == "core.zeromq"


def _forget_dead_broker() -> None:
    """A killed ZeroMQ broker leaves its address behind, and a new worker that reads it first never gets any work."""
    profile, broker = get_manager().get_profile(), get_manager().get_broker()
    if profile and _has_zeromq() and broker and not broker.check_service_reachable():
        Path(get_config().filepaths(profile)["broker_service"]["dir"], "broker.sockets").unlink(missing_ok=True)


def _unsealed_processes(*states: ProcessState) -> list[orm.ProcessNode]:
    """Those of this plugin alone."""
    filters = {
        "process_type": {"like": "%dfpt_krylov.%"},
        "attributes": {"!has_key": orm.ProcessNode.SEALED_KEY},
        "attributes.process_state": {"in": [state.value for state in states]},
    }
    return orm.QueryBuilder().append(orm.ProcessNode, filters=filters).all(flat=True)


def _ended_unsealed() -> list[orm.ProcessNode]:
    """AiiDA never returns to a process whose worker died between its end and its sealing, and no archive takes it."""
    return _unsealed_processes(ProcessState.FINISHED, ProcessState.KILLED, ProcessState.EXCEPTED)


def _never_sent() -> set[int]:
    """Processes whose parent died between storing them and telling the broker. They would stay `Created` for ever."""
    created = {node.pk for node in _unsealed_processes(ProcessState.CREATED) if node.pk and node.checkpoint}
    broker = get_manager().get_broker()
    if not created or broker is None:
        return set()
    if _has_zeromq() and broker.check_service_reachable():  # Listing its tasks would rearrange them under it.
        return set()
    return created - set(get_process_tasks(broker))
