"""The q meshes with the fewest points for their range, whether or not their supercells are diagonal."""

from collections.abc import Sequence

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.basis.kpoints import special_points
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.protocol.meshes import likely_direct_gap_ha, special_steps
from aiida_dfpt_krylov.job.protocol.sampling import mesh_range, symmetric_meshes
from aiida_dfpt_krylov.job.protocol.superlattices import range_of, smallest_mesh
from aiida_dfpt_krylov.job.protocol.values import Values
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

_FINER_RANGE = 1.3


def cheaper_q_mesh(structure: Structure, protocol: Values, sizes: Sequence[int]) -> CentredMesh:
    """With the range of the mesh `sizes`, or with that which an insulator needs if that is less."""
    reach = mesh_range(structure.cell_bohr, np.array(sizes)) - 1e-6
    if likely_direct_gap_ha(structure):
        reach = min(reach, _enough_bohr(protocol))
    return _with_fewer_points(structure, protocol, sizes, reach)


def finer_q_mesh(structure: Structure, protocol: Values, mesh: CentredMesh) -> CentredMesh:
    """The next one that `accuracy` tries."""
    cell, periodic = structure.cell_bohr, (~vacuum_axes(structure)).tolist()
    reach = _FINER_RANGE * range_of(mesh, cell, periodic)
    meshes = symmetric_meshes(cell, rotations(structure), special_steps(structure, np.add(mesh.sizes, 1)), periodic)
    sizes = next(sizes.tolist() for sizes in meshes if mesh_range(cell, sizes, periodic) >= reach)
    return _with_fewer_points(structure, protocol, sizes, reach)


def _enough_bohr(protocol: Values) -> float:
    return protocol["insulator_q_range_angstrom"] / ANGSTROM_PER_BOHR


def _with_fewer_points(structure: Structure, protocol: Values, sizes: Sequence[int], reach: float) -> CentredMesh:
    """A mesh of this range that has the special points of the diagonal mesh `sizes`.

    That mesh stays if the cell has vacuum, or if the range is short of what an insulator needs. Its other axes then
    reach further, and rutile's soft branches need that.
    """
    diagonal, turns = CentredMesh(tuple(sizes)), rotations(structure)
    if vacuum_axes(structure).any() or reach < _enough_bohr(protocol):
        return diagonal
    special = special_points(turns, 6)
    found = smallest_mesh(structure.cell_bohr, turns, [True] * 3, reach, special[diagonal.holds(special)])
    return found if found and len(found.points()) < len(diagonal.points()) else diagonal
