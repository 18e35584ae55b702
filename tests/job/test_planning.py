"""From a job to its settings, runs and steps."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import load_job, make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import protocol_names, resolve
from aiida_dfpt_krylov.job.planning.schema import Settings
from aiida_dfpt_krylov.job.planning.sweep import expand
from aiida_dfpt_krylov.job.pseudos.cutoffs import recommended_cutoff_ha
from aiida_dfpt_krylov.job.steps import StepRequest
from aiida_dfpt_krylov.job.tasks import TASKS
from tests.job.samples import ALUMINIUM, SILICON

EXAMPLES = Path(__file__).parents[2] / "examples"


def job(task="dyson", structure=SILICON, **keys):
    return make_job({"task": task, "structure": structure} | keys)


def settings(*arguments, **keys):
    return resolve(job(*arguments, **keys))


@pytest.mark.parametrize("task", ["scf", "dyson", "phonons", "dielectric"])
def test_protocols_are_ordered_and_survive_json(task):
    all_settings = [settings(task, protocol=name) for name in protocol_names()]
    fast, balanced, stringent = all_settings
    assert fast.basis.ecut_ha <= balanced.basis.ecut_ha <= stringent.basis.ecut_ha
    assert fast.basis.kpoints < balanced.basis.kpoints < stringent.basis.kpoints
    assert fast.scf.tolerance > balanced.scf.tolerance > stringent.scf.tolerance
    assert [Settings.parse(entry.plain()) for entry in all_settings] == all_settings
    for step in plan(fast):
        assert StepRequest.model_validate_json(step.request.model_dump_json()) == step.request


def test_the_mesh_follows_the_lattice_and_not_its_cell():
    skewed = ALUMINIUM | {"cell_angstrom": np.array([[1, 0, 0], [5, 1, 0], [-3, 4, 1]]) @ ALUMINIUM["cell_angstrom"]}
    assert settings("scf", skewed).basis.kpoints == settings("scf", ALUMINIUM).basis.kpoints
    slab = settings("scf", ALUMINIUM | {"cell_angstrom": np.diag([3, 3, 60])}).basis.kpoints
    assert slab[0] == slab[1] > slab[2] == 1


@pytest.mark.parametrize("height", [4.9, 7.0, 12.0])
def test_the_default_meshes_keep_the_symmetry(height):
    chosen = settings("phonons", bulk("Al", "bct", a=3.2, c=height))
    reciprocal = np.linalg.inv(chosen.structure.cell_angstrom).T
    quarter_turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    for mesh in (chosen.basis.kpoints, chosen.phonons.qmesh):
        steps = reciprocal / np.array(mesh)[:, None]
        images = steps @ quarter_turn @ np.linalg.inv(steps)
        assert images == pytest.approx(images.round(), abs=1e-9)


def test_the_hardest_element_decides_the_cutoff():
    chosen = settings("scf", bulk("MgO", "rocksalt", a=4.2), model={"pseudos": {"Mg": "GTH-PBE-q10"}})
    needs = [recommended_cutoff_ha(element, name, "balanced") for element, name in chosen.model.pseudos.items()]
    assert chosen.basis.ecut_ha == max(needs) > min(needs)
    assert "names none for O" in chosen.warnings[0] and "GTH-PBE-q10 of Mg needs a cutoff" in chosen.warnings[1]


def test_an_unmeasured_cutoff_is_said(monkeypatch):
    monkeypatch.setattr("aiida_dfpt_krylov.job.pseudos.tables.recommended_cutoff_ha", lambda *_: None)
    assert "No cutoff has been measured for the pseudopotential of Si" in settings().warnings[0]
    assert settings(basis={"ecut_ha": 9}).warnings == []


def test_a_family_is_looked_up_by_the_caller():
    family = job(model={"pseudos": "PseudoDojo/0.4/PBE/SR/standard/upf"})
    with pytest.raises(InputError, match="aiida-pseudo family"):
        resolve(family)
    chosen = resolve(family, {"Si": "GTH-PADE-q4"}, 17.0)
    assert (chosen.model.pseudos, chosen.basis.ecut_ha) == ({"Si": "GTH-PADE-q4"}, 17)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({}, ("cold", 0.01, True)),
        ({"smearing": "Fermi_Dirac"}, ("fermi-dirac", 0.01, False)),
        ({"temperature_ha": 0.02}, ("cold", 0.02, False)),
        ({"temperature_ha": 0}, ("none", 0, False)),
        ({"smearing": "none"}, ("none", 0, False)),
    ],
)
def test_only_the_protocols_smearing_yields_to_a_gap(model, expected):
    chosen = settings(model=model).model
    assert (chosen.smearing, chosen.temperature_ha, chosen.smear_only_metals) == expected


def test_the_ground_state_is_tighter_than_the_response():
    assert settings(response={"tolerance": 1e-8}).scf.tolerance == 1e-9
    assert settings(response={"tolerance": 1e-12}).scf.tolerance == 1e-11
    assert settings(response={"tolerance": 1e-8}, scf={"tolerance": 1e-3}).scf.tolerance == 1e-3


def test_moments():
    iron = bulk("Fe")
    iron.set_initial_magnetic_moments([2.3])
    assert settings("scf", iron).model.magnetic_moments == [2.3]
    meant = settings("scf", iron, model={"magnetic_moments": [0]}, basis={"ecut_ha": 9})
    assert (meant.model.magnetic_moments, meant.warnings) == (None, [])
    iron.set_initial_magnetic_moments(None)
    assert "Fe is often magnetic" in settings("scf", iron).warnings[0]


def test_phonons_of_a_conventional_cell_use_the_primitive_one():
    chosen = resolve(load_job(EXAMPLES / "Si.cif", {"task": "phonons"}))
    assert chosen.structure.formula == "Si2"
    assert abs(np.linalg.det(chosen.structure.cell_angstrom)) == pytest.approx(5.431**3 / 4)
    assert "primitive cell (Si2)" in chosen.warnings[0]
    assert not (np.array(chosen.basis.kpoints) % chosen.phonons.qmesh).any()


@pytest.mark.parametrize(
    "keys",
    [
        {"task": "dyson"},
        {"primitive": False},
        {"supercell": [2, 1, 1]},
        {"basis": {"kpoints": [2, 2, 2]}},
        {"phonons": {"qpoints": [[0.5, 0, 0]]}},
        {"model": {"magnetic_moments": [0] * 8}},
    ],
)
def test_a_setting_that_refers_to_the_cell_keeps_it(keys):
    assert resolve(load_job(EXAMPLES / "Si.cif", {"task": "phonons"} | keys)).structure.formula == "Si8"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"structure": ALUMINIUM | {"symbols": ["Og"]}}, "Og"),
        ({"model": {"pseudos": {"Si": "absent.upf"}}}, "absent.upf"),
        ({"model": {"smearing": "none", "temperature_ha": 0.01}}, "contradicts"),
        ({"model": {"magnetic_moments": [1]}}, "1 entries for the 2 atoms"),
        ({"response": {"displacement_bohr": {"atom": 2, "vector": [1, 0, 0]}}}, "no atom 2"),
        ({"supercell": [2, 1, 1], "response": {"displacement_bohr": [[1, 0, 0]] * 2}}, "2 vectors for the 4 atoms"),
        ({"supercell": [11, 10, 10]}, "2,200 atoms, past the limit"),
        ({"phonons": {"qmesh": [2, 2, 2]}}, "no effect on task dyson"),
        ({"task": "phonons", "response": {"local_only": True}}, "no meaning for task phonons"),
        ({"sweep": {"restart": [5, 10]}}, "aiida-dfpt-krylov run"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        plan(settings(**keys))


def test_the_three_forms_of_a_displacement():
    def vectors(form):
        request = plan(settings(supercell=[2, 1, 1], response={"displacement_bohr": form}))[1].request
        return request.displacement(), request.final_structure().cell_bohr

    one = [[0, 0, 0], [0, 0, 0], [0, 0, 0], [1, 2, 3]]
    assert vectors({"atom": 3, "vector": [1, 2, 3]})[0].tolist() == vectors(one)[0].tolist() == one
    drawn, cell = vectors({"seed": 5})
    assert drawn @ np.linalg.inv(cell) == pytest.approx(np.random.default_rng(5).uniform(-1, 1, (4, 3)))


@pytest.mark.parametrize("name", ["si", "fe2mnal"])
def test_the_papers_displacement_is_the_sum_of_the_lattice_vectors(name):
    request = plan(resolve(load_job(EXAMPLES / "paper" / f"{name}.yaml")))[1].request
    assert request.displacement()[1] == pytest.approx(request.structure.cell_bohr.sum(axis=0))


def test_the_steps_of_a_q_mesh():
    steps = plan(settings("phonons", phonons={"qmesh": [2, 2, 2]}, basis={"kpoints": [4, 4, 4]}))
    assert [step.name for step in steps] == ["scf", "dielectric", "qpoint_0", "qpoint_1", "qpoint_2"]
    assert [step.is_skipped({"is_metal": True}) for step in steps] == [False, True, False, False, False]
    assert steps[1].request.response.tolerance < steps[2].request.response.tolerance
    given = plan(settings("phonons", phonons={"qmesh": [2, 2, 2]}, response={"tolerance": 0.125}))
    assert {step.request.response.tolerance for step in given[1:]} == {0.125}


def test_the_steps_of_a_supercell():
    basis = {"kpoints": [4, 4, 4], "fft_size": [16, 16, 16]}
    *_, large, solve = plan(settings("phonons", ALUMINIUM, phonons={"supercell": [2, 2, 2]}, basis=basis))
    assert (large.name, large.start_from, solve.ground_state) == ("supercell_scf", "scf", "supercell_scf")
    assert (solve.request.final_kpoints(), solve.request.basis.fft_size) == ((2, 2, 2), (32, 32, 32))
    assert solve.request.displacement().shape == (8, 3)


def test_the_runs_of_a_sweep_share_ground_states():
    runs = expand(job(sweep={"tolerance": [1e-3, "1d-9"], "supercell": [[1, 1, 1], [2, 1, 1]], "strategy": "d10"}))
    assert [(run.swept["supercell"][0], run.swept["tolerance"]) for run in runs] == [
        (1, 1e-3), (1, 1e-9), (2, 1e-3), (2, 1e-9)
    ]  # fmt: skip
    plans = [plan(resolve(run.job)) for run in runs]
    assert plans[0][0].request == plans[1][0].request != plans[2][0].request
    assert plans[0][0].request.scf.tolerance == 1e-10
    last = plans[3][1].request
    assert (last.supercell, last.response.strategy, last.response.tolerance) == ((2, 1, 1), "D10", 1e-9)


def test_a_bad_structure_costs_that_structure_alone(tmp_path):
    ase.io.write(tmp_path / "a.cif", bulk("Al"))
    (tmp_path / "b.cif").write_text("data_cut\n_cell_length_a")
    ase.io.write(tmp_path / "c.xyz", [bulk("Si"), ase.Atoms("He")])
    for clutter in (".DS_Store", "README.md"):
        (tmp_path / clutter).write_text("none")
    runs = expand(job("scf", None, sweep={"structure": [tmp_path, tmp_path / "absent.cif", bulk("Mg")]}))
    names = ["a.cif", "b.cif", "c.xyz@0", "c.xyz@1", "absent.cif", "Mg2"]
    assert [Path(run.swept["structure"]).name for run in runs] == names
    assert [run.job and run.job.structure.formula for run in runs] == ["Al", None, "Si2", None, None, "Mg2"]
    assert "b.cif" in runs[1].error and "no cell" in runs[3].error and "no file" in runs[4].error


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sweep": {"restart": list(range(1, 1001)), "tolerance": [1e-3] * 101}}, "101,000 runs, past the limit"),
        ({"sweep": {"strategy": []}}, "at least 1"),
        ({"task": "scf", "sweep": {"strategy": ["bal"]}}, "no effect on task scf"),
        ({"sweep": {"supercell": [[1, 1, 1], [2, 1, 1]]}, "basis": {"fft_size": [9, 9, 9]}}, "one final cell"),
    ],
)
def test_refused_sweeps(keys, message):
    with pytest.raises(InputError, match=message):
        expand(job(**keys))


def test_auto_starts_the_often_magnetic_elements_in_high_spin_and_keeps_a_structures_own_moments():
    auto, oxide = {"magnetic_moments": "Auto"}, bulk("NiO", "rocksalt", a=4.17, cubic=True)
    assert settings("relax", oxide, model=auto).model.magnetic_moments == [2, 0]
    assert settings("relax", model=auto).model.magnetic_moments is None
    oxide.set_initial_magnetic_moments([1, 0, 1, 0, -1, 0, -1, 0])
    assert sorted(settings("relax", oxide, model=auto).model.magnetic_moments) == [-1, 0, 0, 1]


@pytest.mark.parametrize("task", TASKS)
def test_a_task_uses_the_primitive_cell_or_says_what_the_larger_one_costs(task):
    keys = {"model": {"hubbard_u_ev": {"Si": 1}}} if task == "hubbard" else {}
    chosen = settings(task, bulk("Si", cubic=True), **keys)
    said = "primitive cell (Si2) is used" if len(chosen.structure.symbols) == 2 else "4 primitive cells, which costs"
    assert said in chosen.warnings[0] and (len(chosen.structure.symbols) == 8) == (task in ("scf", "dyson"))
