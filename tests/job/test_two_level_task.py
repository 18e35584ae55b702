"""Jobs that leave their k mesh to the protocol: which meshes they get, what they store, and what they come to."""

import json
import subprocess

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.accuracy.ladders import Rungs, on_rungs
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.execution.potentials import stored_potential
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import checked_plan, plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.protocol.superlattices import range_of, shifted, smallest_mesh
from aiida_dfpt_krylov.job.protocol.valence import is_likely_a_metallic_compound
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.symmetry import rotations
from tests.engine.test_steps import with_resources
from tests.job.samples import ALUMINIUM, SILICON

JOB = {
    "task": "phonons",
    "structure": SILICON,
    "protocol": "fast",
    "model": {"functional": "lda", "pseudos": "GTH"},
    "basis": {"ecut_ha": 4},
    "phonons": {"qmesh": [2, 2, 2]},
    "resources": {"cores": 1},
}
CRYSTALS = {
    "cubic": bulk("Po", "sc", a=3.3),
    "fcc": bulk("Al"),
    "bcc": bulk("Na"),
    "hexagonal": bulk("Mg"),
    "rhombohedral": bulk("Bi"),
    "orthorhombic": bulk("Ga", "orthorhombic", a=3.0, b=4.1, c=5.3),
}


def job(**keys):
    return make_job({key: value for key, value in merge(JOB, keys).items() if keys.get(key, 1) is not None})


def kinds(**keys):
    return [step.request.kind for step in checked_plan(resolve(job(**keys)))]


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    """The request of its step `qmesh` on a finished ground state, that step's outcome, and the folder of both."""
    folder = tmp_path_factory.mktemp("silicon")
    scf, _, qmesh = (step.request for step in plan(resolve(job())))
    assert run_step(scf, folder / "scf").status == Status.converged and qmesh.own_settings["dense_kpoints"]
    request = qmesh.changed(ground_state_folder=folder / "scf")
    return request, run_step(request, folder / "qmesh"), folder


@pytest.mark.parametrize(
    "keys",
    [
        {"basis": {"kpoints": [4, 4, 4]}},
        {"basis": {"k_spacing_per_angstrom": 0.5}},
        {"response": {"strategy": "bal"}},
        {"response": {"tolerance": 1e-3}},
        {"response": {"audit": True}},
        {"response": {"two_level": False}},
    ],
    ids=str,
)
def test_a_job_that_says_how_to_solve_stays_on_one_level(keys):
    assert kinds() == ["scf", "dielectric", "qmesh"]
    assert set(kinds(**keys)) == {"scf", "dielectric", "qpoint"} and not resolve(job(**keys)).scf.two_level


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"basis": {"kpoints": [4, 4, 4]}, "response": {"two_level": True}}, "stated k mesh"),
        ({"phonons": {"qpoints": [[0, 0, 0]]}, "response": {"two_level": True}}, "phonons.qpoints"),
        ({"response": {"two_level": True, "strategy": "bal"}}, "strategy of the paper"),
        ({"phonons": {"qmesh": [4, 4, 4], "centrings": [[2, 0, 0]]}}, "break the crystal's symmetry"),
        ({"phonons": {"qmesh": [4, 4, 4], "centrings": [[1, 1, 1]]}}, "all the further lattice points"),
        ({"phonons": {"supercell": [2, 2, 2], "centrings": [[1, 1, 1]]}}, "belong to a qmesh"),
    ],
)
def test_what_two_levels_cannot_do_is_refused_by_name(keys, named):
    with pytest.raises(InputError, match=named):
        checked_plan(resolve(job(**keys)))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(CRYSTALS)), st.floats(8, 45), st.sampled_from([1, 2]))
