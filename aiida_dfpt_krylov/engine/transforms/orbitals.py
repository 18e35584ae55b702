"""The choice between the two implementations of the orbitals' transforms."""

import os
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..basis.fields import FieldBasis, Shape
from ..basis.waves import Waves
from ..errors import InputError
from .interface import FieldTransform, Grid, Transform
from .plain import PlainFields, PlainGrid, PlainTransform
from .spinors import SpinorTransform


class Kernels(NamedTuple):
    name: str
    transform: Callable[[Shape, Waves, type, Waves | None], Transform]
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
        from . import fused, machine_code

        machine_code.check_compiler()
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
    scalar = kernels().transform(shape, waves.scalar, dtype, None if partner is None else partner.scalar)
    return scalar if waves.components == 1 else SpinorTransform(scalar)


@lru_cache(maxsize=2)
def field_transform(basis: FieldBasis) -> FieldTransform:
    """In the basis's precision. A tight response spends too little on its fields to repay kernels for them."""
    if kernels().name == "compiled" and basis.precision is np.complex64:
        from .fused import FusedFields

        return FusedFields(basis)
    return PlainFields(basis, packed_grid(basis.shape, basis.precision))
