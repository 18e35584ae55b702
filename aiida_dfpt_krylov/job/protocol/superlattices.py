"""The smallest symmetric mesh with a given range, whether or not its supercell is diagonal. Lengths are in bohr."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.job.protocol.sampling import supercell_vectors, symmetric_meshes

MOST_LATTICE_POINTS = 4
"""In one diagonal supercell. A face-centred one has four."""
_TWELFTHS = 12


def smallest_mesh(
    cell: np.ndarray, rotations: np.ndarray, periodic: Sequence[bool], least_range: float, holding: np.ndarray
) -> CentredMesh | None:
    """Through Gamma and all the points `holding`. Of two with as many points, that with the longer range."""
    step = [next(n for n in range(1, 1000) if is_integer(n * column, 1e-6).all()) for column in holding.T]
    best: tuple[tuple[int, float], CentredMesh] | None = None
    for sizes in symmetric_meshes(cell, rotations, np.array(step), periodic):
        if best and sizes.prod() > MOST_LATTICE_POINTS * best[0][0]:
            break
        if supercell_vectors(cell, sizes, periodic)[1].min(initial=np.inf) < least_range:
            continue
        for points in centrings_of(sizes, rotations):
            count = int(sizes.prod()) // len(points)
            if (best and count > best[0][0]) or not is_integer(holding @ points.T, 1e-6).all():
                continue
            mesh = CentredMesh(tuple(sizes.tolist()), centrings=tuple(map(tuple, points[1:].tolist())))
            reach = range_of(mesh, cell, periodic)
            if reach >= least_range and (not best or (count, -round(reach, 6)) < best[0]):
                best = (count, -round(reach, 6)), mesh
    return best[1] if best else None


def range_of(mesh: CentredMesh, cell: np.ndarray, periodic: Sequence[bool]) -> float:
    """The shortest vector of its supercell."""
    return float(np.linalg.norm(supercell_lattice(mesh, cell, periodic) @ cell, axis=1).min(initial=np.inf))


def shifted(mesh: CentredMesh, cell: np.ndarray, rotations: np.ndarray, periodic: Sequence[bool]) -> CentredMesh:
    """The mesh moved off Gamma by half of one of its own points, if that keeps its symmetry.

    The band edges, where an insulator's integrands peak, are usually at points of high symmetry. Then the errors from
    the vectors R of the supercell add up, unless a shift gives them alternating signs.
    """
    vectors = supercell_lattice(mesh, cell, periodic)
    lengths = np.linalg.norm(vectors @ cell, axis=1)
    weights = np.exp(-5 * lengths / lengths.min(initial=np.inf))
    halves = np.array(list(product(*(range(MOST_LATTICE_POINTS if axis else 1) for axis in periodic)))) / 2
    points = halves / mesh.sizes
    usable = mesh.holds(2 * points) & mesh.holds(points @ rotations - points).all(axis=0)
    errors = np.abs(np.cos(2 * np.pi * points[usable] @ vectors.T) @ weights)
    return replace(mesh, shift=tuple(halves[usable][errors.round(9).argmin()].tolist()))


def supercell_lattice(mesh: CentredMesh, cell: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """The nearer vectors of the supercell, in units of the cell's axes."""
    diagonal = np.vstack([np.zeros(3, int), supercell_vectors(cell, np.array(mesh.sizes), periodic)[0]]) * mesh.sizes
    return (np.vstack([np.zeros(3, int), *mesh.centrings])[:, None] + diagonal).reshape(-1, 3)[1:]


def centrings_of(sizes: np.ndarray, rotations: np.ndarray) -> Iterator[np.ndarray]:
    """Each symmetric set of lattice points in the supercell, the origin first, in units of the cell's axes."""
    in_supercell = rotations * sizes // sizes[:, None]
    for twelfths in _symmetric_subgroups(np.unique(in_supercell % _TWELFTHS, axis=0).astype(np.int8).tobytes()):
        if not (twelfths * sizes % _TWELFTHS).any():
            yield twelfths * sizes // _TWELFTHS


@lru_cache(maxsize=32)
def _symmetric_subgroups(packed_rotations: bytes) -> list[np.ndarray]:
    """The small groups of translations, in twelfths of a cell's axes, that the rotations keep."""
    rotations = np.frombuffer(packed_rotations, np.int8).reshape(-1, 3, 3).astype(int)
    halves = list(product((0, 6), repeat=3))
    generators = [
        *product(halves, halves),
        *((one, (0, 0, 0)) for n in (3, 4) for one in product(range(0, 12, n), repeat=3)),
    ]
    multiples, found = np.array(list(product(range(4), range(2)))), {}
    for pair in generators:
        members = np.unique(multiples @ pair % _TWELFTHS, axis=0)
        images = (members @ rotations.mT).reshape(-1, 3) % _TWELFTHS
        if len(np.unique(images @ [_TWELFTHS**2, _TWELFTHS, 1])) == len(members):
            found[members.tobytes()] = members
    return sorted(found.values(), key=len)
