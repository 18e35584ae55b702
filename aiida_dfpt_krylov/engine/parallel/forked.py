"""A team of processes forked on one machine. It needs no MPI."""

import ctypes
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple, TypeVar

from .team import Team

T = TypeVar("T")
_PR_SET_PDEATHSIG = 1
_SPIN_SECONDS = 0.2


class _Failure(NamedTuple):
    """What a worker sends in place of its value when it runs out of disk or memory."""

    error: Exception


class _ForkedTeam(Team):
    """Rank 0 holds a pipe to each of the others."""

    def __init__(self, rank: int, size: int, pipes: list[Connection]) -> None:
        self.rank, self.size, self.pipes = rank, size, pipes

    def _through_leader(self, value: Any, replies: Callable[[list[Any]], list[Any]]) -> Any:
        """`replies` turns the members' values into what each of them gets."""
        try:
            if self.rank:
                self.pipes[0].send(value)
                return _receive(self.pipes[0])
            mine, *theirs = replies([value, *map(_receive, self.pipes)])
            for pipe, reply in zip(self.pipes, theirs, strict=True):
                pipe.send(reply)
            return mine
        except (EOFError, ConnectionError):
            raise ChildProcessError("A worker process died, perhaps killed for lack of memory.") from None

    def gather(self, value: T) -> list[T]:
        others = self._through_leader(
            value, lambda values: [values[:rank] + values[rank + 1 :] for rank in range(self.size)]
        )
        return [*others[: self.rank], value, *others[self.rank :]]

    def exchange(self, outgoing: Sequence[T]) -> list[T]:
        others = [None if rank == self.rank else value for rank, value in enumerate(outgoing)]
        incoming = self._through_leader(others, lambda rows: [list(column) for column in zip(*rows, strict=True)])
        incoming[self.rank] = outgoing[self.rank]
        return incoming

    def sum(self, value: Any) -> Any:
        return self._through_leader(value, lambda values: [sum(values[1:], values[0])] * self.size)


def _receive(pipe: Connection) -> Any:
    """Stays awake through a short wait, as MPI does: a core that has gone to sleep is slow to take up work again."""
    deadline = time.monotonic() + _SPIN_SECONDS
    while not pipe.poll() and time.monotonic() < deadline:
        os.sched_yield()
    if isinstance(message := pipe.recv(), _Failure):
        raise message.error
    return message


def run_forked(work: Callable[[Team], T], size: int) -> T:
    pipes: list[Connection] = []
    leader, workers = os.getpid(), []
    try:
        for rank in range(1, size):
            ours, theirs = Pipe()
            pipes.append(ours)
            workers.append(os.fork())
            if workers[-1] == 0:
                _serve(work, _ForkedTeam(rank, size, [theirs]), pipes)
            theirs.close()
        return work(_ForkedTeam(0, size, pipes))
    finally:
        if os.getpid() != leader:
            # This is a worker that was interrupted at its start. Killing its entry, 0, would kill the process group.
            os._exit(1)
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
            os.waitpid(worker, 0)
        for pipe in pipes:
            pipe.close()


def _serve(work: Callable[[Team], Any], team: _ForkedTeam, inherited: list[Connection]) -> None:
    try:
        for pipe in inherited:
            pipe.close()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        work(team)
    except ChildProcessError:
        pass  # rank 0 is gone or reports it
    except (OSError, MemoryError) as error:
        team.pipes[0].send(_Failure(error if isinstance(error, OSError) else MemoryError(str(error))))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)
