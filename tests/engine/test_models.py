"""Dispersion, the Coulomb cutoff of a sheet and a Hubbard U, each through whole ground states and responses."""

from functools import cache

import numpy as np
import pytest
from scipy.special import erf

from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.properties.forces import gradient_change
from aiida_dfpt_krylov.engine.properties.hubbard import occupation_responses
from aiida_dfpt_krylov.engine.properties.stress import stress
from aiida_dfpt_krylov.engine.pseudos.upf import Upf
from aiida_dfpt_krylov.engine.pseudos.upf_format import parse_upf
from aiida_dfpt_krylov.engine.scf.guess import transferred
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, Start, solve_ground_state
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.terms import dispersion
from aiida_dfpt_krylov.engine.terms.atomic import AtomicField
from aiida_dfpt_krylov.engine.terms.hubbard import hubbard_shell
from tests.engine.systems import FCC, GAMMA, crystal, dyson_setup, system
from tests.engine.test_properties import assert_long_wave_limit, constants_at, solver_at
from tests.pseudos.upf_writer import upf_text

INSULATOR, METAL = ScfSettings(tolerance=1e-10), ScfSettings("gaussian", 0.02, tolerance=1e-10)


@cache
def with_shell(element, ell, occupation, version=2):
    name = {"Ga": "GTH-PBE-q3"}.get(element, "GTH-PBE")
    text = upf_text(element, name, version=version, orbitals=[(0, 2, 1.2), (ell, occupation, 1.4)])
    return Upf(element, parse_upf(element, text.encode()))


def sheet(height, tilt=0.0, shift=0.0):
    """Polar, and buckled, so that it has a dipole across it."""
    lattice = np.array([[7.4, 0, 0], [-3.7, 3.7 * 3**0.5, 0], [tilt, 0, height]])
    sites = np.array([[0, 0, -0.3 + shift], [0.05, 4.25, 0.3 + shift]])
    return crystal(lattice, ["Al", "P"], sites @ np.linalg.inv(lattice) % [9, 9, 1])


def zinc_blende(second, position=(0.26, 0.245, 0.253), first="Al"):
    return crystal(10.3 * FCC, [first, second], [[0, 0, 0], position])


def magnet():
    atoms = [with_shell("P", 1, 3), "H"]
    return crystal(np.diag([6.0, 6.5, 8.0]), atoms, [[0, 0, 0], [0.05, 0.1, 0.33]], [2.0, 0.0])


CASES = {
    "dispersion": (lambda: zinc_blende("P"), Model("pbe", dispersion=True), INSULATOR),
    "sheet": (lambda: sheet(17.0), Model("pbe", dispersion=True, two_dimensional=True), INSULATOR),
    "hubbard": (lambda: zinc_blende(with_shell("P", 1, 3)), Model("pbe", hubbard_u=(None, 0.15)), INSULATOR),
    "hubbard magnet": (magnet, Model("pbe", hubbard_u=(0.04, None)), METAL),
}


@cache
def solved(name):
    cell, model, settings = CASES[name]
    return solve_ground_state(
        system(cell(), model, ecut=3.0, mesh=(2, 1, 1) if name != "hubbard" else (2, 1, 2)), settings
    )


@pytest.mark.parametrize("name", CASES)
def test_forces_and_their_response_are_differences_of_ground_states(name):
    result, move, step = solved(name), np.array([[0.2, 0.1, -0.4], [0.3, -0.8, 0.5]]), 5e-4
    state, old = result.state, result.state.system
    ahead, behind = (
        solve_ground_state(
            System(old.crystal.displaced(amount * move), old.model, old.discretization, old.team),
            CASES[name][2],
            Start(state.density, 1e-3, site_matrices=state.site_matrices),
        )
        for amount in (step, -step)
    )
    slope = (ahead.energies["total"] - behind.energies["total"]) / (2 * step)
    assert -np.vdot(state.forces(), move) == pytest.approx(slope, abs=1e-7)
    solver, block = dyson_setup(result, move, tolerance=1e-6)
    found = gradient_change(solver.problem, solver.solve(block)).real.reshape(-1, 3)
    np.testing.assert_allclose(found, (behind.state.forces() - ahead.state.forces()) / (2 * step), atol=1e-6)
    assert solver.residuals["true_residual"] <= solver.residuals["estimated_residual"] <= 1e-6


