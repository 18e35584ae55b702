"""`aiida-dfpt-krylov run`."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit

import click

from aiida_dfpt_krylov.cli.job_options import dry_run_text, job_options, overrides
from aiida_dfpt_krylov.cli.launch import launch, launch_options, open_profile
from aiida_dfpt_krylov.engine.errors import InputError


@click.command()
@click.argument("job", nargs=-1, metavar="PATH...")
@job_options
@launch_options
@click.option("--group", metavar="LABEL", help="The group for the runs of a screening. Default: the first PATH's name.")
@click.option("--from-group", multiple=True, metavar="LABEL", help="Also screen the structures of this AiiDA group.")
@click.option(
    "--force-threshold",
    type=float,
    metavar="HA_BOHR",
    help="Stop a sweep over supercells once the force response changes by less than this.",
)
@click.option("--profile", metavar="NAME", help="The AiiDA profile. Default: the default one; made if there is none.")
def run(
    job: tuple[str, ...],
    task: str | None,
    relax: bool,
    functional: str | None,
    pseudos: str | None,
    spin_orbit: str | None,
    dry_run: bool,
    group: str | None,
    from_group: tuple[str, ...],
    force_threshold: float | None,
    profile: str | None,
    **how: Any,
) -> None:
    """Run a job file, or a --task on a structure file, and store the provenance.

    Several structures are a screening: files, a folder, a database's export, the URL of an OPTIMADE query, or a group.
    A job file in front of them holds the settings for all.
    Progress goes to standard error. OMP_NUM_THREADS bounds the cores used.
    Exit status: 0 converged, 2 input refused, 1 anything else.

    \b
    aiida-dfpt-krylov run crystals/ --task phonons --relax
    """
    keys = overrides(task, relax, functional, pseudos, spin_orbit)
    if dry_run:
        _dry_run(job, from_group, keys | {"protocol": how["protocol"]}, profile, how["code"], how["as_json"])
    launch(partial(_build, job, from_group, keys, group, force_threshold, profile), **how)


def _build(
    paths: tuple[str, ...],
    from_groups: tuple[str, ...],
    keys: dict[str, Any],
    group: str | None,
    force_threshold: float | None,
    profile: str | None,
    protocol: str | None,
    code: str | None,
    options: dict[str, Any],
) -> Any:
    from aiida_dfpt_krylov.job.planning.files import load_paths
    from aiida_dfpt_krylov.job.planning.plan import checked_plan
    from aiida_dfpt_krylov.job.planning.queries import is_url
    from aiida_dfpt_krylov.job.planning.resolve import resolve

    job = load_paths(paths, keys | {"protocol": protocol}, bool(from_groups))
    if job.sweep is None and job.pseudo_family is None and code is None:
        checked_plan(resolve(job))  # A refusal need not wait for AiiDA, nor make a profile.

    open_profile(profile)
    from aiida_dfpt_krylov.workflows.jobs import builder_for, load_group

    name = paths[0] if paths else f"{from_groups[0]}-{job.task}"
    if is_url(name):
        name = (urlsplit(name).hostname or "query").replace(".", "-")
    name = str(Path(name).absolute().resolve()) if Path(name).is_dir() else name
    listed = [*(job.sweep.structure or []), *map(load_group, from_groups)] if from_groups and job.sweep else None
    return builder_for(job, name, code, options, structures=listed, group=group, force_threshold=force_threshold)


def _dry_run(
    paths: tuple[str, ...],
    from_groups: tuple[str, ...],
    keys: dict[str, Any],
    profile: str | None,
    code: str | None,
    as_json: bool,
) -> NoReturn:
    """It makes no profile, and opens one only to look up a group or a family of pseudopotentials."""
    from aiida_dfpt_krylov.job.planning.estimate import dry_run
    from aiida_dfpt_krylov.job.planning.files import load_paths
    from aiida_dfpt_krylov.parsing.text import printable

    try:
        job = load_paths(paths, keys, bool(from_groups))
        if from_groups:
            from aiida_dfpt_krylov.cli.profile import load_profile
            from aiida_dfpt_krylov.workflows.jobs import with_groups

            load_profile(profile, create=False)
            job = with_groups(job, from_groups)
        if job.pseudo_family is None and code is None:
            found = dry_run(job)
        else:
            from aiida_dfpt_krylov.cli.profile import load_profile
            from aiida_dfpt_krylov.workflows.inputs import as_checked, settings_and_pseudos

            if job.pseudo_family is not None:
                load_profile(profile, create=False)
            job = as_checked(job, {"code": code, "resources": job.resources.model_dump(exclude_none=True)})
            found = dry_run(job, lambda one: settings_and_pseudos(one)[0])
    except InputError as error:
        if as_json:
            click.echo(json.dumps({"converged": False, "status": "refused", "error": str(error)}))
        click.echo(printable(f"Error: {error}"), err=True)
        sys.exit(2)
    click.echo(json.dumps(found) if as_json else dry_run_text(found))
    sys.exit(0)
