"""Results in the hands of AiiDA's own tools, of pandas, phonopy and pymatgen."""

import json
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.cmdline.commands.cmd_verdi import verdi
from ase import Atoms
from ase.build import bulk
from click.testing import CliRunner

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports import (
    find_runs,
    render,
    to_dataframe,
    to_phonopy,
    to_pymatgen_phonon_bands,
    to_pymatgen_phonon_dos,
)
from aiida_dfpt_krylov.workflows import PhononsWorkChain, ScfWorkChain, ScreeningWorkChain
from aiida_dfpt_krylov.workflows.collect import reduce_to_primitive
from aiida_dfpt_krylov.workflows.steps import ScfBaseWorkChain
from tests.workflows.cases import count_nodes, run, silicon

FORMAT_1 = Path(__file__).parents[1] / "compatibility" / "fixtures" / "format_1"


@pytest.fixture
def alas(stored):
    (found,) = find_runs([stored["screening"].pk], formula="AlAs")
    return orm.load_node(found.pk)


def test_the_database_filters_on_what_people_screen_for(stored):
    """Also run on PostgreSQL, with `--services`."""
    runs = find_runs([stored["screening"].pk], where="insulator")
    for key in ("epsilon_static_mean", "heat_capacity_300k_j_k_mol", "largest_born_charge", "highest_frequency_thz"):
        low, high = sorted(runs, key=lambda run: run.results[key])
        filters = {
            "attributes.dynamically_stable": True,
            "attributes.is_metal": False,
            f"attributes.{key}": {">": (low.results[key] + high.results[key]) / 2},
        }
        query = orm.QueryBuilder().append(
            orm.WorkChainNode, filters={"label": {"in": [low.label, high.label]}}, tag="run"
        )
        query.add_projection("run", "id")
        query.append(orm.Dict, with_incoming="run", edge_filters={"label": "output_parameters"}, filters=filters)
        assert query.all(flat=True) == [high.pk]


def test_bands_and_dos_have_aiidas_own_types(alas):
    arrays, bands = alas.outputs.output_arrays, alas.outputs.output_bands
    assert (bands.units, bands.labels[0]) == ("THz", (0, "GAMMA"))
    exported = CliRunner().invoke(verdi, ["data", "core.bands", "export", "--format", "json", str(bands.pk)])
    assert exported.exit_code == 0, exported.output
    paths = json.loads(exported.stdout)["paths"]
    assert [path["to"] for path in paths] == ["X", "U", "K", "GAMMA", "L", "W", "X"]
    # AiiDA measures the path anew, from the k-points and the cell.
    ends = [path["x"][-1] for path in paths if path["length"] > 1]
    np.testing.assert_allclose(ends, arrays.get_array("band_tick_distances")[1:], rtol=1e-9)
    np.testing.assert_allclose(np.array(paths[-1]["values"])[:, -1], arrays.get_array("band_frequencies_thz")[-1])
    assert "AlAs" in CliRunner().invoke(verdi, ["data", "core.bands", "list", "--all-users"]).stdout

    (_, frequencies, unit), ((_, states, _),) = alas.outputs.output_dos.get_x(), alas.outputs.output_dos.get_y()
    assert (unit, np.trapezoid(states, frequencies)) == ("THz", pytest.approx(6, rel=1e-3))


def test_one_call_gives_the_objects_of_phonopy_and_pymatgen(alas, stored):
    results, bands = alas.outputs.output_parameters, to_pymatgen_phonon_bands(alas.uuid)
    assert [branch["name"] for branch in bands.branches][:3] == [r"\Gamma-X", "X-U", r"K-\Gamma"]
    np.testing.assert_allclose(bands.distance, alas.outputs.output_arrays.get_array("band_distances"), atol=1e-9)
    phonopy = to_phonopy(alas)
    phonopy.run_qpoints([bands.qpoints[5].frac_coords])
    np.testing.assert_allclose(phonopy.qpoints.frequencies[0], bands.bands[:, 5], atol=1e-4)
    assert bands.eigendisplacements.shape == (6, len(bands.qpoints), 2, 3)
    along_the_path = bands.qpoints[1].cart_coords / np.linalg.norm(bands.qpoints[1].cart_coords)
    longitudinal, transverse = np.abs(bands.eigendisplacements[[5, 4], 0, 0] @ along_the_path)
    assert longitudinal > 0.1 and transverse < 1e-6
    capacity = to_pymatgen_phonon_dos(alas.pk).cv(300)
    assert capacity == pytest.approx(results["heat_capacity_300k_j_k_mol"], rel=0.05)
    with pytest.raises(InputError, match="give the pk of one run"):
        to_pymatgen_phonon_dos(stored["screening"])
    with pytest.raises(InputError, match="task phonons"):
        to_pymatgen_phonon_bands(stored["scf"])


