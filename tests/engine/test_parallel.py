import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team, machine, world


@pytest.mark.parametrize("seed", range(20))
def test_shares_are_equal_and_cover_every_item_once(seed):
    rng = np.random.default_rng(seed)
    counts, team, shares = rng.integers(0, 9, rng.integers(1, 12)).tolist(), Team(), []
    team.size, costs = int(rng.integers(1, 7)), [rng.uniform(0.2, 1, count) for count in counts]
    for rank in range(team.size):
        team.rank = rank
        shares.append([(group, item) for group, items in team.share(costs) for item in range(counts[group])[items]])
    assert sorted(sum(shares, [])) == [(group, item) for group, count in enumerate(counts) for item in range(count)]
    loads = [sum(costs[group][item] for group, item in share) for share in shares]
    assert np.abs(loads - np.mean(loads)).max() <= 1
    assert sum(len({group for group, _ in share}) for share in shares) < np.count_nonzero(counts) + team.size


INTERRUPTED_AT_THE_FORK = """
from aiida_dfpt_krylov.engine import parallel

def interrupt(*arguments):
    raise KeyboardInterrupt

parallel.forked._serve = interrupt
try:
    parallel.run_as_team(lambda team: team.gather(0), 2)
except BaseException as error:
    print(type(error).__name__)
"""


def test_a_worker_interrupted_at_its_start_takes_no_one_with_it():
    command = [sys.executable, "-c", INTERRUPTED_AT_THE_FORK]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60, start_new_session=True, check=False)
    assert (ended.returncode, ended.stdout) == (0, "ChildProcessError\n")


COLLECTIVES = """
import numpy as np
from aiida_dfpt_krylov.engine.parallel import machine, mpi, run_as_team

mpi.LARGEST_MESSAGE_BYTES = 3000

def work(team):
    assert team.size == 3
    values = [np.arange(700.0 * rank) for rank in range(3)]
    assert all(map(np.array_equal, team.gather(values[team.rank]), values))
    assert np.array_equal(team.sum(team.rank * values[2].reshape(2, -1).T), 3 * values[2].reshape(2, -1).T)
    received = team.exchange([values[rank] + team.rank for rank in range(3)])
    assert all(np.array_equal(received[rank], values[team.rank] + rank) for rank in range(3))
    assert abs(team.memory_bytes() / machine.machine_bytes() - 1) < 1e-12
    if all(team.gather(True)) and team.rank == 0:
        print("agreed")

run_as_team(work, 3)
"""


ON_THREE = pytest.mark.parametrize(
    "launcher", [[], [Path(sys.executable).with_name("mpiexec"), "-n", "3"]], ids=["fork", "mpi"]
)


@ON_THREE
def test_large_messages_arrive_whole_and_ranks_share_their_machines_memory(launcher):
    ended = subprocess.run([*launcher, sys.executable, "-c", COLLECTIVES], capture_output=True, text=True, timeout=120)
    assert ended.stdout == "agreed\n", ended.stderr


ONE_CANNOT_SHELVE = """
import numpy as np
from aiida_dfpt_krylov.engine.parallel import run_as_team
from aiida_dfpt_krylov.engine.parallel.shelf import Shelf

def work(team):
    return team.sum(Shelf(allowance=0, folder="gone" if team.rank == 2 else ".").keep(np.ones(9)))

run_as_team(work, 3)
"""


@ON_THREE
def test_a_member_that_cannot_use_the_disk_ends_the_team_with_that_cause(launcher, tmp_path):
    command = [*launcher, sys.executable, "-c", ONE_CANNOT_SHELVE]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert ended.returncode and "cannot be kept in gone" in ended.stderr


def test_copies_that_srun_starts_without_pmi_are_refused(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    with pytest.raises(InputError, match="--mpi=pmi2"):
        world()
    monkeypatch.setenv("PMI_SIZE", "1")  # `mpiexec -n 1` inside such a step
    assert world().size == 1


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "gib", "cores"),
    [
        (  # SLURM on cgroups v2 limits the job, two levels above the task
            "0::/slurm/job/step/task",
            ["/ cgroup2 rw"],
            {"slurm/job/memory.max": 2**31, "slurm/job/step/task/memory.max": "max", "slurm/cpu.max": "max 1000"}
            | {"slurm/other/memory.max": 1, "slurm/job/cpu.max": "2500 1000", "slurm/job/step/cpu.max": "4000 1000"},
            2,
            2,
        ),
        (  # Docker on cgroups v1 mounts the container's own group as the root
            "4:memory,cpu,cpuacct:/docker/abc/inner\n3:cpuset:/\n0::/",
            ["/docker/abc cgroup rw,memory,cpu,cpuacct"],
            {"memory.limit_in_bytes": 2**30, "inner/memory.limit_in_bytes": 2**63, "inner/cpu.cfs_quota_us": -1}
            | {"inner/cpu.cfs_period_us": 1000, "cpu.cfs_quota_us": 500, "cpu.cfs_period_us": 1000},
            1,
            1,
        ),
        ("", [], {}, 64, 8),
    ],
)
def test_the_limits_of_enclosing_control_groups_hold(groups, mounts, files, gib, cores, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(groups)
    lines = [f"1 2 0:3 {root} {tmp_path}/fs rw - {kind} none {flags}" for root, kind, flags in map(str.split, mounts)]
    (tmp_path / "mountinfo").write_text("\n".join(lines))
    for name, content in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr("os.sysconf", lambda _: 2**18)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert (machine.machine_bytes(), machine.available_cores()) == (gib * 2**30, cores)
