"""Run the engine as a child process, without blocking the event loop and without ever outliving it."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from aiida_dfpt_krylov.calculations.inputs import REQUEST_FILE
from aiida_dfpt_krylov.calculations.outputs import LOG_FILE

# -P keeps the work folder out of the module path.
COMMAND = (sys.executable, "-P", "-c", "from aiida_dfpt_krylov.cli.engine import main; main()")
KEPT_LINES = 40


@dataclass(frozen=True)
class Ending:
    log_tail: str
    killed_by: str | None = None


async def run_engine(folder: Path, cores: int, locks: list[int], progress: Callable[[str], None]) -> Ending:
    """Run the request in `folder`. Cancelling kills the engine and its workers; so does the death of this process."""
    with subprocess.Popen(
        [*COMMAND, "--step", REQUEST_FILE, "--watch-stdin"],
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": str(cores)},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        pass_fds=locks,
        start_new_session=True,  # one group to kill, and Ctrl-C reaches AiiDA alone
    ) as child:
        try:
            tail = await _follow(child, folder / LOG_FILE, progress)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    return Ending(tail, signal.Signals(-child.returncode).name if child.returncode < 0 else None)


async def _follow(child: subprocess.Popen[bytes], log: Path, progress: Callable[[str], None]) -> str:
    """Pass on what the child says until it ends, and return its last lines: a full disk cannot lose those."""
    reader = asyncio.StreamReader(limit=2**24)
    loop = asyncio.get_running_loop()
    pipe, _ = await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), child.stderr)
    tail: deque[str] = deque(maxlen=KEPT_LINES)
    with contextlib.closing(pipe):
        while not reader.at_eof():
            try:
                async with asyncio.timeout(1):
                    line = await reader.readline()
            except TimeoutError:
                if child.poll() is not None:  # a worker that it left behind holds the pipe open
                    break
                continue
            with contextlib.suppress(OSError), log.open("ab") as stream:
                stream.write(line)
            if text := line.decode(errors="replace").rstrip():
                tail.append(text)
                progress(text)
    while child.poll() is None:
        await asyncio.sleep(0.01)
    return "\n".join(tail)
