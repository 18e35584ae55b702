"""`aiida-dfpt-krylov status`."""

import json
import warnings

import click

from aiida_dfpt_krylov.cli.fast_imports import uncollected
from aiida_dfpt_krylov.cli.profile import load_profile
from aiida_dfpt_krylov.engine.errors import InputError


@click.command()
@click.argument("pks", nargs=-1, type=int, metavar="[PK]...")
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list, with an object for each screening.")
@click.option("--profile", metavar="NAME", help="The AiiDA profile. Default: the default one.")
def status(pks: tuple[int, ...], as_json: bool, profile: str | None) -> None:
    """Show how far screenings are: what is done, what each running crystal is at, and the time left.

    Without a PK: those that are active, or else the latest.
    """
    click.get_current_context().with_resource(uncollected())
    try:
        warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
        load_profile(profile)

        from aiida_dfpt_krylov.reports.status import find_screenings, status_lines, status_of

        found = [status_of(screening) for screening in find_screenings(pks)]
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(2) from None
    click.echo(json.dumps(found) if as_json else "\n".join(line for one in found for line in status_lines(one)))
