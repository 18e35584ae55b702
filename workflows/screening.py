"""One task on many structures."""

import click

from aiida_dfpt_krylov.cli.launch import launch, launch_options, open_profile
from aiida_dfpt_krylov.workflows.jobs import builder_for, load_group
from aiida_dfpt_krylov.workflows.screening import screening_job


@click.command()
@click.argument("paths", nargs=-1, metavar="[FILE_OR_FOLDER]...")
@click.option("--from-group", multiple=True, metavar="LABEL", help="Also screen the structures of this AiiDA group.")
@click.option("--task", metavar="TASK", help="What to compute. Default: dyson, or that of --settings.")
@click.option("--settings", metavar="FILE", help="A job file without a structure, for all of them.")
@click.option("--group", default="screening", show_default=True, metavar="LABEL", help="The group for the results.")
@launch_options
def main(paths, from_group, task, settings, group, **how):
    """Screen structures. Launched again, it computes only what is missing.

    \b
    verdi run workflows/screening.py crystals/ --task phonons --protocol fast --daemon
    """

    def build(protocol, code, options):
        open_profile()
        structures = [*paths, *map(load_group, from_group)]
        job = screening_job({"task": task, "protocol": protocol}, settings)
        return builder_for(job, settings, code, options, structures=structures, group=group)

    launch(build, **how)


if __name__ == "__main__":
    main()
