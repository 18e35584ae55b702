"""The acoustic branches between Gamma and the nearest computed q, with the slopes that the elastic tensor gives.

An interpolation gets those slopes from the far force constants, which it knows least; in a piezoelectric crystal it
also lacks the quadrupoles' field. A soft shear wave then dips below zero although the crystal is stable.
"""

from collections.abc import Callable

import numpy as np

from aiida_dfpt_krylov.analysis.elastic import full_tensor
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure

from .force_constants import to_thz, without_noise

_PROBE_SHARE = 0.01
"""Of the way to the nearest computed q: where the interpolation's own slopes are read."""


def with_elastic_slopes(
    structure: Structure,
    matrices: Callable[[np.ndarray], np.ndarray],
    computed_q: np.ndarray,
    elastic_gpa: np.ndarray,
    qpoints: np.ndarray,
) -> np.ndarray:
    """The frequencies at `qpoints` in THz. `matrices` is `Interpolation.matrices`.

    The slopes' correction fades out at the nearest computed q, so a dip that comes from the curvature stays. It only
    raises a branch, as the tensor at zero field leaves out the piezoelectric stiffening.
    """
    cell = structure.cell_bohr
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    short = short_cell(reciprocal)

    def folded(points: np.ndarray) -> np.ndarray:
        fractions = points @ reciprocal @ np.linalg.inv(short)
        return (fractions - np.rint(fractions)) @ short

    def squares_at(vectors: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(matrices(vectors @ cell.T / (2 * np.pi)))

    vectors, known = folded(qpoints), np.linalg.norm(folded(computed_q), axis=1)
    squares, lengths = squares_at(vectors), np.linalg.norm(vectors, axis=1)
    reach = known[known > 1e-9].min() if (known > 1e-9).any() else 0.0
    if (near := (lengths > 1e-9) & (lengths < reach)).any():
        directions, probe = vectors[near] / lengths[near, None], _PROBE_SHARE * reach
        density = ELECTRON_MASSES_PER_AMU * sum(structure.masses_amu) / abs(np.linalg.det(cell))
        stiffness = full_tensor(elastic_gpa) / GPA_PER_HARTREE_PER_BOHR3
        speeds = to_thz(np.linalg.eigvalsh(np.einsum("ijkl,qj,ql->qik", stiffness, directions, directions)) / density)
        lacking = np.maximum(speeds * np.abs(speeds) - squares_at(probe * directions)[:, :3] / probe**2, 0)
        squares[near, :3] += lacking * (lengths[near] ** 2 * (1 - lengths[near] ** 2 / reach**2))[:, None]
    return without_noise(np.sort(np.sign(squares) * np.sqrt(np.abs(squares)), axis=1))
