"""What a user is told about pseudopotentials with a ghost state."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from aiida_dfpt_krylov.engine.pseudos import is_gth_name, load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.ghosts import ghost_state
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.entries import identified
from aiida_dfpt_krylov.notices import Notice

_HIGHEST_CUTOFF_HA = 200.0  # It bounds the time of the search.


def stand_in_notices(files: Mapping[str, dojo.DojoFile], functional: str) -> Iterator[Notice]:
    """For the files that the table chose."""
    for element, file in files.items():
        if (own := dojo.table(functional, kind=file.kind).get(element)) and own.has_ghost:
            text = f"The file of {element} in {own.table_name} has a ghost state, so that of {file.table_name} is used."
            yield Notice("pseudopotential_substituted", text)


def ghost_notices(sources: Mapping[str, str], ecut_ha: float) -> Iterator[Notice]:
    for element, source in sources.items():
        if is_gth_name(source) or ((file := identified(source)) and not file.has_ghost):
            continue
        if ghost := ghost_state(load_pseudopotential(element, source), min(ecut_ha, _HIGHEST_CUTOFF_HA)):
            yield Notice(
                "ghost_state",
                f"{Path(source).name} of {element} has a ghost state: a false {'spdf'[ghost.angular_momentum]} level "
                f"at {ghost.energy:.1f} Ha. Electrons fall into it, and every result is then wrong. Name another "
                "pseudopotential for it in model.pseudos.",
            )
