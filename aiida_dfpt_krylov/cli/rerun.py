"""`aiida-dfpt-krylov rerun`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from aiida_dfpt_krylov.cli.job_options import overrides, spin_orbit_option
from aiida_dfpt_krylov.cli.launch import launch, launch_options
from aiida_dfpt_krylov.cli.profile import load_profile
from aiida_dfpt_krylov.cli.report import selection_options
from aiida_dfpt_krylov.engine.errors import InputError


@click.command()
@selection_options
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a key of the job, such as model.magnetic_moments=auto or basis.ecut_ha=50. May be repeated.",
)
@click.option("--settings", "file", metavar="FILE", help="A YAML or JSON file with the keys to change.")
@click.option("--relax", is_flag=True, help="Relax the atoms and the cell first.")
@click.option("--functional", metavar="NAME", help="lda, pbe or pbesol.")
@click.option("--pseudos", metavar="TABLE", help="PseudoDojo, GTH, or a family.")
@spin_orbit_option
@launch_options
def rerun(
    settings: tuple[str, ...],
    file: str | None,
    relax: bool,
    functional: str | None,
    pseudos: str | None,
    spin_orbit: str | None,
    profile: str | None,
    **others: Any,
) -> None:
    """Run stored rows again with changed settings. They are chosen as for `report`, which then shows the new runs.

    \b
    aiida-dfpt-krylov rerun --group oxides --where undecided --protocol stringent
    """
    filters = {name: others.pop(name) for name in ("pks", "formula", "group", "task", "strategy", "where")}
    flags = overrides(None, relax, functional, pseudos, spin_orbit)
    launch(partial(_build, filters, flags, settings, file, profile), **others)


def _build(
    filters: dict[str, Any],
    flags: dict[str, Any],
    settings: tuple[str, ...],
    file: str | None,
    profile: str | None,
    protocol: str | None,
    code: str | None,
    options: dict[str, Any],
) -> Any:
    from aiida_dfpt_krylov.job.planning.files import merge
    from aiida_dfpt_krylov.parsing.documents import parse_document
    from aiida_dfpt_krylov.parsing.text import decode, locate, read_bytes

    if not any(filters.values()):
        raise InputError("say which runs, with a pk, --group or --where")
    changes = parse_document(decode(read_bytes(locate(file, Path()))) or "") if file else {}
    if not isinstance(changes, dict):
        raise InputError(f"{file} holds no keys; write them as in a job, like `protocol: stringent`")
    for setting in settings:
        path, _, text = setting.partition("=")
        if not text.strip():
            raise InputError(f"--set {setting} has no value; write it like basis.ecut_ha=50")
        value = parse_document(text)
        for key in reversed(path.strip().split(".")):
            value = {key: value}
        changes = merge(changes, value)
    changes = merge(changes, flags | {"protocol": protocol})
    if changes.keys() & {"structure", "task", "sweep"}:
        raise InputError("a rerun keeps its structures and its task, and has no sweep; use `run` for those")
    load_profile(profile)

    from aiida import orm

    from aiida_dfpt_krylov.reports import find_runs
    from aiida_dfpt_krylov.workflows.reruns import rerun_builders

    if not (runs := [run for run in find_runs(**filters) if run.status != "running"]):
        raise InputError("no finished run passes the filters; `report` with the same ones shows what they select")
    if unread := sum(run.structure is None for run in runs):
        click.echo(f"{unread} of the runs have no structure that could be read, and are left out.", err=True)
    earlier = {run.replaces for run in runs}
    nodes: Any = [orm.load_node(run.pk) for run in runs if run.structure is not None and run not in earlier]
    if not nodes:
        raise InputError("none of these runs has a structure; mend their files, and launch the screening again")
    return rerun_builders(nodes, changes, code, options)
