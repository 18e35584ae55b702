"""Finite-difference checks that apply to any term. `CHECKS` says which family of terms gets which."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.scf.bands import random_orbitals
from aiida_dfpt_krylov.engine.scf.guess import superposed_atoms
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.terms.base import DensityTerm, Electrons, OrbitalTerm, SpinChannel, Term

STEP = 1e-4


def difference(function, step=STEP):
    return (function(step) - function(-step)) / (2 * step)


def smooth_change(of, density):
    """Real, and small where the density is."""
    rng, fields = np.random.default_rng(1), of.fields
    noise = rng.standard_normal((*density.shape, 2)) @ [1, 1j] * np.exp(-fields.waves.squares)
    return fields.from_grid(fields.to_grid(noise, np.float64) * fields.to_grid(density, np.float64)) / 5


class Probe:
    """One term of a system without symmetry, with arbitrary electrons, and arbitrary changes of them and the atoms."""

    def __init__(self, system, kind, k=(0.2, -0.1, 0.4)):
        self.system, self.kind, self.term = system, kind, system.term(kind)
        self.density, self.waves = superposed_atoms(system), system.waves_at(np.array(k))
        self.orbitals, self.orbital_change = np.split(random_orbitals(self.waves, 6) / 4, 2)
        self.weights, self.spin = np.array([1.0, 0.7, 0.2]), system.n_spins - 1
        self.density_change = smooth_change(system, self.density)
        self.move = np.random.default_rng(0).standard_normal((len(system.crystal), 3))
        self.patterns = self.move.reshape(-1, 1) + 0j

    def electrons(self, step=0.0):
        orbitals = [(self.waves, self.orbitals + step * self.orbital_change, self.weights)]
        return Electrons(self.density + step * self.density_change, orbitals, [self.spin])

    def term_of(self, crystal):
        old = self.system
        return System(crystal, old.model, old.discretization, old.team).term(self.kind)

    def moved(self, step):
        return self.term_of(self.system.crystal.displaced(step * self.move))

    @property
    def channel(self):
        """With the site potential of these electrons, for a term that has one."""
        return (
            self.term.channels(self.electrons())[self.spin]
            if hasattr(self.term, "channels")
            else SpinChannel(self.spin)
        )

    def applied(self, term, waves):
        operator = term.operator(waves)
        result = operator.diagonal * self.orbitals
        operator.add_product(result, self.orbitals, self.channel)
        return result


def check_gradient(probe):
    slope = difference(lambda step: probe.moved(step).energy(probe.electrons()))
    assert np.vdot(probe.term.gradient(probe.electrons()), probe.move) == pytest.approx(slope, abs=1e-6)


def check_strain_derivative(probe):
    crystal, strain = probe.system.crystal, np.array([[0.7, -0.4, 0.9], [-0.4, -1.1, 0.3], [0.9, 0.3, 0.8]])

    def energy(step):
        term = probe.term_of(replace(crystal, lattice=crystal.lattice @ (np.eye(3) + step * strain)))
        assert np.array_equal(term.fields.waves.miller, probe.system.fields.waves.miller)
        waves = replace(probe.waves, reciprocal=term.crystal.reciprocal)
        density = probe.density * crystal.volume / term.crystal.volume
        return term.energy(Electrons(density, [(waves, probe.orbitals, probe.weights)], [probe.spin]))

    found = np.vdot(probe.term.strain_derivative(probe.electrons()), strain)
    assert found == pytest.approx(difference(energy, 1e-5), abs=1e-7)


def check_density_derivatives(probe):
    term, density, change = probe.term, probe.density, probe.density_change
    potential = term.of_density(density)[1] + np.zeros_like(density)
    slope = difference(lambda step: term.of_density(density + step * change)[0])
    assert term.crystal.volume * np.vdot(potential, change).real == pytest.approx(slope, rel=1e-7)
    expected = difference(lambda step: term.of_density(density + step * change)[1])
    kernel = term.kernel(density, term.fields)
    assert np.abs((kernel(change) if kernel else 0) - expected).max() <= 1e-6 * np.abs(expected).max()


def _check_force_constants(probe, coupled):
    expected = difference(lambda step: probe.moved(step).gradient(probe.electrons(step)))
    found = (probe.term.site_hessians(probe.electrons()) @ probe.move[..., None]).reshape(-1, 1) + coupled
    np.testing.assert_allclose(found.real.reshape(-1, 3), expected, atol=1e-6)


def check_displaced_potential(probe):
    term, density = probe.term, probe.density
    expected = difference(lambda step: probe.moved(step).of_density(density)[1])
    assert np.abs(term.displaced_potential(density, term.fields, probe.patterns) - expected).max() < 1e-7
    _check_force_constants(
        probe, term.gradient_change(density, term.fields, probe.patterns, probe.density_change[None])
    )


def check_operator(probe):
    slope = difference(lambda step: probe.term.energy(probe.electrons(step)))
    found = 2 * probe.weights @ np.vecdot(probe.orbital_change, probe.applied(probe.term, probe.waves)).real
    assert found == pytest.approx(slope, abs=1e-7)


def check_displaced_operator(probe):
    action, coupled = np.zeros_like(probe.orbitals), 0.0
    if displaced := probe.term.operator(probe.waves).displaced(probe.waves, probe.orbitals, probe.channel):
        displaced.add_action(action, slice(None), probe.patterns)
        coupled = displaced.matrix_elements(2 * (probe.weights[:, None] * probe.orbital_change)[:, None])
        np.testing.assert_allclose(displaced.expectation(probe.weights), probe.term.gradient(probe.electrons()).ravel())
    expected = difference(lambda step: probe.applied(probe.moved(step), probe.waves))
    np.testing.assert_allclose(action, expected, atol=1e-6)
    if (term := probe.term) is probe.system.hubbard:
        response = difference(lambda step: term.matrices(probe.electrons(step)))[None]
        coupled += term.gradient_change(term.matrix_gradients(probe.electrons()), probe.patterns, response)
    _check_force_constants(probe, coupled)


def check_velocity(probe):
    """At Gamma too, where k + G vanishes."""
    direction = np.array([0.3, -0.5, 0.8])
    for at in (probe, Probe(probe.system, probe.kind, (0.0, 0.0, 0.0))):
        waves, shift = at.waves, direction @ np.linalg.inv(at.waves.reciprocal)
        ahead, behind = (at.applied(at.term, replace(waves, point=waves.point + h * shift)) for h in (STEP, -STEP))
        found = direction @ at.term.operator(waves).velocity(at.orbitals, at.channel)
        np.testing.assert_allclose(found, (ahead - behind) / (2 * STEP), atol=1e-6)


CHECKS = [
    (Term, check_gradient),
    (Term, check_strain_derivative),
    (DensityTerm, check_density_derivatives),
    (DensityTerm, check_displaced_potential),
    (OrbitalTerm, check_operator),
    (OrbitalTerm, check_displaced_operator),
    (OrbitalTerm, check_velocity),
]
