"""The k mesh that a protocol chooses for sums over the Fermi surface."""

from functools import lru_cache

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.protocol.sampling import mesh_range, symmetric_meshes
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations

_LARGEST_DENOMINATOR = 48


def fermi_mesh(structure: Structure, range_angstrom: float, qpoints: np.ndarray) -> tuple[int, ...]:
    """The smallest with this range that holds all `qpoints`. Its sizes are even, so that it can be halved."""
    sizes = range(2, _LARGEST_DENOMINATOR + 1, 2)
    steps = [next((n for n in sizes if is_integer(n * column, 1e-5).all()), 0) for column in qpoints.T]
    bare = structure.without_masses()
    if not all(steps) or not (mesh := _smallest(bare.model_dump_json(), range_angstrom, tuple(steps))):
        raise InputError(
            "no k mesh of a usable size holds k + q with k for all of phonons.qpoints; give simple fractions, such as "
            "0.25, or electron_phonon.kpoints"
        )
    return mesh


@lru_cache(maxsize=64)  # The plan is made again after every step.
def _smallest(structure_json: str, range_angstrom: float, steps: tuple[int, ...]) -> tuple[int, ...] | None:
    structure = Structure.model_validate_json(structure_json)
    cell, turns, needed = structure.cell_bohr, rotations(structure), range_angstrom / ANGSTROM_PER_BOHR
    for step in (np.array(steps), np.lcm.reduce(steps)):  # Symmetry may tie axes that the q treat differently.
        for sizes in symmetric_meshes(cell, turns, step):
            if mesh_range(cell, sizes) >= needed:
                return tuple(sizes.tolist())
    return None
