"""How a step stores the self-consistent potential of each q, and how later steps get them back."""

from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.response.screened import CompactPotential
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome, UnreadableOutcome
from aiida_dfpt_krylov.job.execution.session import Session

_SAME_ENERGY_HA = 1e-5


def potential_file(folder: Path, number: int) -> Path:
    return folder / f"potential_{number}.npz"


def stored_potential(folder: Path, number: int) -> CompactPotential | None:
    """That of the q with this index, from a step's folder. None if it is missing or damaged."""
    stored = storage.read(potential_file(folder, number))
    return CompactPotential(*(stored[name] for name in CompactPotential._fields)) if stored else None


def load_potentials(session: Session) -> list[CompactPotential]:
    """Those of all `response_folders`, in their order. The ground state must have been loaded."""
    found = []
    for folder in session.request.response_folders:
        try:
            outcome = StepOutcome.read(folder)
            count = len(outcome.results.get("qpoints", [None])) * (outcome.status == Status.converged)
        except UnreadableOutcome:
            count = 0
        own = [potential for number in range(count) if (potential := stored_potential(folder, number))]
        if not all(session.team.gather(0 < len(own) == count)):
            raise InputError(
                f"The phonons' potentials in {folder} are gone or damaged. Delete that folder and run again."
            )
        if abs(outcome.results["energy_ha"] - session.results["energy_ha"]) > _SAME_ENERGY_HA:
            raise InputError(f"The phonons in {folder} are of another ground state. Give both the same settings.")
        session.identity = session.identity.on_top_of(Identity.recorded(outcome.results))
        found += own
    return found
