"""The orbitals in `ground_state.npz`, written and read so that no process ever holds more than its own share.

They are one flat array, in the order of the (k-point, spin) pairs. The archive is not compressed, so a process can go
straight to its own pairs.
"""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.scf.bands import Bands

MEMBER = "orbitals.npy"
_DTYPE = np.dtype("<c16")
_BYTES_AT_ONCE = 2**24
_LOCAL_HEADER = struct.Struct("<26xHH")  # a member's header in a ZIP file ends with the lengths of its two last fields


def checksums(team: Team, everyone: list[Bands]) -> np.ndarray:
    """A checksum for each k-point and spin, as the archive's own can be tested only by reading all orbitals."""
    return np.array(
        team.merge(
            {index: zlib.crc32(_flat(everyone[index]).data) for index in team.shelf.each(team.mine(len(everyone)))}
        )
    )


def collected(team: Team, everyone: list[Bands]) -> Iterator[np.ndarray]:
    """On rank 0 the orbitals of each pair in turn, and on the others nothing. Every member must run it to its end."""
    at_once = max(1, _BYTES_AT_ONCE // max(bands.orbital_bytes for bands in everyone))
    for first in team.shelf.each(range(0, len(everyone), at_once)):
        indices = range(first, min(first + at_once, len(everyone)))
        mine = {index: _flat(everyone[index]) for index in indices if team.owner(index) == team.rank}
        received = team.exchange([mine if rank == 0 else {} for rank in range(team.size)])
        if team.rank == 0:
            yield from (received[team.owner(index)][index] for index in indices)


def append(stream: IO[bytes], sizes: np.ndarray, orbitals: Iterator[np.ndarray]) -> None:
    """Add the orbitals to the archive written to `stream`. `sizes` has the (bands, waves) of each pair."""
    header = {"descr": _DTYPE.str, "fortran_order": False, "shape": (int(sizes.prod(axis=1).sum()),)}
    with zipfile.ZipFile(stream, "a") as archive, archive.open(MEMBER, "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for values in orbitals:
            member.write(values.data)


def read_share(stream: IO[bytes], team: Team, sizes: np.ndarray, expected: np.ndarray | None) -> dict[int, np.ndarray]:
    """This member's orbitals by the index of their pair. Raises ValueError or BadZipFile if they are damaged.

    A file of the first release has no `expected` checksums. It is read from end to end, so that its own is tested.
    """
    lengths, mine = _DTYPE.itemsize * sizes.prod(axis=1), {}
    with zipfile.ZipFile(stream) as archive, archive.open(MEMBER) as member:
        np.lib.format.read_magic(member)
        np.lib.format.read_array_header_1_0(member)
        info = archive.getinfo(MEMBER)
        if expected is None or info.compress_type != zipfile.ZIP_STORED:
            for index, length in enumerate(lengths):
                content = member.read(length)
                if team.owner(index) == team.rank:
                    mine[index] = team.shelf.keep(np.frombuffer(content, _DTYPE).reshape(sizes[index]).copy())
            return mine
        stream.seek(info.header_offset)
        start = info.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size)))
        offsets = start + member.tell() + np.cumsum(lengths) - lengths
    for index in team.mine(len(sizes)):
        stream.seek(offsets[index])
        orbitals = np.fromfile(stream, _DTYPE, sizes[index].prod()).reshape(sizes[index])
        if zlib.crc32(orbitals.data) != expected[index]:
            raise ValueError("the orbitals are damaged")
        mine[index] = team.shelf.keep(orbitals)
    return mine


def _flat(bands: Bands) -> np.ndarray:
    return np.ascontiguousarray(bands.orbitals, _DTYPE).reshape(-1)
