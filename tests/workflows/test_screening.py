import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

import ase.io
import pytest
from aiida import orm
from aiida.engine import ProcessState, submit
from aiida.engine.persistence import AiiDAPersister
from aiida.manage import get_manager
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms, FixCartesian

from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.data.structure import to_atoms
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports import find_runs
from aiida_dfpt_krylov.workflows import ScreeningWorkChain, results_of
from tests.pseudos.upf_writer import write_upf
from tests.workflows.cases import aluminium, calculations, count_nodes, kill_and_restart, run, silicon, tiny

pytestmark = pytest.mark.usefixtures("profile")


def screening_builder(structures, group=None, **sections):
    builder = ScreeningWorkChain.get_builder_from_protocol(structures, "fast", tiny(**{"task": "scf"} | sections))
    builder.group = group
    return builder


def rows(node):
    return {row["structure"]: row for row in results_of(node)["runs"]}


def members(label):
    return sorted((node.label, node.is_finished_ok) for node in orm.load_group(label).nodes)


@pytest.mark.slow
def test_a_screening_survives_its_daemon_and_is_completed_by_a_second_launch(daemon, wait_for, tmp_path):
    for number in range(4):
        aluminium(4.1 + number / 10).write(tmp_path / f"al{number}.cif")
    (tmp_path / "cut short.cif").write_text((tmp_path / "al0.cif").read_text()[:200])
    Atoms("Al2", cell=[4, 4, 4], pbc=True).write(tmp_path / "overlap.xyz")
    builder = screening_builder(tmp_path, "killed once")
    builder.max_concurrent = 2
    first = submit(builder)
    wait_for(lambda: any(node.is_finished_ok for node in calculations(first, "scf")))
    assert not first.is_terminated
    kill_and_restart(daemon)
    impatient = submit(builder)
    wait_for(lambda: first.is_terminated and impatient.is_terminated, timeout=240)
    assert rows(impatient) == rows(first)

    assert first.exit_status == ScreeningWorkChain.exit_codes.ERROR_RUNS_FAILED.status
    assert "2 of 6 runs failed" in first.exit_message
    assert "overlap" in rows(first)["overlap.xyz"]["error"]
    good = [(f"al{number}.cif", True) for number in range(4)]
    assert members("killed once") == [*good, ("cut short.cif", False), ("overlap.xyz", False)]
    assert sum(node.is_finished_ok for launch in (first, impatient) for node in calculations(launch, "scf")) == 4
    runs = [orm.load_node(row["pk"]) for row in rows(first).values()]
    spans = [(node.ctime, node.outputs.output_parameters.ctime) for node in runs if node.is_finished_ok]
    assert max(sum(start <= moment < end for start, end in spans) for moment, _ in spans) == 2

    aluminium(4.6).write(tmp_path / "cut short.cif")
    second = wait_for(submit(screening_builder(tmp_path, "killed once")))
    assert len(calculations(second, "scf")) == 1
    assert [name for name, row in rows(second).items() if row["pk"] != rows(first)[name]["pk"]] == ["cut short.cif"]
    assert members("killed once") == [*good, ("cut short.cif", True), ("overlap.xyz", False)]


@pytest.mark.slow
def test_a_slow_structure_holds_up_no_other_and_can_be_killed_alone(daemon, wait_for):
    """The slow run is paused, so that it does not take the only core."""
    builder = screening_builder([bulk("Si", a=5.3, cubic=True).repeat(2), aluminium(3.9), Atoms("Al", pbc=True)])
    builder.max_concurrent = 2
    screening = submit(builder)
    (slow,) = wait_for(lambda: [node for node in calculations(screening, "scf") if node.label.startswith("Si64")])
    wait_for(lambda: slow.process_state == ProcessState.WAITING)
    get_manager().get_process_controller().pause_process(slow.pk)
    wait_for(lambda: sum(node.is_terminated for node in screening.called) == 2)
    assert not slow.is_terminated

    subprocess.run(["verdi", "process", "kill", str(slow.caller.caller.pk)], check=True, capture_output=True)
    wait_for(screening)
    assert [row["converged"] for row in rows(screening).values()] == [False, True, False]
    assert "killed" in rows(screening)["Si64"]["error"]
    wait_for(lambda: all(node.is_terminated for node in screening.called_descendants))


