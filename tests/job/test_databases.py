"""What databases export, and OPTIMADE queries to a server of the test's own."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import ase.db
import ase.io
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from pymatgen.entries.computed_entries import ComputedStructureEntry
from pymatgen.io.ase import AseAtomsAdaptor

from aiida_dfpt_krylov.cli.job_options import dry_run_text
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.estimate import dry_run
from aiida_dfpt_krylov.job.planning.files import load_paths
from aiida_dfpt_krylov.job.planning.sweep import expand
from aiida_dfpt_krylov.structures import as_structure, structures_in
from aiida_dfpt_krylov.structures.entries import scalar_fields

CRYSTALS = {"x-1": (bulk("Si"), 0.0), "x-2": (bulk("MgO", "rocksalt", a=4.2), 0.25)}


def optimade(name, atoms, hull=0.0, **changes):
    attributes = {
        "lattice_vectors": atoms.cell.tolist(),
        "cartesian_site_positions": atoms.positions.tolist(),
        "species_at_sites": [f"{symbol}1" for symbol in atoms.symbols],
        "species": [{"name": f"{one}1", "chemical_symbols": [one], "concentration": [1]} for one in set(atoms.symbols)],
        "_x_stability": {"hull": hull},
    }
    return {"id": name, "type": "structures", "attributes": attributes | changes}


def pymatgens(atoms):
    return AseAtomsAdaptor.get_structure(atoms)


def each(make):
    return [make(name, atoms, hull) for name, (atoms, hull) in CRYSTALS.items()]


def document(name, atoms, hull):
    return {"material_id": name, "hull": hull, "structure": pymatgens(atoms).as_dict()}


def computed_entry(name, atoms, hull):
    return ComputedStructureEntry(pymatgens(atoms), -1.0, entry_id=name, data={"hull": hull}).as_dict()


def with_info(name, atoms, hull):
    atoms = atoms.copy()
    atoms.info = {"material_id": name, "hull": hull}
    return atoms


def write_database(path):
    for name, (atoms, hull) in CRYSTALS.items():
        ase.db.connect(path).write(atoms, material_id=name, hull=hull)


def as_json(make):
    return lambda path: path.write_text(json.dumps(make()))


LINES = [{"x-optimade": {"api_version": "1.2.0"}}, {"type": "info", "id": "/", "attributes": {}}, *each(optimade)]
EXPORTS = {
    "reply.json": (as_json(lambda: {"data": each(optimade), "meta": {}}), "x_stability_hull"),
    "pages.json": (as_json(lambda: [{"data": [entry]} for entry in each(optimade)]), "x_stability_hull"),
    "lines.jsonl": (lambda path: path.write_text("\n".join(map(json.dumps, LINES))), "x_stability_hull"),
    "documents.json": (as_json(lambda: each(document)), "hull"),
    "api.json": (as_json(lambda: {"data": each(document)}), "hull"),
    "by_id.json": (as_json(lambda: {one.pop("material_id"): one for one in each(document)}), "hull"),
    "entries.json": (as_json(lambda: {"entries": each(computed_entry)}), "data_hull"),
    "structures.json": (as_json(lambda: [pymatgens(atoms).as_dict() for atoms in each(with_info)]), "hull"),
    "ase.db": (write_database, "hull"),
    "ase.json": (write_database, "hull"),
    "frames.extxyz": (lambda path: ase.io.write(path, each(with_info)), "hull"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_each_entry_comes_with_its_id_and_its_fields(tmp_path, name):
    write, key = EXPORTS[name]
    write(tmp_path / name)
    runs = expand(load_paths([tmp_path / name], {"task": "scf"}))
    assert [run.swept["structure"] for run in runs] == list(CRYSTALS)
    for run, (id, (atoms, hull)) in zip(runs, CRYSTALS.items(), strict=True):
        assert run.job.structure.is_same_crystal(as_structure(atoms))
        assert (run.job.structure.entry["id"], run.job.structure.entry[key]) == (id, hull)


def test_a_bad_entry_fails_alone_by_its_name(tmp_path):
    silicon, name = bulk("Si"), {"name": "Si1", "chemical_symbols": ["Si"], "concentration": [1]}
    entries = [
        optimade("isotope", silicon, species=[name | {"mass": [30]}], dimension_types=[1, 1, 0]),
        optimade("alloy", silicon, species=[name | {"chemical_symbols": ["Si", "Ge"], "concentration": [0.5, 0.5]}]),
        optimade("brief", silicon, cartesian_site_positions=None),
        optimade("hydrated", silicon, structure_features=["implicit_atoms"]),
        optimade("garbled", silicon, lattice_vectors="cubic"),
        {"material_id": "empty", "band_gap": 1},
    ]
    (tmp_path / "reply.json").write_text(json.dumps({"data": entries}))
    found = dict(structures_in(tmp_path / "reply.json"))
    assert (found["isotope"].masses_amu, found.pop("isotope").is_sheet) == ([30, 30], True)
    causes = ("occup", "response_fields", "without a position", "cannot read", "no structure")
    assert list(found) == ["alloy", "brief", "hydrated", "garbled", "empty"]
    assert all(cause in str(error) for cause, error in zip(causes, found.values(), strict=True)), found


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"name": "my-app", "dependencies": {}}, "its keys are name, dependencies.*expected was an OPTIMADE reply"),
        ([1, 2], "expected was an OPTIMADE reply"),
        ({"data": []}, "no entries"),
        ({"errors": [{"detail": "bad filter"}]}, "error message.*bad filter"),
    ],
)
def test_json_of_another_kind_is_told_what_was_expected(tmp_path, content, cause):
    (tmp_path / "other.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=cause):
        load_paths([tmp_path / "other.json"], {"task": "scf"})


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.dictionaries(
        st.text(),
        st.recursive(
            st.none() | st.floats() | st.integers() | st.text(),
            lambda inner: st.dictionaries(st.text(), inner) | st.lists(inner),
            max_leaves=4,
        ),
    )
)
def test_any_record_gives_fields_that_a_database_can_store(record):
    fields = scalar_fields(record)
    assert b"\\u0000" not in json.dumps(fields, allow_nan=False, ensure_ascii=False).encode()
    assert all(key.replace("_", "").isalnum() and isinstance(value, int | float | str) for key, value in fields.items())


@pytest.fixture
def serve(monkeypatch):
    """Starts a server that gives these (status, body) in turn. Returns its address, and the paths asked for."""
    monkeypatch.setattr("aiida_dfpt_krylov.job.planning.queries.PAUSES_SECONDS", (0, 0))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    asked, answers = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            status, body = answers.pop(0)
            if status is None:
                return
            self.send_response(status)
            self.send_header("Retry-After", "0")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield lambda *given: (
        answers.extend(given),
        f"http://127.0.0.1:{server.server_port}/v1/structures?filter=a",
        asked,
    )[1:]
    server.shutdown()
    server.server_close()


def page(place, following=None, **meta):
    return 200, {"data": each(optimade)[place : place + 1], "links": {"next": following}, "meta": meta}


def test_a_query_is_paged_and_tried_again(serve):
    url, asked = serve((429, {}), page(0, {"href": "structures?page=2"}), (502, {}), (None, {}), page(1))
    assert [run.swept["structure"] for run in expand(load_paths([url], {"task": "scf"}))] == list(CRYSTALS)
    assert asked == ["/v1/structures?filter=a"] * 2 + ["/v1/structures?page=2"] * 3


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([(400, {})], "refused with status 400"),
        ([page(0, "?page=2"), *[(500, {})] * 3], "page=2.*status 500"),
        ([page(0, "?filter=a")], "in a circle"),
        ([page(0, "file:///structures")], "another host"),
        ([page(0, more_data_available=True)], "names no next page"),
        ([(200, {"data": [{"material_id": 1}]})], "no OPTIMADE reply"),
        ([page(5)], "finds no entries"),
    ],
)
def test_a_query_that_is_not_whole_is_refused(serve, answers, cause):
    with pytest.raises(InputError, match=cause):
        load_paths([serve(*answers)[0]], {"task": "scf"})


def test_a_dry_run_shows_each_crystals_warnings_and_marks_the_dearest(tmp_path):
    for name, atoms in {"Si": bulk("Si"), "AlP": bulk("AlP", "zincblende", a=5.45), "Fe": bulk("Fe")}.items():
        atoms.set_initial_magnetic_moments(None)
        atoms.write(tmp_path / f"{name}.cif")
    keys = {"task": "scf", "protocol": "fast", "model": {"pseudos": "GTH"}}
    found = dry_run(load_paths([tmp_path], keys))
    text = dry_run_text(found)
    assert "Warning: Fe.cif: The run has no spin" in text
    assert [line.split()[0] for line in text.splitlines() if "% of the time" in line] == ["Fe.cif"]
    iron = next(run for run in found["runs"] if run["formula"] == "Fe")["estimate"]["cpu_seconds"]
    limited = dry_run(load_paths([tmp_path], keys | {"screening": {"max_cpu_hours": 0.9 * iron / 3600}}))
    assert "skipped: Fe.cif: it would take" in dry_run_text(limited)
    assert limited["estimate"]["cpu_seconds"] == pytest.approx(found["estimate"]["cpu_seconds"] - iron)
