"""The response to a displacement, and its cost, as the supercell grows."""

import click

from aiida_dfpt_krylov.cli.launch import launch, launch_options, open_profile
from aiida_dfpt_krylov.job.planning.files import load_job
from aiida_dfpt_krylov.workflows.jobs import builder_for


@click.command()
@click.argument("job")
@click.option(
    "--supercell", type=(int, int, int), multiple=True, required=True, metavar="A B C", help="Repeat for each size."
)
@click.option(
    "--move",
    type=(int, float, float, float),
    multiple=True,
    metavar="ATOM X Y Z",
    help="A displacement in bohr. Repeat for several. Default: the job's.",
)
@click.option(
    "--force-threshold", type=float, metavar="HA_BOHR", help="Stop once the force response changes by less than this."
)
@launch_options
def main(job, supercell, move, force_threshold, **how):
    """Solve the Dyson equation of JOB, a job file or a structure file, on ever larger supercells.

    \b
    verdi run workflows/supercell_chain.py examples/silicon.yaml --supercell 1 1 1 --supercell 2 1 1
    """

    def build(protocol, code, options):
        moved = [{"atom": atom, "vector": vector} for atom, *vector in move]
        sweep = {"supercell": list(supercell), "displacement_bohr": moved or None}
        loaded = load_job(job, {"task": "dyson", "protocol": protocol, "sweep": sweep})
        open_profile()
        return builder_for(loaded, job, code, options, force_threshold=force_threshold)

    launch(build, **how)


if __name__ == "__main__":
    main()
