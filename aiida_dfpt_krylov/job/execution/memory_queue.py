"""The engines of in-process steps share the machine's memory: one that does not fit beside the others waits its turn.

Each engine keeps its estimate in a file that it holds locked. The kernel drops the lock however the engine ends, so a
file that is not locked counts for nothing.
"""

import fcntl
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO

from aiida_dfpt_krylov.engine.parallel.machine import machine_bytes

QUEUE_VARIABLE = "DFPT_KRYLOV_MEMORY_QUEUE"
"""The folder of those files. It is set only for the engines that take part."""
WAITING = "Waiting for memory"
_SHARE_FOR_ENGINES = 0.9
"""The rest of the machine is left to AiiDA and its database, and covers the error of the estimates."""
_POLL_SECONDS = 0.2


def is_queued() -> bool:
    return QUEUE_VARIABLE in os.environ


class MemoryReservation:
    """What this process has reserved. It lasts until it is replaced or the process ends."""

    def __init__(self) -> None:
        self._file: IO[str] | None = None
        self._bytes = 0.0

    def reserve(self, needed: float, say: Callable[[str], None]) -> float:
        """Wait until `needed` bytes are free, or no other engine holds any, and return the seconds that it took."""
        if not is_queued() or needed * _SHARE_FOR_ENGINES <= self._bytes:  # The margin covers a slight rise.
            return 0.0
        folder, started = Path(os.environ[QUEUE_VARIABLE]), time.monotonic()
        self.release()  # Two engines that each kept a part while waiting for more would wait for ever.
        # Whoever waits holds this lock, so a stream of small steps cannot keep a large one out.
        with (folder / "memory.turn").open("w") as turn:
            waits = not _try_lock(turn)
            if waits:
                say(f"{WAITING}: another step is first in the queue")
                fcntl.flock(turn, fcntl.LOCK_EX)
            while (taken := _reserved_in(folder)) and taken + needed > _SHARE_FOR_ENGINES * machine_bytes():
                if not waits:
                    say(f"{WAITING}: this step needs {needed / 2**30:.1f} GiB, and others hold {taken / 2**30:.1f} GiB")
                waits = True
                time.sleep(_POLL_SECONDS)
            self._file, self._bytes = (folder / f"memory-{os.getpid()}-{id(self)}").open("w"), needed
            fcntl.flock(self._file, fcntl.LOCK_EX)
            print(needed, file=self._file, flush=True)
        return time.monotonic() - started

    def release(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._bytes = None, 0.0


def _try_lock(file: IO[str]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _reserved_in(folder: Path) -> float:
    total = 0.0
    for path in folder.glob("memory-*"):
        with path.open() as file:
            if _try_lock(file):
                path.unlink()
            else:
                total += float(file.read() or 0)
    return total


RESERVATION = MemoryReservation()
