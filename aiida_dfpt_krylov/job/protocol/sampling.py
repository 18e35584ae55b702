"""How well a k mesh samples an insulator.

The sum of a periodic function over a mesh differs from its integral by its Fourier coefficients at the lattice
vectors R of the mesh's supercell, each times the mean of exp(i k.R) over the mesh. In an insulator these coefficients
fall off as exp(-kappa |R|), with a rate that grows with the direct gap. Lengths here are in bohr.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from aiida_dfpt_krylov.structures.geometry import short_cell

SLOWEST_DECAY_PER_BOHR = 0.055
"""Below a gap of 0.75 eV the band edge holds little of the response, so a denser mesh would gain little."""
_ROOT_RATE, _SPACING_OF_BROAD_BANDS_BOHR = 0.33, 4.3
_LENGTHS_BOHR = np.geomspace(2, 500, 190)
_NEARBY_CELLS = np.array([steps for steps in product(range(-3, 4), repeat=3) if any(steps)])


def decay_rate(direct_gap_ha: float) -> float:
    """kappa, fitted to how the dielectric constant of Si, AlP, GaAs, PbTe and MgO converges."""
    return max(1.1 * direct_gap_ha, _ROOT_RATE * np.sqrt(direct_gap_ha), SLOWEST_DECAY_PER_BOHR)


def field_decay_rate(direct_gap_ha: float, volume_per_atom: float) -> float:
    """Short bonds make broad bands, in which a gap counts for less. The spacing is fitted to boron nitride."""
    crowding = min(1.0, np.cbrt(volume_per_atom) / _SPACING_OF_BROAD_BANDS_BOHR) ** 2
    return max(crowding * decay_rate(direct_gap_ha), _ROOT_RATE * np.sqrt(direct_gap_ha), SLOWEST_DECAY_PER_BOHR)


def keeps_symmetry(sizes: np.ndarray, rotations: np.ndarray) -> bool:
    """Whether rotations of fractional positions, or their inverses, map the Gamma-centred mesh onto itself."""
    return not (rotations * sizes % sizes[:, None]).any()


def symmetric_meshes(
    cell: np.ndarray, rotations: np.ndarray, step: np.ndarray | int = 1, periodic: Sequence[bool] = (True,) * 3
) -> Iterator[np.ndarray]:
    """Sizes that suit the cell's shape, keep its symmetry and are multiples of `step`, from coarse to dense."""
    lengths = np.linalg.norm(cell, axis=1)
    heights = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    even = np.ceil(_LENGTHS_BOHR[:, None] / np.array([lengths, heights])[:, None]).reshape(-1, 3)
    # Symmetry may tie two axes together, or all three.
    ties = [np.zeros(3, bool), *~np.eye(3, dtype=bool), np.ones(3, bool)]
    meshes = np.vstack([np.where(tied, (even * tied).max(axis=1, keepdims=True), even) for tied in ties]).astype(int)
    meshes = np.unique(np.where(periodic, -(-meshes // step) * step, 1), axis=0)
    for sizes in meshes[np.argsort(meshes.prod(axis=1), kind="stable")]:
        if keeps_symmetry(sizes, rotations * np.array(periodic)):  # No mesh follows a slanted axis through vacuum.
            yield sizes


def supercell_vectors(cell: np.ndarray, sizes: np.ndarray, periodic: Sequence[bool]) -> tuple[np.ndarray, np.ndarray]:
    """The nearer vectors R of a mesh's supercell: in units of the supercell's axes, and their lengths."""
    # Stretched, an axis that is not periodic cannot mix with the others when the cell is reduced.
    supercell = cell * np.where(periodic, sizes, 10 * _LENGTHS_BOHR[-1] / np.linalg.norm(cell, axis=1))[:, None]
    vectors = _NEARBY_CELLS @ short_cell(supercell)
    indices = np.rint(vectors @ np.linalg.inv(supercell)).astype(int)
    kept = ~indices[:, ~np.array(periodic)].any(axis=1)
    return indices[kept], np.linalg.norm(vectors[kept], axis=1)


def mesh_range(cell: np.ndarray, sizes: np.ndarray, periodic: Sequence[bool] = (True,) * 3) -> float:
    """The shortest R: the range in real space up to which a Gamma-centred mesh is exact."""
    return float(supercell_vectors(cell, sizes, periodic)[1].min(initial=np.inf))
