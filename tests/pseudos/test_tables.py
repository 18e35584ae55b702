"""Installing PseudoDojo and using it, with a stand-in table of three elements that a server on loopback offers."""

import io
import shutil
import tarfile
import threading
import time
from collections import Counter
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from ase.build import bulk
from click.testing import CliRunner

from aiida_dfpt_krylov.cli.main import main
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import dojo, installation
from aiida_dfpt_krylov.job.pseudos.tables import table_results
from tests.pseudos.upf_writer import upf_text, write_upf

SHIPPED = dojo.catalogue()
CUTOFFS = {"Al": 4, "P": 6, "Si": 5}
SILICON, MGO = bulk("Si"), bulk("MgO", "rocksalt", a=4.2)


@pytest.fixture(scope="module")
def files():
    """By their path on the server."""
    return {
        f"/{installation.remote_folder(functional, '0.4.1')}/{element}.upf": upf_text(
            element, name, core_charge=core
        ).encode()
        for functional, name, core in (("pbe", "GTH-PBE", 0), ("pbesol", "GTH-PBE", 0.1), ("lda", "GTH-PADE", 0))
        for element in CUTOFFS
    }


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("DFPT_KRYLOV_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


def mirrored(name, content, tmp_path):
    path = tmp_path / f"mirror{name}"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


@pytest.fixture
def mirror(files, tmp_path, monkeypatch):
    """A folder with the stand-in tables, which the catalogue now describes."""
    entries = []
    for name, content in files.items():
        path = mirrored(name, content, tmp_path)
        cutoffs = {protocol: CUTOFFS[path.stem] + i for i, protocol in enumerate(["fast", "balanced", "stringent"])}
        entries.append(dojo.DojoFile(name.split(".")[3], path.stem, dojo.checksum(content), cutoffs))
    monkeypatch.setattr(dojo, "catalogue", lambda: tuple(entries))
    return tmp_path / "mirror"


@pytest.fixture
def server(files, mirror, monkeypatch):
    """`faults` lists what goes wrong with the next requests for PBE silicon."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests[self.path] += 1
            fault = served.faults.pop(0) if served.faults and self.path == served.target else None
            served.times.append(time.monotonic())
            if (content := served.files.get(self.path)) is None or isinstance(fault, tuple):
                status, wait = fault or (404, None)
                self.send_response(status)
                if wait is not None:
                    self.send_header("Retry-After", wait)
                self.end_headers()
                return
            if fault == "hangs up":
                return
            if fault == "stalls":
                served.closing.wait(30)
                return
            self.send_response(fault if isinstance(fault, int) else 200)
            if fault != "ends early":
                self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            if fault == "tampered":
                content = content.replace(b"1", b"2", 1)
            self.wfile.write(content[:1000] if fault in ("cut", "ends early") else content)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        served.requests, served.faults, served.closing = Counter(), [], threading.Event()
        served.files, served.times = dict(files), []
        served.target = f"/{installation.remote_folder('pbe')}/Si.upf"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(installation, "SOURCE_URL", f"http://127.0.0.1:{served.server_port}")
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.closing.set()
        served.shutdown()


def install(*arguments):
    return CliRunner().invoke(main, ["pseudos", "install", *map(str, arguments)])


def installed():
    return [functional for functional in ("pbe", "pbesol", "lda") if dojo.is_installed(functional)]


def settings(structure=SILICON, **keys):
    return resolve(make_job({"task": "scf", "structure": structure} | keys))


def test_the_shipped_catalogue_is_whole():
    sizes = {("pbe", "0.5.1"): 72, ("pbe", "0.4.1"): 72, ("pbesol", "0.4.1"): 72, ("lda", "0.4.1"): 70}
    sizes = {(*table, "standard"): size for table, size in sizes.items()} | {("pbe", "0.4", "lanthanides"): 15}
    sizes |= {("pbe", "0.4", "relativistic"): 70, ("pbesol", "0.4", "relativistic"): 71}
    assert Counter((file.functional, file.version, file.kind) for file in SHIPPED) == sizes
    assert installation.remote_folder("pbesol", kind="relativistic") == "dojo.nc.fr.pbesol.v0_4.standard.upf"
    assert len({file.sha256 for file in SHIPPED}) == len(SHIPPED) - (72 - 11)
    assert installation.remote_folder("pbe") == "dojo.nc.sr.pbe.v0_5_1-fix.standard.upf"
    assert all(
        8 < file.cutoffs_ha["fast"] <= file.cutoffs_ha["balanced"] < file.cutoffs_ha["stringent"] for file in SHIPPED
    )
    assert installation.SOURCE_URL.startswith("https://")


def test_a_download_is_done_once_and_repairs_only_what_is_damaged(server, files):
    result = install()
    assert (result.exit_code, installed()) == (0, ["pbe", "pbesol", "lda"]) and "van Setten" in result.output
    silicon = dojo.table("pbe")["Si"].path
    silicon.write_text("damaged")
    with pytest.raises(InputError, match="damaged.*pseudos install"):
        settings()
    assert "Si damaged" in CliRunner().invoke(main, ["pseudos", "list"]).output
    assert install("--from", installation.SOURCE_URL).exit_code == 0
    assert silicon.read_bytes() == files[server.target]
    assert server.requests == dict.fromkeys(files, 1) | {server.target: 2}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("tampered", "checksum"),
        ("ends early", "checksum"),
        ("cut", "broke off"),
        ("hangs up", "broke off"),
        ("stalls", "Timeout"),
        (404, "status 404"),
        (503, "status 503"),
    ],
)
def test_a_bad_transfer_installs_nothing_and_the_next_try_goes_on(server, monkeypatch, fault, cause):
    server.faults = [fault]
    monkeypatch.setattr(installation, "RETRIES", 0)
    with monkeypatch.context() as impatient:
        impatient.setattr(installation, "TIMEOUT_SECONDS", 1 if fault == "stalls" else 30)
        result = install("--functional", "pbe")
    assert result.exit_code == 1 and cause in result.output and "Si.upf" in result.output
    assert installed() == [] and settings().model.pseudos == {"Si": "GTH-PBE-q4"}
    assert (install("--functional", "pbe").exit_code, installed()) == (0, ["pbe"])
    assert sorted(server.requests.values()) == [1, 1, 2]


def test_a_passing_fault_is_retried(server):
    server.faults = ["cut"]
    assert (install("--functional", "PBE").exit_code, installed()) == (0, ["pbe"])


@pytest.mark.parametrize("answer", [(429, "1"), (429, None), (503, "date")])
def test_a_server_that_asks_to_wait_is_waited_for(server, monkeypatch, answer):
    monkeypatch.setattr(installation, "RETRIES", 0)
    server.faults = [(503, formatdate(time.time() + 2.5, usegmt=True)) if answer[1] == "date" else answer]
    assert (install("--functional", "pbe").exit_code, installed()) == (0, ["pbe"])
    assert server.requests[server.target] == 2 and server.times[-1] - server.times[0] > 0.95


def test_a_wait_that_is_too_long_ends_the_download(server):
    server.faults = [(429, "3600")]
    result = install("--functional", "pbe")
    assert (result.exit_code, installed()) == (1, []) and "asks to wait 3600 s" in result.output
    assert server.requests[server.target] == 1


def test_a_table_comes_in_one_request_if_the_server_has_its_archive(server, mirror, tmp_path, monkeypatch):
    monkeypatch.setattr(installation, "FILES_WORTH_AN_ARCHIVE", 2)
    folder = installation.remote_folder("pbe")
    server.files[f"/{folder}.tar.gz"] = Path(shutil.make_archive(tmp_path / "a", "gztar", mirror / folder)).read_bytes()
    assert (install("--functional", "pbe").exit_code, server.requests) == (0, {f"/{folder}.tar.gz": 1})
    assert (install("--functional", "lda").exit_code, installed()) == (0, ["pbe", "lda"])
    assert server.requests.total() == 1 + 1 + len(CUTOFFS)


def test_an_older_table_stays_usable_and_a_newer_one_takes_its_place(server, mirror, monkeypatch):
    assert install("--from", mirror, "--functional", "pbe").exit_code == 0
    better, older = upf_text("P", "GTH-PBE", core_charge=0.3).encode(), dojo.catalogue()
    newer = [replace(file, version="0.5.1") for file in dojo.table("pbe").values()]
    newer = [replace(file, sha256=dojo.checksum(better)) if file.element == "P" else file for file in newer]
    monkeypatch.setattr(dojo, "catalogue", lambda: (*older, *newer))
    server.files[path := f"/{installation.remote_folder('pbe')}/P.upf"] = better

    old = settings(bulk("AlP", "zincblende", a=5.5))
    assert [notice["code"] for notice in old.notices] == ["pseudopotential_superseded"] and not settings().notices
    assert table_results(old.model.pseudos)["pseudo_table"] == "PseudoDojo 0.4.1 PBE standard"
    assert "a newer table, 0.5.1, with better files for P" in CliRunner().invoke(main, ["pseudos", "list"]).output

    assert (install("--functional", "pbe").exit_code, server.requests) == (0, {path: 1})
    new = settings(old.structure)
    assert not new.notices and table_results(new.model.pseudos)["pseudo_table"] == "PseudoDojo 0.5.1 PBE standard"
    assert table_results(old.model.pseudos)["pseudo_table"] == "PseudoDojo 0.4.1 PBE standard"


def test_a_table_has_its_own_radius_and_a_named_file_is_warned_of_its_tail(mirror, tmp_path):
    install("--from", mirror)
    assert settings().model.radial_cutoff_bohr == 5.99
    assert settings(model={"radial_cutoff_bohr": 8}).model.radial_cutoff_bohr == 8
    named = settings(bulk("AlP", "zincblende", a=5.5), model={"pseudos": {"P": dojo.table("pbe")["P"].path}})
    assert named.model.radial_cutoff_bohr == {"Al": 5.99}
    assert "pseudopotential_tail" not in str(named.notices)

    model = {"functional": "lda", "pseudos": {"Si": write_upf(tmp_path / "Si.upf", tail_noise=2e-5)}}
    job = {"task": "scf", "structure": SILICON, "basis": {"ecut_ha": 4, "kpoints": [2, 2, 2]}}
    long, short = (
        run(make_job(job | {"model": model | radius}), tmp_path).results
        for radius in ({}, {"radial_cutoff_bohr": 5.99})
    )
    (warning,) = long["warnings"]
    said = float(warning.partition("by about ")[2].split()[0])
    assert not short["warnings"] and said == pytest.approx(long["pressure_gpa"] - short["pressure_gpa"], rel=0.2)


@pytest.mark.parametrize("form", ["xztar", "gztar", "zip"])
def test_archives_whole_and_cut_short(mirror, tmp_path, form):
    archive = Path(shutil.make_archive(tmp_path / "table", form, mirror, installation.remote_folder("lda")))
    cut = tmp_path / f"cut{''.join(archive.suffixes)}"
    cut.write_bytes(archive.read_bytes()[: archive.stat().st_size // 2])
    result = install("--from", cut)
    assert (result.exit_code, installed()) == (2, []) and "cut short" in result.output
    assert (install("--from", archive).exit_code, installed()) == (0, ["lda"])
    assert "PBE standard is not installed, so GTH" in settings().warnings[0]


def test_an_archive_cannot_write_outside_the_table(mirror, files, tmp_path, data):
    with tarfile.open(tmp_path / "table.tar", "w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"../../..{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    before = set(tmp_path.rglob("*"))
    assert install("--from", tmp_path / "table.tar", "--functional", "lda").exit_code == 0
    new = {path for path in set(tmp_path.rglob("*")) - before if path.is_file()}
    assert {path.parent for path in new} == {dojo.table_folder("lda")}


def test_folders_that_are_refused(mirror, tmp_path, data):
    (tmp_path / "empty").mkdir()
    with (mirror / installation.remote_folder("lda") / "P.upf").open("a") as file:
        file.write(" ")
    for path, cause in [("absent", "no file or folder"), ("empty", "holds no file"), ("mirror", "files of P are")]:
        result = install("--from", tmp_path / path)
        assert (result.exit_code, installed()) == (2, []) and cause in result.output
    data.write_text("a file in the folder's place")
    result = install("--from", mirror, "--functional", "pbe")
    assert result.exit_code == 1 and "DFPT_KRYLOV_DATA" in result.output


def test_the_installed_table_is_the_default(mirror, tmp_path):
    before = settings()
    with pytest.raises(InputError, match="not installed.*pseudos install"):
        settings(model={"pseudos": "PseudoDojo"})
    assert install("--from", mirror).exit_code == 0
    old = settings(model={"pseudos": "gth"})
    assert (old.model, old.basis) == (before.model, before.basis)
    assert settings() == settings(model={"pseudos": "PseudoDojo"}) != before

    chosen = settings(bulk("AlP", "zincblende", a=5.5), protocol="stringent", model={"functional": "pbesol"})
    assert (chosen.basis.ecut_ha, chosen.warnings) == (CUTOFFS["P"] + 2, [])
    assert table_results(chosen.model.pseudos)["pseudo_table"] == "PseudoDojo 0.4.1 PBEsol standard"

    mixed = settings(bulk("AlAs", "zincblende", a=5.7))
    assert "no pseudopotential for As, so GTH" in mixed.warnings[0]
    assert table_results(mixed.model.pseudos)["pseudo_table"] == "PseudoDojo 0.4.1 PBE standard (Al); GTH (As)"
    with pytest.raises(InputError, match="no pseudopotential for As"):
        settings(mixed.structure, model={"pseudos": "PseudoDojo"})

    results = run(make_job({"task": "scf", "structure": SILICON, "basis": {"kpoints": [1, 1, 1]}}), tmp_path).results
    assert results["pseudo_table"] == "PseudoDojo 0.4.1 PBE standard" and "van Setten" in results["pseudo_credit"]


def test_builders_hold_the_files_and_need_no_table_later(mirror, data, profile):
    from aiida_dfpt_krylov.workflows import ScfWorkChain, ScreeningWorkChain
    from aiida_dfpt_krylov.workflows.inputs import campaign_job, run_inputs

    crystals = [SILICON, bulk("AlAs", "zincblende", a=5.7)]
    before = ScreeningWorkChain.get_builder_from_protocol(crystals, overrides={"task": "scf"})
    install("--from", mirror)
    single = ScfWorkChain.get_builder_from_protocol(SILICON)
    screening = ScreeningWorkChain.get_builder_from_protocol(crystals, overrides={"task": "scf"})
    assert set(screening.pseudos) == {"Si", "Al", "As"}

    def first_run(builder):
        return run_inputs(campaign_job(builder, settings().structure), pseudos=builder.pseudos)

    assert first_run(before)["pseudos"]["Si"].name == "GTH-PBE-q4"
    shutil.rmtree(data)
    assert first_run(screening)["pseudos"]["Si"].md5 == single.pseudos["Si"].md5
    assert first_run(screening)["parameters"].get_dict() == single.parameters.get_dict()


def test_where_gth_is_dear_the_message_names_the_element_its_cutoff_and_the_command():
    advice = "GTH-PBE-q10 of Mg needs a cutoff of 317 Ha. PseudoDojo needs 42 Ha.*aiida-dfpt-krylov pseudos install"
    chosen = settings(MGO, resources={"memory_gib": 0.5})
    with pytest.raises(InputError, match=f"GiB.*{advice}") as refusal:
        checked_plan(chosen)
    assert str(refusal.value).endswith(chosen.warnings[0])
    assert settings(SILICON).warnings == []
    with pytest.raises(InputError, match="more memory$"):
        checked_plan(settings(MGO, basis={"ecut_ha": 40}, resources={"memory_gib": 0.01}))


def test_a_compound_of_barium_is_warned_of_a_file_without_f_projectors(tmp_path, monkeypatch):
    entries, oxide = [], bulk("BaO", "rocksalt", a=5.5)
    for number, (functional, version) in enumerate([("pbe", "0.4.1"), ("pbe", "0.5.1"), ("pbesol", "0.4.1")]):
        for element in ("Ba", "O"):
            content = upf_text(
                element, "GTH-PBE-q10" if element == "Ba" else "GTH-PBE", core_charge=number / 10
            ).encode()
            entries.append(file := dojo.DojoFile(functional, element, dojo.checksum(content), {"balanced": 9}, version))
            file.path.parent.mkdir(parents=True, exist_ok=True)
            file.path.write_bytes(content)
    monkeypatch.setattr(dojo, "catalogue", lambda: tuple(entries))

    def told(structure, **model):
        return {notice["code"]: notice["text"] for notice in settings(structure, model=model).notices}

    assert "Ba in PseudoDojo 0.4.1 PBEsol standard" in told(oxide, functional="pbesol")["pseudopotential_lacks_f"]
    assert not told(oxide) and not told(bulk("Ba"), functional="pbesol")
    older = told(oxide, pseudos={"Ba": entries[0].path})
    assert "pseudopotential_superseded" in older and "pseudopotential_lacks_f" not in older
