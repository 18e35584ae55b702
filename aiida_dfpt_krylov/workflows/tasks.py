"""One run: the steps that a task needs, each under its restart work chain, and their result."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode, ProcessBuilder, WorkChain

from aiida_dfpt_krylov.calculations.folders import clean_work_folders
from aiida_dfpt_krylov.calculations.inputs import step_parameters
from aiida_dfpt_krylov.calculations.kinds import named_subclass
from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.estimate import Countdown
from aiida_dfpt_krylov.job.planning.plan import Plan, plan, ready_steps
from aiida_dfpt_krylov.job.planning.schema import Job, Settings
from aiida_dfpt_krylov.job.planning.skipping import next_step, reason_to_skip, step_resources
from aiida_dfpt_krylov.job.results import PHASES, PHONOPY_FILE
from aiida_dfpt_krylov.job.settings.sections import Screening
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.notices import notices_in
from aiida_dfpt_krylov.runtime.process import PluginProcess
from aiida_dfpt_krylov.runtime.work_chains import SavedOnlyToWait
from aiida_dfpt_krylov.workflows.collect import collect_results, reduce_to_primitive, structure_of_step
from aiida_dfpt_krylov.workflows.figure_nodes import figure_ports
from aiida_dfpt_krylov.workflows.finished import FinishedSteps
from aiida_dfpt_krylov.workflows.inputs import (
    as_checked,
    execution_inputs,
    job_keys,
    name_of,
    plain_structure,
    protocol_job,
    run_inputs,
    settings_of,
    source_inputs,
)
from aiida_dfpt_krylov.workflows.parent import ParentWorkChain, builder_with, while_
from aiida_dfpt_krylov.workflows.phases import phase_outputs
from aiida_dfpt_krylov.workflows.reuse import StoredSteps, holds, is_of_interrupted_run, would_serve
from aiida_dfpt_krylov.workflows.runs import FINGERPRINT, REFUSED, SKIPPED, fingerprint, value_of
from aiida_dfpt_krylov.workflows.steps import step_builder


class _Run(PluginProcess, WorkChain):
    """Can be found by its fingerprint from the moment it is stored."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.exit_code(REFUSED, "ERROR_REFUSED", message="{cause}")
        spec.input(
            "entry", valid_type=orm.Dict, required=False, help="The structure's `id` and fields in its database."
        )
        spec.input("replaces", valid_type=orm.Str, required=False, help="The UUID of a run that reports hide for this.")
        spec.exit_code(401, "ERROR_STEP_FAILED", message="{cause}")

    def on_create(self) -> None:
        super().on_create()
        self.node.base.extras.set(FINGERPRINT, fingerprint(self.inputs))


def steps_of(inputs: Mapping[str, Any]) -> list[Step]:
    return plan(settings_of(inputs["structure"], inputs["pseudos"], inputs["parameters"]))


def builder_of_step(step: Step, inputs: Mapping[str, Any], **more: Any) -> ProcessBuilder:
    """The restart work chain for one step. `inputs` are those of its run, or hold the node of the step's structure."""
    structure = inputs["structure"]
    if not holds(structure, step):
        structure = to_structure_data(step.request.structure)
    return step_builder(step.request.kind, structure, dict(inputs["pseudos"]), step_parameters(step.request), **more)


