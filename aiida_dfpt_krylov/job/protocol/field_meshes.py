"""The k mesh of the response to an electric field, by the model of `sampling`. Lengths are in bohr."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh, SymmetrizedMesh
from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry, is_integer
from aiida_dfpt_krylov.job.protocol.sampling import field_decay_rate, supercell_vectors, symmetric_meshes
from aiida_dfpt_krylov.job.protocol.superlattices import MOST_LATTICE_POINTS, centrings_of, shifted, supercell_lattice

FieldMesh = SymmetrizedMesh | CentredMesh

_SHARP_PEAK_BELOW_HA = 0.05
_FEWEST_TO_THIN, _MOST_SHARE_OF_POINTS = 50, 0.7
"""A centred mesh replaces a diagonal one of at least so many irreducible points, if it has at most this share."""


def field_mesh(
    cell: np.ndarray,
    group: Symmetry,
    direct_gap_ha: float,
    error: float,
    periodic: Sequence[bool],
    edge: np.ndarray | None = None,
) -> FieldMesh | None:
    """The shifted mesh with the fewest irreducible points that leaves this relative error in the dielectric constant.

    A shift cancels the nearest R or alternates their signs. It also avoids Gamma. The integrand of a small-gap
    crystal has a sharp peak at the band `edge`, so its mesh must miss that k-point too. None if no axis is `periodic`.
    """
    rate = field_decay_rate(direct_gap_ha, abs(np.linalg.det(cell)) / group.atom_images.shape[1])
    peaks = np.array([np.zeros(3)] + [edge] * bool(edge is not None and direct_gap_ha < _SHARP_PEAK_BELOW_HA))

    def cost(mesh: FieldMesh) -> int:
        return len(mesh.irreducible(group)[0])

    def misses_peaks(mesh: FieldMesh) -> bool:
        if isinstance(mesh, CentredMesh):
            return not mesh.holds(peaks).any()
        return not is_integer(peaks[:, None] * mesh.sizes - mesh.shifts, 1e-6).all(axis=2).any()

    diagonal = min(_diagonal_meshes(cell, group, rate, error, periodic, misses_peaks), key=cost, default=None)
    if diagonal is None or not all(periodic) or cost(diagonal) < _FEWEST_TO_THIN:
        return diagonal
    thinner = _centred_meshes(cell, group, rate, error, _MOST_SHARE_OF_POINTS * len(diagonal.points()))
    centred = next(filter(misses_peaks, thinner), None)
    return centred if centred and cost(centred) <= _MOST_SHARE_OF_POINTS * cost(diagonal) else diagonal


def aliases(cell: np.ndarray, mesh: CentredMesh, shifts: np.ndarray, periodic: Sequence[bool], rate: float) -> float:
    """The sum of exp(-rate R) over the mesh's supercell, for the union of its copies with these `shifts`."""
    vectors = supercell_lattice(mesh, cell, periodic)
    phases = np.cos(2 * np.pi * (shifts / mesh.sizes) @ vectors.T).mean(axis=0)
    return float(np.abs(phases) @ np.exp(-rate * np.linalg.norm(vectors @ cell, axis=1)))


def _diagonal_meshes(
    cell: np.ndarray,
    group: Symmetry,
    rate: float,
    error: float,
    periodic: Sequence[bool],
    is_usable: Callable[[FieldMesh], bool],
) -> list[SymmetrizedMesh]:
    """For each shift by half steps, the coarsest one within the error."""
    found: list[SymmetrizedMesh] = []
    shifts = [shift for shift in product(*([0.5, 0.0] if axis else [0.0] for axis in periodic)) if any(shift)]
    for sizes in symmetric_meshes(cell, group.rotations, periodic=periodic):
        if not shifts or (found and sizes.prod() > 4 * np.prod(found[0].sizes)):
            break
        indices, lengths = supercell_vectors(cell, sizes, periodic)
        for shift in list(shifts):
            mesh = SymmetrizedMesh.of(Mesh(tuple(sizes.tolist()), shift), group)
            phases = np.cos(2 * np.pi * mesh.shifts @ indices.T).mean(axis=0)
            if np.abs(phases) @ np.exp(-rate * lengths) <= error and is_usable(mesh):
                found.append(mesh)
                shifts = [other for other in shifts if other != shift and other not in mesh.other_shifts]
    return found


def _centred_meshes(cell: np.ndarray, group: Symmetry, rate: float, error: float, most: float) -> Iterator[CentredMesh]:
    """Those within the error that have at most so many points, the smallest first.

    Symmetry ties the three sizes of a rhombohedral lattice, so only these can thin out the points along its long axis.
    """
    periodic, found = [True] * 3, []
    for sizes in symmetric_meshes(cell, group.rotations):
        if sizes.prod() > MOST_LATTICE_POINTS * most:
            break
        indices, lengths = supercell_vectors(cell, sizes, periodic)
        if (left := error - np.exp(-rate * lengths).sum()) < 0:
            continue
        corners = np.vstack([np.zeros(3), indices * sizes])
        for points in centrings_of(sizes, group.rotations):
            count, added = sizes.prod() // len(points), (points[1:, None] + corners) @ cell
            if count <= most and np.exp(-rate * np.linalg.norm(added, axis=2)).sum() <= left:
                found.append((int(count), tuple(sizes.tolist()), tuple(map(tuple, points[1:].tolist()))))
    for _, own, centrings in sorted(found):
        yield shifted(CentredMesh(own, centrings=centrings), cell, group.rotations, periodic)
