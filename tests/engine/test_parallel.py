import subprocess
import sys

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.parallel import Team


@pytest.mark.parametrize("seed", range(20))
def test_shares_are_equal_and_cover_every_item_once(seed):
    rng = np.random.default_rng(seed)
    counts, team, shares = rng.integers(0, 9, rng.integers(1, 12)).tolist(), Team(), []
    team.size = int(rng.integers(1, 7))
    for rank in range(team.size):
        team.rank = rank
        shares.append([(group, item) for group, items in team.share(counts) for item in range(counts[group])[items]])
    assert sorted(sum(shares, [])) == [(group, item) for group, count in enumerate(counts) for item in range(count)]
    assert np.ptp([len(share) for share in shares]) <= 1
    assert sum(len({group for group, _ in share}) for share in shares) < np.count_nonzero(counts) + team.size


INTERRUPTED_AT_THE_FORK = """
from aiida_dfpt_krylov.engine import parallel

def interrupt(*arguments):
    raise KeyboardInterrupt

parallel._serve = interrupt
try:
    parallel.run_as_team(lambda team: team.gather(0), 2)
except BaseException as error:
    print(type(error).__name__)
"""


def test_a_worker_interrupted_at_its_start_takes_no_one_with_it():
    command = [sys.executable, "-c", INTERRUPTED_AT_THE_FORK]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60, start_new_session=True, check=False)
    assert (ended.returncode, ended.stdout) == (0, "ChildProcessError\n")