@pytest.mark.parametrize("name", CASES)
def test_force_constants_at_q_are_those_of_a_supercell(name):
    result = solved(name)
    state, unit = result.state, result.state.system
    mesh, shape = (1, *unit.mesh.sizes[1:]), (2 * unit.shape[0], *unit.shape[1:])
    large = system(unit.crystal.repeated((2, 1, 1)), unit.model, unit.ecut, mesh, shape=shape)
    density = transferred(state.density, unit.fields.waves, large.fields.waves)
    move = np.zeros((4, 3))
    move[1] = [0.3, -0.8, 0.5]
    supercell = solve_ground_state(large, CASES[name][2], Start(density, 1e-9, site_matrices=state.site_matrices))
    solver, block = dyson_setup(supercell, move, tolerance=1e-6, strategy="bal" if name == "hubbard" else "auto")
    here, there = gradient_change(solver.problem, solver.solve(block)).reshape(2, 6)
    np.testing.assert_allclose(
        constants_at(result, [0.5, 0, 0], tolerance=1e-5)[:, 3:] @ move[1], here - there, atol=1e-6
    )


def test_the_response_to_a_field_with_u_is_the_limit_of_long_waves():
    assert_long_wave_limit(solved("hubbard"))


@pytest.mark.parametrize("q", [[0, 0, 0], [0.5, 0.25, -0.25]])
@pytest.mark.parametrize("atoms", ["p and d shells", "two equal sites"])
def test_symmetry_changes_nothing_with_u(atoms, q):
    symmetric, plain = (with_and_without_symmetry(atoms, symmetry) for symmetry in (True, False))
    assert len(symmetric.state.system.symmetry) >= 48
    np.testing.assert_allclose(symmetric.state.site_matrices, plain.state.site_matrices, atol=1e-8)
    np.testing.assert_allclose(stress(symmetric.state), stress(plain.state), atol=1e-10)
    np.testing.assert_allclose(*(constants_at(one, q, tolerance=1e-5) for one in (symmetric, plain)), atol=1e-8)


@cache
def with_and_without_symmetry(atoms, symmetry):
    pair = (
        [with_shell("Si", 1, 2)] * 2 if atoms == "two equal sites" else [with_shell("Ga", 2, 0), with_shell("P", 1, 3)]
    )
    cell, model = zinc_blende(pair[1], [0.25] * 3, pair[0]), Model("lda", hubbard_u=(0.1, 0.1))
    return solve_ground_state(system(cell, model, ecut=3.0, shape=(12, 12, 12), symmetry=symmetry), INSULATOR)


@pytest.mark.parametrize("name", ["hubbard", "hubbard magnet"])
def test_the_responses_that_define_u_are_differences_of_shifted_ground_states(name, monkeypatch):
    result, step = solved(name), 1e-4
    state, of = result.state, result.state.system
    solver = solver_at(result, GAMMA, 1e-3, freeze_hubbard_potential=True)
    bare, screened = occupation_responses(solver, np.ones((1, 1), complex), [slice(0, 1)])

    def count(shift, self_consistent):
        potential = state.site_potential + shift * of.hubbard.sites.identity
        monkeypatch.setattr(of.hubbard, "of_matrices", lambda matrices: (0.0, potential))
        if not self_consistent:
            monkeypatch.setattr(of, "energy_and_potential", lambda density: ({}, state.potential))
        shifted = solve_ground_state(of, CASES[name][2], Start(state.density, 1e-4)).state
        return np.einsum("samm", shifted.site_matrices).sum()

    for found, self_consistent in ((screened, True), (bare, False)):
        expected = (count(step, self_consistent) - count(-step, self_consistent)) / (2 * step)
        assert found.item() == pytest.approx(expected, rel=2e-5)


