"""The entry that the installed tables have for an element: PseudoDojo's file, or else a GTH name."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import default_name, is_gth_name
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.dojo import INSTALL_COMMAND, DojoFile
from aiida_dfpt_krylov.job.settings.job import Job

Variant = Literal["", "relativistic", "valence_f"]
"""What a crystal may need in place of an element's usual entry: spin-orbit terms, or cerium's f electron."""


def entry_key(element: str, variant: Variant) -> str:
    """The label of an entry among the inputs of a sweep or a screening, which may hold several for one element."""
    return f"{element}_{variant}" if variant else element


def table_of(job: Job, functional: str) -> str:
    """`PseudoDojo` or `GTH`: the table for the elements that the job names no pseudopotential for."""
    scalar_tables = [(name, kind) for name, kind in dojo.tables_for(functional) if kind != "relativistic"]
    is_installed = any(dojo.is_installed(name, kind=kind) for name, kind in scalar_tables)
    return job.pseudo_table or ("PseudoDojo" if is_installed or job.model.get("spin_orbit") else "GTH")


def dojo_file(element: str, functional: str, variant: Variant = "") -> DojoFile | None:
    """PseudoDojo's file, installed or not. For La and Lu it is that of the standard table.

    PBE's stands in for one with a ghost state.
    """
    entry = dojo.CERIUM_WITH_F if variant == "valence_f" else element
    tables = [
        table for table in dojo.tables_for(functional) if (table[1] == "relativistic") == (variant == "relativistic")
    ]
    file = next(filter(None, (dojo.table(name, kind=kind).get(entry) for name, kind in tables)), None)
    return dojo.table("pbe", kind=file.kind).get(entry) if file and file.has_ghost else file


def identified(source: str) -> DojoFile | None:
    """The PseudoDojo file that a source is, by its content."""
    return None if is_gth_name(source) else dojo.identify(Path(source).read_bytes())


def table_source(job: Job, element: str, functional: str, variant: Variant = "") -> str:
    """The element's entry in the job's table. GTH fills PseudoDojo's gaps, unless the job asks for PseudoDojo."""
    if table_of(job, functional) == "GTH":
        return default_name(element, functional)
    file = dojo_file(element, functional, variant)
    if file and file.is_installed():
        return dojo.installed_path(file)
    if not job.pseudo_table and variant != "relativistic":
        return default_name(element, functional)
    if file is None:
        name = dojo.table_name(functional, kind="relativistic" if variant == "relativistic" else "standard")
        raise InputError(
            f"{name} has no pseudopotential for {element}. Leave model.pseudos out to use GTH for it, "
            f"or name a file for this element alone, like {{{element}: {element}.upf}}."
        )
    missing = f"{file.table_name} is not installed in {dojo.data_folder()}. Install it with {INSTALL_COMMAND}"
    if variant == "relativistic":
        raise InputError(f"model.spin_orbit needs fully relativistic pseudopotentials, but {missing}.")
    raise InputError(f"model.pseudos is PseudoDojo, but {missing}, or use GTH.")


def table_sources(job: Job, elements: Iterable[str], functional: str) -> dict[str, str]:
    """Every entry that a crystal of these elements may get from this job, by `entry_key`."""
    asked, sources = job.model.get("spin_orbit"), {}
    for element in elements:
        variants: list[Variant] = ["relativistic"] if asked else []
        if asked is not True:
            variants += ["", "valence_f"] if element == "Ce" else [""]
        for variant in variants:
            with suppress(InputError):  # Only the runs that need this entry are refused, each with the cause.
                sources[entry_key(element, variant)] = table_source(job, element, functional, variant)
    return sources
