"""Whole steps: teams of processes, memory budgets, checkpoints, and other codes' numbers."""

import errno
import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from scipy.stats import unitary_group

from aiida_dfpt_krylov.engine.parallel import Team, run_as_team
from aiida_dfpt_krylov.engine.parallel.shelf import Shelf
from aiida_dfpt_krylov.engine.scf.library import BandLibrary
from aiida_dfpt_krylov.job.execution import memory, storage
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.planning.estimate import step_cost
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.settings.sections import Resources
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.job.tasks.step import Step
from tests.engine.systems import FCC

METAL = {
    "structure": {
        "cell_angstrom": np.diag([2.86, 2.9, 4.05]).tolist(),
        "symbols": ["Al", "Al"],
        "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.46]],
    },
    "model": {"smearing": "gaussian", "temperature_ha": 0.02},
    "basis": {"ecut_ha": 4, "kpoints": [2, 2, 1]},
    "scf": {"tolerance": 1e-10},
}
PHONONS = METAL | {"task": "phonons", "phonons": {"qpoints": [[0.25, 0, 0]]}, "response": {"tolerance": 1e-6}}


def requests(job, folder):
    """The response step, with its ground state computed."""
    scf, response, *_ = (step.request for step in plan(resolve(make_job(job))))
    assert run_step(scf, folder / "scf").status == Status.converged
    return response.model_copy(update={"ground_state_folder": folder / "scf"})


def with_resources(request, **resources):
    return request.model_copy(update={"resources": Resources.parse(resources)})


@pytest.fixture(scope="module")
def phonons(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phonons")
    request = requests(PHONONS, folder)
    return request, run_step(request, folder / "serial")


def test_three_processes_give_the_serial_answer(phonons, tmp_path):
    request = requests(PHONONS | {"resources": {"cores": 3}}, tmp_path)
    assert request.resources.cores == 3
    outcome = run_step(request, tmp_path / "response")
    np.testing.assert_allclose(outcome.arrays["force_constants"], phonons[1].arrays["force_constants"], atol=1e-10)


def test_each_process_holds_its_own_orbitals_and_borrows_the_others(phonons, tmp_path, monkeypatch):
    monkeypatch.setattr("aiida_dfpt_krylov.engine.scf.library._BORROWED_BYTES_AT_ONCE", 1)
    monkeypatch.setattr("aiida_dfpt_krylov.job.execution.orbital_file._BYTES_AT_ONCE", 1)
    request, path = phonons[0], phonons[0].ground_state_folder / storage.GROUND_STATE_FILE
    whole, _ = storage.unpack_ground_state(storage.read(path), checked_system(request, Team()))
    points = list(np.indices((2, 2, 1)).reshape(3, -1).T / 2)

    def work(team):
        state, _ = storage.unpack_ground_state(storage.read(path, team), checked_system(request, team))
        storage.write_ground_state(tmp_path / "copy.npz", state, {}, {})
        library = BandLibrary(state)
        seen = [library.at(k, 0)[1] for k in library.visit(points[team.rank :], lambda k: [(k, 0)])]
        moved = [spins[0].orbitals.size > 0 for spins in library.bands_at(np.array(points[::-1]))]
        return team.gather(([spins[0].orbitals.size > 0 for spins in state.bands], moved, seen))

    for rank, (held, moved, seen) in enumerate(run_as_team(work, 3)):
        assert held == [index % 3 == rank for index in range(len(whole.bands))]
        assert moved == [index % 3 == rank for index in range(4)]
        for point, orbitals in zip(points[rank:], seen, strict=True):
            np.testing.assert_array_equal(orbitals, BandLibrary(whole).at(point, 0)[1])
    np.testing.assert_array_equal(storage.read(tmp_path / "copy.npz")["orbitals"], storage.read(path)["orbitals"])


@pytest.mark.parametrize("with_checksums", [True, False], ids=["today", "first release"])
def test_one_wrong_byte_in_the_orbitals_is_noticed(phonons, tmp_path, with_checksums):
    stored, path = storage.read(phonons[0].ground_state_folder / storage.GROUND_STATE_FILE), tmp_path / "state.npz"
    storage.write(path, {name: array for name, array in stored.items() if with_checksums or "checksums" not in name})
    np.testing.assert_array_equal(storage.read(path, Team())["my_orbitals"][0][0, :9], stored["orbitals"][:9])
    content = bytearray(path.read_bytes())
    content[content.index(stored["orbitals"][:9].tobytes())] ^= 1
    path.write_bytes(content)
    assert storage.read(path, Team()) is None


def test_mpi_gives_the_serial_answer(phonons, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(PHONONS))
    command = ["mpiexec", "-n", "2", "dfpt-krylov-engine", "job.json", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=300)
    assert "on 2 core(s)" in done.stderr
    np.testing.assert_allclose(
        json.loads(done.stdout)["frequencies_thz"], [phonons[1].results["frequencies_thz"]], atol=1e-7
    )


def budget_that_splits(request):
    needs = request.step_kind.footprint(request, checked_system(request, Team()))
    return (needs.fixed + (needs.perturbations - 0.5) * needs.per_perturbation) / 2**30


def test_a_budget_splits_the_perturbations_and_too_small_a_one_is_refused(phonons, tmp_path):
    request, whole = phonons
    budget = budget_that_splits(request)
    split = run_step(with_resources(request, memory_gib=budget), tmp_path / "split")
    blocks = [(outcome.history["estimated_residual"] <= 1e-6).sum() for outcome in (whole, split)]
    assert blocks[0] == 1 < blocks[1]
    np.testing.assert_allclose(split.arrays["force_constants"], whole.arrays["force_constants"], atol=1e-7)
    refused = run_step(with_resources(request, memory_gib=0.01), tmp_path / "refused")
    assert refused.status == Status.refused
    assert "resources.memory_gib" in refused.message


@pytest.mark.parametrize("failing", [0, 1])
def test_a_disk_that_fills_up_under_one_process_ends_the_step_with_that_cause(phonons, tmp_path, monkeypatch, failing):
    leader, zeros = os.getpid(), Shelf.zeros

    def until_full(shelf, *arguments):
        if (os.getpid() != leader) == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return zeros(shelf, *arguments)

    monkeypatch.setattr(Shelf, "zeros", until_full)
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        run_step(with_resources(phonons[0], cores=2), tmp_path)


def test_orbitals_that_will_not_fit_on_the_disk_are_refused_before_the_work(phonons, tmp_path, monkeypatch):
    request, usage = with_resources(phonons[0], cores=1), shutil.disk_usage(tmp_path)
    assert not step_cost(Step("qpoint", request)).scratch_bytes
    monkeypatch.setattr(memory, "DEFAULT_BYTES_PER_CORE", 1)
    scratch = step_cost(Step("qpoint", request)).scratch_bytes
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=scratch / 2))
    refused = run_step(request, tmp_path / "small")
    assert refused.status == Status.refused and "on disk while it runs" in refused.message and not refused.history
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=scratch))
    assert run_step(request, tmp_path / "enough").status == Status.converged


