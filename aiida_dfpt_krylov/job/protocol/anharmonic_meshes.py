"""The meshes that a protocol chooses for third-order force constants and for the Boltzmann equation."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.job.protocol.sampling import keeps_symmetry, mesh_range, symmetric_meshes
from aiida_dfpt_krylov.job.protocol.superlattices import smallest_mesh
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations

_CHECK_SHARE = 0.6


def third_order_mesh(structure: Structure, spacings: float, kpoints: Sequence[int] | None) -> CentredMesh:
    """The smallest supercell with this range. With `kpoints` it must divide those, even if it then falls short."""
    return _third_order_mesh(structure.without_masses().model_dump_json(), spacings, kpoints and tuple(kpoints))


@lru_cache(maxsize=64)  # The plan is made again after every step.
def _third_order_mesh(structure_json: str, spacings: float, kpoints: tuple[int, ...] | None) -> CentredMesh:
    structure = Structure.model_validate_json(structure_json)
    cell, turns, reach = structure.cell_bohr, rotations(structure), spacings * structure.atom_spacing_bohr
    if not kpoints:
        mesh = smallest_mesh(cell, turns, [True] * 3, reach, np.zeros((1, 3)))
        assert mesh is not None
        return mesh
    divisors = [sizes for sizes in np.indices(kpoints).reshape(3, -1).T + 1 if not np.mod(kpoints, sizes).any()]
    kept = np.array([turn for turn in turns if keeps_symmetry(np.array(kpoints), turn)])
    usable = [sizes for sizes in divisors if keeps_symmetry(sizes, kept)]
    best = min(usable, key=lambda sizes: (-round(min(mesh_range(cell, sizes), reach), 6), sizes.prod()))
    return CentredMesh(tuple(best.tolist()))


def boltzmann_mesh(structure: Structure, spacings: float) -> tuple[int, ...]:
    """The smallest with this range."""
    return _boltzmann_mesh(structure.without_masses().model_dump_json(), spacings * structure.atom_spacing_bohr)


def check_mesh(structure: Structure, sizes: Sequence[int]) -> tuple[int, ...]:
    """A coarser one than `sizes`."""
    reach = _CHECK_SHARE * mesh_range(structure.cell_bohr, np.array(sizes))
    return _boltzmann_mesh(structure.without_masses().model_dump_json(), reach)


@lru_cache(maxsize=64)
def _boltzmann_mesh(structure_json: str, reach: float) -> tuple[int, ...]:
    structure = Structure.model_validate_json(structure_json)
    cell = structure.cell_bohr
    meshes = list(symmetric_meshes(cell, rotations(structure)))
    return tuple(next((sizes for sizes in meshes if mesh_range(cell, sizes) >= reach), meshes[-1]).tolist())
