"""The standard axes do not depend on how a crystal was given, and put its symmetry where the convention has it."""

import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation

from aiida_dfpt_krylov.analysis.standard_axes import standard_frames
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.symmetry import rotations

GENERAL = [(0.11, 0.34, 0.37), (0.45, 0.09, 0.16)]
MIRROR_X, TWOFOLD_X, TWOFOLD_Y, TWOFOLD_Z = map(np.diag, ([-1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]))
GROUPS = {
    3: ([7, 6, 5, 90, 104, 90], TWOFOLD_Y),
    25: ([7, 6, 5.5, 90, 90, 90], TWOFOLD_Z),
    115: ([7, 7, 9, 90, 90, 90], TWOFOLD_X),
    149: ([8, 8, 9, 90, 90, 120], TWOFOLD_X),
    156: ([8, 8, 9, 90, 90, 120], MIRROR_X),
    187: ([9, 9, 9, 90, 90, 120], TWOFOLD_X),
    195: ([9, 9, 9, 90, 90, 90], TWOFOLD_X),
}


def turned(atoms, seed):
    moved = atoms.copy()
    moved.set_cell(atoms.cell @ Rotation.random(random_state=seed).as_matrix(), scale_atoms=True)
    moved.set_cell([[0, 1, 0], [0, 1, 1], [1, 0, 0]] @ moved.cell.array)
    return moved


@pytest.mark.parametrize("group", GROUPS)
def test_the_symmetry_lies_along_the_standard_axes(group):
    cellpar, operation = GROUPS[group]
    structure = as_structure(turned(crystal("CN", GENERAL, spacegroup=group, cellpar=cellpar), group))
    cell = np.array(structure.cell_angstrom)
    turns = cell.T @ rotations(structure) @ np.linalg.inv(cell).T
    for frame in standard_frames(structure):
        assert np.linalg.det(frame) == pytest.approx(1)
        assert np.abs(frame @ turns @ frame.T - operation).max(axis=(1, 2)).min() < 1e-6


def test_a_turned_crystal_has_the_same_standard_tensors(compute):
    keys = {"task": "elastic", "response": {"tolerance": 1e-3}, "basis": {"ecut_ha": 3}, "primitive": False}
    straight = bulk("AlP", "zincblende", a=5.4)
    slanted = straight.copy()
    slanted.set_cell(straight.cell @ Rotation.random(random_state=1).as_matrix(), scale_atoms=True)
    one, other = (compute(structure=atoms, **keys) for atoms in (straight, slanted))
    assert np.abs(np.subtract(one["elastic_gpa"], other["elastic_gpa"])).max() > 5
    assert np.allclose(other["elastic_standard_gpa"], one["elastic_gpa"], atol=0.01)
    assert np.allclose(other["piezoelectric_standard_c_m2"], one["piezoelectric_standard_c_m2"], atol=1e-3)
