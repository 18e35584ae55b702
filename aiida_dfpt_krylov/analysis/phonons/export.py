"""Phonopy's model in the lattice vectors that a user gave, so that q means the same there as in the results."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_dfpt_krylov.structures.geometry import short_cell


def right_handed(cell: ArrayLike) -> np.ndarray:
    return np.array(cell) * np.sign(np.linalg.det(np.array(cell)))


def in_vectors(model: Any, cell_angstrom: ArrayLike) -> Any:
    """The same crystal, supercell and force constants, in other vectors of its lattice.

    Phonopy's dipole sum needs them right-handed. Turning all three over turns q into -q, with the same frequencies.
    """
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms
    from scipy.spatial import KDTree

    cell, unit, old = right_handed(cell_angstrom), model.unitcell, model.supercell
    if np.allclose(cell, unit.cell, rtol=0, atol=1e-8):
        return model
    atoms = PhonopyAtoms(
        symbols=unit.symbols,
        cell=cell,
        scaled_positions=unit.positions @ np.linalg.inv(cell),
        masses=unit.masses,
        magnetic_moments=unit.magnetic_moments,
    )
    repeats = np.rint(old.cell @ np.linalg.inv(cell)).astype(int)
    repeats *= int(np.sign(np.linalg.det(repeats)))
    turned: Any = Phonopy(atoms, repeats.T, primitive_matrix=np.eye(3), is_symmetry=False)

    def seen_from(supercell: Any, atom: int) -> np.ndarray:
        return (supercell.positions - supercell.positions[atom]) @ np.linalg.inv(old.cell) % 1 % 1

    rows = []
    for row, before, now in zip(model.force_constants, model.primitive.p2s_map, turned.primitive.p2s_map, strict=True):
        rows.append(row[KDTree(seen_from(old, before), boxsize=1).query(seen_from(turned.supercell, now))[1]])
    turned.force_constants = np.array(rows)
    turned.nac_params = model.nac_params
    return turned


def as_yaml(model: Any) -> str:
    """The text of `phonopy_params.yaml`."""
    return str(model.to_phonopy_yaml(settings={"force_constants": True})) + "\n"


def load_phonopy(text: str) -> Any:
    import phonopy

    with TemporaryDirectory() as folder:
        path = Path(folder) / "phonopy_params.yaml"
        path.write_text(text, encoding="utf-8")
        # Left to itself, phonopy would change the constants, and look for Born charges in the working directory.
        return phonopy.load(path, is_nac="born_effective_charge" in text, symmetrize_fc=False)


def band_displacements(model: Any, cell: np.ndarray, qpoints: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """[mode, q, atom, 3] in the first cell: the eigenvector over the root of the mass, with the phase of q there.

    `qpoints` refer to `cell`. The path's segments, where `distances` repeat, give the direction at Gamma.
    """
    short = in_vectors(model, short_cell(model.unitcell.cell))
    own, atoms = qpoints @ np.linalg.inv(cell).T @ short.unitcell.cell.T, short.primitive
    parts = []
    for segment in np.split(own, np.flatnonzero(np.diff(distances) < 1e-12) + 1):
        folded = segment - np.rint(segment)
        short.run_qpoints(folded, with_eigenvectors=True, nac_q_direction=segment[-1] - segment[0])
        phases = np.exp(2j * np.pi * folded @ short.unitcell.scaled_positions.T) / np.sqrt(atoms.masses)
        parts.append(np.repeat(phases, 3, axis=1)[:, :, None] * short.qpoints.eigenvectors)
    return np.concatenate(parts).transpose(2, 0, 1).reshape(3 * len(atoms), len(qpoints), len(atoms), 3)
