"""The lanthanides' table. Lanthanum's GTH potential, with its 11 electrons, stands in for each trivalent one."""

import shutil
from urllib.parse import quote

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.neutral import neutral_atom
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.pseudos import dojo, installation
from aiida_dfpt_krylov.job.pseudos.tables import table_results
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.oxidation import lanthanide_oxidation
from tests.pseudos.psp8_writer import psp8_text
from tests.pseudos.test_tables import data, install, server, settings  # noqa: F401

NDN, CEN, CEO2 = bulk("NdN", "rocksalt", a=5.1), bulk("CeN", "rocksalt", a=5.0), bulk("CeO2", "fluorite", a=5.4)
NDFE, EUO = bulk("NdFe", "cesiumchloride", a=3.5), bulk("EuO", "rocksalt", a=5.1)
SMALL = {"ecut_ha": 5, "kpoints": [1, 1, 1]}


@pytest.fixture(scope="module")
def files():
    """By their path on the server."""
    texts = {f"{one}/{one}3+_f-in-core": psp8_text("La", "GTH-PBE-q11", label=one) for one in ("Ce", "Nd", "Eu")}
    texts["Ce/Ce-sp"] = psp8_text("Ce", "GTH-PBE-q12")
    return {quote(f"/{installation.LANTHANIDE_REPOSITORY}/{name}.psp8"): text.encode() for name, text in texts.items()}


@pytest.fixture
def mirror(files, tmp_path, monkeypatch):
    (folder := tmp_path / "mirror").mkdir()
    entries = [file for file in dojo.catalogue() if file.kind == "standard"]
    for path, content in files.items():
        name = path.rpartition("/")[2].replace("%2B", "+")
        (folder / name).write_bytes(content)
        cutoffs = dict.fromkeys(["fast", "balanced", "stringent"], 20)
        entries.append(dojo.DojoFile("pbe", name[:2], dojo.checksum(content), cutoffs, "0.4", "lanthanides", name))
    monkeypatch.setattr(dojo, "catalogue", lambda: tuple(entries))
    return folder


@pytest.fixture
def installed(mirror):
    assert install("--from", mirror).exit_code == 0


def chosen(atoms, task="scf", **model):
    found = settings(atoms, task=task, model=model, basis=SMALL)
    names = {element: source.rpartition("/")[2] for element, source in found.model.pseudos.items()}
    return found, names, {notice["code"]: notice["text"] for notice in found.notices}


def test_once_downloaded_they_are_the_default_for_pbe_and_pbesol(server):  # noqa: F811
    assert chosen(NDN)[1]["Nd"] == "GTH-PBE-q14"
    assert "0.4 PBE lanthanides, 3 elements" in install("--table", "lanthanides").output
    for functional in ("pbe", "pbesol"):
        found, names, notices = chosen(NDN, functional=functional)
        assert names["Nd"] == "Nd3+_f-in-core.psp8" and "as in Nd3+" in notices["frozen_f"]
        assert not notices.keys() & {"no_spin", "frozen_f_oxidation_state"}
    assert table_results(found.model.pseudos)["pseudo_table"] == "PseudoDojo 0.4 PBE lanthanides (Nd); GTH (N)"
    assert chosen(NDN, functional="lda")[1]["Nd"] == "GTH-PADE-q14"
    assert "frozen_f" not in chosen(NDN, pseudos="GTH")[2]


def test_a_frozen_f_shell_has_no_moment_no_u_and_no_f_in_its_atom(installed):
    assert chosen(NDFE, magnetic_moments="auto")[0].model.magnetic_moments == [0, 4]
    assert chosen(NDFE, magnetic_moments="auto", pseudos="GTH")[0].model.magnetic_moments == [4, 4]
    assert chosen(NDFE, magnetic_moments=[1, 2])[0].model.magnetic_moments == [1, 2]
    found = chosen(NDN, magnetic_moments="auto")[0]
    assert found.model.magnetic_moments is None
    with pytest.raises(InputError, match="U for Nd, but the f electrons .* are frozen"):
        chosen(NDN, hubbard_u_ev={"Nd": 5})
    with pytest.raises(InputError, match="U for Ce, but Ce-sp.psp8.* has no atomic orbitals"):
        chosen(CEO2, hubbard_u_ev={"Ce": 5})
    assert list(plan(chosen(NDFE, "hubbard")[0])[0].request.model.hubbard_u_ev) == ["Fe"]
    shells = neutral_atom(load_pseudopotential("Nd", found.model.pseudos["Nd"]), 30).orbitals()
    assert [(shell.label, shell.occupation) for shell in shells] == [("s", 2), ("s", 2), ("p", 6), ("d", 1)]


def test_another_oxidation_state_gets_f_in_the_valence_or_a_warning(installed):
    _, names, notices = chosen(CEO2)
    assert names["Ce"] == "Ce-sp.psp8" and "valence_f" in notices and "frozen_f" not in notices
    assert chosen(CEN)[1]["Ce"] == "Ce3+_f-in-core.psp8"
    assert "makes it 2+" in (warning := chosen(EUO)[2]["frozen_f_oxidation_state"]) and "Eu: GTH-PBE-q17" in warning
    assert "2+ as a metal" in chosen(bulk("Eu"))[2]["frozen_f_oxidation_state"]
    assert (
        "gives it as 2+" in chosen(as_structure(NDN).changed(oxidation_states=[2, -2]))[2]["frozen_f_oxidation_state"]
    )
    assert "frozen_f_oxidation_state" not in chosen(as_structure(EUO).changed(oxidation_states=[3, -3]))[2]


def test_oxidation_states_that_a_formula_makes_evident():
    expected = {"CeO2": 4, "CeBaO3": 4, "Ce2O3": 3, "CeTiO3": 3, "CeC2": None, "Pr6O11": 11 / 3, "TbMnO3": 3}
    expected |= {"YbS": 2, "EuTiO3": 2, "EuFeO3": 3, "NdI2": 2, "NdS": None, "YbAl3": None, "Ce40V41Mo43O301": None}
    for formula, state in expected.items():
        atoms = Atoms(formula, cell=[20] * 3, pbc=True)
        atoms.positions = 2.5 * np.array(list(np.ndindex(8, 8, 8)))[: len(atoms)]
        found = lanthanide_oxidation(as_structure(atoms), atoms[0].symbol)
        assert (found and found.state) == pytest.approx(state), formula


def test_a_screening_carries_both_files_of_cerium_to_its_steps(installed, data, tmp_path, profile):  # noqa: F811
    from aiida_pseudo.data.pseudo import Psp8Data

    from aiida_dfpt_krylov.calculations.inputs import step_parameters, step_request
    from aiida_dfpt_krylov.workflows import ScreeningWorkChain
    from aiida_dfpt_krylov.workflows.inputs import campaign_job, run_inputs, settings_of

    builder = ScreeningWorkChain.get_builder_from_protocol([CEN, CEO2], overrides={"task": "scf", "basis": SMALL})
    shutil.rmtree(data)
    for crystal, valence in ((CEN, 11), (CEO2, 12)):
        inputs = run_inputs(campaign_job(builder, as_structure(crystal)), pseudos=builder.pseudos)
        assert isinstance(inputs["pseudos"]["Ce"], Psp8Data)
        parameters = step_parameters(plan(settings_of(**inputs))[0].request)
        request = step_request("scf", inputs["structure"], inputs["pseudos"], parameters, tmp_path)
        assert load_pseudopotential("Ce", str(tmp_path / request.model.pseudos["Ce"])).valence == valence