def test_a_group_of_structures_keeps_its_provenance():
    conventional = to_structure_data(bulk("Al", a=4.02, cubic=True)).store()
    alloy = orm.StructureData(cell=silicon().cell, label="alloy")
    alloy.append_atom(position=(0, 0, 0), symbols=("Si", "Ge"), weights=(0.5, 0.5))
    group = orm.Group("candidates").store()
    group.add_nodes([conventional, alloy.store(), orm.Int(1).store()])
    results = rows(run(screening_builder(group, primitive=True)))
    assert "partial occupancy" in results["alloy"]["error"]
    assert "takes StructureData" in results["Int"]["error"]
    computed = orm.load_node(results["Al4"]["pk"]).inputs.structure
    assert len(computed.sites) == 1
    assert computed.creator.inputs.structure == conventional


def test_a_sweep_of_each_structure_adds_only_the_new_runs_on_the_old_ground_state(tmp_path):
    upf = write_upf(tmp_path / "Si.upf", "Si", "GTH-PADE")

    def launch(strategies):
        settings = {"task": "dyson", "sweep": {"strategy": strategies}, "response": {"tolerance": 1e-3}}
        settings["model"] = {"pseudos": {"Si": upf}}
        return run(screening_builder([bulk("Si", a=5.35)], "swept", basis={"kpoints": [1, 1, 1]}, **settings))

    first, second = launch(["D10"]), launch(["auto", "D10"])
    new, old = results_of(second)["runs"]
    assert old["pk"] == results_of(first)["runs"][0]["pk"]
    assert (len(calculations(second, "scf")), len(calculations(second, "dyson"))) == (0, 1)
    assert new["relative_efficiency"] == pytest.approx(new["efficiency"] / old["efficiency"])
    assert members("swept") == [("Si2", True)] * 2


@pytest.fixture
def three_are_many(monkeypatch):
    for module in ("catalogue", "screening"):
        monkeypatch.setattr(f"aiida_dfpt_krylov.workflows.{module}.MOST_LINKED", 2)
    monkeypatch.setattr("aiida_dfpt_krylov.workflows.screening._STRUCTURES_PER_TABLE", 2)


def test_a_large_screening_warns_of_the_disk_and_is_cleaned_by_its_second_launch(three_are_many, monkeypatch, tmp_path):
    stored = to_structure_data(aluminium(4.31)).store()
    ase.io.write(tmp_path / "two.xyz", [Atoms("Al2", cell=[4, 4, 4], pbc=True), aluminium(4.32)])
    structures = [aluminium(4.33), tmp_path / "missing.cif", stored, tmp_path / "two.xyz"]
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1000))
    builder = screening_builder(structures, "many")
    builder.max_concurrent = 1
    (tmp_path / "two.xyz").unlink()
    first = run(builder)
    assert "structures" not in first.inputs
    assert {name for name, row in rows(first).items() if not row["converged"]} == {"missing.cif", "two.xyz@0"}
    assert "overlap" in rows(first)["two.xyz@0"]["error"]
    assert first.exit_message.startswith("2 of 5 runs failed: missing.cif: ")
    assert orm.load_node(rows(first)["Al #2"]["pk"]).inputs.structure == stored
    warning, _ = [log.message for log in orm.Log.collection.get_logs_for(first) if "--clean-workdir" in log.message]
    assert "remaining 3 structures" in warning

    monkeypatch.undo()  # With its structures linked one by one, a screening finds the same runs.
    builder = screening_builder(structures[:1], "many")
    builder.clean_workdir = True
    assert orm.load_node(rows(run(builder))["Al"]["pk"]).inputs.same_as == rows(first)["Al #0"]["uuid"]
    folders = [node.outputs.remote_folder for node in sorted(calculations(first, "scf"), key=lambda node: node.pk)]
    assert [Path(folder.get_remote_path()).exists() for folder in folders] == [False, True, True]


def test_the_checkpoint_does_not_grow_with_the_structures():
    def checkpoint_size(count):
        process = get_manager().get_runner().instantiate_process(screening_builder([aluminium()] * count))
        AiiDAPersister().save_checkpoint(process)
        size = len(process.node.checkpoint)
        process.kill()
        return size

    assert checkpoint_size(10) == pytest.approx(checkpoint_size(1), abs=20)


