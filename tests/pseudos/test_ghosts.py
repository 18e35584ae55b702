"""Ghost states: in a stand-in whose p projector of j = 1/2 attracts, and in PseudoDojo's files if they are at hand."""

import tarfile
from pathlib import Path

import pytest
from ase.build import bulk

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.ghosts import ghost_state
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from aiida_dfpt_krylov.job.pseudos import dojo
from tests.engine.systems import FCC, crystal, system
from tests.pseudos.test_tables import SILICON, data, install, mirrored, settings  # noqa: F401
from tests.pseudos.upf_writer import upf_text, write_upf

SHELLS = [(0, 2, 1.7), (1, 2, 1.7)]
ARCHIVE = Path(__file__).parents[3] / "shared" / "pseudos" / "nc-fr-0.4-pbesol-standard.tar.xz"


def silicon(folder, strength, orbitals=SHELLS):
    return write_upf(folder / f"Si-{strength}.upf", spin_orbit=strength, orbitals=orbitals)


def test_the_level_that_is_found_is_the_deepest_of_a_crystal(tmp_path):
    haunted = load_pseudopotential("Si", silicon(tmp_path, 8))
    ghost = ghost_state(haunted, 15)
    cell = system(crystal(9 * FCC, [haunted], [[0, 0, 0]]), Model("lda", spin_orbit=True), 15, (1, 1, 1))
    levels = solve_ground_state(cell, ScfSettings("gaussian", 0.05, tolerance=1e-1)).state.bands[0][0].energies
    assert ghost.angular_momentum == 1 and levels[1] == pytest.approx(ghost.energy, rel=0.1) and levels[2] > -1


def test_a_named_file_is_warned_of_if_its_orbitals_show_a_ghost(tmp_path):
    def told(*file):
        chosen = settings(SILICON, model={"pseudos": {"Si": silicon(tmp_path, *file)}}, basis={"ecut_ha": 15})
        return [notice["text"] for notice in chosen.notices if notice["code"] == "ghost_state"]

    assert "Si-8.upf of Si has a ghost state: a false p level" in told(8)[0]
    assert not told(0.1) and not told(0.1, SHELLS[1:]), "without its s orbital, a true level would pass for one"


def test_the_file_for_pbe_stands_in_for_one_of_the_table_with_a_ghost(tmp_path, monkeypatch):
    entries, iridium = [], bulk("Ir")
    for functional, charge in (("pbe", 0), ("pbesol", 0.1)):
        content = upf_text("Ir", "GTH-PBE-q9", core_charge=charge).encode()
        mirrored(f"/{functional}/Ir.upf", content, tmp_path)
        entries.append(dojo.DojoFile(functional, "Ir", dojo.checksum(content), {"balanced": 9}))
    monkeypatch.setattr(dojo, "catalogue", lambda: tuple(entries))
    model = {"functional": "pbesol", "pseudos": "PseudoDojo"}
    assert install("--from", tmp_path / "mirror" / "pbesol").exit_code == 0
    with pytest.raises(InputError, match="0.4.1 PBE standard is not installed"):
        settings(iridium, model=model)
    assert install("--from", tmp_path / "mirror" / "pbe").exit_code == 0
    chosen = settings(iridium, model=model)
    assert chosen.model.pseudos == {"Ir": str(entries[0].path)}
    assert "has a ghost state, so that of PseudoDojo 0.4.1 PBE standard is used" in str(chosen.notices)
    assert "ghost" not in str(settings(iridium).notices)


@pytest.mark.skipif(not ARCHIVE.exists(), reason="needs PseudoDojo's fully relativistic PBEsol table")
def test_the_catalogue_marks_the_files_that_have_one(tmp_path):
    table = dojo.table("pbesol", kind="relativistic")
    with tarfile.open(ARCHIVE) as archive:
        for member in archive:
            if (element := Path(member.name).stem) in ("Bi", "Cd", "Hg", "Ta", "Te", "Zn"):
                (path := tmp_path / f"{element}.upf").write_bytes(archive.extractfile(member).read())
                assert bool(ghost_state(load_pseudopotential(element, str(path)), 100)) == table[element].has_ghost
    assert len(list(tmp_path.glob("*.upf"))) == 6
