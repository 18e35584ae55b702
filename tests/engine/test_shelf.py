"""Arrays that go to the disk beyond an allowance of memory."""

import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.parallel.shelf import Shelf

STATM = Path("/proc/self/statm")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3000), max_size=8), st.integers(0, 40_000))
def test_arrays_keep_their_values_wherever_they_are(lengths, allowance):
    shelf, arrays = Shelf(allowance), [np.random.default_rng(n).standard_normal((n, 2)).view(complex) for n in lengths]
    kept = [shelf.keep(array.copy()) for array in arrays]
    for array in shelf.each(kept):
        array *= 2
    assert shelf.in_memory <= allowance and shelf.in_memory + shelf.written == 16 * sum(lengths)
    assert all(np.array_equal(one, 2 * other) for one, other in zip(kept, arrays, strict=True))


def test_a_dropped_array_gives_its_place_back_and_no_file_is_left(tmp_path):
    shelf = Shelf(1000, tmp_path)
    first, second = shelf.zeros((100,), float), shelf.zeros((100,), float)
    assert (shelf.in_memory, shelf.written) == (800, 800) and not second.any()
    del first
    gc.collect()
    assert shelf.in_memory == 0 and not list(tmp_path.iterdir())


@pytest.mark.skipif(not STATM.exists(), reason="needs Linux")
def test_a_pass_over_shelved_arrays_holds_one_of_them_in_memory(tmp_path):
    def resident_mib():
        return int(STATM.read_text().split()[1]) / 256

    shelf, before, peak = Shelf(0, tmp_path), resident_mib(), 0.0
    for array in shelf.each([shelf.zeros((2**20,), float) for _ in range(25)]):
        array += 1
        peak = max(peak, resident_mib())
    assert 4 < peak - before < 50


def test_a_folder_that_cannot_hold_them_is_named(tmp_path):
    with pytest.raises(OSError, match="gone.*resources.memory_gib"):
        Shelf(0, tmp_path / "gone").zeros((3,), float)


def test_memory_that_only_cycles_and_holes_hold_is_returned():
    script = """
import gc, numpy as np
from aiida_dfpt_krylov.engine.parallel.machine import return_freed_memory
def mib(): return int(open("/proc/self/statm").read().split()[1]) / 256
gc.disable()
before, arrays = mib(), [np.ones(8000) for _ in range(2000)]
last = arrays.pop()
arrays.append(arrays)
del arrays
held = mib() - before
return_freed_memory()
print(held, mib() - before)
"""
    held, left = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert held > 100 and left < 20
