"""Task distortions with the engine alone: body-centred aluminium gives way to a shear and to a phonon, and simple
cubic argon to a shear."""

from dataclasses import replace

import numpy as np
import pytest
from ase import units
from ase.build import bulk, graphene

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.tasks import phase_search
from tests.job.samples import BCC_ALUMINIUM_JOB

ARGON = {
    "structure": bulk("Ar", "sc", a=2.55),
    "protocol": "fast",
    "model": {"functional": "lda"},
    "basis": {"ecut_ha": 10, "kpoints": [8, 8, 8]},
    "relax": {"pressure_gpa": 5, "stress_gpa": 0.2},
}


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")

    def search(**keys):
        results = run(make_job(merge(BCC_ALUMINIUM_JOB, keys)), folder).results
        assert results["converged"], results["error"]
        return results | {"told": {notice["code"]: notice["text"] for notice in results["notices"]}}

    return search


def test_it_finds_both_close_packed_phases_and_ends_in_the_lower(search):
    results = search()
    phases = {phase["space_group"]: phase for phase in results["distortions"] if phase["same_as"] is None}
    assert (results["stable_space_group_number"], results["space_group"]) == (225, "Im-3m")
    assert results["stable_structure"] == phases["Fm-3m"]["structure"] and "no_stable_phase" not in results["told"]
    assert phases["Fm-3m"]["mode"]["elastic_eigenvalue_gpa"] < 0 and phases["P6_3/mmc"]["mode"]["frequency_thz"] < 0
    states = [phases[group]["stability"] for group in ("Im-3m", "P6_3/mmc", "Fm-3m")]
    assert states == ["unstable", "not checked", "stable"]


def test_the_gain_is_that_of_two_independent_relaxations(search, tmp_path):
    job = {key: BCC_ALUMINIUM_JOB[key] for key in ("protocol", "model")} | {"task": "relax"}
    job["basis"] = BCC_ALUMINIUM_JOB["basis"] | {"kpoints": [16, 16, 16]}
    bcc, fcc = (
        run(make_job(job | {"structure": atoms}), tmp_path).results["energy_ha"]
        for atoms in (bulk("Al", "bcc", a=3.2), bulk("Al", a=4.0))
    )
    assert search()["energy_gain_mev_per_atom"] == pytest.approx(1000 * EV_PER_HARTREE * (bcc - fcc), rel=0.1)


@pytest.fixture(scope="module")
def argon_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("argon")


def phases_of_argon(folder):
    results = run(make_job(ARGON | {"task": "distortions", "phonons": {"qmesh": [1, 1, 1]}}), folder).results
    assert results["converged"], results["error"]
    return {phase["space_group"]: phase for phase in results["distortions"]}


def test_an_insulators_phases_relax_on_a_coarse_mesh_and_the_lowest_gets_the_energy_of_the_full_one(argon_folder):
    phases = phases_of_argon(argon_folder)
    fcc = phases["Fm-3m"]
    assert fcc["step"].endswith("_coarse") and (fcc["coarse_mesh"], fcc["stability"]) == (False, "stable")
    assert phases["P6/mmm"]["coarse_mesh"]

    def enthalpy_mev(group):
        found = run(make_job(ARGON | {"task": "relax", "structure": phases[group]["structure"]}), argon_folder).results
        work_ev = ARGON["relax"]["pressure_gpa"] * units.GPa * found["volume_angstrom3"]
        return 1000 * (EV_PER_HARTREE * found["energy_ha"] + work_ev)

    assert fcc["energy_mev_per_atom"] == pytest.approx(enthalpy_mev("Fm-3m") - enthalpy_mev("Pm-3m"), rel=0.1)


def test_where_the_coarse_mesh_shows_no_gain_the_full_one_is_tried(argon_folder, monkeypatch):
    all_of = phase_search._instabilities
    first_only = lambda *given: [replace(one, distortions=one.distortions[:1]) for one in all_of(*given)[:1]]  # noqa: E731
    monkeypatch.setattr(phase_search, "_instabilities", first_only)
    monkeypatch.setattr(phase_search, "LEAST_GAIN_MEV", 1e3)
    phase = phases_of_argon(argon_folder)["Fm-3m"]
    assert (phase["step"], phase["coarse_mesh"]) == ("relax_1", False) and phase["energy_mev_per_atom"] < 0


def test_a_stable_crystal_returns_itself(search):
    results = search(structure=search()["stable_structure"])
    assert results["stable_structure"] == results["relaxed_structure"] and len(results["distortions"]) == 1
    assert results["energy_gain_mev_per_atom"] == 0


@pytest.mark.parametrize(
    ("budget", "reason"), [({"max_depth": 0}, "max_depth"), ({"max_cpu_hours": 1e-9}, "max_cpu_hours")]
)
def test_a_search_past_its_budget_names_the_modes_and_calls_nothing_stable(search, budget, reason):
    results = search(distortions=budget)
    assert results["stable_structure"] is results["stable_space_group_number"] is None
    assert "Im-3m" in results["told"]["no_stable_phase"]
    assert all(part in results["told"]["modes_not_followed"] for part in (reason, "i THz at q", "a strain of -"))


def test_a_mode_that_needs_too_many_atoms_is_named_beside_the_stable_phase(search):
    results = search(distortions={"max_atoms": 1})
    assert results["stable_space_group"] == "Fm-3m" and "needs 2 atoms" in results["told"]["modes_not_followed"]


def test_a_doubt_about_the_check_of_the_stable_phase_is_passed_on(search):
    keys = {"basis": {"ecut_ha": 5, "kpoints": [7, 7, 7]}, "phonons": {"qmesh": [1, 1, 1]}}
    results = search(model={"magnetic_moments": [0.5]}, relax={"pressure_gpa": 5}, **keys)
    told = " ".join(notice["text"] for notice in results["notices"] if notice["code"] == "of_stable_phase")
    assert results["stable_space_group"] == "Fm-3m" and "Only Gamma" in told and "order collapsed" in told


def test_a_dry_run_says_what_it_cannot_price():
    found = dry_run(make_job(BCC_ALUMINIUM_JOB))
    assert "strain" in found["steps"] and "price_incomplete" in [notice["code"] for notice in found["notices"]]
    assert np.isfinite(found["estimate"]["cpu_seconds"])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"supercell": [2, 1, 1]}, "supercell"),
        ({"basis": {"kshift": [0.5] * 3}}, "kshift"),
        ({"accuracy": {"frequency_thz": 0.1}}, "accuracy"),
        ({"relax": {"cell": False}}, "relax.cell"),
        ({"screening": {"skip": ["unstable"]}}, "screening.skip"),
        ({"structure": graphene(vacuum=6)}, "sheet"),
    ],
)
def test_what_cannot_follow_the_cell_is_refused_by_name(keys, named):
    with pytest.raises(InputError, match=f"task distortions.*{named}"):
        dry_run(make_job(merge(BCC_ALUMINIUM_JOB, keys)))