def test_the_smallest_mesh_has_its_range_its_points_and_the_symmetry(name, least, held):
    structure = job(structure=CRYSTALS[name]).structure
    cell, turns, periodic = structure.cell_bohr, rotations(structure), [True] * 3
    mesh = smallest_mesh(cell, turns, periodic, least, np.eye(3) / held)
    # The lattice vectors on which every point of the mesh has the phase one are those of its supercell.
    cells = np.indices((41, 41, 41)).reshape(3, -1).T - 20
    cells = cells[np.linalg.norm(cells @ cell, axis=1) < 1.001 * range_of(mesh, cell, periodic)]
    unseen = cells[abs(np.exp(2j * np.pi * mesh.points() @ cells.T).mean(axis=0) - 1) < 1e-9]
    assert np.sort(np.linalg.norm(unseen @ cell, axis=1))[1] == pytest.approx(range_of(mesh, cell, periodic))
    assert range_of(mesh, cell, periodic) >= least and mesh.holds(np.eye(3) / held).all()
    moved = shifted(mesh, cell, turns, periodic)
    assert moved.holds(moved.points() @ turns).all() and moved.holds(-moved.points()).all()


def test_accuracy_keeps_a_stated_mesh_that_is_not_diagonal(tmp_path):
    cubic = {"cell_angstrom": 3.0 * np.eye(3), "symbols": ["Al"], "scaled_positions": [[0, 0, 0]]}
    keys = {"structure": cubic, "basis": {"ecut_ha": 3, "kpoints": [4, 4, 4]}}
    centred = {"qmesh": [2, 2, 2], "centrings": [[1, 1, 1]]}
    found = run(job(**keys, phonons=centred, accuracy={"frequency_thz": 50, "max_refinements": 0}), tmp_path).results
    assert sorted(np.count_nonzero(found["qpoints"], axis=1)) == [0, 2] and 0 < found["errors"]["frequency_thz"] < 1


def test_accuracy_refines_through_meshes_that_are_not_diagonal():
    cubic = {"cell_angstrom": 4.5 * np.eye(3), "symbols": ["Al", "P"], "scaled_positions": [[0, 0, 0], [0.5] * 3]}
    first = resolve(job(structure=cubic, protocol="balanced", phonons=None, accuracy={"frequency_thz": 1}))
    meshes = [one.phonons.mesh for one in (first, on_rungs(first, Rungs(q_mesh=1)))]
    coarse, fine = (range_of(mesh, first.structure.cell_bohr, [True] * 3) for mesh in meshes)
    assert [len(mesh.points()) for mesh in meshes] == [32, 128] and fine >= 1.3 * coarse


def test_all_volumes_of_an_expansion_have_the_same_k_meshes():
    steps = plan(resolve(job(task="expansion", structure=ALUMINIUM, expansion={"volume_changes": [-0.2, 0.1, 0.2]})))
    own = [step.request.own_settings for step in steps if step.request.kind == "qmesh"]
    assert len(own) == 4 and all(one == own[0] for one in own)


@pytest.mark.parametrize(
    ("formula", "is_metal"),
    [(one, True) for one in ("MgB2", "TiN", "NbC", "ReO3", "LaB6", "Fe3C")]
    + [(one, False) for one in ("SrTiO3", "Bi2Te3", "MoS2", "Cu2O", "LiH", "CeO2", "PbTe", "HfO2", "SiO2", "PtS")],
)
def test_counting_valence_tells_a_metallic_compound(formula, is_metal):
    atoms = Atoms(formula, cell=[4, 4, 24], pbc=True)
    atoms.positions[:, 2] = np.linspace(0, 24, len(atoms), endpoint=False)
    assert is_likely_a_metallic_compound(as_structure(atoms)) == is_metal


@pytest.mark.parametrize("keys", [{}, {"relax": True}], ids=str)
def test_a_metallic_compound_is_priced_on_a_metals_meshes(keys, monkeypatch):
    compound = job(structure=bulk("MgSi", "rocksalt", a=5.3), protocol="balanced", phonons=None, **keys)
    as_metal = dry_run(compound)["estimate"]["cpu_seconds"]
    monkeypatch.setattr("aiida_dfpt_krylov.job.planning.estimate.is_likely_a_metallic_compound", lambda _: False)
    assert as_metal > dry_run(compound)["estimate"]["cpu_seconds"]


