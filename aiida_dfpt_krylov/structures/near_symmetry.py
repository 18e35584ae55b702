"""The symmetry that a noisy structure is meant to have, made exact."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.basis.space_group import space_group
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.rounding import mean_of_images
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import atom_kinds

USUAL_TOLERANCE_ANGSTROM = 0.01
SEARCH_PER_TOLERANCE = (3.0, 2.0, 1.0, 0.5, 0.2)
"""spglib compares two noisy atoms, by an operation taken from a third, so it must look further than any atom moves."""
_EXACT_ANGSTROM = 1e-5
_NEIGHBOURS = np.array([steps for steps in product((-1, 0, 1), repeat=3) if np.count_nonzero(steps) in (1, 2)])


class Idealized(NamedTuple):
    structure: Structure
    shift_angstrom: float
    """The most that an atom moved, or that a short lattice vector changed."""
    gain: int
    """The order of the group that it has now, over that of the one it had."""


def idealized(structure: Structure, tolerance_angstrom: float, marks: Sequence[Hashable] = ()) -> Idealized | None:
    """The most symmetric structure within the tolerance, in the same cell. None if that is the one given.

    Atoms stay apart if they differ in element, mass, moment, oxidation state, constraint or `marks`.
    """
    if tolerance_angstrom <= _EXACT_ANGSTROM:
        return None
    labels = list(zip(atom_kinds(structure, with_fixed=True), marks or [0] * len(structure.symbols), strict=True))
    first: dict[Hashable, int] = {}
    kinds = [first.setdefault(label, index) for index, label in enumerate(labels)]
    given, cell = np.array(structure.cell_angstrom), short_cell(np.array(structure.cell_angstrom))
    to_short = np.rint(given @ np.linalg.inv(cell))
    scaled = np.array(structure.scaled_positions) @ to_short
    order = len(space_group(cell, scaled, kinds, _EXACT_ANGSTROM)[0])
    vectors = _NEIGHBOURS @ cell
    if structure.is_sheet:  # The vacuum may change as it likes.
        vectors = vectors[abs(vectors @ np.linalg.inv(given)[:, 2]) < 0.5]
    for factor in SEARCH_PER_TOLERANCE:
        found = mean_of_images(cell, scaled, kinds, factor * tolerance_angstrom)
        if found is None or len(found.rotations) <= order:
            continue
        turns, translations = space_group(found.cell, found.scaled, kinds, _EXACT_ANGSTROM)
        moves = _with_fixed_atoms_at_rest(structure, (found.scaled - scaled) @ cell)
        if moves is None or len(turns) < len(found.rotations):  # Operations that nearly hold need not form a group.
            continue
        changes = np.vstack([moves, vectors @ np.linalg.solve(cell, found.cell) - vectors])
        if (shift := float(np.linalg.norm(changes, axis=1).max())) <= tolerance_angstrom:
            positions = scaled + moves @ np.linalg.inv(cell)
            if not np.any(structure.fixed):
                positions += _to_special_origin(turns, translations, cell, tolerance_angstrom)
            geometry = {"cell_angstrom": to_short @ found.cell, "scaled_positions": positions @ np.linalg.inv(to_short)}
            return Idealized(structure.changed(**geometry), shift, len(turns) // order)
    return None


def site_marks(values: Mapping[str, Any], structure: Structure) -> list[float | None]:
    """For each atom its entry in its element's list, if `values` has one. A list for a smaller cell repeats."""
    lists = {element: cycle(own) for element, own in values.items() if isinstance(own, list) and own}
    return [next(lists[symbol]) if symbol in lists else None for symbol in structure.symbols]


def _with_fixed_atoms_at_rest(structure: Structure, moves: np.ndarray) -> np.ndarray | None:
    """The moves plus a rigid shift that leaves every fixed coordinate as it is, if there is such a shift."""
    if not np.any(structure.fixed):
        return moves
    held = np.eye(3) - structure.free_moves()
    moves = moves - np.linalg.lstsq(np.vstack(list(held)), (held @ moves[:, :, None]).ravel(), rcond=1e-8)[0]
    return moves if abs(held @ moves[:, :, None]).max() < 1e-9 else None


def _to_special_origin(turns: np.ndarray, translations: np.ndarray, cell: np.ndarray, reach: float) -> np.ndarray:
    """The small shift of all atoms that makes the translations simple fractions, which an FFT grid can hold."""
    wanted = (np.round(translations * 24) / 24 - translations).ravel()
    effect = np.vstack(list(np.eye(3) - turns))
    shift = np.linalg.lstsq(effect, wanted)[0]
    is_found = abs(effect @ shift - wanted).max() < 1e-9 and np.linalg.norm(shift @ cell) <= reach
    return shift if is_found else np.zeros(3)
