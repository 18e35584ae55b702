"""`aiida-dfpt-krylov report`."""

import warnings
from pathlib import Path
from typing import Any

import click

from aiida_dfpt_krylov.cli.fast_imports import uncollected
from aiida_dfpt_krylov.cli.profile import load_profile
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.text import printable

_FORMATS = {
    **{".txt": "table", ".csv": "csv", ".json": "json", ".html": "html", ".tex": "latex"},
    **{".cif": "cif", ".bib": "bibtex", ".cube": "cube", ".yaml": "phonopy"},
}
_SELECTION = [
    click.argument("pks", nargs=-1, type=int, metavar="[PK]..."),
    click.option("--formula", help="Only this composition: Si finds Si2 and Si8."),
    click.option("--group", metavar="LABEL", help="Only the runs in this AiiDA group."),
    click.option("--task", help="Only this task."),
    click.option("--strategy", help="Only this strategy."),
    click.option(
        "--where",
        multiple=True,
        metavar="CONDITION",
        help="Only the runs for which this holds, such as 'stable and epsilon_static_mean > 10'. May be repeated.",
    ),
    click.option("--profile", metavar="NAME", help="The AiiDA profile. Default: the default one."),
]


def selection_options(command: Any) -> Any:
    """Add the arguments that choose stored runs to a command."""
    for option in reversed(_SELECTION):
        command = option(command)
    return command


@click.command()
@click.option(
    "--format",
    type=click.Choice([*_FORMATS.values(), "methods", "phono3py"], case_sensitive=False),
    help="cif has the relaxed structures, methods a paragraph for a paper, and bibtex its references. cube is one "
    "run's density response, phonopy its phonopy_params.yaml, and phono3py a folder with its force constants. "
    "Default: by the ending of --output, else table.",
)
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path),
    help="Write to this file. With --format cif, a name without an ending is a folder, with a file for each run.",
)
@selection_options
@click.option(
    "--sort",
    multiple=True,
    metavar="KEYS",
    help="Order by these keys, with commas between them. A leading minus sign puts the largest first.",
)
@click.option("--columns", multiple=True, metavar="KEYS", help="Show these keys, with commas between them.")
@click.option("--replaced", is_flag=True, help="Also list the runs that a rerun has replaced.")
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
    format = format or _FORMATS.get(output.suffix.lower() if output else "", "table")
    try:
        warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
        load_profile(profile)

        from aiida_dfpt_krylov.reports import find_runs, render
        from aiida_dfpt_krylov.reports.cif import cif_files
        from aiida_dfpt_krylov.reports.exports import write_phono3py
        from aiida_dfpt_krylov.reports.saving import save_all

        runs = find_runs(pks, **filters)
        if format == "phono3py":
            if output is None or columns:
                raise InputError("phono3py needs three files; name a folder for them with --output, and no columns")
            click.echo(f"Wrote {len(write_phono3py(runs, output))} files to {output}", err=True)
            return
        if output is None:
            click.echo(render(runs, format, columns).encode(), nl=False)
            return
        if format == "cif" and not columns and (output.is_dir() or not (output.suffix or output.exists())):
            files = {output / name: text for name, text in cif_files(runs).items()}
            output.mkdir(exist_ok=True)
        else:
            files = {output: render(runs, format, columns)}
        save_all(files)
    except InputError as error:
        click.echo(f"Error: {printable(error)}", err=True)
        raise SystemExit(2) from None
    except OSError as error:
        if output is None:
            raise
        raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
    click.echo(f"Wrote {output}" if output in files else f"Wrote {len(files)} file(s) to {output}", err=True)
