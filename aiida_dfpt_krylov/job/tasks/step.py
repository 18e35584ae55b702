"""A step as a task holds it, and the requests that tasks ask for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.steps import StepRequest

Outcomes = Mapping[str, StepOutcome]
"""By the name of the step."""


class Pending(Exception):
    """A plan cannot be told further until the steps listed so far have run."""


@dataclass(frozen=True, eq=False)
class Step:
    """One run of the engine within a task."""

    name: str
    request: StepRequest
    """Without folders: whoever runs the step fills them in from the two names below."""
    ground_state: str | None = None
    """The step whose orbitals this one responds to."""
    start_from: str | None = None
    """A step whose solution is a good first guess for this one."""
    needs_gap: bool = False
    """Whether the step is left out when its ground state proves to be a metal."""
    identity: Identity | None = None
    outcome: StepOutcome | None = None
    """None until it has converged, and for a step that is left out."""
    responses: tuple[str, ...] = ()
    """The steps whose potentials or force constants this one reads."""
    after: tuple[str, ...] = ()
    """Further steps that must end first, as their outcomes decide whether this one is worth running."""

    @property
    def waits_for(self) -> list[str]:
        return [name for name in (self.ground_state, *self.responses, *self.after, self.start_from) if name]

    @property
    def results(self) -> dict[str, Any]:
        return self._finished().results

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return self._finished().arrays

    def is_skipped(self, ground_state_results: Mapping[str, Any]) -> bool:
        return self.needs_gap and bool(ground_state_results.get("is_metal"))

    def is_served_by(self, results: Mapping[str, Any]) -> bool:
        """Whether the finished step with these results may stand in for this one."""
        return self.identity is not None and Identity.recorded(results).serves(self.identity)

    def _finished(self) -> StepOutcome:
        if self.outcome is None:
            raise Pending
        return self.outcome


def ground_state_request(settings: Settings, **changes: Any) -> StepRequest:
    """The ground state of a run; `changes` replace keys of the request, such as its structure."""
    shared = ("structure", "supercell", "model", "basis", "scf", "resources")
    return StepRequest.parse({name: getattr(settings, name) for name in shared} | {"kind": "scf"} | changes)


def response_request(
    settings: Settings, ground_state: StepRequest, kind: str, qpoint: Any = None, **changes: Any
) -> StepRequest:
    """A response on top of `ground_state`; `changes` replace keys of the run's `response`."""
    assert settings.response is not None
    return ground_state.changed(kind=kind, qpoint=qpoint, response=settings.response.changed(**changes))


def of_kind(steps: Iterable[Step], kind: str) -> list[Step]:
    return [step for step in steps if step.request.kind == kind]
