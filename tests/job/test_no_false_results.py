"""Jobs whose answer would be wrong or empty are refused or warned of, by their true cause."""

import gzip
import json
import tarfile

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import example, given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.analysis.magnetism import order_notices
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import load_paths, make_job, merge
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos.installation import install_from_paths
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.structures import structures_in
from tests.job.samples import TINY

SMALL = {"protocol": "fast", "model": {"functional": "lda"}, "resources": {"cores": 1}}


def codes(results):
    return {notice["code"] for notice in results["notices"]}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"task": "elastic", "elastic": {"tolerance": 1e3}}, "elastic.tolerance: 1000 is so loose"),
        ({"task": "elastic", "elastic": {"tolerance": 10}}, "so loose.*elastic.tolerance"),
        ({"task": "elastic", "elastic": {"tolerance": 1e-20}}, "elastic.tolerance.*round-off"),
        ({"task": "raman", "raman": {"tolerance": 1e3}}, "raman.tolerance"),
        ({"response": {"tolerance": 1e3}}, "response.tolerance"),
        ({"scf": {"tolerance": 1}}, "scf.tolerance"),
        ({"relax": {"force_ha_bohr": 1e3}}, "relax.force_ha_bohr"),
        ({"relax": {"stress_gpa": 1e3}}, "relax.stress_gpa"),
        ({"relax": {"max_steps": 1e30}}, "relax.max_steps.*10,?000"),
        ({"model": {"hubbard_u_ev": {"Si": "high"}}}, r"model.hubbard_u_ev.Si: "),
        ({"task": "expansion", "structure": bulk("Al"), "phonons": {"qmesh": [1, 1, 1]}}, "no phonons to work with"),
    ],
)
def test_refusals_name_the_key_at_fault(keys, cause):
    with pytest.raises(InputError, match=cause):
        checked_plan(resolve(make_job(merge(TINY, keys))))


def test_d3_without_its_library_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("aiida_dfpt_krylov.job.execution.model_checks.find_spec", lambda name: None)
    with pytest.raises(InputError, match="d3bj needs the dftd3 library"):
        checked_plan(resolve(make_job(merge(TINY, {"model": {"functional": "pbe", "dispersion": "d3bj"}}))))


def test_a_result_that_is_no_number_fails_the_run(compute, monkeypatch):
    broken = TaskResult({"epsilon_static_mean": float("nan"), "epsilon_infinity_mean": 1.0})
    monkeypatch.setattr(TASKS["dielectric"], "analyse", lambda held: broken)
    results = compute(must_converge=False, task="dielectric", response={"tolerance": 1e-2})
    assert not results["converged"] and "epsilon_static_mean came out as no finite number" in results["error"]
    json.dumps(results, allow_nan=False)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    task=st.sampled_from(sorted(set(TASKS) - {"hubbard"})),
    symbols=st.sampled_from(["Al", "He", "H2", "Si2"]),
    length=st.sampled_from([2.9, 3.6]),
    mesh=st.tuples(*[st.integers(1, 2)] * 3),
    spin=st.booleans(),
)
@example(task="expansion", symbols="He", length=2.9, mesh=(1, 1, 1), spin=False)
def test_a_small_job_ends_in_numbers_or_in_its_cause(tmp_path_factory, task, symbols, length, mesh, spin):
    atoms = Atoms(symbols, cell=[length] * 3, pbc=True)
    atoms.positions[1:] = length / 2
    job = SMALL | {"task": task, "structure": atoms, "basis": {"ecut_ha": 3, "kpoints": mesh}}
    job["model"] = {"functional": "lda", "magnetic_moments": [1.0] * len(atoms) if spin else None}
    job |= {"phonons": {"qmesh": [1, 1, 1]}} if task in ("phonons", "expansion", "distortions") else {}
    job |= {"phonons": {"qmesh": [2, 2, 2]}, task: {"kpoints": [4, 4, 4]}} if task == "electron_phonon" else {}
    job |= {"phonons": {"qmesh": [1, 1, 1]}, task: {"qmesh": [3, 3, 3]}} if task == "conductivity" else {}
    job |= {"relax": {"max_steps": 4}} if task in ("relax", "expansion", "distortions") else {}
    try:
        found = run(make_job(job), tmp_path_factory.mktemp("small"))
    except InputError as error:
        assert ";" in str(error) or ". " in str(error), "a refusal names the way out"
        return
    json.dumps(found.results, allow_nan=False)
    assert all(np.isfinite(array).all() for array in found.arrays.values() if array.dtype.kind in "fc")
    assert found.results["converged"] or "no finite number" not in found.results["error"]