def test_a_response_goes_on_from_its_checkpoint_and_keeps_counting(phonons, tmp_path):
    request = phonons[0].model_copy(update={"response": phonons[0].response.model_copy(update={"tolerance": 1e-8})})
    whole = run_step(request, tmp_path / "whole")
    stopped = [run_step(with_resources(request, max_wallclock_seconds=1e-3), tmp_path) for _ in range(2)]
    assert [(outcome.status, outcome.results["iterations"]) for outcome in stopped] == [
        (Status.out_of_time, n) for n in (1, 2)
    ]
    assert "force_constants" not in stopped[1].arrays
    finished = run_step(request, tmp_path)
    assert finished.results["started_from"] == "checkpoint"
    assert (np.diff(finished.history["hamiltonian_applications"][:3]) > 0).all()
    np.testing.assert_allclose(finished.arrays["force_constants"], whole.arrays["force_constants"], atol=1e-9)


def one_step_at_a_time(request, folder, **resources):
    for _ in range(200):
        outcome = run_step(with_resources(request, max_wallclock_seconds=1e-6, **resources), folder)
        if outcome.status != Status.out_of_time:
            break
    assert outcome.status == Status.converged, outcome.message
    return outcome


@pytest.fixture(scope="module")
def dyson(tmp_path_factory):
    response = {"displacement_bohr": {"seed": 1}, "tolerance": 1e-5, "restart": 4}
    return requests(METAL | {"task": "dyson", "response": response}, tmp_path_factory.mktemp("dyson"))


@pytest.mark.parametrize("strategy", ["auto", "grt", "bal", "agr", "D10", "D100", "D10n"])
def test_a_response_cut_after_every_step_loses_no_ground(dyson, strategy, tmp_path):
    request = dyson.model_copy(update={"response": dyson.response.model_copy(update={"strategy": strategy})})
    whole, cut = run_step(request, tmp_path / "whole"), one_step_at_a_time(request, tmp_path / "cut")
    if strategy == "auto":
        assert cut.results["iterations"] <= whole.results["iterations"] + 2
    else:
        np.testing.assert_allclose(cut.history["estimated_residual"], whole.history["estimated_residual"], rtol=1e-6)
        assert cut.results["hamiltonian_applications_rhs"] == whole.results["hamiltonian_applications_rhs"]
    np.testing.assert_allclose(cut.results["delta_forces_ha_bohr"], whole.results["delta_forces_ha_bohr"], atol=1e-6)


