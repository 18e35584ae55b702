"""Making sure that AiiDA's ZeroMQ broker hands on the processes of a worker that has died.

Upstream: the broker looks for dead workers only when a client disconnects, and only once. That can be before ZeroMQ has
dropped the connection, and the worker's processes then stay assigned to it until another client leaves. So each worker
starts a small process, `knock.py`, that connects to the broker and leaves again after the worker has died.
"""

import json
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from aiida.engine import Process
from aiida.manage import get_config, get_manager

from aiida_dfpt_krylov.runtime import knock
from aiida_dfpt_krylov.runtime.full_disk import exit_on_full_disk

ON_DAEMON = "dfpt_krylov_on_daemon"
"""The extra of a top process that a worker has taken up. Only the daemon can run it and all that it calls."""


def address_file() -> Path | None:
    """Where the profile's ZeroMQ broker names the folder of its socket; None with another broker or none."""
    profile = get_manager().get_profile()
    if profile is None or profile.process_control_backend != "core.zeromq":
        return None
    return Path(get_config().filepaths(profile)["broker_service"]["dir"], "broker.sockets")


def queued_processes() -> set[int] | None:
    """The pks that a ZeroMQ broker has a task for; None with another broker.

    Upstream: AiiDA's own listing would requeue the tasks that workers hold.
    """
    if (file := address_file()) is None:
        return None
    found = set()
    for state in ("pending", "processing", "pending"):  # A task may move on while its folder is read.
        for task in (file.parent / "storage" / "tasks" / state).glob("*.json"):
            with suppress(OSError, ValueError, KeyError):
                found.add(json.loads(task.read_text())["body"]["args"]["pid"])
    return found


@cache  # It also keeps the pipe open for as long as this worker lives.
def _knock_after_death() -> subprocess.Popen[bytes] | None:
    if (file := address_file()) is None:
        return None
    command = [sys.executable, "-I", "-S", knock.__file__, str(Path(file.read_text().strip(), "router.sock"))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


class OutlivesWorker(Process):
    """A process that the next worker takes up, however its own has ended."""

    def init(self) -> None:
        super().init()
        if self.runner.is_daemon_runner:
            exit_on_full_disk()
            if self.node.caller is None and not self.node.base.extras.get(ON_DAEMON, False):
                self.node.base.extras.set(ON_DAEMON, True)
            try:
                _knock_after_death()
            except OSError as error:
                self.logger.warning("if this worker dies, its processes may need `verdi daemon restart`: %s", error)
