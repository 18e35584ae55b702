"""The manual's example of a new task, added to a copy of the package just as the manual says; and a release's."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aiida_dfpt_krylov
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from tests.job.samples import SILICON
from tests.workflows.cases import tiny

EXAMPLE = Path(__file__).parents[2] / "examples" / "extending" / "bulk_modulus.py"
RELEASED = Path(__file__).parents[1] / "compatibility" / "fixtures" / "release_93dae1e" / "bulk_modulus.txt"
JOB = tiny(task="bulk_modulus", structure=SILICON, bulk_modulus={"strain": 0.02}, resources={"cores": 1})
THROUGH_AIIDA = """
import json, sys
from aiida_dfpt_krylov.cli.main import main
try:
    main(["run", "job.json"])
except SystemExit as end:
    assert end.code == 0
from aiida_dfpt_krylov.reports import find_runs, render
from aiida import orm
(record,) = json.loads(render(find_runs(), "json"))
node = orm.load_node(record["pk"])
first, second = sorted((folder.creator for folder in node.outputs.remote_folders.values()), key=lambda step: step.pk)
sources = second.inputs.structure.creator.base.links.get_incoming().all_nodes()
assert node.inputs.structure in sources and first.outputs.output_parameters in sources
print(json.dumps(record))
"""


@pytest.fixture(scope="module", params=[EXAMPLE, RELEASED], ids=["example", "released"])
def extended(request, tmp_path_factory):
    """Runs Python with the example's file in the package, and its class in the registry."""
    root = tmp_path_factory.mktemp("extended")
    tasks = shutil.copytree(Path(aiida_dfpt_krylov.__file__).parent, root / "aiida_dfpt_krylov") / "job" / "tasks"
    shutil.copy(request.param, tasks / "bulk_modulus.py")
    registry = (tasks / "__init__.py").read_text().replace("ScfTask(),", "ScfTask(), BulkModulusTask(),")
    (tasks / "__init__.py").write_text("from .bulk_modulus import BulkModulusTask\n" + registry)
    (root / "job.json").write_text(json.dumps(JOB))

    def python(code):
        environment = os.environ | {"PYTHONPATH": str(root), "AIIDA_PATH": str(root)}
        done = subprocess.run([sys.executable, "-c", code], cwd=root, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return python


@pytest.fixture(scope="module")
def modulus(tmp_path_factory):
    """From two plain ground states."""

    def pressure(scale):
        structure = SILICON | {"cell_angstrom": scale * np.array(SILICON["cell_angstrom"])}
        return run(make_job(tiny(task="scf", structure=structure)), tmp_path_factory.mktemp("scf")).results[
            "pressure_gpa"
        ]

    scale = 1.02 if (first := pressure(1)) > 0 else 0.98
    return (first - pressure(scale)) / (3 * np.log(scale))


def test_through_the_engine(extended, modulus):
    results = json.loads(extended("from aiida_dfpt_krylov.cli.engine import main; main(['job.json', '--json'])"))
    assert results["secant_modulus_gpa"] == pytest.approx(modulus, rel=1e-4)


def test_through_aiida_with_provenance_a_summary_and_a_report(extended, modulus):
    *summary, record = extended(THROUGH_AIIDA).splitlines()
    assert json.loads(record)["secant_modulus_gpa"] == pytest.approx(modulus, rel=1e-4)
    assert summary[1].split() == ["bulk", "modulus", f"{modulus:.1f}", "GPa"]
