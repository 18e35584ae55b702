"""The cost and the true residual of the Dyson solver's strategies, on one ground state."""

import click

from aiida_dfpt_krylov.cli.launch import launch, launch_options, open_profile
from aiida_dfpt_krylov.job.planning.files import load_job
from aiida_dfpt_krylov.workflows.jobs import builder_for

STRATEGIES = ("auto", "grt", "bal", "agr", "D10", "D100", "D10n")


@click.command()
@click.argument("job")
@click.option("--strategy", multiple=True, default=STRATEGIES, help="Repeat for several. Default: all seven.")
@click.option("--preconditioner", multiple=True, help="auto, kerker or none. Repeat for several.")
@click.option("--tolerance", multiple=True, help="Repeat for several.")
@click.option("--restart", multiple=True, help="The m of GMRES(m). Repeat for several.")
@click.option("--every-step", is_flag=True, help="Record the true residual at every step, outside the count.")
@launch_options
def main(job, strategy, preconditioner, tolerance, restart, every_step, **how):
    """Compare strategies on JOB, a job file or a structure file.

    \b
    verdi run workflows/compare_strategies.py examples/silicon.yaml --strategy bal --strategy D10
    """

    def build(protocol, code, options):
        axes = {"strategy": strategy, "preconditioner": preconditioner, "tolerance": tolerance, "restart": restart}
        keys = {"task": "dyson", "protocol": protocol, "sweep": {axis: list(axes[axis]) for axis in axes if axes[axis]}}
        loaded = load_job(job, keys | ({"response": {"audit_every_step": True}} if every_step else {}))
        open_profile()
        return builder_for(loaded, job, code, options)

    launch(build, **how)


if __name__ == "__main__":
    main()
