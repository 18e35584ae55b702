"""`aiida-dfpt-krylov pseudos`."""

from functools import partial
from pathlib import Path
from typing import Any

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
    help="Only the tables for this functional. May be repeated. Default: all three, or those that --from holds.",
)
@click.option(
    "--table",
    "kinds",
    multiple=True,
    type=click.Choice(("standard", "relativistic", "lanthanides"), case_sensitive=False),
    help="Only tables of this kind. May be repeated. Default: all three kinds, or those that --from holds.",
)
def install(sources: tuple[str, ...], functionals: tuple[str, ...], kinds: tuple[Any, ...]) -> None:
    """Fetch PseudoDojo's norm-conserving tables and make them your default.

    The standard tables are scalar-relativistic: version 0.5.1 for PBE, and 0.4.1 for PBEsol and LDA. PBE and PBEsol
    also get the fully relativistic tables, for spin-orbit coupling, and the trivalent lanthanides, of version 0.4.
    Every file is checked against its checksum. The tables go to $DFPT_KRYLOV_DATA, or else to your data folder.
    Run again, the command repairs what is missing or damaged.
    """
    from aiida_dfpt_krylov.job.pseudos import dojo, installation

    urls = [source for source in sources if source.lower().startswith(("http://", "https://"))]
    if urls and len(sources) > 1:
        raise click.UsageError("--from takes either one URL, or archives and folders")
    try:
        if sources and not urls:
            installation.install_from_paths([Path(source).expanduser() for source in sources], functionals, kinds)
        else:
            url = urls[0] if urls else installation.SOURCE_URL
            installation.install_from_network(functionals or _FUNCTIONALS, url, partial(click.echo, err=True), kinds)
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

    uses = {"relativistic": "for spin-orbit coupling", "lanthanides": "for Ce to Yb"}
    is_any_installed = False
    for functional in _FUNCTIONALS:
        for made_for, kind in dojo.tables_for(functional):
            files, name = dojo.table(made_for, kind=kind), dojo.table_name(made_for, kind=kind)
            is_any_installed |= (is_installed := dojo.is_installed(made_for, kind=kind))
            if not is_installed and kind == "standard":
                state = f"GTH; {dojo.INSTALL_COMMAND} installs PseudoDojo"
            elif not is_installed:
                state = f"{name}, {uses[kind]}, is not installed; {dojo.INSTALL_COMMAND} installs it"
            elif damaged := [entry for entry, file in files.items() if not file.is_intact()]:
                state = f"{name}, with {', '.join(damaged)} damaged; {dojo.INSTALL_COMMAND} repairs it"
            else:
                elements = {file.element for file in files.values()}
                state = f"{name}, {len(elements)} elements, in {dojo.table_folder(made_for, kind=kind)}"
            click.echo(f"{functional if kind == 'standard' else '':<8}{state}")
            if old := [entry for entry, file in files.items() if dojo.is_superseded(file)]:
                newest = dojo.versions(made_for, kind)[0]
                newer = f"There is a newer table, {newest}, with better files for {', '.join(old)}"
                click.echo(f"{'':<8}{newer}; {dojo.INSTALL_COMMAND} installs it")
    if is_any_installed:
        click.echo(f"When you publish results with PseudoDojo, cite {dojo.CREDIT}.")
