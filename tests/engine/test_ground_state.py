import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from aiida_dfpt_krylov.engine.scf import loop
from aiida_dfpt_krylov.engine.scf.filling import find_gap, smeared_filling
from aiida_dfpt_krylov.engine.scf.guess import superposed_atoms
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, Start, solve_ground_state
from aiida_dfpt_krylov.engine.scf.mixing import DensityMixer
from aiida_dfpt_krylov.engine.scf.smearing import SMEARINGS
from aiida_dfpt_krylov.engine.system import System
from tests.engine.systems import CASES, FCC, crystal, dense_hamiltonian, ground_state, system


@pytest.mark.parametrize("name", CASES)
def test_bands_and_energy_agree_with_dense_algebra(name):
    result = ground_state(name)
    state = result.state
    for spins in state.bands:
        for spin, bands in enumerate(spins):
            count = state.filling.need(spin, 1e-12).of(bands.energies)
            exact = np.linalg.eigvalsh(dense_hamiltonian(state.system, bands.waves, state.potential[spin]))
            np.testing.assert_allclose(bands.energies[:count], exact[:count], atol=1e-11)
            assert state.filling.occupations(spin, exact)[count] < 1e-12
    parts = dict(result.energies)
    assert parts.pop("total") == pytest.approx(sum(parts.values()), abs=1e-9)


def test_the_cases_are_what_their_names_say():
    assert ground_state("insulator").gap > 0.01
    assert ground_state("metal").gap == 0
    up, down = ground_state("magnet").state.electrons_by_spin()
    assert up - down > 0.3


@pytest.mark.parametrize("smearing", ["fermi-dirac", "gaussian", "cold"])
def test_forces_are_the_slope_of_the_free_energy(smearing):
    still, settings = CASES["metal"][0](), ScfSettings(smearing, 0.03, tolerance=1e-9)
    state = solve_ground_state(still, settings).state
    move = np.random.default_rng(0).standard_normal((2, 3))
    ahead, behind = (
        solve_ground_state(
            System(still.crystal.displaced(step * move), "pbe", still.discretization, still.team),
            settings,
            Start(state.density, 1e-3),
        )
        for step in (5e-4, -5e-4)
    )
    slope = (ahead.energies["total"] - behind.energies["total"]) / 1e-3
    assert -np.vdot(state.forces(), move) == pytest.approx(slope, abs=2e-7)


def test_too_few_bands_grow_to_the_same_answer():
    build, settings = CASES["metal"]
    hot = replace(settings, temperature=0.04, tolerance=1e-8)
    few, many = (solve_ground_state(build(), replace(hot, n_bands=count)) for count in (1, 30))
    assert few.energies["total"] == pytest.approx(many.energies["total"], abs=1e-8)
    assert len(few.state.bands[0][0].energies) > 12


def test_symmetry_changes_nothing_with_screws_and_pure_translations():
    cell = crystal(10.2 * FCC, ["Si", "Si"], [[0, 0, 0], [0.25, 0.25, 0.25]]).repeated((2, 1, 1))
    on, off = (system(cell, mesh=(1, 2, 2), shape=(32, 16, 16), symmetry=used) for used in (True, False))
    assert len(on.kpoints) < len(off.kpoints)
    with_it, without = (solve_ground_state(of, ScfSettings(tolerance=1e-9)) for of in (on, off))
    assert with_it.energies["total"] == pytest.approx(without.energies["total"], abs=1e-11)
    np.testing.assert_allclose(with_it.state.density, without.state.density, atol=1e-9)


@pytest.mark.parametrize("name", SMEARINGS)
def test_slope_and_entropy_belong_to_the_occupation(name):
    smearing = SMEARINGS[name]
    for x in (-1.3, 0.0, 0.7):
        assert quad(smearing.slope, x, 40)[0] == pytest.approx(-smearing.occupation(x), abs=1e-9)
        assert quad(lambda t: -t * smearing.slope(t), x, 40)[0] == pytest.approx(smearing.entropy(x), abs=1e-9)


@pytest.mark.parametrize("name", SMEARINGS)
@pytest.mark.parametrize("seed", range(5))
def test_the_fermi_level_gives_the_electron_count(name, seed):
    rng = np.random.default_rng(seed)
    energies, weights = np.sort(rng.uniform(0, 1, (2, 3, 12))), rng.dirichlet(np.ones(3))
    filling = smeared_filling(energies, weights, 7.0, name, 10 ** rng.uniform(-3, -1))
    assert filling.occupations(0, energies).sum(axis=(0, 2)) @ weights == pytest.approx(7, abs=1e-12)


@pytest.mark.parametrize("closed", [(1, 3), (0, 2, 4), (1, 3, 5), (0, 2)], ids=str)
def test_a_gap_that_rough_densities_open_and_close_still_ends_in_whole_bands(closed, monkeypatch):
    """Oxides with d states do that in their first iterations. `closed` are those that show no gap."""
    of, calls = system(crystal(10.3 * FCC, ["Al", "P"], [[0, 0, 0], [0.25] * 3])), itertools.count()
    expected = solve_ground_state(of, ScfSettings()).energies["total"]
    monkeypatch.setattr(loop, "find_gap", lambda *levels: None if next(calls) in closed else find_gap(*levels))
    found = solve_ground_state(of, ScfSettings("cold", 0.01, smear_only_metals=True))
    assert found.state.filling.counts and found.energies["total"] == pytest.approx(expected, abs=1e-10)


def test_a_large_residual_gets_a_shorter_step_in_the_same_direction():
    of = system(crystal(10.3 * FCC, ["Al", "P"], [[0, 0, 0], [0.25] * 3]))
    density = superposed_atoms(of)
    residual = density * (of.fields.waves.squares > 0)
    residual /= np.sqrt(of.crystal.volume) * np.linalg.norm(residual)
    small, large = ((DensityMixer(of).advance(density, density + n * residual, 0.3) - density) / n for n in (1e-3, 1))
    share = np.linalg.norm(large) / np.linalg.norm(small)
    assert share < 0.8
    np.testing.assert_allclose(large, share * small, atol=1e-12)
