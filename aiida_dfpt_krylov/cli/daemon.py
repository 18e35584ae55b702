"""Having a daemon to submit to."""

from contextlib import suppress
from pathlib import Path

from aiida.engine.daemon.client import (
    DaemonNotRunningException,
    DaemonStalePidException,
    DaemonTimeoutException,
    get_daemon_client,
)
from aiida.manage import get_config, get_manager

_PATIENCE_SECONDS = 60
_CONNECTION_ATTEMPTS = 6


def ensure_daemon() -> bool:
    """Start the loaded profile's daemon unless it runs, wait for its broker, and tell whether it had to be started."""
    client = get_daemon_client()
    try:
        with suppress(DaemonTimeoutException):  # It runs, and is busy.
            client.get_status(timeout=2)
    except (DaemonNotRunningException, DaemonStalePidException):
        _forget_dead_broker()
        client.start_daemon(timeout=_PATIENCE_SECONDS)
    else:
        return False
    # On a busy machine the daemon's broker takes longer to start than AiiDA waits for it.
    for _ in range(_CONNECTION_ATTEMPTS):
        with suppress(ConnectionError):
            get_manager().get_communicator()
            break
    return True


def _forget_dead_broker() -> None:
    """A killed ZeroMQ broker leaves its address behind, and a new worker that reads it first never gets any work."""
    profile, broker = get_manager().get_profile(), get_manager().get_broker()
    if profile and profile.process_control_backend == "core.zeromq" and broker and not broker.check_service_reachable():
        Path(get_config().filepaths(profile)["broker_service"]["dir"], "broker.sockets").unlink(missing_ok=True)