def test_a_campaign_as_a_data_frame(stored, alas):
    frame = to_dataframe(stored["screening"])
    assert frame["label"].tolist() == ["Si.cif", "Al.cif", "AlAs.cif", "broken.cif"]
    assert frame.loc[alas.pk, "epsilon_static_mean"] == alas.outputs.output_parameters["epsilon_static_mean"]
    assert to_dataframe(frame.index, where="metal", columns="label").to_dict("list") == {"label": ["Al.cif"]}
    assert to_dataframe([]).empty


def kpoints(mesh, offset=None):
    node = orm.KpointsData()
    node.set_kpoints_mesh(mesh, offset)
    return node


def test_kpoints_data_serves_as_a_mesh(profile):
    overrides = {"basis": {"kpoints": kpoints([2, 2, 2], [0.5] * 3)}, "phonons": {"qmesh": kpoints([1, 1, 2])}}
    for chain, structure in ((PhononsWorkChain, silicon()), (ScreeningWorkChain, [silicon()])):
        parameters = chain.get_builder_from_protocol(structure, "fast", overrides | {"task": "phonons"}).parameters
        assert (parameters["basis"]["kpoints"], parameters["basis"]["kshift"]) == ([2, 2, 2], [0.5] * 3)
        assert parameters["phonons"]["qmesh"] == [1, 1, 2]
    step = ScfBaseWorkChain.get_builder_from_protocol(silicon(), "fast", {"basis": {"kpoints": kpoints([3, 3, 3])}})
    assert step.scf.parameters["basis"]["kpoints"] == [3, 3, 3]
    points = orm.KpointsData()
    points.set_kpoints([[0.5, 0, 0.5]])
    builder = PhononsWorkChain.get_builder_from_protocol(silicon(), "fast", {"phonons": {"qpoints": points}})
    assert builder.parameters["phonons"]["qpoints"] == [[0.5, 0, 0.5]]
    refusals = {
        "holds no mesh": {"basis": {"kpoints": points}},
        "must hold Gamma": {"phonons": {"qmesh": kpoints([2, 2, 2], [0.5] * 3)}},
        "contradicts": {"basis": {"kpoints": kpoints([2, 2, 2], [0.5] * 3), "kshift": [0, 0, 0]}},
    }
    for cause, overrides in refusals.items():
        with pytest.raises(InputError, match=cause):
            PhononsWorkChain.get_builder_from_protocol(silicon(), "fast", overrides)


def test_results_descend_from_the_conventional_cell_that_the_user_stored(profile):
    given = orm.StructureData(ase=bulk("Si", cubic=True)).store()
    given.base.extras.set("database_id", "si-149")
    before, overrides = count_nodes(), {"primitive": True, "basis": {"ecut_ha": 3, "kpoints": [2, 2, 2]}}
    builder = ScfWorkChain.get_builder_from_protocol(given, "fast", overrides)
    assert (count_nodes(), len(builder.structure.sites)) == (before, 2)
    node = run(builder)
    assert node.is_finished_ok, node.exit_message
    step = ScfBaseWorkChain.get_builder_from_protocol(given, "fast", overrides)
    query = orm.QueryBuilder().append(orm.StructureData, filters={"extras.database_id": "si-149"}, tag="given")
    descendants = set(query.append(orm.Data, with_ancestors="given", project="id").all(flat=True))
    assert {node.outputs.output_parameters.pk, node.outputs.output_arrays.pk, step.scf.structure.pk} <= descendants
    assert find_runs([node.pk])[0].formula == "Si2"


def test_a_cell_with_short_axes_descends_from_the_oblique_one_given(profile):
    layered = Atoms("He2", cell=[5.0] * 3 + [28.0] * 3, scaled_positions=[[0.23] * 3, [0.77] * 3], pbc=True)
    given = orm.StructureData(ase=layered).store()
    builder = PhononsWorkChain.get_builder_from_protocol(given, "fast")
    derived = reduce_to_primitive(**builder.source)
    assert np.allclose(derived.cell, builder.structure.cell) and not np.allclose(derived.cell, given.cell)


def test_runs_of_format_1_are_screened_converted_and_drawn(empty_profile, tmp_path):
    from aiida.storage.sqlite_zip.migrator import get_schema_version_head
    from aiida.tools.archive import import_archive
    from aiida.tools.archive.abstract import get_format

    get_format().migrate(FORMAT_1 / "runs.aiida", tmp_path / "runs.aiida", get_schema_version_head())
    import_archive(tmp_path / "runs.aiida")
    (old,) = find_runs(where="stable and 39.33 < epsilon_static_mean < 39.34")
    arrays = orm.load_node(old.pk).outputs.output_arrays
    assert old.results["heat_capacity_300k_j_k_mol"] == arrays.get_array("heat_capacity_j_k_mol")[30]
    assert old.results["volume_angstrom3"] == pytest.approx(5.4**3 / 4)
    assert to_pymatgen_phonon_bands(old).bands.max() == pytest.approx(old.results["highest_frequency_thz"])
    page = render(find_runs(), "html")
    assert all(f'"{part}":' in page for part in ("band_frequencies_thz", "displacements", "slice", "history"))
