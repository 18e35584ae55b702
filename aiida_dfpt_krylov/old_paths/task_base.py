"""Tasks as they were written before `Task.plan`: a list of steps by name, from the outcomes by name."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.protocol.meshes import MeshUse
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import PHONOPY_FILE, TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure
from aiida_dfpt_krylov.job.results.groups import EVERY_RESPONSE
from aiida_dfpt_krylov.job.results.quantities import QuantityGroup
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.tasks import task
from aiida_dfpt_krylov.job.tasks.scf import ground_state_at_rest
from aiida_dfpt_krylov.job.tasks.step import Outcomes, Step, ground_state_request, response_request
from aiida_dfpt_krylov.parsing.validation import Section

__all__ = [
    "Outcomes",
    "ProtocolValue",
    "Step",
    "Task",
    "TaskResult",
    "changed",
    "ground_state_request",
    "response_request",
    "response_tolerance",
]
_Held = tuple[Settings, list[Step], dict[str, StepOutcome]]


def changed(section: Section, **changes: Any) -> dict[str, Any]:
    return dict(section) | {name: value for name, value in changes.items() if value is not None}


class Task(task.Task[_Held]):
    borrowed_sections: ClassVar[tuple[str, ...]] = ()
    groups: ClassVar[tuple[QuantityGroup, ...]] = ()
    figures: ClassVar[tuple[Figure, ...]] = ()
    mesh_purpose: ClassVar[Any] = "ground state"
    response_keys: ClassVar[frozenset[str]] = frozenset()
    uses_primitive_cell: ClassVar[bool] = True
    needs_equilibrium: ClassVar[bool] = True
    always_relaxes: ClassVar[bool] = False
    writes_phonopy_file: ClassVar[bool] = False
    final_step: ClassVar[str | None] = None

    @abstractmethod
    def steps(self, settings: Settings, outcomes: Outcomes) -> list[Step]: ...

    def result(self, settings: Settings, steps: list[Step], outcomes: Outcomes) -> TaskResult:
        raise NotImplementedError(f"task {self.name} needs a final_step, or a result method of its own")

    def ground_states(self, settings: Settings, outcomes: Outcomes) -> list[Step]:
        return [Step("scf", ground_state_request(settings))]

    def declared(self, kind: type) -> list[Any]:
        outputs = (*self.groups, *self.figures, *[PHONOPY_FILE] * self.writes_phonopy_file)
        return [output for output in outputs if isinstance(output, kind)]

    def takes(self, key: str) -> bool:
        responses = ["response", *(f"response.{name}" for name in self.response_keys)]
        return key in (self.name, *self.borrowed_sections) or (EVERY_RESPONSE in self.groups and key in responses)

    def completed(self, job: Job, protocol: Values) -> Job:
        return job.model_copy(update={"relax": job.relax or {}}) if self.always_relaxes else job

    def keeps_cell(self, job: Job) -> bool:
        return not self.uses_primitive_cell

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        return MeshUse(self.mesh_purpose)

    def plan(self, run: task.Run[_Held]) -> _Held:
        outcomes = dict(run.outcomes)
        while True:
            steps = self.steps(run.settings, outcomes)
            for step in steps:
                on, start = (run.steps.get(name or "") for name in (step.ground_state, step.start_from))
                run.step(step.name, step.request, on, start, step.needs_gap)
            # A step that equals an earlier one has its outcome under that one's name.
            known = {name: step.outcome for name, step in run.steps.items() if step.outcome}
            if known.keys() <= outcomes.keys():
                break
            outcomes |= known
        if (
            self.needs_equilibrium
            and "scf" in run.steps
            and run.steps["scf"].request == ground_state_request(run.settings)
        ):
            ground_state_at_rest(run)
        run.answer = run.steps.get(self.final_step or "") if type(self).result is Task.result else None
        return run.settings, [step for step in steps if step.name in run.steps], known

    def analyse(self, held: _Held) -> TaskResult:
        return self.result(*held)
