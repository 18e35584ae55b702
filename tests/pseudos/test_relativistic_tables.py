"""The fully relativistic table and `model.spin_orbit`, with stand-ins for silicon, lead and lanthanum."""

import json
import shutil

import pytest
from ase.build import bulk
from click.testing import CliRunner

from aiida_dfpt_krylov.cli.main import main
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.job.pseudos import dojo, installation
from aiida_dfpt_krylov.job.pseudos.spin_orbit import is_heavy
from aiida_dfpt_krylov.job.pseudos.tables import table_results
from tests.pseudos.test_tables import SILICON, data, install, mirrored, server, settings  # noqa: F401
from tests.pseudos.upf_writer import upf_text

LEAD, PBSI, LAPB = bulk("Pb"), bulk("PbSi", "rocksalt", a=5.8), bulk("LaPb", "cesiumchloride", a=4.0)
ON, AUTO = {"spin_orbit": True}, {"spin_orbit": "auto"}
SCALAR, RELATIVISTIC = "dojo.nc.sr.pbe.v0_4_1.standard.upf", "dojo.nc.fr.pbe.v0_4.standard.upf"


@pytest.fixture(scope="module")
def files():
    names = {"Si": "GTH-PBE-q4", "Pb": "GTH-PBE-q4", "La": "GTH-PBE-q11"}
    texts = {f"/{SCALAR}/{element}.upf": upf_text(element, name) for element, name in names.items()}
    texts |= {
        f"/{RELATIVISTIC}/{element}.upf": upf_text(element, names[element], spin_orbit=0.1) for element in ("Si", "Pb")
    }
    return {name: text.encode() for name, text in texts.items()}


@pytest.fixture
def mirror(files, tmp_path, monkeypatch):
    entries = []
    for name, content in files.items():
        path = mirrored(name, content, tmp_path)
        cutoff, *table = (5, "0.4", "relativistic") if RELATIVISTIC in name else (4, "0.4.1", "standard")
        cutoffs = dict.fromkeys(["fast", "balanced", "stringent"], cutoff)
        entries.append(dojo.DojoFile("pbe", path.stem, dojo.checksum(content), cutoffs, *table))
    monkeypatch.setattr(dojo, "catalogue", lambda: tuple(entries))
    return tmp_path / "mirror"


def told(chosen):
    return {notice["code"]: notice["text"] for notice in chosen.notices}


def test_the_rule_for_heavy_elements():
    assert all(map(is_heavy, ["Sb", "Te", "I", "Hf", "W", "Pt", "Au", "Hg", "Tl", "Pb", "Bi", "U"]))
    assert not any(map(is_heavy, ["Si", "As", "Ag", "Sn", "Cs", "Ba", "La", "Nd"]))


def test_the_table_is_downloaded_and_a_mirror_may_lack_it(server, monkeypatch):  # noqa: F811
    everything, server.files = server.files, {name: file for name, file in server.files.items() if SCALAR in name}
    monkeypatch.setattr(installation, "RETRIES", 0)
    monkeypatch.setattr(installation, "SOURCE_URL", f"{(url := installation.SOURCE_URL)}/upstream")
    result = install("--from", url)
    assert result.exit_code == 0 and "The mirror lacks PseudoDojo 0.4 PBE fully relativistic" in result.output
    assert "for spin-orbit coupling, is not installed" in result.output
    assert "status 404" in install("--from", url, "--table", "relativistic").output
    server.files = everything
    assert "0.4 PBE fully relativistic, 2 elements" in install("--from", url).output


def test_tables_are_chosen_by_kind(mirror):
    for arguments, cause in [
        (["--functional", "lda", "--table", "relativistic"], "no relativistic table for LDA"),
        (["--from", mirror / SCALAR, "--table", "relativistic"], "not hold the whole PseudoDojo 0.4 PBE fully"),
    ]:
        result = install(*arguments)
        assert result.exit_code == 2 and cause in result.output
    assert install("--from", mirror, "--table", "standard").exit_code == 0
    for model in (ON, AUTO):
        with pytest.raises(InputError, match="fully relativistic is not installed.*aiida-dfpt-krylov pseudos install"):
            settings(LEAD, model=model)
    assert settings(model=AUTO).model == settings().model


