"""`aiida-dfpt-krylov run`."""

from functools import partial
from typing import Any

import click

from aiida_dfpt_krylov.cli.launch import launch, launch_options, open_profile


@click.command()
@click.argument("job")
@click.option("--task", metavar="TASK", help="scf, dyson, phonons or dielectric. With it, JOB may be a structure file.")
@launch_options
@click.option("--group", metavar="LABEL", help="The group for the runs of a screening. Default: JOB's name.")
@click.option(
    "--force-threshold",
    type=float,
    metavar="HA_BOHR",
    help="Stop a sweep over supercells once the force response changes by less than this.",
)
@click.option("--profile", metavar="NAME", help="The AiiDA profile. Default: the default one; made if there is none.")
def run(
    job: str, task: str | None, group: str | None, force_threshold: float | None, profile: str | None, **how: Any
) -> None:
    """Run JOB, a YAML or JSON file, and store its provenance.

    Progress goes to standard error. OMP_NUM_THREADS bounds the cores used.
    Exit status: 0 converged, 2 input refused, 1 anything else.
    """
    launch(partial(_build, job, task, group, force_threshold, profile), **how)


def _build(
    path: str,
    task: str | None,
    group: str | None,
    force_threshold: float | None,
    profile: str | None,
    protocol: str | None,
    code: str | None,
    options: dict[str, Any],
) -> Any:
    from aiida_dfpt_krylov.job.files import load_job
    from aiida_dfpt_krylov.job.plan import checked_plan
    from aiida_dfpt_krylov.job.protocols import resolve

    job = load_job(path, {"task": task, "protocol": protocol})
    if job.sweep is None and job.pseudo_family is None and code is None:
        checked_plan(resolve(job))  # A refusal need not wait for AiiDA, nor make a profile.

    open_profile(profile)
    from aiida_dfpt_krylov.workflows.jobs import builder_for

    return builder_for(job, path, code, options, group=group, force_threshold=force_threshold)
