"""What the restart work chains share: running a step again until it converges, and the handlers for that."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.common import AttributeDict, LinkType
from aiida.engine import (
    BaseRestartWorkChain,
    ExitCode,
    Process,
    ProcessBuilder,
    ProcessHandlerReport,
    ProcessSpec,
    ToContext,
    WorkChain,
    append_,
    process_handler,
    while_,
)

from aiida_dfpt_krylov.calculations import ScfCalculation, ScfJob
from aiida_dfpt_krylov.calculations.folders import clean_work_folders
from aiida_dfpt_krylov.calculations.in_process import InProcessStep
from aiida_dfpt_krylov.calculations.inputs import step_parameters, step_request
from aiida_dfpt_krylov.calculations.jobs import StepJob
from aiida_dfpt_krylov.data import family_pseudos, from_structure_data, pseudo_sources, to_structure_data
from aiida_dfpt_krylov.data.kpoints import with_plain_meshes
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import STEP_KINDS
from aiida_dfpt_krylov.runtime.children import submitted_before
from aiida_dfpt_krylov.runtime.process import PluginProcess
from aiida_dfpt_krylov.runtime.work_chains import SavedOnlyToWait
from aiida_dfpt_krylov.workflows.collect import reduce_to_primitive
from aiida_dfpt_krylov.workflows.inputs import source_inputs

STEP_EXIT_CODES = ScfCalculation.exit_codes
"""Every calculation has these, in-process or as a job."""
PROGRESS_FACTOR = 0.9
"""An attempt made progress if it left less than this share of the best residual so far."""


def cause_of(node: orm.ProcessNode) -> str:
    """Why a process did not finish well, in one line."""
    if node.is_killed:
        return f"{node.process_label}<{node.pk}> was killed"
    if node.is_excepted:
        return f"{node.process_label}<{node.pk}> excepted: " + (node.exception or "").strip().rpartition("\n")[2]
    return node.exit_message or f"{node.process_label}<{node.pk}> ended with status {node.exit_status}"


def _validate_options(inputs: Mapping[str, Any], _: Any) -> str | None:
    if not inputs.get("options"):
        return None
    if inputs.get("code") is None:
        return "options are a scheduler's, so they need a code; in-process calculations take resources"
    known = ScfJob.spec_options
    if unknown := sorted(set(inputs["options"]) - set(known)):
        return f"'{unknown[0]}' is not a scheduler option; choose from {', '.join(sorted(known))}"
    return None


class StepWorkChain(PluginProcess, SavedOnlyToWait, BaseRestartWorkChain):
    """`max_iterations` counts only the attempts that made no progress. The outputs are those of the last attempt."""

    _process_class: type[InProcessStep]
    _job_class: ClassVar[type[StepJob]]

    @classmethod
    def define(cls, spec: ProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input(
            "code",
            valid_type=orm.AbstractCode,
            required=False,
            help="The `dfpt-krylov-engine` executable. With it the step is a scheduler job; without, in-process.",
        )
        spec.input(
            "options", valid_type=dict, required=False, is_metadata=True, help="The `metadata.options` of each job."
        )
        spec.inputs.validator = _validate_options
        spec.expose_inputs(cls._process_class, namespace=cls._process_class.kind)
        spec.expose_outputs(cls._process_class, exclude=("remote_stash",))
        attempts = while_(cls.should_run_process)(*cls._attempt())  # type: ignore[arg-type]
        spec.outline(cls.setup, attempts, cls.results)  # type: ignore[attr-defined]
        spec.exit_code(300, "ERROR_UNRECOVERABLE_FAILURE", message="{cause}")
        spec.exit_code(330, "ERROR_REFUSED", message="{cause}")

    @classmethod
    def _attempt(cls) -> tuple[Any, ...]:
        return cls.run_process, cls.inspect_process

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        code: orm.AbstractCode | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder with the protocol's settings, changed by `overrides` in the keys of a job file.

        The q of a single q-point is the one entry of `phonons.qpoints`, Gamma by default. With `primitive: true` a
        StructureData is reduced at once, by a stored calculation.
        """
        kind, node = cls._process_class.kind, to_structure_data(structure)
        given = with_plain_meshes(overrides or {})
        if kind == "qpoint":  # On two levels, even a q mesh of one point is a step of another kind.
            given = {STEP_KINDS[kind].task: {"qpoints": [[0, 0, 0]]}} | merge({"response": {"two_level": False}}, given)
        job = make_job(
            {"primitive": False, **given}
            | {"task": STEP_KINDS[kind].task, "structure": from_structure_data(node)[0]}
            | ({"protocol": protocol} if protocol else {})
        )
        assert job.structure is not None
        if job.pseudo_family is None:
            settings = resolve(job)
            pseudos: Mapping[str, Any] = settings.model.pseudos
        else:
            pseudos, cutoff = family_pseudos(job.pseudo_family, job.structure.elements, job.protocol)
            settings = resolve(job, pseudo_sources(pseudos), cutoff)
        requests = [step.request for step in plan(settings) if step.request.kind == kind]
        if kind == "qpoint" and len(requests) != 1:
            raise InputError(f"{cls.__name__} runs one q; give one entry in phonons.qpoints, or use PhononsWorkChain")
        if not requests:
            raise InputError(f"these settings lead to no {kind} step; use the work chain of task {job.task}")
        if not requests[0].structure.is_same_crystal(job.structure):
            if isinstance(structure, orm.StructureData):
                node = reduce_to_primitive(**source_inputs(structure, job, requests[0].structure))
            else:
                node = to_structure_data(requests[0].structure)
        resources = settings.resources.model_dump(exclude_none=True)
        step = {
            "structure": node,
            "pseudos": pseudos,
            "parameters": step_parameters(requests[0]),
            "resources": resources,
        }
        return cls._builder(step, code, options)

    @classmethod
    def _builder(
        cls, step: Mapping[str, Any], code: orm.AbstractCode | None, options: Mapping[str, Any] | None
    ) -> ProcessBuilder:
        builder = cls.get_builder()
        for name, value in step.items():
            if value is not None:
                builder[cls._process_class.kind][name] = value
        if code is not None:
            builder["code"] = code
        if options:
            builder["options"] = dict(options)
        return builder

    @property
    def process_class(self) -> type[Process]:
        return self._process_class if self.inputs.get("code") is None else self._job_class

    def setup(self) -> None:
        super().setup()
        self.ctx.inputs = AttributeDict(self.exposed_inputs(self._process_class, self._process_class.kind, False))
        self.ctx.children = []
        self.ctx.launched = 0
        self.ctx.best_residual = None
        self.ctx.steps = 0
        self.ctx.has_crashed = False

    def run_process(self) -> ToContext:
        del self.ctx.children[self.ctx.iteration :]  # the base class finds an attempt by its number
        self.ctx.iteration += 1
        self.ctx.launched += 1
        inputs = {name: value for name, value in self.ctx.inputs.items() if value is not None}
        inputs["metadata"] = {"label": self.node.label, **inputs.get("metadata", {})}
        inputs["metadata"]["call_link_label"] = label = f"iteration_{self.ctx.launched:02d}"
        if self.inputs.get("code") is not None:
            inputs["code"] = self.inputs.code
            inputs["metadata"]["options"] = copy.deepcopy(dict(self.inputs.get("options") or {}))
        node = submitted_before(self, label) or self.submit(self.process_class, inputs)
        self.report(f"launching {self.ctx.process_name}<{node.pk}> iteration #{self.ctx.launched}")
        return ToContext(children=append_(node))

    def inspect_process(self) -> ExitCode | None:
        """On giving up, also attach what the last attempt left, and say what was wrong with it."""
        node = self.ctx.children[-1]
        exit_code = super().inspect_process()
        if exit_code is None or exit_code.status == 0:
            return exit_code
        self.out_many(dict(self.get_outputs(node)))
        if exit_code.status == self.exit_codes.ERROR_MAXIMUM_ITERATIONS_EXCEEDED.status:
            return exit_code._replace(message=f"{cause_of(node)} (gave up after {self.ctx.launched} attempts)")
        return exit_code._replace(message=cause_of(node))

    def results(self) -> ExitCode | None:
        """After a crash, AiiDA's method would skip the outputs that are linked already, and then find them missing."""
        exit_code = super().results()
        self.out_many(dict(self.get_outputs(self.ctx.children[-1])))
        return exit_code

    def get_outputs(self, node: orm.ProcessNode) -> Mapping[str, orm.Node]:
        links = node.base.links.get_outgoing(link_type=LinkType.CREATE)
        return {link.link_label: link.node for link in links if link.link_label in self.spec().outputs}

    def on_terminated(self) -> None:
        WorkChain.on_terminated(self)  # the base class would clean the folders of scheduler jobs only
        if self.inputs.clean_workdir.value and (cleaned := clean_work_folders(self.node)):
            self.report(f"cleaned the work folders of calculations: {' '.join(str(node.pk) for node in cleaned)}")

    def restart(self, node: orm.ProcessNode, action: str) -> ProcessHandlerReport:
        """Go on from the checkpoint of `node`. If it made progress, the attempt is not counted."""
        self.ctx.inputs.start_folder = node.outputs.remote_folder
        if self._note_progress(node):
            self.ctx.iteration -= 1
            action += "; it made progress, so no attempt is used up"
        return self.handled(node, action)

    def _note_progress(self, node: orm.ProcessNode) -> bool:
        """Whether the attempt lowered the residual or added iterations. Both are bounded, and so are restarts."""
        results = node.outputs.output_parameters.get_dict() if "output_parameters" in node.outputs else {}
        if "residual" not in results:
            return False
        best, steps_before = self.ctx.best_residual, self.ctx.steps
        self.ctx.steps = results["iterations"]
        if best is None or results["residual"] < PROGRESS_FACTOR * best:
            self.ctx.best_residual = results["residual"]
            return True
        # The residual need not fall at every step, but no step is lost at a restart. So steps within the budget count.
        inputs = self.ctx.inputs
        request = step_request(self._process_class.kind, inputs.structure, inputs.pseudos, inputs.parameters)
        return steps_before < self.ctx.steps < request.step_kind.iteration_budget(request)

    def handled(self, node: orm.ProcessNode, action: str, exit_code: ExitCode | None = None) -> ProcessHandlerReport:
        self.report(f"{node.process_label}<{node.pk}> failed with exit status {node.exit_status}: {node.exit_message}")
        self.report(f"Action taken: {action}")
        return ProcessHandlerReport(True, exit_code or ExitCode())

    def give_up(self, node: orm.ProcessNode, reason: str) -> ProcessHandlerReport:
        return self.handled(node, f"giving up: {reason}", self.exit_codes.ERROR_UNRECOVERABLE_FAILURE)

    @process_handler(priority=700, exit_codes=STEP_EXIT_CODES.ERROR_REFUSED)
    def handle_refused(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        return self.handled(node, "giving up: the input has to change", self.exit_codes.ERROR_REFUSED)

    @process_handler(priority=695, exit_codes=STEP_EXIT_CODES.ERROR_SKIPPED)
    def handle_skipped(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        return ProcessHandlerReport(True, self.exit_codes.ERROR_UNRECOVERABLE_FAILURE)

    @process_handler(priority=690, exit_codes=STEP_EXIT_CODES.ERROR_DISK_FULL)
    def handle_disk_full(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        return self.give_up(node, "another attempt would only need more space")

    @process_handler(priority=600, exit_codes=STEP_EXIT_CODES.ERROR_OUT_OF_WALLTIME)
    def handle_out_of_walltime(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        return self.restart(node, "going on from the checkpoint")

    @process_handler(priority=590, exit_codes=STEP_EXIT_CODES.ERROR_ENGINE_KILLED)
    def handle_engine_killed(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        return self.restart(node, "going on from the checkpoint")

    @process_handler(priority=580, exit_codes=STEP_EXIT_CODES.ERROR_ENGINE_FAILED)
    def handle_engine_failed(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        """A deleted folder or a faulty compute node rarely causes two failures in a row, whereas a bug does."""
        if self.ctx.has_crashed:
            return self.give_up(node, "the engine failed twice")
        self.ctx.has_crashed = True
        return self.restart(node, "trying once more")

    @process_handler(priority=100, exit_codes=[STEP_EXIT_CODES.ERROR_NOT_CONVERGED, STEP_EXIT_CODES.ERROR_STALLED])
    def handle_no_remedy(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        """Reached only by the kinds of step that have no handler of their own for these."""
        return self.give_up(node, "another attempt would end in the same way")
