"""Whole tasks with spinors. tests/engine/test_spinors.py checks their derivatives."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, graphene

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.response.problem import precision
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.response import solver_settings
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from tests.job.samples import COUPLED_ALUMINIUM_JOB, TINY
from tests.pseudos.upf_writer import write_upf

SILICON = TINY | {"basis": {"ecut_ha": 3, "kpoints": [2, 2, 2]}, "response": {"tolerance": 1e-5}}
REFERENCE = Path(__file__).parents[3] / "shared" / "reference" / "pb-phonons-spinors.json"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spinors")


@pytest.fixture(scope="module")
def job(folder):
    def job(base, strength, spin_orbit=True, **keys):
        element = base["structure"]["symbols"][0]
        file = write_upf(folder / f"{element}-{strength}.upf", element, spin_orbit=strength, orbitals=[(1, 2, 1.3)])
        model = {"pseudos": {element: file}, "spin_orbit": spin_orbit}
        return make_job(merge(merge(base, {"model": model, "resources": {"cores": 1}}), keys))

    return job


@pytest.fixture(scope="module")
def computed(job, folder):
    def computed(*arguments, **keys):
        found = run(job(*arguments, **keys), folder)
        assert found.results["converged"], found.results["error"]
        return found

    return computed


def test_the_top_of_silicons_valence_band_splits_into_four_levels_and_two_about_its_centre(computed):
    keys = {"task": "bands", "response": None, "bands": {"path": [[0, 0, 0], [0.1, 0, 0]], "dos_kpoints": [2, 2, 2]}}
    scalar, zero, spinors = (
        computed(SILICON, strength, is_on, **keys) for strength, is_on in ((0.01, False), (0.0, True), (0.01, True))
    )
    for key in ("electron_dos_per_ev", "electron_pdos_per_ev", "electron_dos_integral"):
        np.testing.assert_allclose(zero.arrays[key], scalar.arrays[key], atol=1e-2)
    top = scalar.results["energy_zero_ev"]
    levels = spinors.arrays["electron_bands_ev"][0, 2:8] + spinors.results["energy_zero_ev"] - top
    assert levels[-1] > 0.005
    np.testing.assert_allclose(levels / levels[-1], [-2, -2, 1, 1, 1, 1], atol=0.02)
    assert spinors.results["n_occupied"] == 2 * scalar.results["n_occupied"]


def test_a_gap_of_twice_room_temperature_makes_a_semiconductor_with_tensors(folder):
    """The coupling opens the gap of buckled silicene at K, which a mesh of 3 x 3 holds and one of 4 x 4 misses."""
    stack = graphene("Si2", a=3.85, vacuum=3)
    stack.pbc, stack.positions[1, 2] = True, stack.positions[1, 2] + 0.6

    def found(strength, size, **keys):
        file = write_upf(folder / f"silicene-{strength}.upf", spin_orbit=strength)
        job = {"task": "scf", "structure": stack, "basis": {"ecut_ha": 3, "kpoints": [size, size, 1]}} | keys
        job |= {"model": {"functional": "lda", "spin_orbit": True, "pseudos": {"Si": file}}, "resources": {"cores": 1}}
        return run(make_job(job), folder).results

    narrow = found(0.1, 3, task="dielectric", response={"field_k_error": 0.5})
    assert 0.001 < narrow["band_gap_ha"] < 0.003 and narrow["converged"] and narrow["epsilon_infinity"][0][0] > 2
    assert "narrow_gap" in [notice["code"] for notice in narrow["notices"]]
    assert "gap_closes_at" not in found(0.1, 4)
    assert found(0.03, 3)["is_metal"] and "gap_closes_at" in found(0.03, 4)


@pytest.mark.parametrize("keys", [{}, {"smearing_ha": 0.03}], ids=["tetrahedra", "gaussians"])
def test_without_the_coupling_a_metal_has_the_scalar_lambda_and_resistivity(computed, keys):
    both = [computed(COUPLED_ALUMINIUM_JOB, 0.0, is_on, electron_phonon=keys).results for is_on in (True, False)]
    for key in ("dos_at_fermi_level_per_ev", "coupling_lambda", "resistivity_300k_microohm_cm", "tc_eliashberg_k"):
        assert both[0][key] == pytest.approx(both[1][key], rel=5e-3)


def test_a_supercell_on_two_processes_has_the_energy_and_the_response_of_one_cell(computed):
    moves = [[0.01, 0.02, -0.01], [0.0, -0.02, 0.03]]
    one = computed(SILICON, 0.1, response={"displacement_bohr": moves}).results
    keys = {"supercell": [2, 1, 1], "response": {"displacement_bohr": 2 * moves}, "resources": {"cores": 2}}
    two = computed(SILICON, 0.1, **keys).results
    assert two["energy_ha"] == pytest.approx(2 * one["energy_ha"], abs=1e-8)
    np.testing.assert_allclose(two["delta_forces_ha_bohr"], 2 * one["delta_forces_ha_bohr"], atol=1e-6)


def test_a_relaxation_ends_where_a_new_ground_state_has_no_force(computed):
    positions = [[0, 0, 0], [0.26, 0.25, 0.25]]
    keys = {"response": None, "basis": {"kpoints": [3, 3, 3]}, "scf": {"tolerance": 1e-6}}
    relaxed = computed(
        SILICON,
        0.1,
        task="relax",
        relax={"cell": False},
        structure=SILICON["structure"] | {"scaled_positions": positions},
        **keys,
    )
    after = computed(SILICON, 0.1, task="scf", structure=relaxed.results["relaxed_structure"], **keys).results
    assert relaxed.results["relaxation_steps"] > 1 and after["largest_force_ha_bohr"] < 1e-4


def test_a_ground_state_does_not_serve_another_strength_or_scalar_orbitals(computed):
    cases = (0.1, True), (0.2, True), (0.2, False)
    energies = [computed(SILICON, *case, task="scf", response=None).results["energy_ha"] for case in cases]
    # The coupling has no diagonal elements in a filled shell, so it lowers the energy in second order.
    assert (energies[1] - energies[2]) / (energies[0] - energies[2]) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"magnetic_moments": [1, 0]}, "spin_orbit does not work with magnetic moments"),
        ({"hubbard_u_ev": {"Si": 2}}, "spin_orbit does not work with model.hubbard_u_ev"),
        ({"pseudos": {"Si": "GTH-PADE"}}, "needs fully relativistic"),
    ],
)
def test_what_spinors_cannot_do_is_refused_before_any_work(job, model, cause):
    with pytest.raises(InputError, match=cause):
        dry_run(job(SILICON, 0.1, model=model))


def test_a_dry_run_counts_twice_the_bands_of_twice_the_length(job):
    large = {"structure": bulk("Si", cubic=True), "task": "scf", "basis": {"ecut_ha": 30, "kpoints": [4, 4, 4]}}
    spinors, scalar = (
        dry_run(make_job(merge(large, {"model": job(SILICON, 0.1, is_on).model})))["estimate"]
        for is_on in (True, False)
    )
    assert 3 < spinors["disk_gib"] / scalar["disk_gib"] < 4 < spinors["cpu_seconds"] / scalar["cpu_seconds"]


@pytest.mark.slow
@pytest.mark.skipif(not REFERENCE.exists(), reason="needs the reference cases")
def test_lead_has_the_phonons_of_quantum_espresso(folder):
    case = json.loads(REFERENCE.read_text())
    case["job"]["model"]["pseudos"] = {"Pb": str(REFERENCE.parent / case["job"]["model"]["pseudos"]["Pb"])}
    found = run(make_job(case["job"] | {"resources": {"cores": 1}}), folder).results
    for key, tolerance in case["tolerance"].items():
        np.testing.assert_allclose(found[key], case["expected"][key], atol=tolerance)


def test_the_fields_tolerance_grows_with_the_grid_so_that_spinors_work_in_single_precision(job):
    def field(is_on, **keys):
        base = {"task": "dielectric", "structure": SILICON["structure"], "basis": {"ecut_ha": 60}}
        return plan(resolve(job(base, 0.1, is_on, **keys)))[1].request

    request = field(True)
    largest_size = np.sqrt(checked_system(request, Team()).fields.grid_size)
    assert precision(solver_settings(request), largest_size) is np.complex64
    assert field(False).response.tolerance == 0.01 < request.response.tolerance
    assert field(True, protocol="stringent").response.tolerance == 1e-3
    assert field(True, response={"tolerance": 2e-3}).response.tolerance == 2e-3