class TaskWorkChain(_Run, SavedOnlyToWait, ParentWorkChain):
    """Follows the plan of a task. Steps that do not depend on each other run side by side."""

    task: ClassVar[str]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, serializer=to_structure_data, help="The input cell.")
        spec.input_namespace(
            "source",
            required=False,
            populate_defaults=False,
            help="The cell that the user gave, if `structure` is made from it. The steps descend from it.",
        )
        spec.input("source.structure", valid_type=orm.StructureData)
        spec.input("source.magnetic_moments", valid_type=orm.List, required=False)
        spec.input("source.short_axes", valid_type=orm.Bool, required=False)
        spec.input("source.job", valid_type=orm.Dict, required=False)
        spec.input_namespace("pseudos", valid_type=orm.Data, help="A pseudopotential for each element.")
        spec.input("parameters", valid_type=orm.Dict, help="Every setting, as `get_builder_from_protocol` fills them.")
        spec.input(
            "parent_folder",
            valid_type=orm.RemoteData,
            required=False,
            help="The `remote_folder` of this run's ground state, or its relaxation, if that was computed before.",
        )
        spec.input_namespace(
            "start_folders",
            valid_type=orm.RemoteData,
            required=False,
            help="For any step, the folder of the same step on a smaller supercell, to start from.",
        )
        spec.input(
            "reuse",
            valid_type=orm.Bool,
            required=False,
            help="Take over every stored step that serves, or none. Default: those of runs that did not succeed; for "
            "a task that builds on another, all.",
        )
        spec.input(
            "same_as",
            valid_type=orm.Str,
            required=False,
            help="The UUID of a run with the same inputs, whose results are returned. If it is killed, this one runs.",
        )
        spec.input("job", valid_type=orm.Dict, required=False, help="What was asked for, so that it can be run again.")
        spec.input("screening", valid_type=orm.Dict, required=False, help="That section of the job: when to give up.")
        spec.exit_code(SKIPPED, "SKIPPED", message="{cause}")
        spec.inputs.validator = cls._validate
        spec.outline(cls.setup, while_(cls.has_work)(cls.run_steps), cls.results)
        spec.output("output_parameters", valid_type=orm.Dict, help="The result. After a failure, what there is of it.")
        spec.output("output_history", valid_type=orm.ArrayData, required=False, help="The iterations of the solve.")
        spec.output(
            "output_arrays",
            valid_type=orm.ArrayData,
            required=False,
            help="The density, its response, or the force constants, bands, DOS and thermal properties.",
        )
        spec.output_namespace("remote_folders", valid_type=orm.RemoteData, required=False, help="Of each step.")
        spec.output("output_structure", valid_type=orm.StructureData, required=False, help="The relaxed input cell.")
        spec.output("output_trajectory", valid_type=orm.TrajectoryData, required=False, help="Of the relaxation.")
        for port, figure, kind in figure_ports(TASKS[cls.task]):
            spec.output(port, valid_type=kind, required=False, help=f"{figure.title}.")
        if PHONOPY_FILE in TASKS[cls.task].declared(str):
            spec.output("phonopy_params", valid_type=orm.SinglefileData, required=False, help="For phonopy's command.")
        if PHASES in TASKS[cls.task].declared(str):
            spec.output_namespace(PHASES, valid_type=orm.StructureData, required=False, help="Each phase tried.")
            spec.output("stable_structure", valid_type=orm.StructureData, required=False, help="If one was found.")

    @classmethod
    def _validate(cls, inputs: Mapping[str, Any], _: Any) -> str | None:
        if not {"structure", "pseudos", "parameters"} <= set(inputs):
            return None  # Exposed in another work chain, which adds the rest.
        if (task := inputs["parameters"].get("task")) != cls.task:
            return f"these parameters are for task {task}, and {cls.__name__} runs task {cls.task}"
        try:
            first = steps_of(inputs)[0]
            Screening.parse(value_of(inputs, "screening") or {})
        except InputError as error:
            return str(error)
        folder = inputs.get("parent_folder")
        if folder is not None and not would_serve(folder.creator, first):
            return "parent_folder is not from a converged ground state of this structure and these settings; drop it"
        return None

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        code: orm.AbstractCode | str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder that is ready to launch. Raises InputError, and stores nothing.

        :param structure: a StructureData, ASE's Atoms, a pymatgen Structure or the name of a file.
        :param protocol: fast, balanced (the default) or stringent.
        :param overrides: keys of a job file, such as `{"basis": {"ecut_ha": 20}}`.
        :param code: runs the calculations as scheduler jobs, with the scheduler's `options`.
        """
        job = protocol_job(structure, protocol, overrides, cls.task)
        if job.task != cls.task:
            raise InputError(f"{cls.__name__} runs task {cls.task}, not {job.task}; drop `task` from the overrides")
        return cls._builder_from_job(job, structure, code, options)

    @classmethod
    def _builder_from_job(cls, job: Job, source: Any, code: Any, options: Mapping[str, Any] | None) -> ProcessBuilder:
        execution = execution_inputs(job, code, options)
        inputs = run_inputs(as_checked(job, execution), source if isinstance(source, orm.StructureData) else None)
        is_a_node = isinstance(source, orm.StructureData)
        if inputs["structure"] is not source and (is_a_node or inputs["parameters"].get("symmetry_shift_angstrom")):
            given = source if is_a_node else to_structure_data(job.structure)
            inputs["source"] = source_inputs(given, job, plain_structure(inputs["structure"]))
        label = name_of(source) or inputs["structure"].get_formula()
        return builder_with(cls, inputs | execution | {"job": orm.Dict(job_keys(job))}, label)

    @cached_property
    def _settings(self) -> Settings:
        return settings_of(self.inputs.structure, self.inputs.pseudos, self.inputs.parameters)

    @property
    def _input_cell(self) -> orm.StructureData:
        """The input `structure`, or else its twin that a calculation derived from the user's cell."""
        return self.ctx.get("primitive", self.inputs.structure)

    @cached_property
    def _finished(self) -> FinishedSteps:
        return FinishedSteps()

    @cached_property
    def _countdown(self) -> Countdown:
        return Countdown()

    @cached_property
    def _stored(self) -> StoredSteps:
        takes_all = self.value_of("reuse", TASKS[self.task].builds_on is not None)
        return StoredSteps(self.inputs.get("code"), only_interrupted=not takes_all)

    def setup(self) -> None:
        self.ctx.done = {}
        if (folder := self.inputs.get("parent_folder")) is not None:
            first = plan(self._settings)[0]
            if first.is_served_by(folder.creator.outputs.output_parameters.get_dict()):
                self.ctx.done[first.name] = folder.creator
            else:
                self.report("parent_folder is from an older version, so it is only the start of a new calculation")
        if (source := self.inputs.get("source")) and not self._twin:
            primitive = self.call_once("primitive", reduce_to_primitive, **source)["result"]
            # They differ if the builder's `structure` was replaced after it was made.
            if plain_structure(primitive).is_same_crystal(self._settings.structure):
                self.ctx.primitive = primitive
        for notice in notices_in(self.inputs.parameters.get_dict()):
            self.report(f"{notice.severity}: {notice.text}")

    @cached_property
    def _twin(self) -> Any:
        if "same_as" not in self.inputs:
            return None
        filters = {"uuid": self.inputs.same_as.value, f"extras.{FINGERPRINT}": self.node.base.extras.get(FINGERPRINT)}
        return orm.QueryBuilder().append(orm.WorkChainNode, filters=filters).first(flat=True)

    def has_work(self) -> bool:
        if (self._twin and self._twin.is_finished) or "skipped" in self.ctx:
            return False
        return bool(self.running or ready_steps(self._plan(), self._finished.outcomes))

    def _plan(self) -> list[Step]:
        self._finished.update(self.ctx.done)
        planned = Plan(self._settings, self._finished.outcomes)
        is_screened = planned.refusal and "screening" in self.inputs
        if is_screened and (reason := reason_to_skip(Screening.parse(self.inputs.screening.value), planned)):
            self.ctx.skipped = reason
        return [] if planned.refusal else planned.steps  # The result gives the refusal as its cause.

    def run_steps(self) -> None:
        if self._twin and not self._twin.is_terminated:
            self.wait_for_one(self._twin)
            return
        self.ctx.done |= (finished := self.take_finished())
        steps, known = self._plan(), len(self.ctx.done)
        if finished and (left := self._countdown.time_left(steps, self._finished.outcomes, self.seconds_running())):
            self.report(f"{len(self.ctx.done)} of {len(steps)} steps done{left}")
        ready, execution = ready_steps(steps, self._finished.outcomes), self.passed_on()
        if "screening" in self.inputs and ready:
            ready, execution["resources"] = self._worth_running(ready)
        for step in ready:
            if step.name in self.running or not self.has_room():
                continue
            inputs = {"structure": self._structure_of(step), "pseudos": self.inputs.pseudos}
            is_read = self._is_read(step, steps, inputs["structure"])
            if stored := self._stored_for(step, inputs["structure"], is_read):
                self.ctx.done[step.name] = stored
                self.report(
                    f"step {steps.index(step) + 1} of {len(steps)}: {step.name} was done before (pk {stored.pk})"
                )
                continue
            start = self._folder(step.start_from) or self.inputs.get("start_folders", {}).get(step.name)
            start = start or (self.inputs.get("parent_folder") if step is steps[0] else None)
            builder = builder_of_step(
                step,
                inputs,
                parent_folder=self._folder(step.ground_state),
                start_folder=start,
                response_folders=[self._folder(name) for name in step.responses],
                label=f"{self.node.label} {step.name}".strip(),
                **execution,
            )
            if is_read:  # The cache could hand back a folder that has been cleaned.
                builder[step.request.kind]["metadata"]["disable_cache"] = True
            node = self.submit_once(step.name, builder)
            self.report(f"step {steps.index(step) + 1} of {len(steps)}: {step.name} (pk {node.pk})")
        if len(self.ctx.done) == known:  # A stored step may have made others ready at once.
            self.wait_for_any()

    def _is_read(self, step: Step, steps: list[Step], structure: orm.StructureData) -> bool:
        """Whether a step that has yet to be computed needs this one's folder."""
        readers = (other for other in steps if step.name in other.responses)
        return not all(self._stored_for(one, structure, self._is_read(one, steps, structure)) for one in readers)

    def _stored_for(self, step: Step, structure: orm.StructureData, is_read: bool = False) -> orm.CalcJobNode | None:
        return self._stored.serving(step, structure, is_read) if self.value_of("reuse", True) else None

    def _worth_running(self, ready: list[Step]) -> tuple[list[Step], dict[str, Any]]:
        """One step at a time, as any may end the run; and its resources."""
        limits, planned = Screening.parse(self.inputs.screening.value), Plan(self._settings, self._finished.outcomes)
        if self.running:
            return [], {}
        if reason := reason_to_skip(limits, planned):
            self.ctx.skipped = reason
            return [], {}
        step = next_step(limits, ready)
        return [step], dict(self.inputs.get("resources") or {}) | step_resources(limits, planned, step)

    def _folder(self, step: str | None) -> orm.RemoteData | None:
        return None if step is None else self._finished.outputs["remote_folder"][step]

    def _structure_of(self, step: Step) -> orm.StructureData:
        """The run's own node, one that a step made, or else a new one that a calculation derives from the outcomes."""
        made = reversed(self._finished.outputs["output_structure"].values())
        derived = self.ctx.setdefault("structures", [])
        for node in (*made, self._input_cell, *derived):
            if holds(node, step):
                return node
        inputs = self._so_far() | {"step": orm.Str(step.name)}
        derived.append(self.call_once(f"structure_{step.name}", structure_of_step, **inputs)["result"])
        return derived[-1]

    def _so_far(self) -> dict[str, Any]:
        own = {"structure": self._input_cell, "parameters": self.inputs.parameters}
        return own | {"pseudos": dict(self.inputs.pseudos)} | self._finished.nodes()

    def results(self) -> ExitCode | None:
        if self._twin and self._twin.is_finished:
            returned = self._twin.base.links.get_outgoing(link_type=LinkType.RETURN).all()
            self.out_many({link.link_label.replace("__", "."): link.node for link in returned})
            return ExitCode(self._twin.exit_status, self._twin.exit_message)
        self._finished.update(self.ctx.done)
        inputs = self._so_far() | ({"skipped": orm.Str(self.ctx.skipped)} if "skipped" in self.ctx else {})
        outputs, by_step = self.call_once("results", collect_results, **inputs), self._finished.outputs
        planned = Plan(self._settings, self._finished.outcomes)
        if answer := planned.main.answer:
            last = answer.name if answer.name in self.ctx.done else str(answer.ground_state)
            ports = [port for port in ("output_history", "output_arrays") if last in by_step[port]]
            outputs |= {port: by_step[port][last] for port in ports}
        if "relaxed_structure" in outputs["output_parameters"].keys():  # noqa: SIM118
            outputs["output_structure"] = by_step["output_structure"][planned.relaxations[-1].name]
        if "lowest_phase" in (found := outputs["output_parameters"]).keys():  # noqa: SIM118
            outputs |= phase_outputs(self.call_once, found, outputs["output_structure"], by_step["output_structure"])
        self.out_many(outputs)
        self.out_many({f"remote_folders.{name}": folder for name, folder in by_step["remote_folder"].items()})
        results = outputs["output_parameters"]
        if results["status"] in ("converged", "skipped"):
            self._clean_if_asked()
            return None if results["converged"] else self.exit_codes.SKIPPED.format(cause=results["skipped"])
        failure = self.exit_codes.ERROR_REFUSED if results["status"] == "refused" else self.exit_codes.ERROR_STEP_FAILED
        return failure.format(cause=results["error"])

    def _clean_if_asked(self) -> None:
        """The steps taken over from an interrupted run are cleaned too, as no other run will do that."""
        if self.value_of("clean_workdir"):
            taken_over = [step for step in self.ctx.done.values() if isinstance(step, orm.CalcJobNode)]
            for process in (self.node, *filter(is_of_interrupted_run, taken_over)):
                clean_work_folders(process)


TASK_CHAINS = {
    name: named_subclass(TaskWorkChain, name, "WorkChain", task.summary, globals(), task=name)
    for name, task in TASKS.items()
}
"""Each is also a name of this module, such as `PhononsWorkChain`."""


class SkippedWorkChain(_Run):
    """Stands for a run of a campaign that could not start, so that it can be found like any other, with its cause."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("parameters", valid_type=orm.Dict, help="`task`, `error`, `refused`, and what was swept.")
        spec.input("structure", valid_type=orm.StructureData, required=False, help="Absent if it could not be read.")
        spec.outline(cls.give_cause)

    def give_cause(self) -> ExitCode:
        failure = (
            self.exit_codes.ERROR_REFUSED if self.inputs.parameters["refused"] else self.exit_codes.ERROR_STEP_FAILED
        )
        return failure.format(cause=self.inputs.parameters["error"])
