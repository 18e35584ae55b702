"""Running the engine in a process of its own, without blocking the event loop and without ever outliving AiiDA's.

The engines are forked by `cli/engine_server.py`, which also describes the messages between the two.
"""

import asyncio
import atexit
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from aiida_dfpt_krylov.calculations.cores import lock_folder
from aiida_dfpt_krylov.calculations.inputs import REQUEST_FILE
from aiida_dfpt_krylov.calculations.outputs import LOG_FILE
from aiida_dfpt_krylov.engine.parallel.mpi import MPI_SIZE_VARIABLES, SRUN_SIZE_VARIABLE
from aiida_dfpt_krylov.job.execution.memory_queue import QUEUE_VARIABLE

# -P keeps the current folder out of the module path.
COMMAND = (sys.executable, "-P", "-c", "from aiida_dfpt_krylov.cli.engine_server import serve; serve()")
KEPT_LINES = 40
_KILL_SECONDS = 5


@dataclass(frozen=True)
class Ending:
    """The last lines of the engine's log, and the name of the signal that ended it, if one did."""

    log_tail: str
    killed_by: str | None = None


class _EngineServer:
    """Started for the first step, and again if it has died."""

    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._command: tuple[str, ...] = ()
        atexit.register(self.stop)

    def fork_engine(self, folder: Path, environment: dict[str, str], descriptors: list[int]) -> None:
        if self._running is None or self._running[0].poll() is not None or self._command != COMMAND:
            self.stop()
            self._running, self._command = self._start(), COMMAND
        message = json.dumps({"folder": str(folder), "environment": environment}).encode()
        socket.send_fds(self._running[1], [message], descriptors)

    def _start(self) -> tuple[subprocess.Popen[bytes], socket.socket]:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [*COMMAND, "--step", REQUEST_FILE, "--watch-stdin"]
            # In a session of its own, so that Ctrl-C reaches AiiDA alone.
            server = subprocess.Popen(command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, start_new_session=True)
        return server, ours

    def stop(self) -> None:
        """Waiting for the server also adds the CPU time of all engines to that of this process's children."""
        if self._running is not None:
            (process, requests), self._running = self._running, None
            requests.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_KILL_SECONDS)


_SERVER = _EngineServer()


async def run_engine(folder: Path, cores: int, locks: list[int], progress: Callable[[str], None]) -> Ending:
    """Run the request in `folder`. Cancelling kills the engine and its workers; so does the death of this process."""
    environment = os.environ | {"OMP_NUM_THREADS": str(cores), QUEUE_VARIABLE: str(lock_folder())}
    for name in (*MPI_SIZE_VARIABLES, SRUN_SIZE_VARIABLE):  # The engine is no rank, even if AiiDA was started as one.
        environment.pop(name, None)
    (control, its_control), (errors, its_errors) = socket.socketpair(), socket.socketpair()
    with control, errors:
        with its_control, its_errors:
            _SERVER.fork_engine(folder, environment, [its_control.fileno(), its_errors.fileno(), *locks])
        control.setblocking(False)
        errors.setblocking(False)
        replies = bytearray()
        following = asyncio.create_task(_follow(errors, folder / LOG_FILE, progress))
        try:
            while replies.count(b"\n") < 2 and (more := await asyncio.get_running_loop().sock_recv(control, 64)):
                replies += more
            _kill_group(control, replies)  # any workers that the engine has left behind
            tail = await following
        finally:
            following.cancel()
            _kill_group(control, replies)
            await asyncio.wait([following])
    _, status, *_ = [*map(int, replies.split()), 0, 0]
    if not replies and not tail:
        return Ending("the process that starts the engines has died; AiiDA's standard error or log may say why")
    return Ending(tail, signal.Signals(-status).name if status < 0 else None)


def _kill_group(control: socket.socket, replies: bytearray) -> None:
    """Kill the engine with its workers, and wait until it is gone.

    An engine that has not sent its pid yet ends by itself as soon as it finds the control socket closed.
    """
    with contextlib.suppress(OSError):
        replies += control.recv(64)
    if not replies:
        return
    with contextlib.suppress(OSError):
        os.killpg(int(replies.split()[0]), signal.SIGKILL)
        control.settimeout(_KILL_SECONDS)
        while replies.count(b"\n") < 2 and (more := control.recv(64)):
            replies += more
    control.setblocking(False)


async def _follow(errors: socket.socket, log: Path, progress: Callable[[str], None]) -> str:
    """Pass on what the engine says until it ends, and return its last lines, which a full disk would lose."""
    tail: deque[str] = deque(maxlen=KEPT_LINES)
    unfinished, ended = b"", False
    while not ended:
        more = await asyncio.get_running_loop().sock_recv(errors, 2**16)
        with contextlib.suppress(OSError), log.open("ab") as stream:
            stream.write(more)
        ended = not more
        *lines, unfinished = (unfinished + (more or b"\n")).split(b"\n")
        for text in filter(None, (line.decode(errors="replace").rstrip() for line in lines)):
            tail.append(text)
            progress(text)
    return "\n".join(tail)
