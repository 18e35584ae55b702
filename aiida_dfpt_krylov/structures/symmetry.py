"""A structure's point group and its primitive cell."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.basis.space_group import call_spglib, space_group
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import contacts

NAMING_TOLERANCE_ANGSTROM = 1e-4


def atom_kinds(structure: Structure, with_fixed: bool = False) -> list[int]:
    """For each atom, the index of the first one with the same element, mass, moment and oxidation state."""
    first: dict[tuple, int] = {}
    flags = [structure.fixed] if with_fixed and structure.fixed else []
    atoms = zip(*structure.per_atom().values(), *flags, strict=True)
    return [first.setdefault(properties, index) for index, properties in enumerate(atoms)]


def rotations(structure: Structure, tolerance_angstrom: float = 1e-5) -> np.ndarray:
    """The rotations of the space group, as integer matrices that act on scaled positions."""
    crystal = structure.cell_angstrom, structure.scaled_positions, atom_kinds(structure)
    return np.unique(space_group(*crystal, tolerance_angstrom)[0], axis=0)


def space_group_results(structure: Structure) -> dict[str, Any]:
    return named_space_group(structure.cell_angstrom, structure.scaled_positions, structure.symbols)


def named_space_group(cell: Any, scaled_positions: Any, symbols: Sequence[str]) -> dict[str, Any]:
    """The result keys. As in crystallography, only the elements count, and not their moments or masses."""
    short = short_cell(np.array(cell))
    crystal = short, scaled_positions @ np.rint(cell @ np.linalg.inv(short)), np.unique(symbols, return_inverse=True)[1]
    found = call_spglib("get_symmetry_dataset", *crystal, symprec=NAMING_TOLERANCE_ANGSTROM)
    return {
        "space_group": found.international if found else "P1",
        "space_group_number": int(found.number if found else 1),
    }


def primitive_cell(structure: Structure) -> Structure:
    """The smallest cell, in the same orientation. Atoms that differ in moment, mass or oxidation state stay apart."""
    if _flags_follow_the_cell(structure):
        return structure
    cell, scaled = np.array(structure.cell_angstrom), np.array(structure.scaled_positions)
    short = short_cell(cell)
    crystal = (short, scaled @ np.rint(cell @ np.linalg.inv(short)), atom_kinds(structure, with_fixed=True))
    found = call_spglib("standardize_cell", *crystal, to_primitive=True, no_idealize=True, symprec=1e-6)
    if found is None or len(found[2]) == len(structure.symbols):
        return structure
    lattice = found[0]
    if structure.is_sheet or contacts(structure).vacuum_axes.tolist() == [False, False, True]:
        # A sheet keeps its third vector, along which the Coulomb interaction may be cut off.
        in_plane = [vector for vector in short_cell(lattice) if abs(np.linalg.solve(cell.T, vector)[2]) < 1e-6]
        lattice = np.array([*in_plane, cell[2]])
        if len(lattice) != 3 or not np.isclose(abs(np.linalg.det(lattice)), abs(np.linalg.det(found[0]))):
            return structure
    elif sum(structure.pbc) == 2:
        return structure
    positions = found[1] if lattice is found[0] else found[1] @ np.rint(found[0] @ np.linalg.inv(lattice))
    return Structure.parse(
        {name: [values[atom] for atom in found[2]] for name, values in structure.per_atom().items()}
        | {"cell_angstrom": lattice, "scaled_positions": positions, "pbc": structure.pbc, "notes": structure.notes}
        | {
            "fixed": structure.fixed and [structure.fixed[atom] for atom in found[2]],
            "fixed_axes": structure.fixed_axes,
        }
    )


def _flags_follow_the_cell(structure: Structure) -> bool:
    """Whether an atom is fixed along some lattice vectors only, which other vectors could not say."""
    return structure.fixed_axes == "lattice" and any(len(set(flags)) > 1 for flags in structure.fixed or ())


def with_short_axes(structure: Structure) -> Structure:
    """The same lattice and atoms, with the shortest lattice vectors if that saves a third of the FFT grid.

    The grid has as many points as a box with the lengths of the three vectors. A cell with vacuum stays.
    """
    cell = np.array(structure.cell_angstrom)
    short = short_cell(cell)
    saving = np.linalg.norm(cell, axis=1).prod() / np.linalg.norm(short, axis=1).prod()
    if saving < 1.5 or _flags_follow_the_cell(structure):
        return structure
    if not all(structure.pbc) or contacts(structure).dimensionality < 3:
        return structure
    positions = np.array(structure.scaled_positions) @ np.rint(cell @ np.linalg.inv(short))
    return structure.changed(cell_angstrom=short, scaled_positions=positions - np.floor(positions + 1e-9))


def upright(sheet: Structure, tolerance_angstrom: float = 1e-5) -> Structure:
    """The same isolated sheet with its third vector at right angles to it, if that shows more of its symmetry."""
    cell, scaled = np.array(sheet.cell_angstrom), np.array(sheet.scaled_positions)
    normal = np.cross(cell[0], cell[1])
    straight = np.array([*cell[:2], normal * (cell[2] @ normal) / (normal @ normal)])
    if np.allclose(straight, cell, rtol=0, atol=1e-9) or _flags_follow_the_cell(sheet):
        return sheet
    # The cell's boundary may cut the sheet, which starts above the widest gap between its atoms.
    heights = np.sort(scaled[:, 2] % 1)
    bottom = heights[(np.diff(heights, append=heights[0] + 1).argmax() + 1) % len(heights)] - 1e-9
    scaled[:, 2] = bottom + (scaled[:, 2] - bottom) % 1
    found = sheet.changed(cell_angstrom=straight, scaled_positions=scaled @ cell @ np.linalg.inv(straight))
    return found if len(rotations(found, tolerance_angstrom)) > len(rotations(sheet, tolerance_angstrom)) else sheet


def __getattr__(name: str) -> Any:
    """Scripts written for the first release import these two functions from here."""
    if name in ("exact_thirds", "restore_rounded"):
        return getattr(import_module("aiida_dfpt_krylov.structures.rounding"), name)
    raise AttributeError(name)
