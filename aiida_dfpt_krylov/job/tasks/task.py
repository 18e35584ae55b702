"""What a task is, and how it lists its steps and runs other tasks.

A task keeps no state. Whenever a step has converged, the task's `plan` is called afresh with a new `Run`, which knows
the outcomes so far. So the bare runner and a work chain, even after a restart of its daemon, find the same steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any, ClassVar, Generic, TypeVar

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.protocol.meshes import MeshUse, k_mesh
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure
from aiida_dfpt_krylov.job.results.quantities import QuantityGroup
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.steps import StepRequest
from aiida_dfpt_krylov.job.tasks.step import Outcomes, Pending, Step
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.parsing.validation import Section
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

Held = TypeVar("Held")
"""Whatever a task's plan hands to its analysis: its steps, and the runs of other tasks."""
Adaptation = Callable[[Step], Step | None]

_ANALYSES: dict[Any, TaskResult] = {}
_KEPT_ANALYSES = 8


class UnstableCrystal(InputError):
    """A plan needs real frequencies. A screening that skips unstable crystals takes this for no failure."""


def refuse_unless_plain_bulk(
    subject: str, job: Job, structure: Structure, unsupported: Mapping[str, Any], solids: str = "crystals"
) -> None:
    """Raises InputError for a Hubbard U, a supercell or vacuum, and for those `unsupported` settings that are given."""
    hubbard = job.model.get("hubbard_u_ev", {}).keys() & set(structure.elements)
    settings = {"model.hubbard_u_ev": hubbard, "supercell": prod(job.supercell) > 1, **unsupported}
    if named := [name for name, is_given in settings.items() if is_given]:
        raise InputError(f"{subject} does not work with {named[0]}; remove it")
    if job.model.get("two_dimensional") or structure.is_sheet or vacuum_axes(structure).any():
        raise InputError(
            f"{subject} is for bulk {solids}; it does not work for a sheet (model.two_dimensional), nor for any other "
            "cell with vacuum"
        )


class Task(ABC, Generic[Held]):
    name: ClassVar[str]
    summary: ClassVar[str]
    """One sentence on what it computes, for the reference page and its work chain."""
    section: ClassVar[type[Section] | None] = None
    """The task's own settings. A job gives them under the task's name."""
    protocol: ClassVar[Mapping[str, ProtocolValue]] = {}
    outputs: ClassVar[tuple[QuantityGroup | Figure | str, ...]] = ()
    """The results, figures and files that it adds to those of a ground state."""
    builds_on: ClassVar["Task[Any] | None"] = None
    """A task whose settings and outputs it includes. Its work chain then takes over the stored steps of any run."""
    error_keys: ClassVar[tuple[str, ...]] = ()
    """The keys of `accuracy` that its own steps give errors for."""
    unpriced: ClassVar[str] = ""
    """What a dry run must say of steps that it cannot foresee."""

    @abstractmethod
    def plan(self, run: "Run[Held]") -> Held:
        """List the steps with `run.step` and `run.subrun`. Reading a result that is not there yet ends the call."""

    def analyse(self, held: Held) -> TaskResult:
        """The result, from what `plan` returned. It is called once all steps have converged."""
        return TaskResult({})

    def takes(self, key: str) -> bool:
        """Whether this key of a job has a meaning here: a task's section, `response` or `response.local_only`, say."""
        return key == self.name or (self.builds_on is not None and self.builds_on.takes(key))

    def completed(self, job: Job, protocol: Values) -> Job:
        """The job with what this task implies, such as a relaxation."""
        return job

    def keeps_cell(self, job: Job) -> bool:
        """Whether the job asks about the cell as given, so that the primitive cell would answer another question."""
        return self.builds_on is not None and self.builds_on.keeps_cell(job)

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        """The keys of `Settings` that this task fills in: its own section, and `response` if it solves any."""
        return {self.name: self.own(job) or {}} if self.section else {}

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        """What its k mesh must be good for. `chosen` holds the keys that `choose` gave."""
        return self.builds_on.mesh_use(chosen) if self.builds_on else MeshUse()

    def judged(self) -> "Task[Any] | None":
        """The task whose run gives this one's errors: itself, one that it builds on, or None if it states none."""
        return self if self.error_keys else self.builds_on and self.builds_on.judged()

    def own(self, settings: Job | Settings) -> Any:
        """The task's own section, or None if a job leaves it out."""
        return getattr(settings, self.name)

    def declared(self, kind: type) -> list[Any]:
        """Its outputs of one type, then those of the task that it builds on."""
        inherited = self.builds_on.declared(kind) if self.builds_on else []
        return [*(output for output in self.outputs if isinstance(output, kind)), *inherited]

    def saved_figures(self, arrays: Collection[str]) -> list[Figure]:
        """The figures that the commands write as images, of those that a result's arrays are enough for."""
        return [figure for figure in self.declared(Figure) if figure.saved and figure.can_be_drawn(arrays)]


