"""The smallest supercell that holds a wave."""

from itertools import count

import numpy as np

from aiida_dfpt_krylov.structures.structure import Structure


def holding_wavevector(structure: Structure, q: np.ndarray) -> tuple[Structure, np.ndarray]:
    """The supercell with the fewest atoms in which q is a reciprocal lattice vector, and the cells that it consists of.

    Its atoms come cell after cell. q is a vector of simple fractions.
    """
    from ase.geometry.minkowski_reduction import minkowski_reduce

    size = next(n for n in count(1) if np.allclose(n * q, np.rint(n * q), rtol=0, atol=1e-4))
    if size == 1:
        return structure, np.zeros((1, 3), dtype=int)
    # Euclid's algorithm on the phases of the three lattice vectors leaves two that have none.
    vectors, phases = np.eye(3, dtype=int), np.rint(size * q).astype(int) % size
    while np.count_nonzero(phases) > 1:
        smaller, larger = np.argsort(phases, kind="stable")[1:]
        vectors[larger] -= vectors[smaller]
        phases[larger] -= phases[smaller]
    cells = np.outer(np.arange(size), vectors[phases.argmax()])
    vectors[phases.argmax()] *= size
    # The rounding keeps round-off from choosing among vectors of equal length.
    vectors = minkowski_reduce((vectors @ structure.cell_angstrom).round(6))[1] @ vectors
    positions = (cells[:, None] + np.array(structure.scaled_positions)).reshape(-1, 3) @ np.linalg.inv(vectors)
    atoms = {name: values * size for name, values in structure.per_atom().items()}
    geometry = {"cell_angstrom": vectors @ structure.cell_angstrom, "scaled_positions": positions}
    return Structure.parse(atoms | geometry), cells
