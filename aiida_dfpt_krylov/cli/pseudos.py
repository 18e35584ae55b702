"""`aiida-dfpt-krylov pseudos`."""

from functools import partial
from pathlib import Path

import click

from aiida_dfpt_krylov.engine.errors import InputError

_FUNCTIONALS = ("pbe", "pbesol", "lda")


@click.group()
def pseudos() -> None:
    """Install the PseudoDojo pseudopotentials, which need far lower cutoffs than the built-in GTH table."""


@pseudos.command()
@click.option(
    "--from",
    "sources",
    multiple=True,
    metavar="PATH",
    help="An archive or a folder that holds one or more tables, or the URL of a mirror. May be repeated.",
)
@click.option(
    "--functional",
    "functionals",
    multiple=True,
    type=click.Choice(_FUNCTIONALS, case_sensitive=False),
    help="Only this table. May be repeated. Default: all three, or those that --from holds.",
)
def install(sources: tuple[str, ...], functionals: tuple[str, ...]) -> None:
    """Fetch PseudoDojo (norm-conserving, scalar-relativistic, standard) and make it your default.

    That is version 0.5.1 for PBE, and 0.4.1 for PBEsol and LDA.
    Every file is checked against its checksum. The tables go to $DFPT_KRYLOV_DATA, or else to your data folder.
    Run again, the command repairs what is missing or damaged.
    """
    from aiida_dfpt_krylov.job.pseudos import dojo, installation

    urls = [source for source in sources if source.lower().startswith(("http://", "https://"))]
    if urls and len(sources) > 1:
        raise click.UsageError("--from takes either one URL, or archives and folders")
    try:
        if sources and not urls:
            installation.install_from_paths([Path(source).expanduser() for source in sources], functionals)
        else:
            url = urls[0] if urls else installation.SOURCE_URL
            installation.install_from_network(functionals or _FUNCTIONALS, url, partial(click.echo, err=True))
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        raise SystemExit(2) from None
    except installation.DownloadError as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        raise click.ClickException(
            f"Cannot write to {dojo.data_folder()}: {error.strerror}. Set DFPT_KRYLOV_DATA to another folder."
        ) from None
    _show_tables()


@pseudos.command("list")
def list_tables() -> None:
    """Show which table each functional uses by default, and check the installed files."""
    _show_tables()


def _show_tables() -> None:
    from aiida_dfpt_krylov.job.pseudos import dojo

    for functional in _FUNCTIONALS:
        files = dojo.table(functional)
        if not dojo.is_installed(functional):
            state = f"GTH; {dojo.INSTALL_COMMAND} installs PseudoDojo"
        elif damaged := [element for element, file in files.items() if not file.is_intact()]:
            state = f"PseudoDojo, with {', '.join(damaged)} damaged; {dojo.INSTALL_COMMAND} repairs it"
        else:
            folder = dojo.table_folder(functional)
            state = f"{dojo.table_name(functional)}, {len(files)} elements, in {folder}"
        click.echo(f"{functional:<8}{state}")
        if old := [element for element, file in files.items() if dojo.is_superseded(file)]:
            newer = f"There is a newer table, {dojo.versions(functional)[0]}, with better files for {', '.join(old)}"
            click.echo(f"{'':<8}{newer}; {dojo.INSTALL_COMMAND} installs it")
    if any(map(dojo.is_installed, _FUNCTIONALS)):
        click.echo(f"When you publish results with PseudoDojo, cite {dojo.CREDIT}.")
