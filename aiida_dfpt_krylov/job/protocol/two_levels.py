"""The k meshes that a protocol chooses for phonons on two levels of k-points."""

from functools import lru_cache

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.protocol.meshes import phonon_range
from aiida_dfpt_krylov.job.protocol.superlattices import shifted, smallest_mesh
from aiida_dfpt_krylov.job.protocol.values import Values
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

_WIDEST_SPACING_BOHR = 7.0  # More volume for each atom is vacuum.
_SLACK = 1.1
"""A mesh may fall this far short of its range: the next one has at least twice the points."""


def k_meshes(
    structure: Structure, protocol: Values, qmesh: CentredMesh, direct_gap_ha: float
) -> tuple[CentredMesh, CentredMesh | None]:
    """That of the Sternheimer equations, and a denser one for the transitions near the gap if they need it."""
    dense = phonon_range(structure, protocol, direct_gap_ha)
    if direct_gap_ha:
        dense /= _SLACK
    else:
        dense = max(dense, protocol["metal_window_range_angstrom"] / ANGSTROM_PER_BOHR)
    # What the window leaves out decays with the spread of the bonds, which goes with the atoms' spacing, not the gap.
    spacing = min(structure.atom_spacing_bohr, _WIDEST_SPACING_BOHR)
    least = min(dense, spacing * protocol[f"{'insulator' if direct_gap_ha else 'metal'}_sternheimer_spacings"])
    stored = structure.model_dump_json()
    # A metal's dense mesh stays on Gamma, so that it sees bands that cross at a special point.
    first, second = _holding(stored, qmesh, least, True), _holding(stored, qmesh, dense, bool(direct_gap_ha))
    return (first, second) if len(second.points()) > len(first.points()) else (second, None)


@lru_cache(maxsize=64)
def _holding(stored_structure: str, qmesh: CentredMesh, reach: float, shift: bool) -> CentredMesh:
    """The plan is made again after every step, so this is cached."""
    structure = Structure.model_validate_json(stored_structure)
    cell, periodic = structure.cell_bohr, (~vacuum_axes(structure) | np.greater(qmesh.sizes, 1)).tolist()
    turns = rotations(structure.without_masses())
    if (mesh := smallest_mesh(cell, turns, periodic, reach, qmesh.points())) is None:
        raise InputError(f"no k mesh of a usable size holds the q mesh {list(qmesh.sizes)}; give basis.kpoints")
    return shifted(mesh, cell, turns, periodic) if shift else mesh