def test_a_cubic_insulator_gets_half_the_q_and_a_metal_keeps_its_range():
    cubic = {"cell_angstrom": 4.5 * np.eye(3), "scaled_positions": [[0, 0, 0], [0.5] * 3]}
    keys = {"protocol": "balanced", "phonons": None}
    insulator, metal = (resolve(job(structure=cubic | {"symbols": two}, **keys)) for two in (["Al", "P"], ["Al", "Ga"]))
    assert (insulator.phonons.qmesh, insulator.phonons.centrings) == ((4, 4, 4), [(2, 2, 2)])
    assert (metal.phonons.qmesh, metal.phonons.centrings) == ((4, 4, 4), None)


def test_a_mesh_with_one_short_axis_keeps_its_long_ones():
    """In this cell, that of rutile, half the q with the same shortest range put a soft branch 1.8 THz off."""
    cell = {"cell_angstrom": np.diag([4.594, 4.594, 2.959]), "scaled_positions": [[0, 0, 0], [0.5] * 3]}
    found = resolve(job(structure=cell | {"symbols": ["Al", "P"]}, protocol="balanced", phonons=None)).phonons
    assert (found.qmesh, found.centrings) == ((4, 4, 4), None)


@pytest.mark.parametrize(("structure", "mesh"), [(SILICON, 8), (ALUMINIUM, 24)], ids=["silicon", "aluminium"])
def test_frequencies_are_those_of_one_level_on_a_dense_mesh(structure, mesh, tmp_path):
    keys = {"structure": structure, "protocol": "balanced", "basis": {"ecut_ha": 8}}
    found = run(job(**keys), tmp_path).results
    direct = merge(keys, {"basis": {"kpoints": [mesh] * 3}, "phonons": {"qpoints": [[0, 0, 0], found["qpoints"][-1]]}})
    gamma, expected = np.array(run(job(**direct), tmp_path).results["frequencies_thz"])
    assert abs(gamma[:3]).max() < 0.4, "the grid pins the atoms too much for this comparison"
    np.testing.assert_allclose(found["frequencies_thz"][-1], expected, atol=0.1)


@pytest.mark.parametrize("task", ["dielectric", "elastic"])
def test_two_levels_without_stored_orbitals_change_no_tensor(task, tmp_path):
    keys = {"task": task, "phonons": None, "structure": bulk("AlP", "zincblende", a=5.45)}
    two, one = (run(job(**keys, response={"two_level": on}), tmp_path / str(on)).results for on in (True, False))
    for key in ("epsilon_infinity", "born_charges", *["elastic_gpa"] * (task == "elastic")):
        np.testing.assert_allclose(two[key], one[key], atol=0.01 * np.abs(one[key]).max())
    sizes = [next((tmp_path / str(on)).glob("scf*/ground_state.npz")).stat().st_size for on in (True, False)]
    assert sizes[0] < 0.5 * sizes[1]


def test_a_ground_state_without_orbitals_serves_a_step_that_needs_them(silicon, tmp_path):
    qmesh, _, folder = silicon
    assert storage.read(folder / "scf" / storage.GROUND_STATE_FILE)["format_version"] == 2
    scf = qmesh.model_copy(update={"kind": "scf", "response": None, "own_settings": {}})
    run_step(scf.changed(scf=scf.scf.changed(two_level=False)), tmp_path / "scf")
    at_x = scf.changed(kind="qpoint", qpoint=[0.5, 0.5, 0], response={"tolerance": 1e-3})
    found = [
        run_step(at_x.changed(ground_state_folder=parent / "scf"), tmp_path / parent.name).results["frequencies_thz"]
        for parent in (folder, tmp_path)
    ]
    np.testing.assert_allclose(*found, atol=2e-3)


@pytest.mark.parametrize("resources", [{"cores": 3}, {"cores": 1, "memory_gib": "least"}], ids=str)
def test_resources_change_no_force_constant(silicon, resources, tmp_path):
    request, whole, _ = silicon
    if "memory_gib" in resources:
        needs = request.step_kind.footprint(request, checked_system(request, Team()))
        resources = resources | {"memory_gib": (needs.fixed + 1) / 2**30}
    found = run_step(with_resources(request, **resources), tmp_path)
    np.testing.assert_allclose(found.arrays["force_constants"], whole.arrays["force_constants"], atol=1e-4)


