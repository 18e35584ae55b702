"""Which crystals need spin-orbit coupling, whether a run gets it, and what its user should know."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from ase.data import atomic_numbers

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.structure import Structure


def is_heavy(element: str) -> bool:
    """Sb to Xe, and Hf onwards. Cs, Ba and the lanthanides give their outer electrons away, so they do not count."""
    number = atomic_numbers[element]
    return 51 <= number <= 54 or number >= 72


def choose_spin_orbit(
    job: Job, structure: Structure, functional: str, own: Mapping[str, str]
) -> tuple[bool, list[Notice]]:
    """`structure` has the run's starting moments. `own` holds the files that the job or its family names."""
    asked, elements = job.model.get("spin_orbit"), structure.elements
    own = {element: own[element] for element in elements if element in own}
    heavy = ", ".join(filter(is_heavy, elements))
    if asked is False or not (asked or heavy):
        return False, []
    scalar = [element for element, source in own.items() if not load_pseudopotential(element, source).has_spin_orbit]
    if asked == "auto" and not heavy and len(scalar) == len(own):
        return False, []
    lack = next(_lacks(job, elements, functional, own, scalar), None)
    if asked is True and lack:
        raise InputError(f"model.spin_orbit needs fully relativistic pseudopotentials, but {lack[0]}. {lack[1]}.")
    obstacle = lack[0] if lack else _unsupported(job, structure)
    if asked is True or (asked and not obstacle):  # The checks of the steps refuse what is unsupported.
        text = (
            f"The pseudopotential of {', '.join(scalar)} is scalar-relativistic, so the spin-orbit coupling on those "
            "atoms is left out."
        )
        return True, [Notice("spin_orbit_partial", text)] * bool(scalar)
    text = f"The run has no spin-orbit coupling, though {heavy} is heavy: gaps, Fermi surfaces and phonons may be off. "
    if obstacle:
        text += f"It cannot be turned on, as {obstacle}. `spin_orbit: false` says that you know."
    else:
        text += "Set model.spin_orbit to true or auto; false says that you mean it."
    return False, [Notice("no_spin_orbit", text)] * bool(heavy)


def _lacks(
    job: Job, elements: list[str], functional: str, own: Mapping[str, str], scalar: list[str]
) -> Iterator[tuple[str, str]]:
    """Each reason why there are no fully relativistic files for this crystal, with its way out."""
    for element in filter(is_heavy, scalar):
        yield (
            f"{Path(own[element]).name} of {element} gives no spin-orbit terms",
            f"Name a fully relativistic UPF file for it, or leave it to PseudoDojo's table ({dojo.INSTALL_COMMAND})",
        )
    if not (left := [element for element in elements if element not in own]):
        return
    if job.pseudo_table == "GTH":
        yield (
            "the GTH table has no spin-orbit terms",
            f"Leave model.pseudos out to use PseudoDojo's, which {dojo.INSTALL_COMMAND} installs",
        )
    if not (table := dojo.table(functional, kind="relativistic")):
        yield (
            f"PseudoDojo has no fully relativistic table for {dojo.FUNCTIONAL_NAMES[functional]}",
            "Use pbe or pbesol, or name a fully relativistic UPF file for each element in model.pseudos",
        )
    for element in (element for element in left if element not in table):
        way = f"Name a fully relativistic UPF file for it in model.pseudos, like {{{element}: {element}.upf}}"
        yield (
            f"{dojo.table_name(functional, kind='relativistic')} has no file for {element}",
            way if is_heavy(element) else f"{way}, or a scalar one to leave out the coupling on these atoms",
        )


def _unsupported(job: Job, structure: Structure) -> str:
    if any(structure.magnetic_moments or ()):
        return "it does not work with magnetic moments"
    has_u = job.task == "hubbard" or job.model.get("hubbard_u_ev", {}).keys() & set(structure.elements)
    return "it does not work with a Hubbard U" if has_u else ""
