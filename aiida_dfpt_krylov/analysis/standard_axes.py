"""The conventional axes of a crystal's tensors, after IEEE Std 176."""

from itertools import permutations, product

import numpy as np
from scipy.spatial.transform import Rotation

from aiida_dfpt_krylov.engine.basis.space_group import call_spglib
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure

_SIGNED_PERMUTATIONS = [
    np.diag(signs)[list(order)] for order in permutations(range(3)) for signs in product((1, -1), repeat=3)
]
_TURNS_OF_A_CUBE = [turn for turn in _SIGNED_PERMUTATIONS if np.linalg.det(turn) > 0]
_HALF_TURNS = [np.diag(signs) for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))]
_SIGN_OF_X = {"32": 1, "-3m": 1, "-6m2": 1, "-42m": 1, "3m": -1}
"""In these classes x is a twofold axis (1), or the normal of a mirror (-1)."""


def standard_frames(structure: Structure) -> list[np.ndarray]:
    """Rotations whose rows are the standard x, y and z. The symmetry leaves several, which differ in some signs."""
    given = np.array(structure.cell_angstrom)
    cell = short_cell(given)
    cell = cell * np.sign(np.linalg.det(cell))
    kinds = [structure.symbols.index(symbol) for symbol in structure.symbols]
    positions = np.array(structure.scaled_positions) @ given @ np.linalg.inv(cell)
    found = call_spglib("get_symmetry_dataset", cell, positions, kinds, symprec=1e-4)
    if found is None or found.number <= 2:
        return _with_half_turns(*_shortest_vectors(cell))
    a, b, c = conventional = found.std_lattice @ found.std_rotation_matrix
    turns = cell.T @ found.rotations @ np.linalg.inv(cell).T
    if found.number <= 15:
        return _monoclinic(a, b, c)
    if found.number <= 74:
        is_polar = np.abs(turns @ conventional.T - conventional.T).max(axis=(0, 1)) < 1e-3
        z, x, _ = sorted(range(3), key=lambda axis: (not is_polar[axis], _length(conventional[axis])))
        return _with_half_turns(conventional[z], conventional[x])
    frame = _frame(c, a)
    if found.number >= 195:
        return [turn @ frame for turn in _TURNS_OF_A_CUBE]
    steps, sign = 4 if found.number <= 142 else 6, _SIGN_OF_X.get(found.pointgroup)
    angles = np.arange(0, 360, 360 / steps / (2 if sign else 1))
    spins = Rotation.from_euler("z", angles[:, None], degrees=True).as_matrix()
    frames = [flip @ spin @ frame for flip in _HALF_TURNS[:2] for spin in spins]
    return [one for one in frames if not sign or _holds(turns, sign * (2 * np.outer(one[0], one[0]) - np.eye(3)))]


def _length(vector: np.ndarray) -> float:
    return round(float(np.linalg.norm(vector)), 6)


def _holds(turns: np.ndarray, turn: np.ndarray) -> bool:
    return bool((np.abs(turns - turn).max(axis=(1, 2)) < 1e-3).any())


def _frame(z: np.ndarray, towards_x: np.ndarray) -> np.ndarray:
    y = np.cross(z, towards_x)
    axes = np.array([np.cross(y, z), y, z])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _with_half_turns(z: np.ndarray, towards_x: np.ndarray) -> list[np.ndarray]:
    return [flip @ _frame(z, towards_x) for flip in _HALF_TURNS]


def _monoclinic(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> list[np.ndarray]:
    """y is along the unique axis b and z along c, with c < a the shortest vectors across b, at an obtuse angle."""
    c, a = _shortest_vectors(np.array([a, 1e3 * b, c]))
    frame = _frame(c, -np.sign(a @ c or -1) * a)
    return [frame, _HALF_TURNS[2] @ frame]


def _shortest_vectors(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two shortest that are independent."""
    from ase.geometry.minkowski_reduction import minkowski_reduce

    c, a, _ = sorted(np.array(minkowski_reduce(cell)[0]), key=_length)
    return c, a
