"""Real tiny runs, launched once as a user would, in an AiiDA folder of their own."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from ase.build import bulk
from click.testing import CliRunner

from aiida_dfpt_krylov.cli.report import report as report_command

TINY = {"protocol": "fast", "model": {"functional": "lda"}, "basis": {"ecut_ha": 4, "kpoints": [2, 2, 2]}}
JOBS = {
    "sweep": {
        "task": "dyson",
        "structure": "Si.cif",
        "response": {"tolerance": 1e-4, "audit": True},
        "sweep": {
            "supercell": [[1, 1, 1], [2, 1, 1]],
            "displacement_bohr": [{"atom": 0, "vector": [1, 0, 0]}, {"atom": 1, "vector": [0, 0, 1]}],
            "strategy": ["bal", "D10"],
        },
    },
    "screening": {
        "task": "phonons",
        "phonons": {"qmesh": [1, 1, 1]},
        "sweep": {"structure": ["Si.cif", "Al.cif", "broken.cif"]},
    },
    "stopped": {"task": "dyson", "structure": "Si.cif", "response": {"tolerance": 1e-7, "max_iterations": 2}},
    "scf": {"task": "scf", "structure": "Al.cif"},
}


@dataclass
class Launched:
    folder: Path
    results: dict
    """What `run --json` printed, by job."""

    def command(self, *words):
        environment = os.environ | {"AIIDA_PATH": str(self.folder / ".aiida")}
        return subprocess.run(words, cwd=self.folder, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="session")
def launched(tmp_path_factory):
    home = Launched(tmp_path_factory.mktemp("launched"), {})
    bulk("Si", a=5.4).write(home.folder / "Si.cif")
    bulk("Al", a=4.05).write(home.folder / "Al.cif")
    (home.folder / "broken.cif").write_text("not a crystal\n")
    for name, job in JOBS.items():
        (home.folder / f"{name}.json").write_text(json.dumps(TINY | job))
        done = home.command("aiida-dfpt-krylov", "run", f"{name}.json", "--json")
        assert done.stdout, done.stderr
        home.results[name] = json.loads(done.stdout)
    home.command("verdi", "archive", "create", "--all", "all.aiida").check_returncode()
    return home


@pytest.fixture
def stored(launched, empty_profile):
    """The launched runs, imported into the loaded profile. Gives the process node of each job."""
    from aiida import orm
    from aiida.tools.archive import import_archive

    import_archive(launched.folder / "all.aiida", create_group=False)
    return {name: orm.load_node(results["uuid"]) for name, results in launched.results.items()}


@pytest.fixture
def report():
    """The command, in this process."""
    return lambda *words: CliRunner().invoke(report_command, list(map(str, words)), catch_exceptions=False)
