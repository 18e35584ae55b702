"""Engines never hold more cores than the machine has."""

import asyncio
import os

import pytest

from aiida_dfpt_krylov.calculations.cores import CorePool


@pytest.fixture(autouse=True)
def four_cores(monkeypatch, tmp_path):
    monkeypatch.setenv("DFPT_KRYLOV_LOCK_DIR", str(tmp_path))
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3})


def run_batch(pools, at_most=16):
    """The cores that each engine got, in the order of starting, and the most that were in use at once."""
    given, in_use = [], [0]

    async def engine(pool):
        async with pool.reserve(at_most, lambda: None) as locks:
            given.append(len(locks))
            in_use.append(in_use[-1] + len(locks))
            await asyncio.sleep(0.1)
            in_use.append(in_use[-1] - len(locks))

    async def batch():
        await asyncio.gather(*map(engine, pools))

    loop = asyncio.new_event_loop()
    loop.run_until_complete(batch())
    loop.close()
    return given, max(in_use)


@pytest.mark.parametrize(("engines", "shares"), [(1, [4]), (2, [2, 2]), (4, [1, 1, 1, 1])])
def test_a_batch_shares_the_machine(engines, shares):
    assert run_batch([CorePool()] * engines) == (shares, 4)


def test_workers_that_know_nothing_of_each_other_share_it_too():
    given, peak = run_batch([CorePool(), CorePool(), CorePool()] * 3)
    assert (len(given), peak) == (9, 4)


def test_omp_num_threads_and_resources_bound_the_cores(monkeypatch):
    assert run_batch([CorePool()], at_most=3) == ([3], 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert run_batch([CorePool()] * 4)[1] == 2
