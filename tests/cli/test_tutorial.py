"""Every command of the tutorial, in a shell, in an empty folder with a new profile."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import ase.io
import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.slow
def test_the_tutorial_leads_from_an_optimade_reply_to_a_table_for_a_paper(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL)
    environment = os.environ | {"AIIDA_PATH": str(tmp_path / ".aiida"), "DFPT_KRYLOV_DATA": str(tmp_path / "data")}
    printed = ""
    for block in blocks:
        done = subprocess.run(
            ["bash", "-euc", block],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0, block + done.stdout + done.stderr
        printed += done.stdout
    assert "skipped: demo-3: it is a metal" in printed and "computed once" in printed
    assert sorted(path.stem for path in tmp_path.glob("shortlist/*.cif")) == ["demo-1", "demo-2", "demo-4"]
    assert ase.io.read(tmp_path / "shortlist" / "demo-2.cif").get_chemical_formula() == "Al4P4"
    assert (tmp_path / "table.pdf").is_file() and (tmp_path / "table.tex").read_text().count(r"\pm") >= 3
    assert "estimated numerical errors" in " ".join((tmp_path / "methods.tex").read_text().split())
