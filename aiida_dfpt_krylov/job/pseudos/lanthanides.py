"""Lanthanides whose f electrons are frozen in the core: where that holds, and what it means for a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import default_name, load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.neutral import frozen_f_charge
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.oxidation import lanthanide_oxidation
from aiida_dfpt_krylov.structures.structure import Structure

_DIVALENT_IN_METALS = ("Eu", "Yb")
_TELLING_CHARGE = 0.1
"""By which the mean oxidation state may differ from the pseudopotential's, as beside a defect."""


def needs_valence_f(structure: Structure, element: str) -> bool:
    """Whether this is cerium that has given away its f electron. The table has such a file for no other element."""
    oxidation = lanthanide_oxidation(structure, element) if element == "Ce" else None
    return oxidation is not None and oxidation.state > 3 + _TELLING_CHARGE


def frozen_ions(sources: Mapping[str, str]) -> dict[str, int]:
    """The elements whose pseudopotential has the f shell in its core, each with the charge of the ion that it fixes."""
    charges = {element: frozen_f_charge(load_pseudopotential(element, source)) for element, source in sources.items()}
    return {element: charge for element, charge in charges.items() if charge}


def without_f_moments(job: Job, structure: Structure, frozen: Mapping[str, int]) -> Structure:
    """A frozen f shell has no moment, so those atoms start without one, unless the job lists the moments itself."""
    moments = structure.magnetic_moments
    if not frozen or not moments or isinstance(job.model.get("magnetic_moments"), list):
        return structure
    moments = [0.0 if symbol in frozen else moment for symbol, moment in zip(structure.symbols, moments, strict=True)]
    return structure.model_copy(update={"magnetic_moments": moments})


def refuse_u_without_orbitals(job: Job, sources: Mapping[str, str], frozen: Mapping[str, int]) -> None:
    for element in job.model.get("hubbard_u_ev", {}).keys() & sources.keys():
        if element in frozen:
            cause = f"the f electrons of {Path(sources[element]).name} are frozen in its core"
        elif sources[element].lower().endswith(".psp8"):
            cause = f"{Path(sources[element]).name}, like any psp8 file, has no atomic orbitals"
        else:
            continue
        raise InputError(
            f"model.hubbard_u_ev has a U for {element}, but {cause}. Remove that U, or name a UPF file with the "
            "shell's orbital in model.pseudos."
        )


def frozen_f_notices(structure: Structure, frozen: Mapping[str, int], functional: str) -> Iterator[Notice]:
    if not frozen:
        return
    ions = ", ".join(f"{element}{charge}+" for element, charge in frozen.items())
    yield Notice(
        "frozen_f",
        f"The f electrons are frozen in the core, as in {ions}. So there are no f bands and no f moments, and the "
        "oxidation state cannot change.",
        "note",
    )
    for element, charge in frozen.items():
        oxidation = lanthanide_oxidation(structure, element)
        if oxidation and abs(oxidation.state - charge) > _TELLING_CHARGE:
            source = "the structure gives it as" if oxidation.is_given else "the balance of charges makes it"
            doubt = f"{source} {oxidation.state:.3g}+"
        elif oxidation is None and element in _DIVALENT_IN_METALS and charge == 3:
            doubt = "it is mostly 2+ as a metal and in alloys"
        else:
            continue
        yield Notice(
            "frozen_f_oxidation_state",
            f"The pseudopotential holds {element} at {charge}+, but {doubt}. The volume, the gap and the phonons are "
            f"then wrong. Name one with f in the valence in model.pseudos, like {_with_f(element, functional)}; or, if "
            f"{element} is {charge}+ here, give the structure its oxidation states.",
        )


def valence_f_notices(files: Mapping[str, dojo.DojoFile]) -> list[Notice]:
    """For the files that the table chose."""
    text = (
        "Ce is above 3+ here, so its pseudopotential has the f shell in the valence. Its authors have not validated "
        "the cutoffs that they suggest for it."
    )
    return [Notice("valence_f", text, "note") for file in files.values() if file.entry == dojo.CERIUM_WITH_F]


def _with_f(element: str, functional: str) -> str:
    return f"{{{element}: {default_name(element, functional)}}}"
