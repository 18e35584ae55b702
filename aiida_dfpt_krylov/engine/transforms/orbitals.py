"""The choice between the two implementations of the orbitals' transforms."""

import os
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..basis.fields import Shape
from ..basis.waves import Waves
from ..errors import InputError
from .interface import Grid, Transform
from .plain import PlainGrid, PlainTransform


class Kernels(NamedTuple):
    name: str
    transform: type[Transform]
    grid: Callable[[Shape, type | np.dtype], Grid]
    failure: str | None = None
    """Why the compiled kernels are not in use, although they were wanted."""


@cache
def kernels() -> Kernels:
    """The compiled kernels where this machine can build and run them, unless DFPT_KRYLOV_KERNELS is `numpy`."""
    wanted = os.environ.get("DFPT_KRYLOV_KERNELS", "").lower() or "compiled"
    if wanted not in ("compiled", "numpy"):
        raise InputError(f"DFPT_KRYLOV_KERNELS is '{wanted}'; set it to compiled or numpy, or unset it")
    if wanted == "numpy":
        return Kernels("numpy", PlainTransform, PlainGrid)
    try:
        from . import fused, simd

        simd.check_compiler()
    except (ImportError, OSError, RuntimeError) as error:
        return Kernels("numpy", PlainTransform, PlainGrid, f"{type(error).__name__}: {error}")
    return Kernels("compiled", fused.FusedTransform, fused.shared_grid)


def packed_grid(shape: Shape, dtype: type | np.dtype) -> Grid:
    """The layout that `Transform` works in."""
    return kernels().grid(shape, dtype)


def OrbitalTransform(
    shape: Shape, waves: Waves, dtype: type = np.complex128, partner: Waves | None = None
) -> Transform:
    """The transform of the implementation in use."""
    return kernels().transform(shape, waves, dtype, partner)
