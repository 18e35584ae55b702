"""Restores the symmetry that a file lost by rounding its numbers. The engine uses only exact symmetry."""

from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.basis.space_group import space_group
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import atom_kinds

MAX_STRAIN = 5e-5
"""The largest strain that counts as rounding: a little more than writing sqrt(3)/2 as 0.8660 causes."""
MIN_ROUNDING_ANGSTROM = 1e-5
MAX_IMAGES = 200_000
"""The limit on operations times atoms. A larger structure keeps its rounding, which only costs speed."""


class Symmetric(NamedTuple):
    cell: np.ndarray
    scaled: np.ndarray
    rotations: np.ndarray

    def extends(self, other: "Symmetric") -> bool:
        """Whether this has all the rotations of the other, and more operations."""
        own = {rotation.tobytes() for rotation in self.rotations}
        return len(self.rotations) > len(other.rotations) and all(turn.tobytes() in own for turn in other.rotations)


def exact_thirds(scaled: np.ndarray) -> np.ndarray:
    """Turn 0.333, 0.6667 and the like into the twelfths that they are, rounded or cut to three digits or more."""
    twelfths = np.round(scaled * 12) / 12
    repeating = np.round(scaled * 12) % 3 != 0
    exact = scaled.copy()
    for digits in range(3, 10):
        for shorten in (np.round, np.trunc):
            written = shorten(twelfths * 10**digits) / 10**digits
            exact = np.where(repeating & (abs(scaled - written) < 1e-12), twelfths, exact)
    return exact


def restore_rounded(structure: Structure) -> Structure:
    """Make exact the symmetry that holds within the digits of a file. A displacement that the digits show stays.

    A free coordinate may be close to a twelfth by chance, so one is replaced only if that adds symmetry and loses none.
    """
    cell, written = np.array(structure.cell_angstrom), np.array(structure.scaled_positions)
    allowed = max(MIN_ROUNDING_ANGSTROM, 1.5 * _last_digit(written @ cell) if not _last_digit(written) else 0)
    exact = exact_thirds(written)
    is_sixth = np.round(exact * 12) % 2 == 0
    trials = [written, *(np.where(mask, exact, written) for mask in (is_sixth & [True, True, False], is_sixth)), exact]
    best = Symmetric(cell, written, np.empty((0, 3, 3), dtype=int))
    for scaled in {trial.tobytes(): trial for trial in trials}.values():
        for search in (3e-4, MIN_ROUNDING_ANGSTROM):
            found = _symmetrized(cell, scaled, atom_kinds(structure), search)
            if found is None:
                continue
            strain = abs(np.linalg.solve(cell, found.cell) - np.eye(3)).max()
            if strain <= MAX_STRAIN and abs((found.scaled - scaled) @ cell).max() <= allowed:
                best = found if found.extends(best) else best
                break
        else:
            best = best if len(best.rotations) else best._replace(scaled=scaled)
    change = max(abs(best.cell - cell).max(), abs((best.scaled - written) @ cell).max())
    if change < 1e-12:
        return structure
    notes = [*structure.notes, *rounding_notes(change)]
    return Structure.parse(
        structure.plain() | {"cell_angstrom": best.cell, "scaled_positions": best.scaled, "notes": notes}
    )


def rounding_notes(change_angstrom: float) -> list[str]:
    if change_angstrom <= MIN_ROUNDING_ANGSTROM:
        return []
    size = f"{change_angstrom:.1g} angstrom"
    return [f"Rounded numbers in the file were restored to their symmetric values, by at most {size}."]


def symmetric_cell(cell: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """The cell under the pure strain that makes its metric the mean over these rotations."""
    metric, inverse = (rotations.mT @ (cell @ cell.T) @ rotations).mean(axis=0), np.linalg.inv(cell)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    return cell if abs(squares - 1).max() < 1e-14 else cell @ (axes * np.sqrt(squares)) @ axes.T


def _last_digit(values: np.ndarray) -> float:
    """The unit of the last digit that these numbers were written with, at most 1e-4; 0 if they have many."""
    return next((10.0**-digits for digits in range(4, 7) if abs(values - values.round(digits)).max() < 1e-11), 0.0)


def mean_of_images(cell: np.ndarray, scaled: np.ndarray, kinds: list[int], tolerance: float) -> Symmetric | None:
    """The mean of the structure's images under its approximate space group, with the same orientation and centroid."""
    from scipy.spatial import KDTree

    rotations, translations = space_group(cell, scaled, kinds, tolerance)
    if len(rotations) * len(scaled) > MAX_IMAGES:
        return None
    images = scaled @ rotations.mT + translations[:, None]
    partners = KDTree(scaled % 1 % 1, boxsize=1).query(images % 1 % 1)[1]
    misses = images - scaled[partners]
    misses -= misses.round()
    # Keeping the centroid fixed removes the noise of the translations, so the operations form an exact group.
    shifts = np.zeros_like(scaled)
    np.add.at(shifts, partners, (misses - misses.mean(axis=1, keepdims=True)) / len(rotations))
    return Symmetric(symmetric_cell(cell, rotations), scaled + shifts, rotations)


def _symmetrized(cell: np.ndarray, scaled: np.ndarray, kinds: list[int], tolerance: float) -> Symmetric | None:
    """With the origin back on its special position, as the FFT grid is symmetric only about such a point."""
    if (found := mean_of_images(cell, scaled, kinds, tolerance)) is None:
        return None
    offsets = found.scaled - np.round(found.scaled * 24) / 24
    for axis, length in enumerate(np.linalg.norm(cell, axis=1)):
        near = offsets[abs(offsets[:, axis]) * length < tolerance, axis]
        if near.size and np.ptp(near) < 1e-12:
            found.scaled[:, axis] -= near[0]
    return found