def test_unequal_u_lowers_the_symmetry():
    cell = zinc_blende(with_shell("Si", 1, 2), [0.25] * 3, with_shell("Si", 1, 2))
    sizes = [len(system(cell, Model("lda", hubbard_u=(0.1, u)), shape=(16, 16, 16)).symmetry) for u in (0.1, 0.2)]
    assert sizes == [96, 48]


@pytest.mark.parametrize("version", [1, 2])
def test_atomic_orbitals_are_read_and_normalised(version):
    shell, q = hubbard_shell(with_shell("Ga", 2, 0, version)), np.linspace(0, 8, 801)
    assert (shell.label, shell.angular_momentum, shell.occupation) == ("3d", 2, 0)
    parseval = np.trapezoid((shell.form_factor(q)[0] * q**2 * q) ** 2, q) / (2 * np.pi) ** 3
    assert parseval == pytest.approx(1, abs=1e-7)


def test_the_cutoff_gives_the_potential_of_one_gaussian_sheet():
    """Hartree plus cutoff, for the charge exp(i q.r) g(z), against the closed form; the third vector is tilted."""
    of = system(sheet(24.0, tilt=3.0), Model("lda", two_dimensional=True), ecut=6.0, mesh=(1, 1, 1))
    basis = of.fields_at(np.array([0.07, 0.02, 0]))
    column = ~basis.waves.miller[:, :2].any(axis=1)
    across, along = basis.waves.vectors[column, 2], np.linalg.norm(basis.waves.vectors[column][0, :2])
    charge = np.zeros((1, len(basis)))
    charge[0, column] = np.exp(-(across**2) / 2) / 24.0
    terms = (term for term in of.terms if term.name in ("hartree", "sheet_cutoff"))
    potential = sum(term.kernel(None, basis)(charge) for term in terms)[0, column]
    expected = 2 * np.pi / along * np.exp(along**2 / 2) * (1 - erf(along / 2**0.5))
    assert potential.sum() == pytest.approx(expected, rel=1e-7)


def test_a_sheet_does_not_feel_its_images():
    """Gaussian electrons with a dipole across the sheet: their energy, and their potential at one nucleus."""

    def results(cell, cutoff):
        of = system(cell, Model("pbe", dispersion=cutoff, two_dimensional=cutoff), ecut=8.0, mesh=(1, 1, 1))
        gaussians = AtomicField(of.crystal, of.fields, lambda pseudo, lengths: np.exp(-(lengths**2) / 2))
        density = gaussians.weighted(np.array([[1.0], [7.0]]))
        energies, _ = of.energy_and_potential(density)
        potential = sum(term.of_density(density)[1] for term in of.density_terms if term.name != "xc")
        felt = of.crystal.volume * np.vdot(gaussians.weighted(np.array([1.0, 0.0])), potential).real
        return np.array([sum(energies.values()) - energies["xc"], felt])

    cells = sheet(20.0), sheet(31.0, tilt=2.0, shift=4.0)
    np.testing.assert_allclose(*(results(cell, True) for cell in cells), atol=1e-8, rtol=0)
    assert (abs(results(cells[0], False) - results(cells[1], False)) > 1e-3).all()


def test_dispersion_at_a_q_that_fits_no_small_supercell(monkeypatch):
    cell, q = zinc_blende("P"), np.array([1 / 7, 2 / 7, 0])

    def hessians():
        return system(cell, Model("pbe", dispersion=True)).term(dispersion.Dispersion).pair_hessians(q)

    found = hessians()
    monkeypatch.setattr(dispersion, "_SUPERCELL_WIDTH", 50.0)  # now it fits, and the sum is exact
    exact = hessians()
    assert 0 < abs(found - exact).max() < abs(exact).max() / 100