class Run(Generic[Held]):
    """One task on one set of settings, as far as the outcomes so far tell its steps."""

    def __init__(self, task: Task[Held], settings: Settings, protocol: Values, outcomes: Outcomes) -> None:
        self.task, self.settings, self.protocol, self.outcomes = task, settings, protocol, outcomes
        self.steps: dict[str, Step] = {}
        """Its steps and those of its subruns, under the names that it gave them."""
        self.notices: list[Notice] = []
        self.ground_state: Step | None = None
        """The step whose energy, forces and stress the result gives, if it is not the one named `scf`."""
        self.answer: Step | None = None
        """The step whose outcome is the result as it stands, if there is one. It is shown even if it failed."""
        self.relaxations: list[Step] = []
        """The steps that lead from its structure to the one that its results are of."""
        self.judge: Callable[[Run[Any]], TaskResult] = lambda run: run.result
        """Gives a finished run's result with its errors, if the job states any. The plan of the whole job sets it."""
        self._held: list[Held] = []
        self._listed: dict[str, Step] = {}
        self._hand_up: Adaptation = self._list

    def step(
        self,
        name: str,
        request: StepRequest,
        on: Step | None = None,
        start: Step | None = None,
        needs_gap: bool = False,
        responses: Sequence[Step] = (),
        after: Iterable[Step] = (),
    ) -> Step:
        """Ask for a step, `on` a ground state. If the same step was asked for under any name, that one is returned."""
        step = Step(name, request, on.name if on else None, start.name if start else None, needs_gap)
        step = replace(step, responses=tuple(one.name for one in responses), after=tuple(one.name for one in after))
        if any(one and not one.identity for one in (on, *responses)):
            return step
        return self._add(step) or step

    def subrun(
        self,
        task: Task[Any],
        settings: Settings,
        name: str = "{}",
        start: Step | None = None,
        adapt: Adaptation = lambda step: step,
        protocol: Values | None = None,
    ) -> "Run[Any]":
        """Run another task as a part of this one. Its steps and this run's later ones go on side by side.

        :param name: makes this run's name of each step from the task's own, such as `"strained_{}"`.
        :param start: the first guess for those of its steps that wait for no other.
        :param adapt: may change each step, or return None to leave it out.
        :param protocol: replaces this run's.
        """

        def hand_up(step: Step) -> Step | None:
            if (kept := adapt(step)) is None:
                return None
            guess = kept.start_from if kept.waits_for or not start else start.name
            return self._add(replace(kept, name=name.format(kept.name), start_from=guess))

        run = Run(task, settings, protocol or self.protocol, self.outcomes)
        run._hand_up, run.judge = hand_up, self.judge
        with suppress(Pending):
            run._held = [task.plan(run)]
        run.ground_state = run.ground_state or run.steps.get("scf")
        return run

    def settings_for(self, structure: Structure, like: Settings | None = None) -> Settings:
        """The settings for another cell: the meshes that the job left open are chosen again, and all else stays."""
        settings, task = like or self.settings, self.task
        assert settings.stated is not None
        kept = {name: getattr(settings, name) for name in ("task", "protocol", "supercell", "model")}
        job = settings.job_class.parse(settings.stated | kept | {"structure": structure})
        chosen = task.choose(job, structure, self.protocol)
        basis = settings.basis.changed(kpoints=k_mesh(job, structure, self.protocol, task.mesh_use(chosen)))
        sections = {name: own for name, own in chosen.items() if name not in Settings.model_fields}
        return settings.changed(**sections, structure=structure, basis=basis)

    @property
    def is_done(self) -> bool:
        return bool(self._held) and all(step.outcome for step in self.steps.values())

    @property
    def held(self) -> Held:
        """What the task's plan returned. Raises Pending if it has not got that far."""
        if not self._held:
            raise Pending
        return self._held[0]

    @property
    def result(self) -> TaskResult:
        """The task's analysis. Raises Pending until all steps have converged."""
        if not self.is_done:
            raise Pending
        if self.answer:
            return TaskResult(self.answer.results, self.answer.arrays)
        # The plan is made again after every step, and the analysis of phonons takes seconds.
        key = self.task.name, self.settings.model_dump_json(), *(step.outcome for step in self.steps.values())
        _ANALYSES[key] = _ANALYSES.pop(key) if key in _ANALYSES else self.task.analyse(self.held)
        if len(_ANALYSES) > _KEPT_ANALYSES:
            del _ANALYSES[next(iter(_ANALYSES))]
        return _ANALYSES[key]

    def _add(self, step: Step) -> Step | None:
        if listed := self._hand_up(step):
            self.steps[step.name] = listed
        return listed

    def _list(self, step: Step) -> Step | None:
        """The outermost run gives each step its identity and its outcome."""
        identity = step.request.step_kind.identity(step.request)
        if step.ground_state:
            under = self.steps.get(step.ground_state)
            if not (under and under.identity) or (under.outcome and step.is_skipped(under.results)):
                return None
            identity = identity.on_top_of(under.identity)
        for of_response in (self.steps[name].identity for name in step.responses):
            assert of_response is not None
            identity = identity.on_top_of(of_response)
        return self._listed.setdefault(
            identity.key, replace(step, identity=identity, outcome=self.outcomes.get(step.name))
        )
