"""Weights on the Fermi surface, and Eliashberg's equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

from aiida_dfpt_krylov.analysis.fermi_surface import fermi_surface
from aiida_dfpt_krylov.analysis.superconductivity.critical import Spectrum, allen_dynes, eliashberg, gap
from aiida_dfpt_krylov.analysis.tetrahedra import states_below, surface_weights, tetrahedra
from aiida_dfpt_krylov.engine.units import KELVIN_PER_HARTREE, MICROOHM_CM_PER_ATOMIC_RESISTIVITY

CASES = settings(max_examples=15, deadline=None, derandomize=True)


def spectrum(coupling):
    return Spectrum(np.array([0.5, 1.0]), coupling * np.array([0.4, 0.6]))


@CASES
@given(st.integers(0, 1000), st.floats(-1, 1))
def test_the_weights_give_the_slope_of_the_count_and_lie_on_the_surface(seed, energy):
    levels, cells = np.random.default_rng(seed).standard_normal((60, 2)), tetrahedra((3, 4, 5), np.eye(3))
    weights = surface_weights(levels, cells, energy)
    below, above = states_below(levels, cells, energy + np.array([-1e-6, 1e-6]))
    assert weights.min() >= 0 and weights.sum() == pytest.approx((above - below) / 2e-6, rel=1e-5)
    assert (weights * levels).sum() == pytest.approx(energy * weights.sum())


def test_free_electrons_get_their_fermi_level_and_their_density_of_states_from_a_coarse_mesh():
    sizes, electrons = (12, 12, 12), 0.4
    points = (np.indices(sizes).reshape(3, -1).T / sizes + 0.5) % 1 - 0.5
    levels = (points**2).sum(axis=1)[None, :, None] / 2
    found = fermi_surface(levels, np.arange(len(points)).reshape(sizes), np.eye(3), electrons, None)
    radius = np.cbrt(3 * electrons / (8 * np.pi))
    assert found.level == pytest.approx(radius**2 / 2, rel=2e-3)
    assert found.weights.sum() == pytest.approx(4 * np.pi * radius, rel=0.01)


@CASES
@given(st.floats(0.6, 3), st.floats(0, 0.15))
def test_at_the_critical_temperature_the_gap_equation_written_out_has_a_solution(coupling, mu_star):
    modes = spectrum(coupling)
    temperature = eliashberg(modes, mu_star)
    count = round(10 / (2 * np.pi * temperature))
    near, far = (np.pi * temperature * (2 * np.arange(-size, size) + 1) for size in (count, 20 * count))

    def kernel(others):
        return sum(
            part * mode**2 / (mode**2 + (near[:, None] - others) ** 2) for mode, part in zip(*modes, strict=True)
        )

    renormalisation = 1 + np.pi * temperature / near * (kernel(far) @ np.sign(far))
    matrix = np.pi * temperature * (kernel(near) - mu_star) / np.abs(near) / renormalisation[:, None]
    assert np.linalg.eigvals(matrix).real.max() == pytest.approx(1, abs=5e-3)


def test_weak_coupling_has_the_ratio_of_bardeen_cooper_and_schrieffer_and_strong_coupling_more():
    def ratio(coupling):
        temperature = eliashberg(spectrum(coupling), 0.0)
        return gap(spectrum(coupling), 0.0, temperature) / temperature

    assert ratio(0.25) == pytest.approx(np.pi / np.exp(np.euler_gamma), rel=3e-3)
    assert ratio(1.5) > 1.15 * ratio(0.25)


@pytest.mark.parametrize("coupling", [0.4, 0.8, 1.5, 3, 10])
def test_the_formula_of_allen_and_dynes_follows_the_equations_that_it_was_fitted_to(coupling):
    assert allen_dynes(spectrum(coupling), 0.0) == pytest.approx(eliashberg(spectrum(coupling), 0.0), rel=0.1)


def test_a_repulsion_that_wins_leaves_no_superconductor():
    assert allen_dynes(spectrum(0.1), 0.15) == eliashberg(spectrum(0.1), 0.15) == gap(spectrum(0.1), 0.15, 0.0) == 0


def test_the_units():
    assert constants.value("hartree-kelvin relationship") == pytest.approx(KELVIN_PER_HARTREE)
    ohm_metres = constants.hbar * constants.value("Bohr radius") / constants.e**2
    assert 1e8 * ohm_metres == pytest.approx(MICROOHM_CM_PER_ATOMIC_RESISTIVITY)
