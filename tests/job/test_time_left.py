"""The time that a step says is left, on a clock that the test sets."""

import time
from types import SimpleNamespace

import pytest
from ase.build import bulk

from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.execution import session
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve

JOB = {"task": "scf", "structure": bulk("Si"), "basis": {"ecut_ha": 4}, "scf": {"tolerance": 1e-9}}


@pytest.mark.parametrize(
    ("record", "left"),
    [
        (lambda step, minute: step.record({"residual": 10.0**-minute}, {}), "6 min"),
        (lambda step, minute: step.record_work("", 1 - minute / 20, {}), "17 min"),
    ],
    ids=["a residual falls by a steady factor", "work is done at a steady rate"],
)
def test_three_minutes_give_the_rest(record, left, tmp_path, monkeypatch):
    minute, lines = 0, []
    monkeypatch.setattr(session, "time", SimpleNamespace(monotonic=lambda: 60 * minute, process_time=time.process_time))
    step = session.Session(plan(resolve(make_job(JOB)))[0].request, tmp_path, Team(), lines.append)
    for minute in (1, 2, 3):
        record(step, minute)
    assert list(filter(None, lines)) == [f"about {left} left in this solve"]
