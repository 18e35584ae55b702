"""Teams of processes that all run the same code, each on its share of the k-points."""

import ctypes
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from .errors import InputError

T = TypeVar("T")
_PR_SET_PDEATHSIG = 1
_SPIN_SECONDS = 0.2


class Team:
    """A team of one. Every member of a larger team must make the same calls in the same order."""

    rank = 0
    size = 1

    def gather(self, value: T) -> list[T]:
        """Every member's value, by rank."""
        return [value]

    def sum(self, value: Any) -> Any:
        first, *others = self.gather(value)
        return sum(others, first)

    def broadcast(self, value: T) -> T:
        return self.gather(value)[0]

    def share(self, counts: Sequence[int]) -> list[tuple[int, slice]]:
        """This member's part of groups of `counts` items, as (group, items). Parts differ by at most one item.

        Groups are dealt like cards, as neighbours cost alike, and fewer of them are cut than there are members.
        """
        first, last = (sum(counts) * rank // self.size for rank in (self.rank, self.rank + 1))
        mine, start = [], 0
        for group in sorted(range(len(counts)), key=lambda group: group % self.size):
            items = slice(max(first - start, 0), min(last - start, counts[group]))
            if items.stop > items.start:
                mine.append((group, items))
            start += counts[group]
        return mine

    def merge(self, mine: dict[int, T]) -> list[T]:
        """The items of all members, in the order of their keys."""
        merged = {key: value for part in self.gather(mine) for key, value in part.items()}
        return [merged[key] for key in sorted(merged)]

    def map(self, function: Callable[[Any], np.ndarray], items: Sequence[Any] | np.ndarray) -> np.ndarray:
        """`function` of each item, stacked."""
        mine = range(self.rank, len(items), self.size)
        return np.array(self.merge({index: function(items[index]) for index in mine}))


class _MpiTeam(Team):
    def __init__(self, launched: int) -> None:
        try:
            from mpi4py import MPI
        except ImportError as error:
            raise InputError("Started under MPI without mpi4py: install the `mpi` extra.") from error
        self.communicator = MPI.COMM_WORLD
        self.rank, self.size = self.communicator.rank, self.communicator.size
        if self.size != launched:  # each rank would do all the work, and into the same files
            raise InputError(
                f"{launched} ranks were started, but mpi4py sees {self.size}: it belongs to another MPI than the "
                "launcher. Use the mpiexec of this environment, or build mpi4py against the launcher's MPI."
            )

    def gather(self, value: T) -> list[T]:
        return self.communicator.allgather(value)

    def sum(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return super().sum(value)
        total = np.empty(value.shape, value.dtype)
        self.communicator.Allreduce(np.ascontiguousarray(value), total)
        return total


class _ForkedTeam(Team):
    """Rank 0 holds a pipe to each of the others."""

    def __init__(self, rank: int, size: int, pipes: list[Connection]) -> None:
        self.rank, self.size, self.pipes = rank, size, pipes

    def _exchange(self, value: Any, replies: Callable[[list[Any]], list[Any]]) -> Any:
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
        others = self._exchange(value, lambda values: [values[:rank] + values[rank + 1 :] for rank in range(self.size)])
        return [*others[: self.rank], value, *others[self.rank :]]

    def sum(self, value: Any) -> Any:
        return self._exchange(value, lambda values: [sum(values[1:], values[0])] * self.size)


def _receive(pipe: Connection) -> Any:
    """Stays awake through a short wait, as MPI does: a core that has gone to sleep is slow to take up work again."""
    deadline = time.monotonic() + _SPIN_SECONDS
    while not pipe.poll() and time.monotonic() < deadline:
        os.sched_yield()
    return pipe.recv()


def world() -> Team:
    """The ranks that an MPI launcher started, or this process alone."""
    names = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", *(["SLURM_STEP_NUM_TASKS"] if "PMIX_RANK" in os.environ else [])]
    launched = next((int(os.environ[name]) for name in names if name in os.environ), 1)
    return _MpiTeam(launched) if launched > 1 else Team()


def available_cores() -> int:
    """The cores that this process may use, bounded by OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    bound = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(bound)) if bound.isdigit() and int(bound) > 0 else cores


def run_as_team(work: Callable[[Team], T], cores: int) -> T:
    """Run `work` on the MPI ranks if there are several, else on `cores` forked processes of one thread each."""
    with threadpool_limits(1):
        team = world()
        if isinstance(team, _MpiTeam):
            try:
                return work(team)
            except Exception:
                traceback.print_exc()
                team.communicator.Abort(1)  # the other ranks would wait for ever
        return _run_forked(work, cores) if cores > 1 else work(team)


def _run_forked(work: Callable[[Team], T], size: int) -> T:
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
        if os.getpid() != leader:  # a worker interrupted at its start, whose own entry, 0, would kill the whole group
            os._exit(1)
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
            os.waitpid(worker, 0)
        for pipe in pipes:
            pipe.close()


def _serve(work: Callable[[Team], Any], team: Team, inherited: list[Connection]) -> None:
    try:
        for pipe in inherited:
            pipe.close()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        work(team)
    except ChildProcessError:
        pass  # rank 0 is gone or reports it
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)
