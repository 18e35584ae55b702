"""The scripts in examples/ and workflows/, as a user runs them."""

import json
import re
import runpy
import subprocess
from pathlib import Path

import pytest
from aiida import orm

from tests.workflows.cases import aluminium, silicon, tiny

pytestmark = [pytest.mark.usefixtures("profile"), pytest.mark.slow]

ROOT = Path(__file__).parents[2]
PRINTED = {
    "compare_strategies.py": [r"^auto +\d+ +\S+ +\d", r"^D10 +\d+ +\S+ +1\.00$"],
    "supercell_chain.py": [r"^supercell \[4, 1, 1\]: -0\.\d+ Ha/bohr", r"^not needed: \[\[8, 1, 1\]\]$"],
    "screening.py": [r"^Al: up to 1\d\.\d THz", r"^Si2: up to 1\d\.\d THz", r"^Al2: failed: .*overlap"],
}


def verdi_run(script, *arguments):
    command = ["verdi", "run", ROOT / "workflows" / script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def job(tmp_path):
    silicon().write(tmp_path / "si.cif")
    keys = tiny(task="dyson", structure="si.cif", basis={"kpoints": [1, 1, 1]}, response={"tolerance": 1e-3})
    (tmp_path / "job.json").write_text(json.dumps(keys))
    return tmp_path / "job.json"


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(script, capsys):
    runpy.run_path(str(script))
    printed = capsys.readouterr().out
    for pattern in PRINTED[script.name]:
        assert re.search(pattern, printed, re.MULTILINE), printed


def test_compare_strategies(job):
    done = verdi_run("compare_strategies.py", job, "--strategy", "D10", "--every-step", "--json")
    assert done.returncode == 0, done.stderr
    (run,) = json.loads(done.stdout)["runs"]
    assert run["relative_efficiency"] == 1
    assert orm.load_node(run["pk"]).outputs.output_history.get_array("true_residual")[-1] > 0


def test_supercell_chain(job):
    done = verdi_run("supercell_chain.py", job, *("--supercell", 1, 1, 1), *("--move", 1, 0, 0, -1), "--json")
    assert done.returncode == 0, done.stderr
    (run,) = json.loads(done.stdout)["runs"]
    assert run["displacement_bohr"] == {"atom": 1, "vector": [0, 0, -1]}
    assert run["force_response_ha_bohr"][2] > 0  # the force pulls the atom back


def test_screening(job, tmp_path):
    aluminium(4.15).write(tmp_path / "al.cif")
    paths = [tmp_path / "al.cif", tmp_path / "missing.cif"]
    done = verdi_run("screening.py", *paths, "--settings", job, "--task", "scf", "--group", "from a script")
    assert done.returncode == 1, done.stderr
    assert "1 of 2 runs converged" in done.stdout
    assert orm.load_group("from a script").count() == 2


@pytest.mark.parametrize("script", sorted((ROOT / "workflows").glob("*.py")), ids=lambda path: path.name)
def test_help(script, capsys):
    with pytest.raises(SystemExit):
        runpy.run_path(str(script))["main"](["--help"])
    assert f"verdi run workflows/{script.name}" in capsys.readouterr().out
