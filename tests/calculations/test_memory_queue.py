"""In-process steps that do not fit into the machine's memory together run one after the other."""

import threading

import pytest

from aiida_dfpt_krylov.calculations import DysonCalculation, ScfCalculation, child
from aiida_dfpt_krylov.calculations.cores import lock_folder
from aiida_dfpt_krylov.job.execution.memory_queue import QUEUE_VARIABLE, MemoryReservation
from aiida_dfpt_krylov.runtime.foreground import run_in_foreground
from tests.calculations.cases import calculation

GIB = 2**30


@pytest.fixture(autouse=True)
def ten_gib(monkeypatch):
    monkeypatch.setenv(QUEUE_VARIABLE, str(lock_folder()))
    monkeypatch.setenv("DFPT_KRYLOV_MEMORY_GIB", "10")
    monkeypatch.setattr("os.sysconf", lambda _: 2**20)


def test_steps_are_admitted_in_order_as_memory_comes_free(wait_for):
    said, admitted = [], []
    steps = {name: MemoryReservation() for name in ("first", "second", "large", "small")}

    def ask(name, gib):
        def reserve():
            steps[name].reserve(gib * GIB, lambda line: said.append(name))
            admitted.append(name)

        threading.Thread(target=reserve, daemon=True).start()
        wait_for(lambda: name in said + admitted, interval=0.01)

    for name, gib in zip(steps, (4, 4, 12, 0.5), strict=True):
        ask(name, gib)
    assert (admitted, said) == (["first", "second"], ["large", "small"])
    steps["first"].release()
    steps["second"].release()
    wait_for(lambda: "large" in admitted, interval=0.01)  # alone, a step gets whatever it asks for
    assert "small" not in admitted
    steps["large"].release()
    wait_for(lambda: "small" in admitted, interval=0.01)
    steps["small"].release()


def test_an_engine_waits_for_memory_before_it_reads_orbitals_and_frees_it_when_it_ends(ground_state, monkeypatch):
    other, lines = MemoryReservation(), []
    other.reserve(9 * GIB, print)

    def show(self, line):
        lines.append(line)
        if line.startswith("Waiting for memory"):
            other.release()

    monkeypatch.setattr(DysonCalculation, "_show", show)
    builder = calculation(DysonCalculation, parent_folder=ground_state.outputs.remote_folder)
    assert run_in_foreground(builder).is_finished_ok
    assert "others hold 9.0 GiB" in lines[0]
    other.reserve(9 * GIB, pytest.fail)
    other.release()


def test_steps_share_one_start_of_python_and_outlive_its_death(profile):
    def server_of_a_step():
        assert run_in_foreground(calculation(ScfCalculation)).is_finished_ok
        return child._SERVER._running[0]

    first = server_of_a_step()
    assert server_of_a_step() is first
    first.kill()
    first.wait()
    assert server_of_a_step() is not first
