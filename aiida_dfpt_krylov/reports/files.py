"""The files of many nodes, in one pass over the repository. Loading a node for each would cost many times more."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from io import BytesIO
from math import prod

import numpy as np
from aiida.manage import get_manager
from numpy.lib import format as npy

_NPY_VERSION_1 = npy.magic(1, 0)


def read_files(keys: Iterable[str]) -> Iterator[tuple[str, bytes]]:
    """Each file with its repository key, once, in no given order."""
    for key, stream in get_manager().get_profile_storage().get_repository().iter_object_streams(list(set(keys))):
        yield key, stream.read()


def read_arrays(keys: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Likewise, for the `.npy` files of an ArrayData."""
    for key, content in read_files(keys):
        yield key, parse_array(content)


def parse_array(content: bytes) -> np.ndarray:
    """`np.load` spends most of its time on the header, and thousands of history columns have a few dozen of those."""
    if not content.startswith(_NPY_VERSION_1):
        return np.load(BytesIO(content), allow_pickle=False)
    start = len(_NPY_VERSION_1)
    end = start + 2 + int.from_bytes(content[start : start + 2], "little")
    shape, fortran_order, dtype = _parse_header(content[start:end])
    return np.frombuffer(content, dtype, prod(shape), end).reshape(shape, order="F" if fortran_order else "C")


@lru_cache(maxsize=1024)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return npy.read_array_header_1_0(BytesIO(header))
