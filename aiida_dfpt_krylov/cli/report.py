"""`aiida-dfpt-krylov report`."""

import warnings
from pathlib import Path
from typing import Any

import click

from aiida_dfpt_krylov.cli.fast_imports import uncollected
from aiida_dfpt_krylov.cli.profile import load_profile
from aiida_dfpt_krylov.engine.errors import InputError

_FORMATS = {".txt": "table", ".csv": "csv", ".json": "json", ".html": "html", ".cube": "cube", ".yaml": "phonopy"}


@click.command()
@click.argument("pks", nargs=-1, type=int, metavar="[PK]...")
@click.option(
    "--format",
    type=click.Choice(list(_FORMATS.values()), case_sensitive=False),
    help="cube is one run's density response, phonopy its phonopy_params.yaml. "
    "Default: by the ending of --output, else table.",
)
@click.option("--output", "-o", type=click.Path(dir_okay=False, path_type=Path), help="Write to this file.")
@click.option("--formula", help="Only this composition: Si finds Si2 and Si8.")
@click.option("--group", metavar="LABEL", help="Only the runs in this AiiDA group.")
@click.option("--task", help="Only this task.")
@click.option("--strategy", help="Only this strategy.")
@click.option(
    "--where",
    multiple=True,
    metavar="CONDITION",
    help="Only the runs for which this holds, such as 'stable and epsilon_static_mean > 10'. May be repeated.",
)
@click.option(
    "--sort",
    multiple=True,
    metavar="KEYS",
    help="Order by these keys, with commas between them. A leading minus sign puts the largest first.",
)
@click.option("--columns", multiple=True, metavar="KEYS", help="Show these keys, with commas between them.")
@click.option("--profile", metavar="NAME", help="The AiiDA profile. Default: the default one.")
def report(
    pks: tuple[int, ...],
    format: str | None,
    output: Path | None,
    columns: tuple[str, ...],
    profile: str | None,
    **filters: Any,
) -> None:
    """Report on stored runs, computing nothing again.

    A PK is a run, a sweep or a screening. Without one, the report has every run in the profile.
    """
    click.get_current_context().with_resource(uncollected())
    try:
        warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
        load_profile(profile)

        from aiida_dfpt_krylov.reports import find_runs, render
        from aiida_dfpt_krylov.reports.saving import check_replaceable, save

        runs = find_runs(pks, **filters)
        text = render(runs, format or _FORMATS.get(output.suffix.lower() if output else "", "table"), columns)
        if output:
            check_replaceable(output)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(2) from None
    if output is None:
        click.echo(text.encode(), nl=False)
        return
    try:
        save(text, output)
    except OSError as error:
        raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
    click.echo(f"Wrote {output}", err=True)
