"""Shifted k meshes for an insulator's energies. They need a fraction of the points of a mesh through Gamma."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.job.protocol.sampling import mesh_range, symmetric_meshes
from aiida_dfpt_krylov.job.protocol.superlattices import shifted
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations

_SHORTEST_RANGE_BOHR = 22.0
_MOST_SHARE_OF_POINTS = 0.5


def coarser_shifted_mesh(structure: Structure, sizes: Sequence[int], share: float) -> CentredMesh | None:
    """The smallest with this `share` of the range of the mesh `sizes`, and a shift that keeps a bulk crystal's group.

    None if it would save too little.
    """
    return _coarser_shifted_mesh(structure.model_dump_json(), tuple(sizes), share)


@lru_cache(maxsize=256)  # A plan is made again whenever a step has finished.
def _coarser_shifted_mesh(structure_json: str, sizes: tuple[int, ...], share: float) -> CentredMesh | None:
    structure = Structure.model_validate_json(structure_json)
    cell, turns = structure.cell_bohr, rotations(structure)
    needed = max(share * mesh_range(cell, np.array(sizes)), _SHORTEST_RANGE_BOHR)
    for own in symmetric_meshes(cell, turns):
        if own.prod() > _MOST_SHARE_OF_POINTS * np.prod(sizes):
            break
        if mesh_range(cell, own) >= needed:
            shift = np.mod(shifted(CentredMesh(tuple(own.tolist())), cell, turns, [True] * 3).shift, 1)
            if shift.any():
                return CentredMesh(tuple(own.tolist()), tuple(shift.tolist()))
    return None
