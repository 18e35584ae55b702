"""Running the engine for one step, in one folder."""

import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyfftw
import scipy

from aiida_dfpt_krylov import __version__
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.parallel.machine import return_freed_memory
from aiida_dfpt_krylov.engine.parallel.shelf import Shelf
from aiida_dfpt_krylov.engine.terms import libxc
from aiida_dfpt_krylov.engine.transforms.orbitals import kernels
from aiida_dfpt_krylov.job.execution.identity import IDENTITY_KEY
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.outcome import Status, StepOutcome, not_finite, not_finite_message, without
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import TEAM_ERRORS, Session, status_after
from aiida_dfpt_krylov.notices import Notice, notice_keys

_CLEAN_UP_AFTER_SECONDS = 5.0  # A shorter step leaves little, and a collection takes a tenth of a second.


def execute(
    kind: StepKind, team: Team, request: Request, folder: Path, progress: Callable[[str], None] | None
) -> StepOutcome:
    """Run a step, from its checkpoint if it has one, and write its outcome. Every member of the team calls this."""
    started, cpu_started = time.monotonic(), time.process_time()
    session = Session(request, Path(folder), team, progress)
    status, message = Status.converged, ""
    if failure := kernels().failure:
        text = (
            f"The compiled Fourier transforms cannot be used on this machine ({failure}), so NumPy's are. The results "
            "are the same, but take several times as long. DFPT_KRYLOV_KERNELS=numpy says that you mean it."
        )
        session.notices.append(Notice("slow_kernels", text))
    before, team.shelf = team.shelf, Shelf(folder=session.folder)
    try:
        session.identity = kind.identity(request)
        kind.run(session)
        session.results[IDENTITY_KEY] = session.identity._asdict()
    except TEAM_ERRORS as error:
        status, message = status_after(error), str(error)
    finally:
        team.shelf = before
    if time.monotonic() - started > _CLEAN_UP_AFTER_SECONDS:  # This process may go on to other steps.
        return_freed_memory()
    if broken := team.broadcast(not_finite(session.results | session.arrays)):
        session.results = without(session.results, [*broken, IDENTITY_KEY])
        if status == Status.converged:
            status, message = Status.not_converged, not_finite_message(broken)
    session.save_checkpoint(finished=status == Status.converged)
    results = session.results | {
        "converged": status == Status.converged,
        **notice_keys(session.notices),
        "seconds": time.monotonic() - started,
        "cpu_seconds": team.sum(time.process_time() - cpu_started),
        "peak_memory_mib": team.sum(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "versions": _versions() | {"engine": str(kind.version)},
    }
    outcome = StepOutcome(status, message, results, session.history_columns(), session.arrays)
    if team.rank == 0:
        outcome.write(session.folder)
    team.gather(None)  # nobody goes on to read the folder before it is written
    return outcome


def _versions() -> dict[str, str]:
    libraries = {module.__name__: module.__version__ for module in (np, scipy, pyfftw)}
    libraries |= {"libxc": libxc.version(), "kernels": kernels().name}
    return {"package": __version__, **libraries}
