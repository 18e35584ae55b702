"""Store what the installed version writes, for every later version to read.

    python tests/compatibility/make_fixtures.py tests/compatibility/fixtures/format_2

When a stored format changes, add a folder. Never make an existing one again: users have files like those.
"""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

from ase.build import bulk

from aiida_dfpt_krylov.job.files import make_job
from aiida_dfpt_krylov.job.plan import plan
from aiida_dfpt_krylov.job.protocols import resolve
from aiida_dfpt_krylov.job.request import StepRequest
from aiida_dfpt_krylov.job.steps import run_step

SILICON = bulk("Si", a=5.4)
TINY = {
    "protocol": "fast",
    "model": {"functional": "lda", "smearing": "none"},
    "basis": {"ecut_ha": 3, "kpoints": [2, 2, 2]},
}
ARCHIVED_JOBS = {
    "sweep": {
        "task": "dyson",
        "structure": "Si.cif",
        "response": {"tolerance": 1e-5, "audit": True},
        "sweep": {"strategy": ["auto", "D10"]},
    },
    "screening": {"task": "phonons", "phonons": {"qmesh": [1, 1, 1]}, "sweep": {"structure": ["Si.cif", "broken.cif"]}},
}
TIGHT = {"scf": {"tolerance": 1e-9}, "response": {"tolerance": 1e-6}}
INTERRUPTED_STEPS = {
    "scf": ("scf", {"task": "dyson"}),
    "dyson_auto": ("dyson", {"task": "dyson"}),
    "dyson_bal": ("dyson", {"task": "dyson", "response": {"tolerance": 1e-6, "strategy": "bal", "restart": 3}}),
    "qpoint": ("qpoint", {"task": "phonons", "phonons": {"qpoints": [[0.5, 0, 0]]}}),
    "dielectric": ("dielectric", {"task": "dielectric"}),
}
STEPS_BEFORE_INTERRUPTION = 3


def first_request(kind, job):
    steps = plan(resolve(make_job(TINY | TIGHT | job | {"structure": SILICON})))
    return next(step.request for step in steps if step.request.kind == kind).plain()


def write_work_folders(target):
    """A converged ground state, and a step of each kind that was stopped early, with the request to finish it."""
    ground_state = target / "ground_state"
    run_step(StepRequest.parse(first_request("scf", {"task": "dyson"})), ground_state)
    for name, (kind, job) in INTERRUPTED_STEPS.items():
        request = first_request(kind, job)
        section = "scf" if kind == "scf" else "response"
        stopped = request | {section: request[section] | {"max_iterations": STEPS_BEFORE_INTERRUPTION}}
        folders = {} if kind == "scf" else {"ground_state_folder": ground_state}
        run_step(StepRequest.parse(stopped | folders), target / "interrupted" / name)
        (target / "interrupted" / name / "request.json").write_text(json.dumps(request) + "\n")


def write_archive(target, scratch):
    """Runs of a sweep and of a screening, and their report."""

    def command(name, *words, check=True):
        environment = os.environ | {"AIIDA_PATH": str(scratch / ".aiida")}
        program = Path(sys.executable).with_name(name)
        return subprocess.run([program, *words], cwd=scratch, env=environment, check=check, stdout=subprocess.PIPE)

    SILICON.write(scratch / "Si.cif")
    (scratch / "broken.cif").write_text("not a crystal\n")
    for name, job in ARCHIVED_JOBS.items():
        (scratch / f"{name}.json").write_text(json.dumps(TINY | job))
        command("aiida-dfpt-krylov", "run", f"{name}.json", check=name != "screening")
    report = command("aiida-dfpt-krylov", "report", "--format", "json").stdout.decode()
    (target / "report.json").write_text(report.replace(str(scratch), "/fixture"))

    # A log entry names the file of AiiDA that wrote it.
    command("verdi", "archive", "create", "--all", "--exclude-logs", "raw.aiida")
    with zipfile.ZipFile(scratch / "raw.aiida") as raw, zipfile.ZipFile(target / "runs.aiida", "w") as archive:
        database = Path(raw.extract("db.sqlite3", scratch))
        with closing(sqlite3.connect(database, isolation_level=None)) as connection:
            connection.execute("UPDATE db_dbnode SET attributes = replace(attributes, ?, '/fixture')", [str(scratch)])
            connection.execute("VACUUM")
        for name in raw.namelist():
            content = database.read_bytes() if name == "db.sqlite3" else raw.read(name)
            archive.writestr(name, content, zipfile.ZIP_DEFLATED)


def check_no_local_path(target, scratch):
    for path in filter(Path.is_file, target.rglob("*")):
        contents = [path.read_bytes()]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                contents = [archive.read(name) for name in archive.namelist()]
        for folder in (scratch, target, sys.prefix, Path.home()):
            if any(f"{folder}/".encode() in content for content in contents):
                sys.exit(f"{path} names the folder {folder}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    target = Path(sys.argv[1]).resolve()
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as name:
        write_work_folders(target)
        write_archive(target, Path(name).resolve())
        check_no_local_path(target, Path(name).resolve())
