"""What the farthest force constants of a supercell still do. Those beyond it, which are lost, do about as much."""

from itertools import product
from typing import Any

import numpy as np

from aiida_dfpt_krylov.structures.geometry import short_cell

from .force_constants import frequency_errors

_FADES_FROM = 0.6
"""As a share of the way to the boundary of the supercell's Wigner-Seitz cell."""
_STEPS = np.array(list(product((0, -1, 1), repeat=3)))


def outer_shell_shifts(phonopy: Any, qpoints: np.ndarray) -> np.ndarray:
    """For each q, in THz. The dipoles' long-range part is exact at any q, so it does not count."""
    from phonopy.harmonic.dynamical_matrix import DynamicalMatrix

    phonopy.run_qpoints(qpoints, with_dynamical_matrices=True)
    whole = np.array(phonopy.qpoints.dynamical_matrices)
    constants = getattr(phonopy.dynamical_matrix, "short_range_force_constants", None)
    constants = phonopy.force_constants if constants is None else constants
    supercell, origins = phonopy.supercell, phonopy.primitive.p2s_map
    outer = constants * _outer_shares(supercell.cell, supercell.positions - supercell.positions[origins, None])
    outer[np.arange(len(origins)), origins] -= outer.sum(axis=1)
    part, parts = DynamicalMatrix(supercell, phonopy.primitive, outer), []
    for q in qpoints:
        part.run(q)
        parts.append(part.dynamical_matrix)
    squares, without = (phonopy.unit_conversion_factor**2 * np.linalg.eigvalsh(one) for one in (whole, whole - parts))
    return frequency_errors(np.sqrt(np.abs(squares)), squares - without).max(axis=1)


def _outer_shares(cell: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    cell = short_cell(cell)
    fractions = vectors @ np.linalg.inv(cell)
    images = ((fractions - np.rint(fractions))[..., None, :] + _STEPS) @ cell
    nearest = np.take_along_axis(images, np.linalg.norm(images, axis=-1).argmin(axis=-1)[..., None, None], -2)
    lattice = _STEPS[1:] @ cell
    way = (2 * nearest[..., 0, :] @ lattice.T / (lattice**2).sum(axis=1)).max(axis=-1)
    return np.clip((way - _FADES_FROM) / (1 - _FADES_FROM), 0, 1)[..., None, None]