def test_finished_blocks_are_not_solved_again(phonons, tmp_path):
    request, budget = phonons[0], budget_that_splits(phonons[0])
    whole = run_step(with_resources(request, memory_gib=budget), tmp_path / "whole")
    cut = one_step_at_a_time(request, tmp_path / "cut", memory_gib=budget)
    blocks = [(outcome.history["estimated_residual"] <= 1e-6).sum() for outcome in (whole, cut)]
    assert 1 < blocks[0] == blocks[1]
    assert cut.results["iterations"] <= 1.3 * whole.results["iterations"]
    np.testing.assert_allclose(cut.arrays["force_constants"], whole.arrays["force_constants"], atol=1e-7)


def test_a_ground_state_cut_after_every_step_loses_no_ground(dyson, tmp_path):
    request = dyson.model_copy(update={"kind": "scf", "response": None, "ground_state_folder": None})
    whole, cut = run_step(request, tmp_path / "whole"), one_step_at_a_time(request, tmp_path / "cut")
    assert cut.results["iterations"] <= whole.results["iterations"] + 3
    assert cut.results["energy_ha"] == pytest.approx(whole.results["energy_ha"], abs=1e-10)


def test_a_checkpoint_in_other_patterns_is_as_good_a_start(phonons, tmp_path):
    """LAPACK gives each processor its own eigenvectors for a degenerate set of displacements."""
    request = phonons[0]
    early = request.model_copy(update={"response": request.response.model_copy(update={"max_iterations": 4})})
    assert run_step(early, tmp_path / "same").status == Status.not_converged
    stored = storage.read(tmp_path / "same" / storage.CHECKPOINT_FILE)
    mixing = unitary_group.rvs(6, random_state=0)
    mixed = {"patterns": stored["patterns"] @ mixing, "densities": np.tensordot(mixing.T, stored["densities"], axes=1)}
    method = {"method": stored.pop("method")}  # without it, a checkpoint is like one of the first release
    storage.write(tmp_path / "same" / storage.CHECKPOINT_FILE, stored)
    (tmp_path / "mixed").mkdir()
    storage.write(tmp_path / "mixed" / storage.CHECKPOINT_FILE, stored | mixed | method)
    same, other = (run_step(request, tmp_path / name) for name in ("same", "mixed"))
    assert other.results["started_from"] == "checkpoint"
    assert other.history["estimated_residual"][4] == pytest.approx(same.history["estimated_residual"][4], rel=1e-2)


def test_a_ground_state_of_other_settings_is_refused(phonons, tmp_path):
    request = phonons[0]
    other = request.model_copy(update={"model": request.model.model_copy(update={"temperature_ha": 0.021})})
    assert run_step(other, tmp_path).status == Status.refused


def test_an_unfolded_supercell_equals_one_solved_from_scratch(tmp_path):
    def job(structure, supercell, kpoints):
        basis = {"ecut_ha": 4, "kpoints": kpoints, "kshift": [0.5, 0, 0], "fft_size": [30, 15, 15]}
        response = {"displacement_bohr": {"atom": 1, "vector": [1, 0.5, 0]}, "tolerance": 1e-7}
        return {"task": "dyson", "structure": structure, "supercell": supercell, "basis": basis, "response": response}

    unit = {"cell_angstrom": (5.43 * FCC).tolist(), "symbols": ["Si"] * 2, "scaled_positions": [[0, 0, 0], [0.25] * 3]}
    folded = requests(job(unit, [2, 1, 1], [2, 2, 1]), tmp_path / "folded")
    explicit = requests(job(folded.final_structure().plain(), [1, 1, 1], [1, 2, 1]), tmp_path / "explicit")
    first, second = (run_step(request, tmp_path / str(n)).results for n, request in enumerate((folded, explicit)))
    assert first["energy_ha"] == pytest.approx(second["energy_ha"], abs=1e-10)
    np.testing.assert_allclose(first["delta_forces_ha_bohr"], second["delta_forces_ha_bohr"], atol=1e-7)


def test_silicon_has_the_phonons_of_quantum_espresso(tmp_path):
    """Version 6.7 at the same settings; ABINIT agrees to 0.0003 THz."""
    structure = {
        "cell_angstrom": (5.4 * FCC).tolist(),
        "symbols": ["Si"] * 2,
        "scaled_positions": [[0, 0, 0], [0.25] * 3],
    }
    job = {
        "task": "phonons",
        "structure": structure,
        "model": {"functional": "lda", "smearing": "none"},
        "basis": {"ecut_ha": 12, "kpoints": [4, 4, 4], "fft_size": [24, 24, 24]},
        "phonons": {"qpoints": [[0.5, 0.5, 0.5]]},
    }
    results = run_step(requests(job, tmp_path), tmp_path / "L").results
    assert results["energy_ha"] == pytest.approx(-7.925230, abs=5e-6)
    assert results["frequencies_thz"] == pytest.approx([3.104, 3.104, 11.466, 12.047, 14.566, 14.566], abs=2e-3)


def test_a_launcher_of_another_mpi_is_refused(tmp_path, monkeypatch):
    (tmp_path / "job.json").write_text(json.dumps(PHONONS))
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    done = subprocess.run(["dfpt-krylov-engine", "job.json"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "mpi4py sees 1" in done.stderr
