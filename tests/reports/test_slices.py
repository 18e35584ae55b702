"""The slice through a density response, on densities that are known in closed form."""

from base64 import b64decode

import numpy as np
import pytest
from ase import Atoms

from aiida_dfpt_krylov.reports.page.slices import density_slice


def values_of(picture):
    return np.frombuffer(b64decode(picture["values"]), np.int8).reshape(picture["shape"]) * picture["peak"] / 127


@pytest.mark.parametrize("shape", [(8, 9, 10), (15, 80, 12)])
def test_slice_is_the_function_itself_between_the_grid_points(shape):
    def wave(b, c):
        return np.cos(2 * np.pi * b) + np.cos(2 * np.pi * (b + 2 * c)) + 0.5 * np.cos(2 * np.pi * 5 * c) + 0.2

    a, b, c = np.indices(shape) / np.reshape(shape, (3, 1, 1, 1))
    density = -wave(b, c) * (a == 0)
    picture = density_slice(density, Atoms("Si", cell=[3, 4, 5], pbc=True))

    assert (picture["plane"], picture["axes"]) == ("a = 0", ["c", "b"])
    fine_c, fine_b = np.indices(picture["shape"]) / np.reshape(picture["shape"], (2, 1, 1))
    expected = -wave(fine_b - shape[1] // 2 / shape[1], fine_c - shape[2] // 2 / shape[2])
    np.testing.assert_allclose(values_of(picture), expected, atol=picture["peak"] / 250)


@pytest.mark.parametrize("seed", range(5))
def test_an_atom_is_marked_where_its_density_is(seed):
    rng = np.random.default_rng(seed)
    shape = np.array([20, 24, 30])
    position = rng.integers(shape) / shape
    atoms = Atoms("AlO", scaled_positions=[position, position + 0.5], cell=np.diag([4, 5, 6]) + rng.random((3, 3)))
    offsets = np.moveaxis(np.indices(shape), 0, -1) / shape - position
    picture = density_slice(np.exp(-np.square((offsets - offsets.round()) @ atoms.cell).sum(axis=-1)), atoms)

    ((symbol, *place),) = picture["atoms"]
    peak = np.argwhere(values_of(picture) == values_of(picture).max()).mean(axis=0)
    assert symbol == "Al"
    np.testing.assert_allclose(place, peak / picture["shape"], atol=0.005)
    first, second = atoms.cell[["abc".index(axis) for axis in picture["axes"]]]
    assert np.linalg.det(picture["edges"]) == pytest.approx(np.linalg.norm(np.cross(first, second)))


def test_a_zero_response_has_no_slice():
    assert density_slice(np.zeros((4, 4, 4)), Atoms("Si", cell=[3, 3, 3])) is None
