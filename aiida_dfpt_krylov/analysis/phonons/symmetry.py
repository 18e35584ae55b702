"""How a crystal's symmetry acts on its atoms, and on a mesh of q or the matching supercell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.basis.space_group import space_group
from aiida_dfpt_krylov.structures.structure import Structure

SYMMETRY_TOLERANCE_ANGSTROM = 1e-5

StructureLike = Structure | Mapping[str, Any]
Centrings = Sequence[Sequence[int]]
"""Further lattice points of a mesh's supercell, in units of the cell's axes."""
Moments = Sequence[float] | None


@dataclass(frozen=True, eq=False)
class Operation:
    """Takes atom a of the cell R to atom `images[a]` of the cell `rotation @ R + shifts[a]`."""

    rotation: np.ndarray
    cartesian: np.ndarray
    images: np.ndarray
    shifts: np.ndarray


def parsed(structure: StructureLike) -> Structure:
    return structure if isinstance(structure, Structure) else Structure.parse(dict(structure))


def mesh_points(mesh: Sequence[int]) -> np.ndarray:
    """The integer points of a mesh, or the cells of a supercell, the last axis fastest."""
    return np.indices(tuple(mesh)).reshape(3, -1).T


def flat_index(points: np.ndarray, mesh: Sequence[int]) -> np.ndarray:
    """Where `mesh_points` lists these points or their periodic images."""
    return np.asarray(np.ravel_multi_index(tuple(np.rint(points).astype(int).T), tuple(mesh), mode="wrap"))


def kinds(structure: Structure, moments: Moments) -> list[int]:
    """A number for each atom, shared by those of one element and moment. Force constants do not depend on masses."""
    labels = list(zip(structure.symbols, np.zeros(len(structure.symbols)) if moments is None else moments, strict=True))
    return [labels.index(label) + 1 for label in labels]


def mesh_group(structure: Structure, moments: Moments, mesh: Sequence[int], symmetry: bool) -> tuple[np.ndarray, ...]:
    """The rotations and translations that map the mesh onto itself; without `symmetry`, the identity."""
    if not symmetry:
        return np.eye(3, dtype=int)[None], np.zeros((1, 3))
    cell, positions, sizes = structure.cell_angstrom, structure.scaled_positions, np.array(mesh)
    rotations, translations = space_group(cell, positions, kinds(structure, moments), SYMMETRY_TOLERANCE_ANGSTROM)
    kept = ~(rotations * sizes % sizes[:, None]).any(axis=(1, 2))
    return rotations[kept], translations[kept]


def operations(structure: Structure, moments: Moments, mesh: Sequence[int], symmetry: bool) -> list[Operation]:
    """Those of `mesh_group`, with what they do to the atoms."""
    cell, positions, found = np.array(structure.cell_angstrom), np.array(structure.scaled_positions), []
    for rotation, translation in zip(*mesh_group(structure, moments, mesh, symmetry), strict=True):
        offsets = (positions @ rotation.T + translation)[:, None] - positions
        images = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=2).argmin(axis=1)
        shifts = np.rint(offsets[np.arange(len(images)), images]).astype(int)
        found.append(Operation(rotation, cell.T @ rotation @ np.linalg.inv(cell.T), images, shifts))
    return found
