"""Tunes the C allocator and BLAS for a process that does nothing but run the engine."""

import ctypes
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def use_one_blas_thread() -> None:
    """The engine spreads its work over processes, which threads would only compete with. Call it before NumPy loads."""
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"):
        os.environ[variable] = "1"


def keep_freed_memory() -> None:
    """By default glibc hands NumPy's temporaries back to the kernel, and each new one is faulted in page by page."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
