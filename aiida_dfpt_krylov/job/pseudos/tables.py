"""Which pseudopotentials a job gets, the cutoff that they need, and what the user should know about both."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import is_gth_name, load_pseudopotential
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.cutoffs import CRITERIA, recommended_cutoff_ha
from aiida_dfpt_krylov.job.pseudos.dojo import INSTALL_COMMAND
from aiida_dfpt_krylov.job.pseudos.entries import Variant, dojo_file, entry_key, identified, table_of, table_source
from aiida_dfpt_krylov.job.pseudos.ghosts import stand_in_notices
from aiida_dfpt_krylov.job.pseudos.lanthanides import needs_valence_f, valence_f_notices
from aiida_dfpt_krylov.job.pseudos.older_files import barium_notices, newer_table_notices
from aiida_dfpt_krylov.job.pseudos.spin_orbit import choose_spin_orbit
from aiida_dfpt_krylov.job.pseudos.tails import Radii, radial_cutoffs
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.structure import Structure

GTH_CREDIT = "Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996), with CP2K's parameters"
UNMEASURED_CUTOFF_HA = {"fast": 40.0, "balanced": 60.0, "stringent": 80.0}
COSTLY_CUTOFF_HA = 150
FAR_DEARER = 2.0
"""A ratio of cutoffs. The number of plane waves, and so time and memory, go with its power 3/2."""


@dataclass(frozen=True)
class PseudoChoice:
    sources: dict[str, str]
    """For each element a CP2K name or the path of a file."""
    ecut_ha: float
    notices: list[Notice]
    radial_cutoff_bohr: Radii = None
    spin_orbit: bool = False


def choose_pseudos(
    job: Job,
    structure: Structure,
    functional: str,
    looked_up: Mapping[str, str] | None = None,
    ecut_ha: float | None = None,
) -> PseudoChoice:
    """`looked_up` holds the files of the job's family or table if the caller has them, `ecut_ha` a family's cutoff.

    A family's files are keyed by element, and a table's by `entry_key`.
    """
    if looked_up is None and job.pseudo_family is not None:
        raise InputError(
            f"model.pseudos is '{job.pseudo_family}', which is neither PseudoDojo nor GTH. As the label of an "
            "aiida-pseudo family, only `aiida-dfpt-krylov run` can look it up; use that, or name a pseudopotential "
            "for each element, like {Si: Si.upf}"
        )
    named = job.model["pseudos"] if isinstance(job.model.get("pseudos"), dict) else {}
    given = looked_up or named
    spin_orbit, notices = choose_spin_orbit(job, structure, functional, given if job.pseudo_family else named)

    def source_of(element: str) -> str:
        if element in given and (job.pseudo_family or element in named):
            return given[element]
        variant: Variant = "relativistic" if spin_orbit else "valence_f" if needs_valence_f(structure, element) else ""
        return given.get(entry_key(element, variant)) or table_source(job, element, functional, variant)

    sources = {element: source_of(element) for element in structure.elements}
    for element, source in sources.items():
        load_pseudopotential(element, source)
    from_table = [] if job.pseudo_family else [element for element in sources if element not in named]
    notices += _table_notices(job, functional, {element: sources[element] for element in from_table})
    known = {element: file for element, source in sources.items() if (file := identified(source))}
    notices += [*newer_table_notices(known, from_table), *barium_notices(known, structure.elements)]
    chosen = {element: known[element] for element in from_table if element in known}
    notices += [*stand_in_notices(chosen, functional), *valence_f_notices(chosen)]
    is_dojo_family = (job.pseudo_family or "").startswith("PseudoDojo/")
    of_dojo = sources if is_dojo_family else known if job.pseudo_family else known.keys() & from_table
    radii = radial_cutoffs(job.model.get("radial_cutoff_bohr"), sources, of_dojo)
    if cutoff := job.basis.get("ecut_ha") or ecut_ha:
        return PseudoChoice(sources, cutoff, notices, radii, spin_orbit)

    needs = {
        element: chosen[element].cutoffs_ha[job.protocol]
        if element in chosen
        else recommended_cutoff_ha(element, source, job.protocol)
        for element, source in sources.items()
    }
    cutoff = max(need or UNMEASURED_CUTOFF_HA[job.protocol] for need in needs.values())
    if unmeasured := [element for element, need in needs.items() if need is None]:
        text = (
            f"No cutoff has been measured for the pseudopotential of {', '.join(unmeasured)}, so {cutoff:g} Ha is a "
            "guess. Check convergence, and set basis.ecut_ha."
        )
        notices.append(Notice("cutoff_unmeasured", text))
    elif advice := gth_cost_advice(sources, functional, cutoff):
        notices.append(Notice("cutoff_costly", advice))
    elif cutoff > COSTLY_CUTOFF_HA:
        element = next(element for element, need in needs.items() if need == cutoff)
        text = f"{Path(sources[element]).name} of {element} needs a cutoff of {cutoff:g} Ha, which is slow."
        notices.append(Notice("cutoff_costly", f"{text} A softer pseudopotential in model.pseudos costs far less."))
    return PseudoChoice(sources, cutoff, notices, radii, spin_orbit)


def _table_notices(job: Job, functional: str, sources: Mapping[str, str]) -> list[Notice]:
    """Warnings for the `sources` that were taken from a table which the user may not expect."""
    texts, gth = [], {element: dojo_file(element, functional) for element in sources if is_gth_name(sources[element])}
    if isinstance(job.model.get("pseudos"), dict) and sources:
        files = filter(None, map(identified, sources.values()))
        used = next((file.table_name for file in files), "GTH")
        texts.append(f"model.pseudos names none for {', '.join(sources)}, so the default {used} table is used there.")
    lacking = [element for element, file in gth.items() if file is None]
    if lacking and table_of(job, functional) == "PseudoDojo":
        name = dojo.table_name(functional)
        texts.append(f"{name} has no pseudopotential for {', '.join(lacking)}, so GTH is used there.")
    if job.pseudo_table != "GTH" and any(map(dojo.is_installed, dojo.FUNCTIONAL_NAMES)):
        for name in dict.fromkeys(file.table_name for file in gth.values() if file):
            texts.append(f"{name} is not installed, so GTH is used. {INSTALL_COMMAND} installs it.")
    return [Notice("pseudopotential_substituted", text) for text in texts]


def gth_cost_advice(sources: Mapping[str, str], functional: str, ecut_ha: float) -> str:
    """What to tell a user whose cutoff is far above PseudoDojo's because of a GTH pseudopotential. Else empty."""
    table = {element: file for element in sources if (file := dojo_file(element, functional))}
    gth = {element: source for element, source in sources.items() if is_gth_name(source)}
    if not gth or not set(sources) <= set(table):
        return ""
    if any(table[element].kind == "lanthanides" and table[element].is_installed() for element in gth):
        return ""  # GTH was chosen for its f electrons, which that table freezes.

    def hardest(protocol: str) -> tuple[float, str]:
        return max((recommended_cutoff_ha(element, gth[element], protocol) or 0.0, element) for element in gth)

    protocol = min(CRITERIA, key=lambda name: abs(hardest(name)[0] - ecut_ha))
    (need, element), softer = hardest(protocol), max(table[element].cutoffs_ha[protocol] for element in sources)
    if (ratio := min(need, ecut_ha) / softer) < FAR_DEARER:
        return ""
    if all(file.is_installed() for file in table.values()):
        way = f"set model.pseudos to PseudoDojo, which {INSTALL_COMMAND} has installed"
    else:
        way = f"{INSTALL_COMMAND} installs it and makes it the default"
    return (
        f"{gth[element]} of {element} needs a cutoff of {need:g} Ha. PseudoDojo needs {softer:g} Ha for this crystal, "
        f"so about 1/{ratio**1.5:.0f} of the time and memory: {way}."
    )


