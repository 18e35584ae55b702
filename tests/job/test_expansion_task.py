"""Task `expansion` as a whole, and the quasi-harmonic analysis."""

import numpy as np
import pytest
from ase.build import bulk
from ase.eos import birchmurnaghan
from scipy.optimize import minimize_scalar

from aiida_dfpt_krylov.analysis.expansion import quasi_harmonic
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from tests.job.samples import ALUMINIUM, TINY

VOLUMES = 20 * np.array([1, 0.96, 0.98, 1.02, 1.04, 1.06, 1.09])
METAL = {"smearing": "gaussian", "temperature_ha": 0.04}
EXPANSION = {"task": "expansion", "protocol": "fast", "response": {"tolerance": 1e-3}, "scf": {"tolerance": 1e-7}}


def energy(volume):
    return birchmurnaghan(volume, 0.0, 100.0, 4.5, 20.0)


def slope(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("seed", range(3))
def test_the_curves_are_those_of_the_minimum_of_the_free_energy(seed):
    rng, pressure = np.random.default_rng(seed), 0.5 * seed
    frequencies, gammas, weights = rng.uniform(2, 12, (4, 3)), rng.uniform(-1, 3, (4, 3)), np.array([1, 6, 8, 12])

    def at(volume):
        return frequencies * (volume / 20) ** -gammas

    def gibbs(volume, temperature):
        thermal = 0.01380649 * temperature
        vibrations = weights @ np.log(2 * np.sinh(0.662607015 * at(volume) / (2 * thermal))).sum(axis=1)
        return energy(volume) + pressure * volume + thermal * vibrations / weights.sum()

    def rest(temperature):
        return minimize_scalar(gibbs, (19.5, 20.5), args=(temperature,), tol=1e-12)

    static = -slope(energy, VOLUMES, 1e-4) - pressure
    found = quasi_harmonic(VOLUMES, static, np.array([at(one) for one in VOLUMES]), weights, np.array([0.0, 500.0]))
    volume = rest(500).x
    expected = {
        "volume_angstrom3": volume,
        "thermal_expansion_per_k": slope(lambda one: rest(one).x, 500, 10) / volume,
        "bulk_modulus_isothermal_gpa": volume * slope(lambda v: slope(lambda w: gibbs(w, 500), v, 0.01), volume, 0.01),
        "heat_capacity_p_j_k_mol": -602.214076 * 500 * slope(lambda t: slope(lambda u: rest(u).fun, t, 5), 500, 5),
    }
    assert {key: found[key][1] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_the_curves_end_where_the_volume_leaves_those_computed():
    volumes, temperatures = VOLUMES[:4], np.arange(0, 3000.0, 100)
    frequencies = 4 * (volumes[:, None, None] / 20) ** -3.0 * np.ones((1, 3))
    found = quasi_harmonic(volumes, -slope(energy, volumes, 1e-4), frequencies, np.ones(1), temperatures)
    assert 3 < len(found["volume_angstrom3"]) < 10
    assert 1.02 < found["volume_angstrom3"][-1] / 20 < 1.0302
    assert found["gruneisen"] == pytest.approx(3, rel=0.03)


def test_mode_parameters_are_the_slopes_of_separate_runs(compute):
    common = {"model": METAL, "basis": {"ecut_ha": 5, "kpoints": [4, 4, 4]}, "phonons": {"qmesh": [2, 2, 2]}}
    found = compute(**EXPANSION, **common, structure=ALUMINIUM, expansion={"volume_changes": [-0.03, 0.03]})
    relaxed = found["relaxed_structure"]

    def logarithms(change):
        structure = relaxed | {"cell_angstrom": np.cbrt(1 + change) * np.array(relaxed["cell_angstrom"])}
        job = EXPANSION | common | {"task": "phonons", "phonons": {"qpoints": found["qpoints"][1:]}}
        return np.log(compute(**job, structure=structure)["frequencies_thz"])

    np.testing.assert_allclose(found["mode_gruneisen"][1:], -slope(logarithms, 0, 0.03), rtol=0.03)
    assert found["sampled_volumes_angstrom3"] == pytest.approx(found["volume_angstrom3"] * np.array([0.97, 1, 1.03]))
    assert found["volume_300k_angstrom3"] > found["volume_0k_angstrom3"] > found["volume_angstrom3"]
    assert found["thermal_expansion_300k_per_k"] > 0 and found["heat_capacity_p_300k_j_k_mol"] > 20


def test_a_cell_relaxes_its_shape_at_a_fixed_volume(compute):
    cell = bulk("Mg", a=3.1, c=5.4)
    model = METAL | {"pseudos": {"Mg": "GTH-PADE-q2"}}
    found = compute(task="relax", structure=cell, model=model, relax={"volume": False, "stress_gpa": 0.05})
    stress = np.diag(found["stress_gpa"])
    assert found["volume_angstrom3"] == pytest.approx(cell.get_volume(), rel=1e-9) and found["relaxation_steps"] > 1
    assert np.ptp(stress) < 0.1 < abs(stress.mean())


def settings_of(**keys):
    return resolve(make_job(merge(TINY, EXPANSION | {"phonons": {"qmesh": [2, 2, 2]}} | keys)))


def test_each_volume_starts_from_the_nearer_one_and_an_unstable_crystal_gets_none():
    settings = settings_of(expansion={"volume_changes": [0.06, -0.03, 0.03]})
    starts = {step.name: step.start_from for step in plan(settings)}
    assert [starts[f"qpoint_1_at_{number}"] for number in (1, 2, 3)] == ["qpoint_1", "qpoint_1", "qpoint_1_at_2"]
    assert (starts["relax_at_3"], starts["scf_at_3"]) == ("scf_at_2", "relax_at_3")
    found = {"results": {"frequencies_thz": [-2.0, 3.0]}, "arrays": {"force_constants": np.diag([-4.0, 9.0])}}
    soft = {"qpoint_1": StepOutcome(Status.converged, **found)}
    assert not any("_at_" in step.name for step in plan(settings, soft))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"phonons": {"qpoints": [[0, 0, 0]]}}, "whole zone"),
        ({"model": {"two_dimensional": True}}, "two_dimensional"),
        ({"expansion": {"volume_changes": [0, 0.03]}}, "two values beside 0"),
        ({"expansion": {"volume_changes": [0.03, 0.031]}}, "from each other"),
    ],
)
def test_what_cannot_work_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        settings_of(**keys)
