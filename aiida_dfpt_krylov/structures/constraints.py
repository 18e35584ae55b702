"""From the constraints of ASE and of files to `Structure.fixed`, and back."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aiida_dfpt_krylov.structures.structure import Structure

if TYPE_CHECKING:
    from ase import Atoms

_ON_SINGLE_ATOMS = ("FixAtoms", "FixCartesian", "FixScaled", "FixedLine", "FixedPlane")
_ALWAYS_KEPT = ("FixSymmetry",)
FLAG_COLUMNS = {"selective_dynamics": False, "fixed": True}
"""Columns of flags along the lattice vectors, each with the flag that means fixed."""


def fixed_keys(flags: Any, axes: str = "lattice") -> dict[str, Any]:
    """The keys of a Structure. `flags` has one for each atom, or three."""
    flags = np.asarray(flags, bool)
    flags = np.broadcast_to(flags.reshape(len(flags), -1), (len(flags), 3))
    if not flags.any():
        return {}
    return {"fixed": flags.tolist(), "fixed_axes": axes if (flags != flags[:, :1]).any() else "lattice"}


def constraints_of(atoms: "Atoms") -> tuple[dict[str, Any], list[str]]:
    """The keys of a Structure, and warnings of what they cannot hold."""
    kinds = [type(one).__name__ for one in atoms.constraints]
    notes = [
        f"The constraint {kind} is not supported, and a relaxation ignores it."
        for kind in dict.fromkeys(kinds)
        if kind not in (*_ON_SINGLE_ATOMS, *_ALWAYS_KEPT)
    ]
    usable = [one for one, kind in zip(atoms.constraints, kinds, strict=True) if kind in _ON_SINGLE_ATOMS]
    if not usable:
        name = next((name for name in FLAG_COLUMNS if name in atoms.arrays), None)
        return (fixed_keys(atoms.arrays[name].astype(bool) == FLAG_COLUMNS[name]) if name else {}), notes
    moves = _allowed_moves(atoms, usable)
    for name, axes in (("lattice", atoms.cell.array), ("cartesian", np.eye(3))):
        is_free = np.abs(axes @ moves - axes).max(axis=2) < 1e-6
        if np.array_equal(is_free.sum(axis=1), np.linalg.matrix_rank(moves, tol=1e-6)):
            return fixed_keys(~is_free, name), notes
    text = (
        "Some atoms are bound to a line or a plane that follows neither the lattice vectors nor x, y and z. "
        "That is not supported, so a relaxation holds them in place."
    )
    return fixed_keys(np.linalg.matrix_rank(moves, tol=1e-6) < 3), [*notes, text]


def _allowed_moves(atoms: "Atoms", constraints: Sequence[Any]) -> np.ndarray:
    """[atom, 3, 3]: projectors. ASE itself says what each constraint takes away from a step along x, y and z."""
    lost = []
    for constraint in constraints:
        wanted = atoms.positions + np.eye(3)[:, None]
        reached = wanted.copy()
        for positions in reached:
            constraint.adjust_positions(atoms, positions)
        lost.append((wanted - reached).transpose(1, 2, 0))
    conditions = np.concatenate(lost, axis=1).round(9)
    return np.eye(3) - np.linalg.pinv(conditions, rcond=1e-7) @ conditions


def ase_constraints(structure: Structure) -> list[Any]:
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    flags = np.array(structure.fixed or [], bool).reshape(-1, 3)
    partly = FixScaled if structure.fixed_axes == "lattice" else FixCartesian
    groups = {tuple(mask): np.flatnonzero((flags == mask).all(axis=1)) for mask in flags if mask.any()}
    return [FixAtoms(atoms) if all(mask) else partly(atoms, mask) for mask, atoms in groups.items()]
