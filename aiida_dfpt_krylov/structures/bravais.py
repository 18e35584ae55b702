"""The lattice vectors that pw.x gives each of its Bravais lattices `ibrav`."""

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError


def bravais_cell(ibrav: int, b: float, c: float, fourth: float, fifth: float, sixth: float) -> np.ndarray:
    """In units of a. The arguments are `celldm` 2 to 6: b/a, c/a and three cosines, whose meaning follows `ibrav`."""
    if abs(ibrav) in (4, 6, 7) and c <= 0 or abs(ibrav) >= 8 and min(b, c) <= 0:
        raise InputError(f"ibrav = {ibrav} needs further lengths; add celldm(2) and celldm(3), or B and C")
    with np.errstate(invalid="ignore", divide="ignore"):
        sine, sine_5, sine_6 = np.sqrt(1 - np.square([fourth, fifth, sixth]))
        tx, ty, tz = np.sqrt([(1 - fourth) / 2, (1 - fourth) / 6, (1 + 2 * fourth) / 3])
        volume = np.sqrt(1 + 2 * fourth * fifth * sixth - fourth**2 - fifth**2 - sixth**2)
        oblique = [c * fifth, c * (fourth - fifth * sixth) / sine_6, c * volume / sine_6]
    halves = np.array([1, b, c]) / 2
    lattices = {
        1: np.eye(3),
        2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
        3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
        -3: (1 - 2 * np.eye(3)) / 2,
        4: [[1, 0, 0], [-1 / 2, np.sqrt(3) / 2, 0], [0, 0, c]],
        5: [[tx, -ty, tz], [0, 2 * ty, tz], [-tx, -ty, tz]],
        -5: (tz + np.sqrt(2) * ty * (1 - 3 * np.eye(3))) / np.sqrt(3),
        6: np.diag([1, 1, c]),
        7: np.array([[1, -1, c], [1, 1, c], [-1, -1, c]]) / 2,
        8: np.diag([1, b, c]),
        9: halves * [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
        -9: halves * [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
        91: halves * [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
        10: halves * [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
        11: halves * [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
        12: [[1, 0, 0], [b * fourth, b * sine, 0], [0, 0, c]],
        -12: [[1, 0, 0], [0, b, 0], [c * fifth, 0, c * sine_5]],
        13: [[1 / 2, 0, -c / 2], [b * fourth, b * sine, 0], [1 / 2, 0, c / 2]],
        -13: [[1 / 2, b / 2, 0], [-1 / 2, b / 2, 0], [c * fifth, 0, c * sine_5]],
        14: [[1, 0, 0], [b * sixth, b * sine_6, 0], oblique],
    }
    if ibrav not in lattices:
        raise InputError(f"pw.x has no ibrav = {ibrav}; use one of 0, {', '.join(map(str, lattices))}")
    if not np.isfinite(cell := np.array(lattices[ibrav], float)).all():
        raise InputError(f"its cosines make no cell with ibrav = {ibrav}; correct them")
    return cell
