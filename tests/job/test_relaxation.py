"""Relaxation, checked by plain ground states of what it returns."""

import re

import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.symmetry import rotations

SMALL = {"model": {"functional": "lda"}, "basis": {"ecut_ha": 6, "kpoints": [2, 2, 2]}, "resources": {"cores": 1}}


def job(structure, task="relax", **keys):
    return make_job(SMALL | {"task": task, "structure": structure} | keys)


def rattled_silicon():
    atoms = bulk("Si", a=5.5)
    atoms.set_cell(atoms.cell @ (np.eye(3) + np.random.default_rng(1).uniform(-0.02, 0.02, (3, 3))), scale_atoms=True)
    atoms.rattle(0.04, seed=2)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "keys"),
    [
        (bulk("AlP", "wurtzite", a=3.95, c=6.2, u=0.385), {"basis": {"ecut_ha": 5, "kpoints": [2, 2, 1]}}),
        (rattled_silicon(), {"relax": {"pressure_gpa": 3}, "resources": {"cores": 2}}),
        (bulk("Al", a=4.2), {"model": {"functional": "pbe"}, "basis": {"ecut_ha": 6, "kpoints": [4, 4, 4]}}),
    ],
    ids=["wurtzite", "triclinic under pressure on two cores", "metal"],
)
def test_a_fresh_ground_state_of_the_relaxed_crystal_is_at_rest(atoms, keys, tmp_path):
    relaxed = run(job(atoms, **keys), tmp_path / "relax")
    results, pressure = relaxed.results, keys.get("relax", {}).get("pressure_gpa", 0)
    assert results["converged"], results["error"]
    fresh = run(job(results["relaxed_structure"], "scf", **keys | {"relax": False}), tmp_path / "fresh").results
    assert np.abs(fresh["stress_gpa"] + pressure * np.eye(3)).max() < 0.01
    assert fresh["largest_force_ha_bohr"] < 5e-5
    assert results["energy_ha"] == pytest.approx(fresh["energy_ha"], abs=1e-9)
    assert results["volume_angstrom3"] == pytest.approx(
        atoms.get_volume() * (1 + results["volume_change_percent"] / 100)
    )
    before, after = (rotations(as_structure(one)) for one in (atoms, results["relaxed_structure"]))
    assert {turn.tobytes() for turn in before} <= {turn.tobytes() for turn in after}
    cells = relaxed.arrays["trajectory_cells_angstrom"]
    assert len(cells) == results["relaxation_steps"] > 1
    np.testing.assert_allclose(cells[[0, -1]], [atoms.cell, results["relaxed_structure"]["cell_angstrom"]])


def test_with_a_fixed_cell_the_atoms_go_back_to_their_sites(tmp_path):
    atoms = bulk("Si")
    atoms.positions[1] += 0.06
    results = run(job(atoms, relax={"cell": False}), tmp_path).results
    relaxed = results["relaxed_structure"]
    np.testing.assert_allclose(relaxed["cell_angstrom"], atoms.cell)
    np.testing.assert_allclose(np.diff(relaxed["scaled_positions"], axis=0), 0.25, atol=1e-4)


def test_a_response_is_that_of_the_relaxed_crystal_on_meshes_chosen_for_it(tmp_path):
    keys = {"basis": {"ecut_ha": 5, "k_spacing_per_angstrom": 0.95}, "phonons": {"qpoints": [[0, 0, 0]]}}
    swollen = job(bulk("Si", a=5.9), "phonons", **keys)
    assert "The cell is not relaxed: it is under a tension" in run(swollen, tmp_path).results["warnings"][0]
    results = run(job(bulk("Si", a=5.9), "phonons", relax=True, **keys), tmp_path).results
    direct = run(job(results["relaxed_structure"], "phonons", **keys), tmp_path / "direct").results
    assert not results["warnings"] and abs(direct["pressure_gpa"]) < 0.01
    assert resolve(swollen).basis.kpoints == (2, 2, 2) and results["settings"]["basis"]["kpoints"] == [3, 3, 3]
    np.testing.assert_allclose(results["frequencies_thz"][0][3:], direct["frequencies_thz"][0][3:], atol=2e-3)


def test_a_relaxation_that_is_cut_after_every_iteration_gets_there(tmp_path):
    request = plan(resolve(job(bulk("Si", a=5.6))))[0].request
    whole = run_step(request, tmp_path / "whole")
    hurried = request.model_copy(
        update={"resources": request.resources.model_copy(update={"max_wallclock_seconds": 1e-6})}
    )
    for attempt in range(2 * whole.results["iterations"]):
        start = {"start_folder": tmp_path / str(attempt - 1)}
        cut = run_step(hurried.model_copy(update=start), tmp_path / str(attempt))
        if cut.status != Status.out_of_time:
            break
    assert cut.status == Status.converged and attempt > 3
    assert cut.results["volume_angstrom3"] == pytest.approx(whole.results["volume_angstrom3"], rel=3e-4)


@pytest.mark.parametrize(
    ("relax", "cause"),
    [
        ({"pressure_gpa": -40}, "flies apart.*tension of 40 GPa"),
        ({"pressure_gpa": 2000}, "collapses"),
        ({"max_steps": 1}, "did not converge in 1 steps.*relax.max_steps"),
    ],
)
def test_a_relaxation_that_cannot_end_says_why_and_keeps_its_trajectory(relax, cause, tmp_path):
    result = run(job(bulk("Al"), relax=relax, basis={"ecut_ha": 5, "kpoints": [2, 2, 2]}), tmp_path)
    assert not result.results["converged"] and "relaxed_structure" not in result.results
    assert re.search(cause, result.results["error"])
    assert len(result.arrays["trajectory_energies_ha"]) == result.results["relaxation_steps"]


def test_a_pressure_on_a_fixed_cell_is_refused():
    with pytest.raises(InputError, match="no effect on a fixed cell"):
        resolve(job(bulk("Si"), relax={"cell": False, "pressure_gpa": 1}))
