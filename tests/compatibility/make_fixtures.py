"""Store what the installed version writes, for every later version to read.

    PYTHONPATH=tests/pseudos python tests/compatibility/make_fixtures.py tests/compatibility/fixtures/NAME

Each release adds a folder. Never make an existing one again: users have files like those. The imports are the oldest
paths, so that any release can run this. A second argument, `two_levels`, stores only the work folders of that scheme.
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
from upf_writer import write_upf

from aiida_dfpt_krylov.job.files import make_job
from aiida_dfpt_krylov.job.plan import plan
from aiida_dfpt_krylov.job.protocols import resolve
from aiida_dfpt_krylov.job.request import StepRequest
from aiida_dfpt_krylov.job.run import run, save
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
    "bands": {"task": "bands", "structure": "Si8.cif", "primitive": True, "relax": True},
    "elastic": {"task": "elastic", "structure": "Si.cif"},
    "raman": {"task": "raman", "structure": "Si.cif", "accuracy": {"epsilon_relative": 0.5, "max_refinements": 0}},
    "expansion": {"task": "expansion", "structure": "Si.cif", "phonons": {"qmesh": [1, 1, 1]}},
    "hubbard": {
        "task": "hubbard",
        "structure": {
            "cell_angstrom": [[2.5, 0, 0], [0, 2.8, 0], [0, 0, 2.8]],
            "symbols": ["H"],
            "scaled_positions": [[0, 0, 0]],
        },
        "model": {"functional": "lda", "pseudos": {"H": "H.upf"}, "hubbard_u_ev": {"H": 3}},
        "hubbard": {"qmesh": [2, 1, 1]},
    },
}
FOLDER_JOBS = [{"task": "bands", "relax": True}, {"task": "elastic"}, {"task": "raman"}]
TIGHT = {"scf": {"tolerance": 1e-9}, "response": {"tolerance": 1e-6}}
INTERRUPTED_STEPS = {
    "scf": ("scf", {"task": "dyson"}),
    "dyson_auto": ("dyson", {"task": "dyson"}),
    "dyson_bal": ("dyson", {"task": "dyson", "response": {"tolerance": 1e-6, "strategy": "bal", "restart": 3}}),
    "qpoint": ("qpoint", {"task": "phonons", "phonons": {"qpoints": [[0.5, 0, 0]]}}),
    "dielectric": ("dielectric", {"task": "dielectric"}),
    "strain": ("strain", {"task": "elastic"}),
    "raman": ("raman", {"task": "raman"}),
    "relax": ("relax", {"task": "relax", "relax": {"stress_gpa": 1e-4}}),
    "bands": ("bands", {"task": "bands"}),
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
        section, limit = {
            "scf": ("scf", {"max_iterations": STEPS_BEFORE_INTERRUPTION}),
            "relax": ("own_settings", {"max_steps": 2}),
            "bands": ("resources", {"max_wallclock_seconds": 1e-3}),
        }.get(kind, ("response", {"max_iterations": STEPS_BEFORE_INTERRUPTION}))
        stopped = request | {section: request[section] | limit}
        folders = {} if kind in ("scf", "relax") else {"ground_state_folder": ground_state}
        run_step(StepRequest.parse(stopped | folders), target / "interrupted" / name)
        (target / "interrupted" / name / "request.json").write_text(json.dumps(request) + "\n")


def write_two_level_folders(target):
    """A ground state without orbitals, and a step `qmesh` that was stopped after Gamma."""
    keys = {"task": "phonons", "structure": SILICON, "basis": {"ecut_ha": 3}, "phonons": {"qmesh": [2, 2, 2]}}
    scf, *_, qmesh = (step.request for step in plan(resolve(make_job(TINY | keys))))
    run_step(scf, target / "ground_state")
    hurried = {"resources": {"max_wallclock_seconds": 1e-3}, "ground_state_folder": target / "ground_state"}
    run_step(StepRequest.parse(qmesh.plain() | hurried), target / "qmesh")
    (target / "qmesh" / "request.json").write_text(json.dumps(qmesh.plain()) + "\n")


def write_job_folder(target):
    """A folder in which several jobs ran without AiiDA, and those jobs with their results."""
    structure = make_job({"task": "scf", "structure": SILICON}).structure.plain()
    done = []
    for job in (TINY | keys | {"structure": structure} for keys in FOLDER_JOBS):
        result = run(make_job(job), target / "folder")
        done.append({"job": job, "results": result.results})
    for image in save(result, target / "folder"):
        if image.suffix == ".png":
            image.unlink()
    (target / "folder.json").write_text(json.dumps(done) + "\n")


def write_archive(target, scratch):
    """Runs of every task, of a sweep and of a screening, and their report."""

    def command(name, *words, check=True):
        environment = os.environ | {"AIIDA_PATH": str(scratch / ".aiida")}
        program = Path(sys.executable).with_name(name)
        return subprocess.run([program, *words], cwd=scratch, env=environment, check=check, stdout=subprocess.PIPE)

    SILICON.write(scratch / "Si.cif")
    bulk("Si", a=5.4, cubic=True).write(scratch / "Si8.cif")
    write_upf(scratch / "H.upf", "H", "GTH-PADE", orbitals=[(0, 1, 1.1)])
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
    if len(sys.argv) < 2 or sys.argv[2:] not in ([], ["two_levels"]):
        sys.exit(__doc__)
    target = Path(sys.argv[1]).resolve()
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as name:
        if sys.argv[2:]:
            write_two_level_folders(target)
        else:
            write_work_folders(target)
            write_job_folder(target)
            write_archive(target, Path(name).resolve())
        check_no_local_path(target, Path(name).resolve())
