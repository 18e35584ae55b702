"""A simple cubic crystal whose atoms are joined along the axes, so that its branches have a closed form."""

import numpy as np
import pytest

from aiida_dfpt_krylov.analysis.phonons.long_waves import with_elastic_slopes
from aiida_dfpt_krylov.structures.structure import Structure

LENGTH, MASS = 3.0, 60.0
CRYSTAL = Structure.parse(
    {"cell_angstrom": (LENGTH * np.eye(3)).tolist(), "symbols": ["Cu"], "scaled_positions": [[0, 0, 0]]}
    | {"masses_amu": [MASS]}
)
COMPUTED = np.array([[0, 0, 0], [0.25, 0, 0], [0.5, 0, 0]])
PATH = np.linspace(0, 0.5, 51)[:, None] * [1, 0, 0]
STRETCH_THZ2 = 30.0


def matrices(shear_springs):
    """The springs, in THz^2, reach to the first neighbour, the second, and so on."""

    def at(q):
        shear = sum(spring * (1 - np.cos(2 * np.pi * n * q)) for n, spring in enumerate(shear_springs, 1))
        diagonal = STRETCH_THZ2 * (1 - np.cos(2 * np.pi * q)) + shear.sum(axis=1, keepdims=True) - shear
        return diagonal[:, :, None] * np.eye(3)

    return at


def elastic_gpa(shear_springs):
    """Density times the squared speed, in SI units."""
    slopes = STRETCH_THZ2, sum(spring * n**2 for n, spring in enumerate(shear_springs, 1))
    c11, c44 = (MASS * 1.66053907e-27 / (LENGTH * 1e-10) * 2 * np.pi**2 * 1e24 * slope / 1e9 for slope in slopes)
    return np.diag([c11] * 3 + [c44] * 3)


def lowest_branch(interpolated, true):
    return with_elastic_slopes(CRYSTAL, matrices(interpolated), COMPUTED, elastic_gpa(true), PATH)[:, 0]


def exact(springs):
    squares = np.linalg.eigvalsh(matrices(springs)(PATH))[:, 0]
    return np.sign(squares) * np.sqrt(np.abs(squares))


def test_a_dip_from_a_spring_that_the_mesh_folds_back_is_removed():
    true, folded = [8.0, -2.6, 0.45], [8.45, -2.6]  # On a mesh of four, the third neighbour is the first.
    assert exact(true)[[25, 50]] == pytest.approx(exact(folded)[[25, 50]])
    assert exact(true).min() >= 0 and exact(folded).min() < -0.3
    mended = lowest_branch(folded, true)
    assert mended.min() >= 0
    assert mended[1:4] == pytest.approx(exact(true)[1:4], rel=0.03)
    assert mended[25:] == pytest.approx(exact(folded)[25:])


def test_a_true_dip_of_a_crystal_with_a_positive_stiffness_stays():
    springs = [21.0, -10.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.5]
    assert np.linalg.eigvalsh(elastic_gpa(springs)).min() > 0 and exact(springs)[25] > 0
    assert exact(springs).min() < -1
    assert lowest_branch(springs, springs) == pytest.approx(exact(springs), abs=0.02)
