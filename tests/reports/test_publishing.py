"""CIF, LaTeX and the methods paragraph, read by the programs that they are for."""

import shutil
import subprocess

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from gemmi import cif

from aiida_dfpt_krylov.reports import find_runs, render
from aiida_dfpt_krylov.reports.cif import cif_files
from aiida_dfpt_krylov.reports.runs import LinkedNode
from aiida_dfpt_krylov.structures import as_structure
from tests.reports.made_up import made_up

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
AWKWARD = [
    r"\input{missing} $x^2_% & # ~ \end{tabular}",
    '[2pt] *a* ^^5cundefined <b>|"q" `',
    "a'\n;\n_cell_length_a 1\ndata_other\x1b[31m",
    "../../Ångström α₂ ∞ é 石 😀",
    "=1+1",
]


def with_text(text, **results):
    run = made_up(text, **results)
    run.nodes["entry"] = LinkedNode("", {"id": text, "remark": text, "hull": -0.5}, {})
    return run


def compiled(folder, name):
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", name],
        cwd=folder,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-1500:]
    return done.stdout.decode(errors="replace")


@needs_latex
def test_a_table_compiles_alone_and_inside_a_paper_whatever_its_text(tmp_path):
    results = {"epsilon_static_mean": 12.3456, "errors": {"epsilon_static_relative": 0.01}, "space_group": "P4_2/mnm"}
    runs = [with_text(text, **results) for text in AWKWARD]
    table = render(runs, "latex", "label,formula,space_group,remark,hull,ε0")
    assert r"12.35 $\pm$ 0.12" in table and "Si$_{2}$ & $P4_2/mnm$" in table and "$-$0.5" in table
    (tmp_path / "table.tex").write_text(table)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}\input{table}\typeout{after}\end{document}"
    )
    compiled(tmp_path, "table.tex")
    assert "after" in compiled(tmp_path, "paper.tex")


def test_cif_files_hold_the_crystal_and_any_name_as_text(tmp_path):
    runs = [with_text(text, atoms=bulk("ZnO", "wurtzite", a=3.25)) for text in [*AWKWARD, AWKWARD[0]]]
    assert len(cif.read_string(render(runs, "cif"))) == len(files := cif_files(runs)) == len(runs)
    for name, text in files.items():
        assert name.replace("-", "").removesuffix(".cif").isalnum()
        (tmp_path / name).write_text(text, encoding="ascii")
        assert ase.io.read(tmp_path / name).get_volume() == pytest.approx(bulk("ZnO", "wurtzite", a=3.25).get_volume())
        assert cif.read_string(text).sole_block().find_value("_symmetry_Int_Tables_number") == "186"


def test_the_cif_of_an_antiferromagnet_keeps_its_order(tmp_path):
    run = made_up("Cr", bulk("Cr", cubic=True), site_moments_mub=[0.6, -0.6])
    (tmp_path / "Cr.cif").write_text(render([run], "cif"))
    assert np.sort(as_structure(tmp_path / "Cr.cif").magnetic_moments) == pytest.approx([-0.6, 0.6])


def test_imported_text_stays_text_in_a_terminal_and_in_csv():
    runs = [with_text(text) for text in AWKWARD]
    assert "\x1b" not in (table := render(runs, "table", "remark")) and len(table.splitlines()) == len(runs) + 4
    assert render(runs, "csv", "remark").splitlines()[-1] == "'=1+1"


@needs_latex
def test_the_methods_are_those_that_were_run_and_every_citation_is_found(stored, tmp_path):
    text = render(find_runs([stored["screening"].pk]), "methods")
    paragraph = " ".join(text.partition("filecontents")[0].split())
    for told in (
        "local density",
        "Goedecker",
        "cutoff was 4~Ha",
        r"$2\times2\times2$",
        "0.015~Ha in 1 of the 3",
        "phonopy",
    ):
        assert told in paragraph
    assert not any(word in paragraph for word in ("PBE", "relaxed", "Hubbard", "Spin", "errors"))
    (tmp_path / "methods.tex").write_text(text)
    body = r"\input{methods}\bibliographystyle{unsrt}\bibliography{dfpt-krylov}"
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    compiled(tmp_path, "paper.tex")
    found = subprocess.run(["bibtex", "paper"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "arning" not in found.stdout and r"\bibitem{krylov}" in (tmp_path / "paper.bbl").read_text()
    compiled(tmp_path, "paper.tex")


def test_the_methods_name_every_part_of_the_model():
    model = {"functional": "pbesol", "smearing": "none", "dispersion": "d3bj", "two_dimensional": True}
    model |= {"hubbard_u_ev": {"Ni": [4, 5.5]}, "magnetic_moments": [2, -2]}
    settings = {
        "protocol": "fast",
        "model": model,
        "basis": {"ecut_ha": 40, "kpoints": [2, 2, 1]},
        "scf": {"tolerance": 1e-7},
    }
    results = {"pseudo_table": "PseudoDojo 0.4.1 PBEsol standard", "refined_settings": {"ecut_ha": 50}}
    results |= {"errors": {"frequency_thz": 0.123}, "errors_leave_out": ["q_mesh"]}
    text = " ".join(render([made_up("NiO", settings=settings, **results)], "methods").split())
    for told in ("PseudoDojo 0.4.1", "4 to 5.5~eV on Ni", "collinear", "@article{d3bj", "@article{sheets", "was 50~Ha"):
        assert told in text
    assert "0.12~THz in the frequencies" in text and "smearing and q mesh" in text
