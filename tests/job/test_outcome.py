import json

import numpy as np
import pytest

from aiida_dfpt_krylov.job.execution.outcome import (
    ARRAYS_FILE,
    OUTCOME_FILE,
    Status,
    StepOutcome,
    UnreadableOutcome,
    atomic_file,
)


@pytest.fixture
def folder(tmp_path):
    history, arrays = {"residual": np.array([1, np.nan])}, {"force_constants": np.eye(2) * 1j}
    StepOutcome(Status.stalled, "no progress", {"residual": 0.1}, history, arrays).write(tmp_path)
    return tmp_path


def test_round_trip(folder):
    outcome = StepOutcome.read(folder)
    assert (outcome.status, outcome.message, outcome.results) == (Status.stalled, "no progress", {"residual": 0.1})
    np.testing.assert_array_equal(outcome.history["residual"], [1, np.nan])
    np.testing.assert_array_equal(outcome.arrays["force_constants"], [[1j, 0], [0, 1j]])


@pytest.mark.parametrize("name", [OUTCOME_FILE, ARRAYS_FILE])
def test_a_truncated_file_is_never_an_outcome(folder, name):
    whole = (folder / name).read_bytes()
    for length in range(0, len(whole), 7):
        (folder / name).write_bytes(whole[:length])
        with pytest.raises(UnreadableOutcome):
            StepOutcome.read(folder)


def test_a_newer_format_asks_for_an_upgrade(folder):
    (folder / OUTCOME_FILE).write_text(json.dumps({"format_version": 2}))
    with pytest.raises(UnreadableOutcome, match="upgrade"):
        StepOutcome.read(folder)


def test_nothing_is_unpickled(folder):
    np.savez(folder / ARRAYS_FILE, **{"arrays.objects": np.array([{}])})
    with pytest.raises(UnreadableOutcome, match="pickle"):
        StepOutcome.read(folder)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "kept") as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