def test_earlier_solutions_move_no_frequency_on_one_core_or_two(silicon, tmp_path, monkeypatch):
    request = plan(resolve(job(phonons={"qmesh": [4, 4, 4]})))[-1].request.changed(
        ground_state_folder=silicon[2] / "scf"
    )
    one, two = (run_step(with_resources(request, cores=n), tmp_path / str(n)).results for n in (1, 2))
    monkeypatch.setattr("aiida_dfpt_krylov.job.execution.two_level_cost._EQUATIONS_PER_VECTOR", np.inf)
    without = run_step(request, tmp_path / "without").results
    assert one["hamiltonian_applications"] < without["hamiltonian_applications"], "the spaces were not in use"
    for found in (one, two):
        np.testing.assert_allclose(found["frequencies_thz"], without["frequencies_thz"], atol=0.01)


def test_mpi_gives_the_serial_frequencies(silicon, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(JOB | {"resources": {}}))
    command = ["mpiexec", "-n", "2", "dfpt-krylov-engine", "job.json", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=300)
    assert "on 2 core(s)" in done.stderr
    serial = run(job(), tmp_path / "serial").results
    np.testing.assert_allclose(json.loads(done.stdout)["frequencies_thz"], serial["frequencies_thz"], atol=0.01)


def test_each_attempt_finishes_a_q_and_hands_on_its_potentials(silicon, tmp_path):
    request, whole, folder = silicon
    outcomes = []
    for number in range(3):
        hurried = with_resources(request, cores=1, max_wallclock_seconds=1e-6)
        outcomes.append(run_step(hurried.changed(start_folder=tmp_path / str(number - 1)), tmp_path / str(number)))
    assert [one.status for one in outcomes] == [Status.out_of_time, Status.out_of_time, Status.converged]
    assert outcomes[-1].results["iterations"] == whole.results["iterations"]
    np.testing.assert_allclose(outcomes[-1].arrays["force_constants"], whole.arrays["force_constants"], atol=1e-7)
    for number in range(3):
        found, expected = (stored_potential(parent, number).values for parent in (tmp_path / "2", folder / "qmesh"))
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("task", ["phonons", "elastic", "raman"])
def test_a_job_that_does_not_fit_goes_through_the_disk_to_the_same_numbers(task, tmp_path, monkeypatch):
    keys = {"task": task, "basis": {"kpoints": [3, 3, 3]}, "structure": bulk("AlP", "zincblende", a=5.45)}
    keys["phonons"] = {"qpoints": [[0.2, 0.1, 0]]} if task == "phonons" else None
    roomy = run(job(**keys), tmp_path / "roomy").results
    monkeypatch.setattr("aiida_dfpt_krylov.job.execution.memory.DEFAULT_BYTES_PER_CORE", 1)
    tight = run(job(**keys, resources={"cores": 2}), tmp_path / "tight").results
    key = {"phonons": "frequencies_thz", "elastic": "elastic_gpa", "raman": "epsilon_derivatives_per_bohr"}[task]
    np.testing.assert_allclose(tight[key], roomy[key], atol=1e-4 * np.abs(roomy[key]).max())


def test_memory_stops_growing_with_the_k_points_and_a_refused_job_has_a_price():
    def estimate(size, **resources):
        keys = {"basis": {"ecut_ha": 40, "kpoints": [size] * 3}, "phonons": {"qpoints": [[0.25, 0.5, 0]]}}
        return dry_run(job(**keys, resources=resources))["estimate"]["memory_gib"]

    assert (
        estimate(4) < 1 and estimate(16) == estimate(24) == 1.75 and estimate(24, memory_gib=0.8) == pytest.approx(0.8)
    )
    with pytest.raises(InputError, match=r"GiB of memory.*would take about \d+ (s|min)"):
        estimate(4, memory_gib=0.1)
