"""`aiida-dfpt-krylov`. Every command imports what it needs when it runs, so that `--help` answers at once."""

import click

from aiida_dfpt_krylov import __version__
from aiida_dfpt_krylov.cli.pseudos import pseudos
from aiida_dfpt_krylov.cli.report import report
from aiida_dfpt_krylov.cli.rerun import rerun
from aiida_dfpt_krylov.cli.run import run
from aiida_dfpt_krylov.cli.status import status


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Density responses, phonons and dielectric tensors of crystals, with their provenance in AiiDA."""


main.add_command(run)
main.add_command(status)
main.add_command(report)
main.add_command(rerun)
main.add_command(pseudos)