def test_every_structure_gets_a_name_of_its_own(tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        aluminium().write(tmp_path / folder / "POSCAR")
    sources = screening_builder([tmp_path, aluminium(), aluminium(4.1), tmp_path / "missing.cif"]).sources
    names = [source["name"] for _, source in sorted(sources.items())]
    assert names == ["a/POSCAR", "b/POSCAR", "Al #2", "Al #3", "missing.cif"]


@pytest.mark.parametrize(
    ("structures", "sections", "message"),
    [
        ([], {}, "no structure to screen"),
        ([aluminium(), silicon()], {"model": {"pseudos": "no such family"}}, "none of the 2 structures can run"),
        ([aluminium()], {"sweep": {"strategy": ["bal"]}}, "no effect on task scf"),
    ],
)
def test_a_screening_in_which_nothing_can_run_is_refused(structures, sections, message):
    before = count_nodes()
    with pytest.raises(InputError, match=message):
        screening_builder(structures, **sections)
    assert count_nodes() == before


def test_every_file_gets_its_own_row_and_equal_crystals_are_computed_once(tmp_path):
    for name in ("mp-1", "mp-2", "icsd-7", "icsd-8"):
        aluminium(4.41).write(tmp_path / f"{name}.cif")
    first, second = (run(screening_builder(sorted(tmp_path.glob(f"{name}*")), name)) for name in ("mp", "icsd"))
    assert [len(calculations(launch, "scf")) for launch in (first, second)] == [1, 0]
    runs = find_runs(group="mp") + find_runs(group="icsd")
    assert [one.label for one in runs] == ["mp-1.cif", "mp-2.cif", "icsd-7.cif", "icsd-8.cif"]
    assert len({one.results["energy_ha"] for one in runs}) == 1
    again = run(screening_builder(sorted(tmp_path.glob("icsd*")), "icsd"))
    assert rows(again) == rows(second) and len(members("icsd")) == 2


def test_fixed_atoms_and_an_upright_sheet_go_through_the_database():
    crystal = silicon()
    crystal.positions[1] += 0.05
    crystal.constraints = [FixAtoms([0]), FixCartesian(1, [True, True, False])]
    given = to_structure_data(crystal).store()
    (row,) = rows(run(screening_builder([given], task="relax", relax={"cell": False}))).values()
    moved = to_atoms(orm.load_node(row["pk"]).outputs.output_structure).positions - crystal.positions
    assert abs(moved[1, 2]) > 0.01 and abs(moved).sum() == pytest.approx(abs(moved[1, 2]), abs=1e-9)

    sheet = Atoms("Al", cell=[[2.7, 0, 0], [0, 2.7, 0], [1, 0, 9]], pbc=[True, True, False])
    (row,) = rows(run(screening_builder([sheet], basis={"kpoints": [2, 2, 1]}))).values()
    computed = orm.load_node(row["pk"]).inputs.structure
    assert computed.cell[2] == [0, 0, 9] and computed.creator.inputs.structure.cell[2] == [1, 0, 9]


def test_one_screening_started_twice_at_once_is_computed_and_listed_once(tmp_path):
    (tmp_path / "twice.json").write_text(json.dumps(tiny(task="scf")))
    for name, a in (("a", 4.42), ("b", 4.43)):
        aluminium(a).write(tmp_path / f"{name}.cif")
    command = ["aiida-dfpt-krylov", "run", "twice.json", "a.cif", "b.cif", "--json"]
    both = [subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) for _ in range(2)]
    launches = [orm.load_node(json.loads(one.communicate()[0])["pk"]) for one in both]
    assert sum(len(calculations(launch, "scf")) for launch in launches) == 2
    assert members("twice") == [("a.cif", True), ("b.cif", True)]


@pytest.mark.slow
def test_killing_a_paused_screening_stops_its_engine(daemon, wait_for):
    slow = {"ecut_ha": 12, "kpoints": [4, 4, 4]}  # It must outlast two starts of verdi on a busy machine.
    screening = submit(screening_builder([bulk("Si", a=5.31, cubic=True).repeat(2)], basis=slow))
    wait_for(lambda: [node for node in calculations(screening, "scf") if node.process_state == ProcessState.WAITING])
    subprocess.run(["verdi", "process", "pause", str(screening.pk)], check=True, capture_output=True)
    wait_for(lambda: screening.paused)
    subprocess.run(["verdi", "process", "kill", str(screening.pk)], check=True, capture_output=True)
    wait_for(lambda: all(node.is_killed for node in (screening, *screening.called_descendants)), timeout=30)
