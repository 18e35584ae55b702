"""The names that users type. `public_names.json` is the promise: add to it, and never take from it."""

import inspect
import json
import runpy
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path
from typing import get_args

import pytest

from aiida_dfpt_krylov.cli import engine, main
from aiida_dfpt_krylov.job.planning import schema
from aiida_dfpt_krylov.job.planning.result_keys import RESULT_KEYS
from aiida_dfpt_krylov.job.settings import sections
from aiida_dfpt_krylov.structures.structure import Structure

PROMISED = json.loads(Path(__file__).with_name("public_names.json").read_text())
IMPORTED = json.loads(Path(__file__).with_name("released_imports.json").read_text())
CAMPAIGNS = Path(__file__).parents[2] / "workflows"
ENTRY_POINTS = distribution("aiida-dfpt-krylov").entry_points


def entry_points():
    return {group: ENTRY_POINTS.select(group=group).names for group in ENTRY_POINTS.groups}


def flags():
    commands = {f"aiida-dfpt-krylov {name}": command for name, command in main.main.commands.items()}
    commands["dfpt-krylov-engine"] = engine.main
    commands |= {f"workflows/{path.name}": runpy.run_path(str(path))["main"] for path in CAMPAIGNS.glob("*.py")}
    return {name: [flag for one in command.params for flag in one.opts] for name, command in commands.items()}


def job_keys():
    parts = {"job": schema.Job, "structure": Structure, **schema.SECTIONS}
    return {
        name: [key for key, field in section.model_fields.items() if not field.exclude]
        for name, section in parts.items()
    }


def choices():
    names = ("Task", "Protocol", "Functional", "Smearing", "Strategy", "Preconditioner")
    (formats,) = [one.type.choices for one in main.main.commands["report"].params if one.name == "format"]
    modules = dict.fromkeys(names, sections) | {"Task": schema}
    return {name.lower(): get_args(getattr(modules[name], name)) for name in names} | {"format": formats}


def result_keys():
    return {"all": [key for group in RESULT_KEYS.values() for key in group]}


def processes():
    """Ports and exit codes, without those that come from aiida-core."""
    from aiida.engine import BaseRestartWorkChain, CalcJob, WorkChain

    def names(spec):
        codes = {f"{code.status} {label}" for label, code in spec.exit_codes.items()}
        return codes | {f"in {name}" for name in spec.inputs} | {f"out {name}" for name in spec.outputs}

    found = {}
    for point in ENTRY_POINTS:
        if point.group in ("aiida.calculations", "aiida.workflows"):
            process = point.load()
            base = next(base for base in (CalcJob, BaseRestartWorkChain, WorkChain) if issubclass(process, base))
            found[f"{point.group}:{point.name}"] = names(process.spec()) - names(base.spec())
    return found


def python_parameters():
    """Only what is promised: every other name in the package may change."""
    found = {}
    for path in PROMISED["python_parameters"]:
        module, name = path.split(":")
        target = import_module(f"aiida_dfpt_krylov.{module}")
        for part in name.split("."):
            target = getattr(target, part)
        found[path] = [] if inspect.isclass(target) else inspect.signature(target).parameters
    return found


KINDS = (entry_points, flags, job_keys, choices, result_keys, processes, python_parameters)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_public_names_are_the_promised_ones(kind, profile):
    assert {key: sorted(names) for key, names in kind().items()} == PROMISED[kind.__name__]


@pytest.mark.parametrize("module", IMPORTED)
def test_what_the_releases_manuals_examples_and_scripts_imported_is_still_there(module):
    found = __import__(f"aiida_dfpt_krylov.{module}".rstrip("."), fromlist=IMPORTED[module])
    assert [name for name in IMPORTED[module] if not hasattr(found, name)] == []