def test_a_job_with_the_coupling_gets_the_table_its_cutoff_and_its_radius(mirror):
    install("--from", mirror)
    chosen = settings(PBSI, model=ON)
    assert table_results(chosen.model.pseudos)["pseudo_table"] == "PseudoDojo 0.4 PBE fully relativistic"
    assert (chosen.basis.ecut_ha, chosen.model.radial_cutoff_bohr, chosen.warnings) == (5, 5.99, [])
    assert chosen.model.spin_orbit and chosen == settings(PBSI, model=AUTO)

    scalar = settings(PBSI)
    assert "though Pb is heavy" in told(scalar)["no_spin_orbit"] and "spin_orbit" not in scalar.plain()["model"]
    meant = settings(PBSI, model={"spin_orbit": False})
    assert (meant.model, meant.warnings) == (scalar.model, [])

    partly = settings(LAPB, model=ON | {"pseudos": {"La": mirror / SCALAR / "La.upf"}})
    assert partly.model.spin_orbit and "of La is scalar-relativistic" in told(partly)["spin_orbit_partial"]


@pytest.mark.parametrize(
    ("structure", "model", "cause"),
    [
        (LAPB, {}, "fully relativistic has no file for La"),
        (LEAD, {"functional": "lda"}, "no fully relativistic table for LDA"),
        (LEAD, {"pseudos": "GTH"}, "GTH table has no spin-orbit terms"),
        (PBSI, {"pseudos": {"Pb": "GTH-PBE-q4"}}, "GTH-PBE-q4 of Pb gives no spin-orbit terms"),
    ],
)
def test_without_files_true_is_refused_and_auto_stays_off(mirror, structure, model, cause):
    install("--from", mirror)
    with pytest.raises(InputError, match=cause):
        settings(structure, model=model | ON)
    chosen = settings(structure, model=model | AUTO)
    assert not chosen.model.spin_orbit and cause in told(chosen)["no_spin_orbit"]


@pytest.mark.parametrize(
    ("task", "model", "cause"),
    [
        ("scf", {"magnetic_moments": [1, 0]}, "with magnetic moments"),
        ("scf", {"hubbard_u_ev": {"Si": 2}}, "with a Hubbard U"),
        ("hubbard", {}, "with a Hubbard U"),
    ],
)
def test_auto_stays_off_where_spinors_are_refused(mirror, task, model, cause):
    install("--from", mirror)
    chosen = settings(PBSI, task=task, model=model | AUTO)
    assert not chosen.model.spin_orbit and cause in told(chosen)["no_spin_orbit"]
    assert not load_pseudopotential("Pb", chosen.model.pseudos["Pb"]).has_spin_orbit


def test_the_flag(mirror, tmp_path):
    install("--from", mirror)
    SILICON.write(file := tmp_path / "Si.xyz")
    for flag, is_on in ((["--spin-orbit"], True), (["--spin-orbit", "auto"], False)):
        result = CliRunner().invoke(main, ["run", str(file), "--task", "scf", *flag, "--dry-run", "--json"])
        assert json.loads(result.stdout)["settings"]["model"].get("spin_orbit", False) == is_on


def test_one_screening_holds_both_kinds_and_needs_no_table_later(mirror, data, profile):  # noqa: F811
    from aiida_dfpt_krylov.workflows import ScreeningWorkChain
    from aiida_dfpt_krylov.workflows.inputs import campaign_job, run_inputs

    install("--from", mirror)
    keys = {"task": "scf", "model": AUTO, "basis": {"kpoints": [1, 1, 1]}}
    builder = ScreeningWorkChain.get_builder_from_protocol([SILICON, PBSI], overrides=keys)
    assert set(builder.pseudos) == {"Si", "Pb", "Si_relativistic", "Pb_relativistic"}
    crystals = [settings(crystal).structure for crystal in (SILICON, PBSI)]
    shutil.rmtree(data)
    light, heavy = (run_inputs(campaign_job(builder, crystal), pseudos=builder.pseudos) for crystal in crystals)
    assert light["pseudos"] == {"Si": builder.pseudos["Si"]} and "spin_orbit" not in light["parameters"]["model"]
    assert heavy["pseudos"] == {element: builder.pseudos[f"{element}_relativistic"] for element in ("Pb", "Si")}
    assert heavy["parameters"]["model"]["spin_orbit"] is True


def test_reports_say_which_runs_had_the_coupling(mirror):
    from aiida_dfpt_krylov.reports.columns import task_tables
    from aiida_dfpt_krylov.reports.methods import as_methods
    from tests.reports.made_up import made_up

    install("--from", mirror)
    runs = [made_up("", atoms, "scf", settings=settings(atoms, model=AUTO).plain()) for atoms in (SILICON, PBSI)]
    for some, is_said in ((runs, True), (runs[:1], False)):
        assert ("spin-orbit" in [column.title for column in task_tables(some)["scf"].columns]) == is_said
        assert ("Spin--orbit coupling was included" in " ".join(as_methods(some).split())) == is_said
