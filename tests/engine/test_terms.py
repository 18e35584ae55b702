"""Each term's derivatives, alone, against finite differences at fixed orbitals."""

import numpy as np
import pytest
from scipy.special import eval_legendre

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.scf.bands import random_orbitals
from aiida_dfpt_krylov.engine.scf.guess import superposed_atoms
from aiida_dfpt_krylov.engine.terms.base import Electrons
from aiida_dfpt_krylov.engine.terms.nonlocal_ import solid_harmonics
from tests.engine.systems import FCC, crystal, system
from tests.pseudos.upf_writer import write_upf

STEP = 1e-4
TERMS = ["kinetic", "local", "nonlocal", "hartree", "xc", "ewald"]
LATTICE = [[6.0, 0.3, 0.0], [0.5, 5.5, 0.2], [-0.4, 0.1, 7.0]]
POSITIONS = [[0.03, 0.1, -0.02], [0.4, 0.55, 0.47]]


@pytest.fixture(scope="module")
def atoms(tmp_path_factory):
    """One with a core charge, one with d projectors."""
    path = write_upf(tmp_path_factory.mktemp("upf") / "Si.upf", "Si", "GTH-PBE", core_charge=0.6)
    return [load_pseudopotential("Si", path), load_pseudopotential("As", "GTH-PBE-q5")]


def term_of(of, name):
    return next(term for term in of.terms if term.name == name)


def smooth_change(of, density):
    """Real, and small where the density is."""
    rng, fields = np.random.default_rng(1), of.fields
    noise = rng.standard_normal((*density.shape, 2)) @ [1, 1j] * np.exp(-fields.waves.squares)
    return fields.from_grid(fields.to_grid(noise, np.float64) * fields.to_grid(density, np.float64)) / 5


def difference(function):
    return (function(STEP) - function(-STEP)) / (2 * STEP)


@pytest.mark.parametrize("name", TERMS)
def test_first_and_second_derivatives_in_the_positions(atoms, name):
    cell = crystal(LATTICE, atoms, POSITIONS, [1.0, -0.5])
    still = system(cell, symmetry=False)
    density, waves = superposed_atoms(still), still.waves_at(np.array([0.2, -0.1, 0.4]))
    orbitals = [(waves, random_orbitals(waves, 3) / 4, np.array([1.0, 0.7, 0.2]))]
    electrons, change = Electrons(density, orbitals), smooth_change(still, density)
    move = np.random.default_rng(0).standard_normal((2, 3))

    def moved(step):
        return term_of(system(cell.displaced(step * move), symmetry=False, shape=still.shape), name)

    term, pattern = moved(0), move.reshape(-1, 1) + 0j
    slope = difference(lambda step: moved(step).of_density(density)[0] + moved(step).of_orbitals(electrons))
    assert np.vdot(term.gradient(electrons), move) == pytest.approx(slope, abs=1e-6)

    expected = difference(lambda step: moved(step).gradient(Electrons(density + step * change, orbitals)))
    coupled = term.gradient_change(density, still.fields, pattern, change[None]) + np.zeros((6, 1))
    found = (term.site_hessians(electrons) @ move[..., None]).reshape(6, 1) + coupled
    np.testing.assert_allclose(found.reshape(2, 3), expected, atol=1e-6)

    expected = difference(lambda step: moved(step).of_density(density)[1])
    assert np.abs(term.displaced_potential(density, still.fields, pattern) - expected).max() < 1e-7


@pytest.mark.parametrize("moments", [None, [1.5, -0.5]])
@pytest.mark.parametrize(("name", "functional"), [("hartree", "lda"), ("xc", "lda"), ("xc", "pbe"), ("xc", "pbesol")])
def test_potentials_and_kernels_are_derivatives_in_the_density(atoms, name, functional, moments):
    of = system(crystal(LATTICE, atoms, POSITIONS, moments), functional, symmetry=False)
    term, density = term_of(of, name), superposed_atoms(of)
    change = smooth_change(of, density)
    potential = term.of_density(density)[1] + np.zeros_like(density)
    slope = difference(lambda step: term.of_density(density + step * change)[0])
    assert of.crystal.volume * np.vdot(potential, change).real == pytest.approx(slope, rel=1e-7)
    expected = difference(lambda step: term.of_density(density + step * change)[1])
    assert np.abs(term.kernel(density, of.fields)(change) - expected).max() < 1e-6 * np.abs(expected).max()


def test_ewald_gives_the_madelung_constant_of_the_fcc_wigner_crystal():
    of = system(crystal(7.0 * FCC, ["H"], [[0.1, 0.2, 0.3]]))
    radius = (3 * of.crystal.volume / (4 * np.pi)) ** (1 / 3)
    assert term_of(of, "ewald").of_density(None)[0] * radius == pytest.approx(-0.895873615, abs=1e-8)


@pytest.mark.parametrize("degree", range(4))
def test_harmonics_obey_the_addition_theorem(degree):
    directions = np.random.default_rng(degree).standard_normal((9, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    values = solid_harmonics(degree, 2 * directions) / 2**degree
    expected = (2 * degree + 1) / (4 * np.pi) * eval_legendre(degree, directions @ directions.T)
    np.testing.assert_allclose(values.T @ values, expected, atol=1e-13)


@pytest.mark.parametrize("k", [[0.0, 0.0, 0.0], [0.2, -0.1, 0.4]])
def test_nonlocal_velocity_is_the_derivative_in_k_also_where_k_plus_g_vanishes(atoms, k):
    of = system(crystal(LATTICE, atoms, POSITIONS))
    waves, term = of.waves_at(np.array(k)), of.nonlocal_
    orbitals, direction = random_orbitals(waves, 2), np.array([0.3, -0.5, 0.8])

    def applied(step):
        shifted = type(waves)(waves.reciprocal, k + step * direction @ np.linalg.inv(waves.reciprocal), waves.miller)
        projectors = term.projectors(shifted)
        return (orbitals @ projectors.conj().T * term.strengths) @ projectors

    np.testing.assert_allclose(direction @ term.velocity(waves, orbitals), difference(applied), atol=1e-6)
