"""The restart work chain of each step."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ProcessHandlerReport, ProcessSpec, ToContext, if_, process_handler

from aiida_dfpt_krylov.calculations.folders import is_gone
from aiida_dfpt_krylov.calculations.kinds import CALCULATIONS, JOBS, named_subclass
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.protocol.tolerances import TIGHTEST_SCF_TOLERANCE
from aiida_dfpt_krylov.job.settings.sections import Scf
from aiida_dfpt_krylov.job.steps import STEP_KINDS
from aiida_dfpt_krylov.runtime.children import submitted_before
from aiida_dfpt_krylov.workflows.restart import STEP_EXIT_CODES, StepWorkChain, cause_of

REPLACES_EXTRA = "dfpt_krylov_replaces"
"""On a ground state that was computed again: the UUID of the work folder that was lost, or too loose."""
REFINEMENT = 1000


class GroundStateWorkChain(StepWorkChain):
    """Too few bands need no restart: the engine adds them as it runs."""

    @process_handler(priority=500, exit_codes=[STEP_EXIT_CODES.ERROR_NOT_CONVERGED, STEP_EXIT_CODES.ERROR_STALLED])
    def handle_not_converged(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        """Smearing, mesh and cutoff stay as they are: changing them would answer another question."""
        return self.restart(node, "going on from the last density, with the mixing started afresh")


class OnGroundStateWorkChain(StepWorkChain):
    """A step that reads a ground state. Without a `parent_folder`, or when that is gone, that is computed first."""

    @classmethod
    def define(cls, spec: ProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.inputs.get_port(f"{cls._process_class.kind}.parent_folder").required = False

    @classmethod
    def _attempt(cls) -> tuple[Any, ...]:
        compute = if_(cls.lacks_ground_state)(cls.run_ground_state, cls.inspect_ground_state)  # type: ignore[arg-type]
        return compute, *super()._attempt()

    def setup(self) -> None:
        super().setup()
        self.ctx.old_folder = None
        self.ctx.was_refined = False

    def lacks_ground_state(self) -> bool:
        return self.ctx.inputs.get("parent_folder") is None

    def run_ground_state(self) -> ToContext:
        inputs, old = self.ctx.inputs, self.ctx.old_folder
        of_this_step = ("response", "qpoint", "own_settings")
        parameters = {key: value for key, value in inputs.parameters.items() if key not in of_this_step}
        if old is not None and (replacement := self._replacement_of(old, parameters)) is not None:
            self.report(f"sharing the ground state {replacement.process_label}<{replacement.pk}>")
            return ToContext(ground_state=replacement)
        builder = step_builder(
            "scf",
            inputs.structure,
            inputs.pseudos,
            parameters,
            start_folder=old,
            code=self.inputs.get("code"),
            options=self.inputs.get("options"),
            resources=inputs.get("resources"),
            label=self.node.label,
        )
        builder["metadata"]["call_link_label"] = label = f"ground_state_{self.ctx.launched + 1:02d}"
        if old is not None:
            builder["scf"]["metadata"]["disable_cache"] = True  # it could hand back another folder that is gone
        node = submitted_before(self, label) or self.submit(builder)  # type: ignore[arg-type]
        if old is not None:
            node.base.extras.set(REPLACES_EXTRA, old.uuid)
        self.report(f"launching {node.process_label}<{node.pk}>")
        return ToContext(ground_state=node)

    def _replacement_of(self, old: orm.RemoteData, parameters: dict[str, Any]) -> orm.WorkChainNode | None:
        """All the responses on one ground state lose it together, and one new ground state serves them all."""
        query = orm.QueryBuilder().append(orm.WorkChainNode, filters={f"extras.{REPLACES_EXTRA}": old.uuid})
        for node in query.all(flat=True):
            scf = node.inputs.scf
            if scf.structure.uuid != self.ctx.inputs.structure.uuid or scf.parameters.get_dict() != parameters:
                continue
            if node.is_finished_ok and not is_gone(node.outputs.remote_folder):
                return node
            if not node.is_terminated and _top(node).pk == _top(self.node).pk:  # another's may never be run
                return node
        return None

    def inspect_ground_state(self) -> ExitCode | None:
        node = self.ctx.ground_state
        if node.is_finished_ok:
            self.ctx.inputs.parent_folder = node.outputs.remote_folder
            return None
        refused = self.exit_codes.ERROR_REFUSED
        if node.exit_status == refused.status:
            return refused.format(cause=cause_of(node))
        return self.exit_codes.ERROR_UNRECOVERABLE_FAILURE.format(cause=f"The ground state failed. {cause_of(node)}")

    @process_handler(priority=650, exit_codes=STEP_EXIT_CODES.ERROR_GROUND_STATE_MISSING)
    def handle_ground_state_missing(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        self.ctx.old_folder = self.ctx.inputs.pop("parent_folder")
        return self.handled(node, "computing the ground state again")


class ResponseWorkChain(OnGroundStateWorkChain):
    """A step that solves the Dyson equation."""

    @process_handler(priority=500, exit_codes=STEP_EXIT_CODES.ERROR_STALLED)
    def handle_stalled(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        """A loose ground state is the one cause that can be mended without changing what was asked for."""
        parameters = self.ctx.inputs.parameters.get_dict()
        tolerance = Scf.parse(parameters["scf"]).tolerance
        if self.ctx.was_refined or tolerance <= TIGHTEST_SCF_TOLERANCE:
            return self.give_up(node, "a tighter ground state does not help")
        parameters["scf"]["tolerance"] = tighter = max(tolerance / REFINEMENT, TIGHTEST_SCF_TOLERANCE)
        self.ctx.inputs.update(parameters=orm.Dict(parameters), start_folder=None)
        self.ctx.old_folder = self.ctx.inputs.pop("parent_folder")
        self.ctx.update(was_refined=True, best_residual=None, steps=0)
        return self.handled(node, f"converging the ground state to {tighter:.0e}, then solving again")

    @process_handler(priority=490, exit_codes=STEP_EXIT_CODES.ERROR_NOT_CONVERGED)
    def handle_not_converged(self, node: orm.ProcessNode) -> ProcessHandlerReport:
        return self.give_up(node, "response.max_iterations is the budget that was asked for")


def _work_chain(kind: StepKind) -> type[StepWorkChain]:
    """Such as `ScfBaseWorkChain`, which is then a name of this module."""
    base: Any = StepWorkChain
    if kind.needs_ground_state:
        base = ResponseWorkChain if kind.solves_dyson_equation else OnGroundStateWorkChain
    elif kind.name == "scf":
        base = GroundStateWorkChain
    doc = f"{kind.summary}, restarted until it converges."
    classes = {"_process_class": CALCULATIONS[kind.name], "_job_class": JOBS[kind.name]}
    return named_subclass(base, kind.name, "BaseWorkChain", doc, globals(), **classes)


WORK_CHAINS = {name: _work_chain(kind) for name, kind in STEP_KINDS.items()}


def step_builder(
    kind: str,
    structure: Any,
    pseudos: Mapping[str, Any],
    parameters: orm.Dict | Mapping[str, Any],
    *,
    parent_folder: orm.RemoteData | None = None,
    start_folder: orm.RemoteData | None = None,
    response_folders: Sequence[orm.RemoteData] = (),
    code: orm.AbstractCode | None = None,
    options: Mapping[str, Any] | None = None,
    resources: Mapping[str, Any] | None = None,
    label: str = "",
) -> ProcessBuilder:
    """A builder for the restart work chain of one step, from nodes or plain values."""
    step = {
        "structure": structure,
        "pseudos": pseudos,
        "parameters": parameters,
        "parent_folder": parent_folder,
        "start_folder": start_folder,
        "response_folders": {f"response_{n:05d}": folder for n, folder in enumerate(response_folders)} or None,
        "resources": dict(resources or {}),
    }
    builder = WORK_CHAINS[kind]._builder(step, code, options)
    builder["metadata"]["label"] = label
    return builder


def _top(node: orm.ProcessNode) -> orm.ProcessNode:
    return node if node.caller is None else _top(node.caller)