def table_results(sources: Mapping[str, str]) -> dict[str, str]:
    """The result keys that name and credit a run's tables. PseudoDojo's files are known by their content."""
    elements: dict[str, list[str]] = {}
    credits = []
    files = {element: file for element, source in sources.items() if (file := identified(source))}
    # Most files are the same in all versions, so one that is not decides the name.
    decided = {
        (file.functional, file.kind): file.version
        for file in files.values()
        if file.version != dojo.version_in_use(file.functional, file.kind)
    }
    for element, source in sources.items():
        if is_gth_name(source):
            name = "GTH"
            credits.append(GTH_CREDIT)
        elif file := files.get(element):
            version = decided.get((file.functional, file.kind), file.version)
            alike = dojo.table(file.functional, version, file.kind)[file.entry]
            name = (alike if alike.sha256 == file.sha256 else file).table_name
            credits.append(dojo.CREDIT)
        else:
            name = "psp8 files" if source.lower().endswith(".psp8") else "UPF files"
        elements.setdefault(name, []).append(element)
    names = [name if len(elements) == 1 else f"{name} ({', '.join(some)})" for name, some in elements.items()]
    return {"pseudo_table": "; ".join(names)} | (
        {"pseudo_credit": "; ".join(dict.fromkeys(credits))} if credits else {}
    )


def is_of_dojo(source: str) -> bool:
    return identified(source) is not None
