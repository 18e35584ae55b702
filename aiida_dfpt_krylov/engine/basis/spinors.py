"""What spin adds to an orbital. A row of coefficients holds the spin-up part and then the spin-down one."""

import numpy as np
from scipy.spatial.transform import Rotation

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
TIME_REVERSAL = -1j * PAULI[1]
"""It acts on the conjugated spinor. Its square is -1, which is what makes Kramers pairs."""


def spin_rotations(cartesian: np.ndarray, reverses_time: np.ndarray) -> np.ndarray:
    """The 2 x 2 matrix of each operation. Spin is an axial vector, so inversion leaves it alone.

    The double group has both signs of each matrix. Either will do, as a sign is only the phase of an orbital.
    """
    quaternions = Rotation.from_matrix(cartesian * np.sign(np.linalg.det(cartesian))[:, None, None]).as_quat()
    turns = quaternions[:, 3, None, None] * np.eye(2) - 1j * np.tensordot(quaternions[:, :3], PAULI, 1)
    return np.where(reverses_time[:, None, None], turns @ TIME_REVERSAL, turns)


def spin_turned(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Spinors [..., component and x] with a 2 x 2 `matrix` applied. Matrices [..., 2, 2] broadcast against the rows."""
    if np.array_equal(matrix, np.eye(2)):
        return rows
    parts = rows.reshape(*rows.shape[:-1], 2, rows.shape[-1] // 2)
    return (matrix.astype(np.result_type(rows, np.complex64)) @ parts).reshape(rows.shape)


def time_reversed(rows: np.ndarray, out: np.ndarray | None = None, factors: np.ndarray | float = 1.0) -> np.ndarray:
    """`TIME_REVERSAL` on the conjugates of spinors [..., component and x], times `factors` [x]."""
    half, result = rows.shape[-1] // 2, np.empty_like(rows) if out is None else out
    for own, other, factor in ((slice(half), slice(half, None), -factors), (slice(half, None), slice(half), factors)):
        np.multiply(np.conjugate(rows[..., other], out=result[..., own]), factor, out=result[..., own])
    return result
