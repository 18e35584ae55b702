"""The cores and the memory that this process may use, within the limits of a container or a scheduler."""

import ctypes
import gc
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path, PurePosixPath

MEMORY_VARIABLE = "DFPT_KRYLOV_MEMORY_GIB"
PROC = Path("/proc/self")


def usable_cores() -> list[int]:
    """The numbers of the cores that this process may run on; no more of them than its CPU quota can keep busy."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))
    return cores[: max(1, int(min(len(cores), cpu_quota(PROC))))]


def available_cores() -> int:
    """The number of cores that this process may use, bounded by OMP_NUM_THREADS."""
    cores, bound = len(usable_cores()), os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(bound)) if bound.isdigit() and int(bound) > 0 else cores


def machine_bytes() -> float:
    """The memory that the processes on this machine have between them."""
    limit = min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), memory_limit(PROC))
    with suppress(KeyError, ValueError):
        if (stated := float(os.environ[MEMORY_VARIABLE]) * 2**30) > 0:
            return min(limit, stated)
    return limit


def address_space_bytes() -> float:
    """The limit of `ulimit -v`, which holds for each process alone."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return limit if limit > 0 else inf


@cache
def memory_limit(proc: Path) -> float:
    """The tightest memory limit of the process's control groups, in bytes."""
    files = [folder / name for folder in _cgroups(proc, "memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min((limit for file in files for limit in _numbers(file)), default=inf)


@cache
def cpu_quota(proc: Path) -> float:
    """The tightest CPU quota of the process's control groups, in cores."""
    pairs = [
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _cgroups(proc, "cpu")
    ]
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=inf)  # no limit leaves only the period


def _numbers(file: Path) -> list[int]:
    """The numbers in a file. "max" and "-1", which mean no limit, are left out."""
    return [int(word) for word in _text(file).split() if word.isdigit()]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _cgroups(proc: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of all that enclose it, in cgroups v1 and v2.

    A limit on any of them holds. SLURM and systemd set theirs some levels above the process's own group.
    """
    groups = {}
    for line in _text(proc / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(",") or not controllers:
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(proc / "mountinfo").splitlines():
        mount, _, file_system = (part.split() for part in line.partition(" - "))
        kind, root, mount_point = file_system[0], mount[3], Path(mount[4])
        if kind not in groups or (kind == "cgroup" and controller not in file_system[-1].split(",")):
            continue
        # A container may have its own group mounted as the root, and then sees nothing above it.
        inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
        yield from (mount_point / folder for folder in (inside, *inside.parents))


def return_freed_memory() -> None:
    """Orbitals in reference cycles wait for a full collection, and glibc keeps the holes they leave in its heap."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
