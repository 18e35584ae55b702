"""Task `hubbard`, on an antiferromagnet of hydrogen atoms and on a crystal without inversion."""

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from tests.pseudos.upf_writer import write_upf


@pytest.fixture(scope="module")
def hydrogen(tmp_path_factory):
    return write_upf(tmp_path_factory.mktemp("upf") / "H.upf", "H", "GTH-PADE", orbitals=[(0, 1, 1.1)])


def chain(hydrogen, positions, length, moments=None, kpoints=(2, 1, 1), **hubbard):
    structure = {"cell_angstrom": np.diag([length, 2.8, 2.8]).tolist(), "symbols": ["H"] * len(positions)}
    model = {"functional": "lda", "pseudos": {"H": hydrogen}, "hubbard_u_ev": {"H": 3.0}, "magnetic_moments": moments}
    return {
        "task": "hubbard",
        "structure": structure | {"scaled_positions": positions},
        "model": model | {"smearing": "gaussian", "temperature_ha": 0.02},
        "basis": {"ecut_ha": 4, "kpoints": list(kpoints), "fft_size": [round(length / 0.25), 10, 10]},
        "response": {"tolerance": 1e-4},
        "hubbard": {"qmesh": list(kpoints)} | hubbard,
    }


def results_of(job, folder):
    results = run(make_job(job), folder).results
    assert results["converged"], results["error"]
    return results


def test_an_antiferromagnet_perturbs_one_site_and_symmetry_changes_nothing(hydrogen, tmp_path):
    job = chain(hydrogen, [[0, 0, 0], [0.5, 0, 0]], 5.0, [1, -1], kpoints=(3, 2, 2))
    plain = job | {"basis": job["basis"] | {"symmetry": False}}
    perturbed = [checked_plan(resolve(make_job(one)))[-1].request.own_settings["atoms"] for one in (job, plain)]
    assert perturbed == [[0], [0, 1]]
    found, expected = results_of(job, tmp_path / "on"), results_of(plain, tmp_path / "off")
    assert np.ptp(found["hubbard_occupations"][0]) > 0.3
    assert found["hubbard_atoms"] == {"H": [0, 1]}
    assert expected["hubbard_u_ev"] == pytest.approx(dict.fromkeys(["H1", "H2"], found["hubbard_u_ev"]["H"]), abs=1e-3)


def test_a_q_mesh_gives_the_u_of_its_supercell(hydrogen, tmp_path):
    """Two of the three atoms are mirror images across the cell's boundary, which puts phases into the unfolding."""
    positions = np.array([[0.2, 0, 0], [0.8, 0, 0], [0.5, 0.3, 0]])
    tripled = np.vstack([(positions + [cell, 0, 0]) / [3, 1, 1] for cell in range(3)])
    small = results_of(chain(hydrogen, positions.tolist(), 4.0, kpoints=(3, 1, 1)), tmp_path / "small")
    large = results_of(chain(hydrogen, tripled.tolist(), 12.0, kpoints=(1, 1, 1)), tmp_path / "large")
    assert small["hubbard_atoms"] == {"H1": [0, 1], "H2": [2]}
    assert abs(small["hubbard_u_ev"]["H1"] - small["hubbard_u_ev"]["H2"]) > 0.01
    assert small["hubbard_u_ev"] == pytest.approx(large["hubbard_u_ev"], abs=1e-4)
    assert small["hubbard_u_setting"] == {"H": [small["hubbard_u_ev"][site] for site in ("H1", "H1", "H2")]}


def test_a_self_consistent_u_reproduces_itself_in_its_own_relaxed_structure(hydrogen, tmp_path):
    job = chain(hydrogen, [[0, 0, 0], [0.25, 0, 0]], 4.0, self_consistent=True, tolerance_ev=0.02)
    found = results_of(job | {"relax": {"cell": False}}, tmp_path / "cycles")
    assert found["hubbard_cycles"] > 1
    assert found["largest_force_ha_bohr"] < 1e-4
    model = job["model"] | {"hubbard_u_ev": found["hubbard_u_setting"]}
    once = job | {"structure": found["relaxed_structure"], "model": model, "hubbard": {"qmesh": [2, 1, 1]}}
    again = results_of(once, tmp_path / "again")
    assert again["hubbard_u_change_ev"] < 0.02
    assert again["energy_ha"] == pytest.approx(found["energy_ha"], abs=1e-9)


def test_too_few_cycles_end_with_the_values_to_go_on_from(hydrogen, tmp_path):
    job = chain(hydrogen, [[0, 0, 0], [0.25, 0, 0]], 4.0, self_consistent=True, max_cycles=1)
    results = run(make_job(job), tmp_path).results
    assert not results["converged"] and "hubbard_u_ev" not in results
    assert "not self-consistent after 1 cycles" in results["error"] and "{'H': " in results["error"]


def test_a_crystal_without_open_shells_must_name_its_elements(hydrogen):
    job = chain(hydrogen, [[0, 0, 0], [0.25, 0, 0]], 4.0)
    del job["model"]["hubbard_u_ev"]
    with pytest.raises(InputError, match="name the elements"):
        checked_plan(resolve(make_job(job)))
