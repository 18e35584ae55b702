"""The kinds of step, a file each. A step is one run of the engine in one folder. To add a kind, list it below."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

from pydantic import model_validator

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team, run_as_team
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.execute import execute
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import worker_count
from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.steps.bands import BandsStep
from aiida_dfpt_krylov.job.steps.boltzmann import BoltzmannStep
from aiida_dfpt_krylov.job.steps.coupling import CouplingStep
from aiida_dfpt_krylov.job.steps.dielectric import DielectricStep
from aiida_dfpt_krylov.job.steps.dyson import DysonStep
from aiida_dfpt_krylov.job.steps.hubbard import HubbardStep
from aiida_dfpt_krylov.job.steps.qmesh import QmeshStep
from aiida_dfpt_krylov.job.steps.qpoint import QpointStep
from aiida_dfpt_krylov.job.steps.raman import RamanStep
from aiida_dfpt_krylov.job.steps.relax import RelaxStep
from aiida_dfpt_krylov.job.steps.scf import ScfStep
from aiida_dfpt_krylov.job.steps.strain import StrainStep
from aiida_dfpt_krylov.job.steps.third_order import ThirdOrderStep

STEP_KINDS: dict[str, StepKind] = {
    kind.name: kind
    for kind in (
        *(ScfStep(), RelaxStep(), DysonStep(), QpointStep(), QmeshStep(), DielectricStep()),
        *(BandsStep(), StrainStep(), HubbardStep(), RamanStep(), CouplingStep(), ThirdOrderStep(), BoltzmannStep()),
    )
}
ENGINE_VERSION = str(sum(kind.version for kind in STEP_KINDS.values()))
"""Rises with the version of any kind of step."""


class StepRequest(Request):
    """A request that its kind of step has checked."""

    @property
    def step_kind(self) -> StepKind:
        if self.kind not in STEP_KINDS:
            raise InputError(f"there is no kind of step '{self.kind}'; choose from {', '.join(STEP_KINDS)}")
        return STEP_KINDS[self.kind]

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        kind = self.step_kind
        if (self.response is not None) != kind.solves_dyson_equation:
            raise ValueError(f"a step of kind {self.kind} {'takes no' if self.response else 'needs'} response settings")
        if kind.section is not None:
            kind.own(self)
        elif self.own_settings:
            raise ValueError(f"a step of kind {self.kind} takes no own_settings")
        if (self.qpoint is None) == kind.takes_qpoint:
            raise ValueError(f"a step of kind {self.kind} {'needs a' if kind.takes_qpoint else 'takes no'} qpoint")
        kind.validate(self)
        return self


def are_current(versions: Mapping[str, int]) -> bool:
    """Whether there are versions, and each is today's version of its kind of step."""
    return bool(versions) and {(name, kind.version) for name, kind in STEP_KINDS.items()} >= set(versions.items())


def check_step(request: StepRequest) -> None:
    """Raises InputError for a step that cannot give a right answer, or cannot run on this machine."""
    request.step_kind.check(request, checked_system(request, Team()))


def run_step(request: StepRequest, folder: Path, progress: Callable[[str], None] | None = None) -> StepOutcome:
    """Run a step, from its checkpoint if it has one, and write its outcome. Under MPI every rank calls this."""
    return run_as_team(lambda team: execute(request.step_kind, team, request, folder, progress), worker_count(request))
