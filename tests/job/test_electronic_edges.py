"""Electronic edge cases give the right answer, or a message that names the cause."""

import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.runner import run
from tests.job.samples import ALUMINIUM, SILICON, TINY

METAL = {"smearing": "gaussian", "temperature_ha": 0.02}
ANSWERS = ("energy_ha", "delta_rho_norm", "delta_forces_ha_bohr")


def in_a_box(symbols, scaled_positions, side=4.0):
    return {"cell_angstrom": np.eye(3) * side, "symbols": symbols, "scaled_positions": scaled_positions}


def assert_same(found, expected, tolerance):
    for key in ANSWERS:
        assert np.array(found[key]) == pytest.approx(np.array(expected[key]), abs=tolerance), key


def assert_refused(results, cause):
    assert (results["converged"], results["status"]) == (False, "refused")
    assert cause in results["error"]


def test_an_odd_electron_count_needs_smearing(compute):
    with pytest.raises(InputError, match="smearing"):
        compute(structure=ALUMINIUM)


def test_a_metal_with_an_even_count_needs_smearing(compute):
    model = {"pseudos": {"Mg": "GTH-PADE-q2"}}
    results = compute(False, structure=bulk("Mg"), model=model, basis={"kpoints": [3, 3, 2]})
    assert_refused(results, "smearing")
    assert "energy_ha" not in results


def test_a_degenerate_level_cut_by_fixed_occupations_needs_smearing(compute):
    assert_refused(compute(False, structure=in_a_box(["Si"], [[0, 0, 0]]), basis={"kpoints": [1, 1, 1]}), "smearing")


def test_a_metal_has_no_dielectric_tensor(compute):
    assert_refused(compute(False, task="dielectric", structure=ALUMINIUM, model=METAL), "metal")


@pytest.mark.parametrize("model", [{"temperature_ha": 1e-3}, {"temperature_ha": 1e-2, "smear_only_metals": True}])
def test_cold_smearing_in_a_gap(compute, model):
    found = compute(model={"smearing": "cold"} | model)
    assert not found["is_metal"]
    assert_same(found, compute(), 1e-6)


def test_cold_smearing_as_wide_as_the_gap_has_the_response_of_its_own_ground_state(compute):
    def displaced(bohr, task):
        shift = np.array([[bohr * ANGSTROM_PER_BOHR, 0, 0], [0, 0, 0]]) @ np.linalg.inv(SILICON["cell_angstrom"])
        structure = SILICON | {"scaled_positions": SILICON["scaled_positions"] + shift}
        model = {"smearing": "cold", "temperature_ha": 0.01}
        return compute(task=task, structure=structure, model=model, basis={"fft_size": [16, 16, 16]})

    step = 1e-3
    difference = np.subtract(*(displaced(sign * step, "scf")["forces_ha_bohr"] for sign in (1, -1))) / (2 * step)
    assert np.array(displaced(0, "dyson")["delta_forces_ha_bohr"]) == pytest.approx(difference, abs=1e-5)


def test_a_degenerate_level_cut_by_the_last_band(compute):
    # At Gamma, an atom in a cubic box has one s level and then three p levels.
    keys = {"structure": in_a_box(["Al"], [[0, 0, 0]]), "model": METAL, "basis": {"kpoints": [1, 1, 1]}}
    assert_same(compute(**keys, scf={"n_bands": 3}), compute(**keys, scf={"n_bands": 14}), 1e-6)
    assert_same(compute(scf={"n_bands": 5}), compute(), 1e-6)


def test_an_empty_spin_channel(compute):
    model = {"smearing": "gaussian", "temperature_ha": 1e-3, "magnetic_moments": [1, 1]}

    def stretched(bohr, task):
        far = 0.5 + bohr * ANGSTROM_PER_BOHR / 6
        structure = in_a_box(["H", "H"], [[far, 0.5, 0.5], [0.1, 0.5, 0.5]], side=6.0)
        return compute(task=task, structure=structure, model=model, basis={"kpoints": [1, 1, 1]})

    found, step = stretched(0, "dyson"), 2e-3
    assert found["magnetization_mub"] == pytest.approx(2, abs=1e-8)
    difference = np.subtract(*(stretched(sign * step, "scf")["forces_ha_bohr"] for sign in (1, -1))) / (2 * step)
    assert abs(difference).max() > 1e-3
    assert np.array(found["delta_forces_ha_bohr"]) == pytest.approx(difference, abs=1e-5)


def test_a_starting_moment_that_dies_out_changes_nothing(compute):
    model = {"smearing": "gaussian", "temperature_ha": 1e-3, "magnetic_moments": [0.5, -0.5]}
    expected = compute()
    assert_same(compute(model=model, basis={"fft_size": expected["fft_size"]}), expected, 1e-6)


def test_a_cutoff_too_small_for_the_bands(compute):
    with pytest.raises(InputError, match="ecut_ha"):
        compute(basis={"ecut_ha": 0.2})


def test_a_loose_ground_state_under_a_tight_response_is_refined_or_named(compute):
    found, expected = compute(False, scf={"tolerance": 1e-2}), compute()
    said = any("scf.tolerance" in text for text in (*found["warnings"], found.get("error", "")))
    assert said or found["delta_rho_norm"] == pytest.approx(expected["delta_rho_norm"], abs=1e-6)


@pytest.mark.parametrize("section", ["scf", "response"])
def test_a_tolerance_below_round_off(compute, section):
    with pytest.raises(InputError, match=f"{section}.tolerance"):
        compute(**{section: {"tolerance": 1e-18}})


@pytest.mark.parametrize("strategy", ["auto", "bal", "D10n"])
def test_a_zero_displacement_has_no_response(compute, strategy):
    found = compute(response={"displacement_bohr": [[0, 0, 0]] * 2, "strategy": strategy, "audit": True})
    assert found["delta_rho_norm"] == found["true_residual"] == 0
    assert not np.any(found["delta_forces_ha_bohr"])


@pytest.mark.parametrize(("structure", "model"), [(SILICON, {}), (ALUMINIUM, METAL)])
def test_a_rigid_translation_moves_the_density_and_costs_no_force(tmp_path, structure, model):
    vector, grid = np.array([0.3, -0.5, 0.8]), [32, 32, 32]
    keys = merge(TINY, {"structure": structure, "model": model, "basis": {"fft_size": grid}})
    density = run(make_job(keys | {"task": "scf"}), tmp_path).arrays["density"].sum(axis=0)
    job = make_job(merge(keys, {"response": {"displacement_bohr": [vector] * len(structure["symbols"])}}))
    response = run(job, tmp_path)

    indices = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid), indexing="ij"), axis=-1)
    wave_vectors = 2 * np.pi * indices @ np.linalg.inv(job.structure.cell_bohr).T
    slope = np.fft.ifftn(1j * (wave_vectors @ vector) * np.fft.fftn(density)).real
    assert response.arrays["delta_rho"].sum(axis=0) == pytest.approx(-slope, abs=1e-4 * abs(slope).max())
    assert abs(np.array(response.results["delta_forces_ha_bohr"])).max() < 1e-5
