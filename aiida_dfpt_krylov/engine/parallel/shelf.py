"""Where a process keeps the arrays whose number grows with the k-points: in memory up to an allowance, then on disk."""

import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_FILE_BYTES = 2**28
_ALIGNMENT = 64


class Shelf:
    """Its arrays are ordinary ones. Those beyond the allowance are mapped from files, and `release` gives up the memory
    of the parts that were touched. The files have no name, so they vanish with their arrays or with the process."""

    def __init__(self, allowance: float = np.inf, folder: Path | None = None) -> None:
        self.allowance, self.folder = allowance, folder
        self.in_memory = self.written = 0
        """Bytes: those held now, and all that ever went to a file."""
        self._files: list[weakref.ref[mmap.mmap]] = []
        self._used = 0

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = prod(shape) * np.dtype(dtype).itemsize
        return self._counted(np.zeros(shape, dtype)) if self._fits(size) else self._on_disk(shape, dtype, size)

    def keep(self, array: np.ndarray) -> np.ndarray:
        if self._fits(array.nbytes):
            return self._counted(array)
        kept = self._on_disk(array.shape, array.dtype, array.nbytes)
        kept[...] = array
        self.release()
        return kept

    def release(self) -> None:
        for reference in self._files:
            if (mapped := reference()) is not None:
                mapped.madvise(mmap.MADV_DONTNEED)

    def each(self, items: Iterable[T]) -> Iterator[T]:
        """The items, with a `release` after each."""
        for item in items:
            yield item
            self.release()

    def _fits(self, size: int) -> bool:
        return not size or self.in_memory + size <= self.allowance

    def _counted(self, array: np.ndarray) -> np.ndarray:
        if self.allowance < np.inf:
            self.in_memory += array.nbytes
            weakref.finalize(array if array.base is None else array.base, self._forget, array.nbytes)
        return array

    def _forget(self, size: int) -> None:
        self.in_memory -= size

    def _on_disk(self, shape: tuple[int, ...], dtype: Any, size: int) -> np.ndarray:
        mapped = self._files[-1]() if self._files else None
        if mapped is None or self._used + size > len(mapped):
            mapped, self._used = self._new_file(max(size, _FILE_BYTES)), 0
            self._files = [*(reference for reference in self._files if reference()), weakref.ref(mapped)]
        array = np.frombuffer(mapped, dtype, prod(shape), self._used).reshape(shape)
        self._used += -(-size // _ALIGNMENT) * _ALIGNMENT
        self.written += size
        return array

    def _new_file(self, size: int) -> mmap.mmap:
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                file.truncate(size)
                if hasattr(os, "posix_fallocate"):  # Or a full disk would kill the process at some later write.
                    os.posix_fallocate(file.fileno(), 0, size)
                return mmap.mmap(file.fileno(), size)
        except OSError as error:
            # One member alone may meet this, so it must be no error that a step catches and goes on from as a team.
            raise OSError(
                error.errno,
                f"The orbitals that do not fit in memory cannot be kept in {self.folder or tempfile.gettempdir()}: "
                f"{error.strerror}. A larger resources.memory_gib needs less disk",
            ) from None


class ShelvedList(list[T]):
    """A list whose items hold arrays of a shelf. Going through it keeps only one item's in memory."""

    def __init__(self, shelf: Shelf, items: Iterable[T]) -> None:
        super().__init__(items)
        self._shelf = shelf

    def __iter__(self) -> Iterator[T]:
        return self._shelf.each(super().__iter__())
