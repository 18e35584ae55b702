"""A plane through a density response, small enough to put on a page."""

from base64 import b64encode
from typing import Any

import numpy as np
from ase import Atoms

_PIXELS = 64
_NEAR_ANGSTROM = 0.5


def density_slice(density: np.ndarray, atoms: Atoms) -> dict[str, Any] | None:
    """Of the three lattice planes through the largest value, the one that holds the most of the response.

    The picture is centred on that value, and its numbers are signed bytes in units of `peak` / 127.
    """
    if not density.any():
        return None
    centre = np.array(np.unravel_index(np.abs(density).argmax(), density.shape))
    normal = max(range(3), key=lambda axis: float(np.square(density.take(centre[axis], axis)).sum()))
    in_plane = [axis for axis in range(3) if axis != normal]
    plane = density.take(centre[normal], normal)
    lengths = atoms.cell.lengths()
    if lengths[in_plane[1]] > 1.01 * lengths[in_plane[0]]:
        in_plane, plane = in_plane[::-1], plane.T

    corner = centre.copy()
    corner[in_plane] -= np.array(plane.shape) // 2
    plane = _refine(np.roll(plane, tuple(-corner[in_plane]), axis=(0, 1)))
    peak = float(np.abs(plane).max())

    places = (atoms.get_scaled_positions() - corner / density.shape) % 1
    spacing = 1 / np.linalg.norm(atoms.cell.reciprocal()[normal])
    near = np.minimum(places[:, normal], 1 - places[:, normal]) * spacing < _NEAR_ANGSTROM
    first, second = atoms.cell[in_plane]
    along = first @ second / lengths[in_plane[0]]
    return {
        "shape": plane.shape,
        "values": b64encode(np.rint(plane / peak * 127).astype(np.int8).tobytes()).decode(),
        "peak": peak,
        "edges": [[lengths[in_plane[0]], 0], [along, np.sqrt(second @ second - along**2)]],
        "atoms": [[atoms.symbols[index], *places[index, in_plane].round(4)] for index in np.flatnonzero(near)],
        "plane": f"{'abc'[normal]} = {centre[normal] / density.shape[normal]:.3g}",
        "axes": ["abc"[axis] for axis in in_plane],
    }


def _refine(plane: np.ndarray) -> np.ndarray:
    """Fourier interpolation, which is exact for a plane-wave density, onto a whole multiple of a coarse grid."""
    for axis, size in enumerate(plane.shape):
        factor = -(-_PIXELS // size)
        if factor > 1:
            spectrum = np.fft.rfft(plane, axis=axis)
            if size % 2 == 0:
                # The Nyquist term stands for two terms of the finer grid.
                np.moveaxis(spectrum, axis, 0)[-1] /= 2
            plane = np.fft.irfft(spectrum, size * factor, axis=axis) * factor
    return plane