@pytest.mark.parametrize(("a", "survives"), [(3.4, False), (7.0, True)])
def test_an_antiferromagnet_shows_whether_its_order_survived(compute, a, survives):
    atoms = Atoms("Li2", scaled_positions=[[0, 0, 0], [0.5] * 3], cell=[a] * 3, pbc=True)
    model = {"pseudos": {"Li": "GTH-PADE-q1"}, "magnetic_moments": [1, -1], "smearing": "gaussian"}
    keys = {"model": model | {"temperature_ha": 0.003}, "scf": {"tolerance": 1e-6}, "response": None}
    results = compute(task="scf", structure=atoms, basis={"ecut_ha": 3, "kpoints": [3, 3, 3]}, **keys)
    up, down = results["site_moments_mub"]
    assert up + down == pytest.approx(results["magnetization_mub"], abs=1e-6) and abs(up + down) < 1e-3
    assert (up > 0.3, results["absolute_magnetization_mub"] > 0.6) == (survives, survives)
    assert ("magnetism_collapsed" in codes(results)) != survives


def test_an_order_that_changed_is_named_and_one_that_is_turned_over_whole_is_not():
    assert [one.code for one in order_notices([3, -3], [2.5, 2.4], 5)] == ["magnetism_changed"]
    assert not order_notices([3, -3, 0.6], [-2.5, 2.5, 0], 5)


def test_an_odd_number_of_electrons_is_warned_of_and_planned_as_a_metal():
    vacancy = bulk("NaCl", "rocksalt", a=5.6, cubic=True)
    whole, _ = resolve(make_job(SMALL | {"task": "phonons", "structure": vacancy, "primitive": False})), vacancy.pop(1)
    odd = resolve(make_job(SMALL | {"task": "phonons", "structure": vacancy}))
    assert "odd_electrons" in codes(dict(odd)) - codes(dict(whole))
    assert np.prod(odd.basis.kpoints) > np.prod(whole.basis.kpoints)


def test_a_volume_whose_gap_closes_is_left_out_of_the_expansion(tmp_path):
    model = {"functional": "lda", "pseudos": {"In": "GTH-PADE-q3", "Sb": "GTH-PADE-q5"}}
    keys = {"basis": {"ecut_ha": 6, "kpoints": [3, 3, 3]}, "phonons": {"qmesh": [1, 1, 1]}, "model": model}
    keys |= {"task": "expansion", "relax": {"cell": False}, "expansion": {"volume_changes": [-0.04, -0.02, 0.2]}}
    results = run(make_job(SMALL | keys | {"structure": bulk("InSb", "zincblende", a=6.2)}), tmp_path).results
    assert results["converged"] and "At +20% of the volume the gap closes" in " ".join(results["warnings"])
    assert not list(tmp_path.glob("qpoint*_at_3*")) and list(tmp_path.glob("qpoint*_at_2*"))


def test_a_slanted_sheet_is_the_upright_one():
    upright = Atoms("BN", scaled_positions=[[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]], cell=[2.5, 2.5, 12, 90, 90, 120])
    upright.pbc = True, True, False
    slanted = upright.copy()
    slanted.cell[2] += [1.1, 0.4, 0]
    found, wanted = (resolve(make_job(SMALL | {"task": "raman", "structure": one})) for one in (slanted, upright))
    assert found.structure.is_same_crystal(wanted.structure) and "sheet_upright" in codes(dict(found))


def test_a_list_of_u_for_the_primitive_cell_is_taken_with_the_conventional_one():
    atoms = bulk("Si", cubic=True)
    atoms.set_masses([28, 30] * 4)
    job = make_job(SMALL | {"task": "bands", "structure": atoms, "model": {"hubbard_u_ev": {"Si": [1.5, 2.0]}}})
    assert len(resolve(job).structure.symbols) == 2


def test_a_folder_that_is_too_deep_is_refused(tmp_path):
    (tmp_path.joinpath(*"a" * 70)).mkdir(parents=True)
    with pytest.raises(InputError, match="levels deep"):
        list(structures_in(tmp_path))


def test_an_archive_whose_header_claims_a_huge_name_is_refused(tmp_path):
    header = tarfile.TarInfo("././@LongLink")
    header.type, header.size = tarfile.GNUTYPE_LONGNAME, 5 * 2**30
    (tmp_path / "table.tar.gz").write_bytes(gzip.compress(header.tobuf(tarfile.GNU_FORMAT) + b"x" * 4096))
    with pytest.raises(InputError, match="table.tar.gz"):
        install_from_paths([tmp_path / "table.tar.gz"])


def test_a_dry_run_refuses_too_many_frames_before_it_builds_any(tmp_path, monkeypatch):
    (tmp_path / "many.xyz").write_text('1\nLattice="3 0 0 0 3 0 0 0 3"\nAl 0 0 0\n' * 100_001)
    monkeypatch.setattr("aiida_dfpt_krylov.structures.xyz.from_atoms", lambda atoms: pytest.fail("it was built"))
    with pytest.raises(InputError, match="limit of 100,000"):
        dry_run(load_paths([str(tmp_path / "many.xyz"), str(tmp_path / "many.xyz")], {"task": "scf"}))
