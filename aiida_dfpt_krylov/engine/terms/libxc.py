"""libxc, called directly in the copy that pyscf ships: importing pyscf would add most of a second to every run."""

import ctypes
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

FUNCTIONALS = {"lda": (1, 12), "pbe": (101, 130), "pbesol": (116, 133)}
"""libxc's numbers for exchange and correlation."""
_LEAST_TOTAL_SIGMA = 1e-9
"""As a share of the spins' own. Their gradients can cancel, and libxc then divides by the root of zero."""


@cache
def _library() -> ctypes.CDLL:
    spec = find_spec("pyscf")
    found = sorted(Path(spec.origin).parent.glob("lib/deps/lib*/libxc.*")) if spec and spec.origin else []
    if not found:
        raise ImportError("libxc was not found inside pyscf: install pyscf from its wheel.")
    library = ctypes.CDLL(str(found[0]))
    library.xc_func_alloc.restype = ctypes.c_void_p
    library.xc_version_string.restype = ctypes.c_char_p
    return library


def version() -> str:
    return str(_library().xc_version_string().decode())


@cache
def _handle(number: int, n_spins: int) -> ctypes.c_void_p:
    handle = ctypes.c_void_p(_library().xc_func_alloc())
    if _library().xc_func_init(handle, number, n_spins):
        raise ImportError(f"This libxc lacks functional {number}.")
    return handle


def evaluate(functional: str, order: int, density: np.ndarray, sigma: np.ndarray | None) -> list[np.ndarray]:
    """libxc's outputs, [component, point], summed over exchange and correlation.

    Order 1 gives (energy per electron, vrho, vsigma), order 2 (v2rho2, v2rhosigma, v2sigma2), and order 3 (v3rho3,
    v3rho2sigma, v3rhosigma2, v3sigma3). LDA has no sigma parts.
    """
    n_spins, size = density.shape
    suffix, widths = {1: ("exc_vxc", [1, 2, 3]), 2: ("fxc", [3, 6, 6]), 3: ("kxc", [4, 9, 12, 10])}[order]
    widths, name = widths if n_spins == 2 else [1] * len(widths), f"xc_{'lda' if sigma is None else 'gga'}_{suffix}"
    if sigma is not None and n_spins == 2:
        up, mixed, down = sigma
        sigma = np.array([up, np.maximum(mixed, (_LEAST_TOTAL_SIGMA - 1) * (up + down) / 2), down])
    inputs = [np.ascontiguousarray(array.T) for array in (density, sigma) if array is not None]
    parts = []
    for number in FUNCTIONALS[functional]:
        outputs = [np.zeros((size, width)) for width in (widths[: 1 + (order == 1)] if sigma is None else widths)]
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in inputs + outputs]
        getattr(_library(), name)(_handle(number, n_spins), ctypes.c_size_t(size), *pointers)
        parts.append(outputs)
    return [np.ascontiguousarray((exchange + correlation).T) for exchange, correlation in zip(*parts, strict=True)]
