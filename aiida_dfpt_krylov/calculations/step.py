"""What a step is to AiiDA however it runs: its ports, its exit codes and its place in the cache."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import CalcJob, CalcJobProcessSpec, PortNamespace
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job

from aiida_dfpt_krylov.calculations.folders import is_gone, is_reachable
from aiida_dfpt_krylov.calculations.inputs import OWN_PORTS, REQUEST_FILE, parse_request, step_request
from aiida_dfpt_krylov.calculations.outputs import LOG_FILE
from aiida_dfpt_krylov.data import pseudo_nodes, to_structure_data
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.settings.sections import Resources
from aiida_dfpt_krylov.job.steps import STEP_KINDS, StepRequest, are_current
from aiida_dfpt_krylov.runtime.process import PluginProcess

EXIT_CODES = {
    "ERROR_ENGINE_FAILED": (310, "The engine failed: {cause}"),
    "ERROR_ENGINE_KILLED": (311, "The engine was killed ({cause}). If memory ran out, lower resources.memory_gib."),
    "ERROR_DISK_FULL": (312, "The work folder cannot be written ({cause}). Free some space and run again."),
    "ERROR_GROUND_STATE_MISSING": (320, "{cause}"),
    "ERROR_REFUSED": (330, "{cause}"),
    "ERROR_SKIPPED": (340, "{cause}"),
    "ERROR_OUT_OF_WALLTIME": (400, "Out of wall time. {cause}"),
    "ERROR_NOT_CONVERGED": (410, "{cause}"),
    "ERROR_STALLED": (411, "{cause}"),
}


class PseudosNamespace(PortNamespace):
    """Turns names and paths into nodes. A port's serializer would not do: it is not told the element."""

    def serialize(self, mapping: Any, breadcrumbs: Any = ()) -> Any:
        return pseudo_nodes(mapping) if isinstance(mapping, Mapping) else super().serialize(mapping, breadcrumbs)


def validate_inputs(kind: str, inputs: Mapping[str, Any], port: PortNamespace) -> str | None:
    if not {"structure", "parameters"} <= inputs.keys():
        return None  # a builder that is still being filled; the ports themselves insist on these two
    try:
        sources = {element: node.uuid for element, node in pseudo_nodes(inputs.get("pseudos", {})).items()}
        parse_request(kind, inputs["structure"], sources, inputs["parameters"])
        Resources.parse(inputs.get("resources") or {})
    except InputError as error:
        return str(error)
    if STEP_KINDS[kind].needs_responses and not inputs.get("response_folders"):
        return f"a {kind} step needs the response_folders of the steps that it reads; or use the work chain of its task"
    return validate_calc_job(inputs, port)


def _recorded(node: orm.ProcessNode) -> Identity:
    return Identity.recorded(node.outputs.output_parameters.get_dict())


class Step(PluginProcess, CalcJob):
    """The base of the in-process calculations and of the scheduler jobs."""

    kind: ClassVar[str]

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        cls._define_inputs(spec)
        spec.output("output_parameters", valid_type=orm.Dict, help="Results, status and versions; on failure too.")
        spec.output("output_history", valid_type=orm.ArrayData, required=False, help="One entry for each iteration.")
        spec.output(
            "output_arrays",
            valid_type=orm.ArrayData,
            required=False,
            help="The density, its response, or the force constants and eigenvectors.",
        )
        if STEP_KINDS[cls.kind].structure_key:
            spec.output("output_structure", valid_type=orm.StructureData, required=False, help="Only after a success.")
        spec.default_output_node = "output_parameters"
        for label, (status, message) in EXIT_CODES.items():
            spec.exit_code(status, label, message, invalidates_cache=True)

    @classmethod
    def _define_inputs(cls, spec: CalcJobProcessSpec) -> None:
        spec.input(
            "structure",
            valid_type=orm.StructureData,
            serializer=to_structure_data,
            help="The input cell. An ASE Atoms or a pymatgen Structure is converted, with its moments and masses.",
        )
        spec.inputs["pseudos"] = PseudosNamespace(
            "pseudos", dynamic=True, help="For each element a GthData, UpfData or Psp8Data node, a CP2K name or a path."
        )
        spec.input(
            "parameters",
            valid_type=orm.Dict,
            help="The settings, in the keys of a job: supercell, model, basis, scf, response; qpoint; own_settings.",
        )
        if STEP_KINDS[cls.kind].needs_ground_state:
            spec.input("parent_folder", valid_type=orm.RemoteData, help="The remote_folder of the ground state.")
        if STEP_KINDS[cls.kind].needs_responses:
            spec.input_namespace(
                "response_folders",
                valid_type=orm.RemoteData,
                help="The remote_folder of each step that it reads, under names that sort as their q do.",
            )
        spec.input(
            "start_folder",
            valid_type=orm.RemoteData,
            required=False,
            help="The remote_folder of an earlier attempt, or of the same step on a smaller supercell.",
        )
        spec.input(
            "resources",
            valid_type=dict,
            required=False,
            is_metadata=True,
            help="cores, memory_gib and max_wallclock_seconds. They change no result, so the cache ignores them.",
        )
        spec.inputs.validator = partial(validate_inputs, cls.kind)

    @classmethod
    def is_valid_cache(cls, node: orm.ProcessNode) -> bool:
        """A step of an older version is no use, nor one on top of it, nor a ground state without its orbitals."""
        if not (node.is_finished_ok and are_current(_recorded(node).versions)):
            return False
        return not STEP_KINDS[cls.kind].stores_ground_state or not is_gone(node.outputs.remote_folder)

    @classmethod
    def get_or_create_db_record(cls) -> orm.ProcessNode:
        node: Any = super().get_or_create_db_record()
        # AiiDA's hash covers attributes and inputs, but not the class of the process.
        node.base.attributes.set("step", {"kind": cls.kind, "version": STEP_KINDS[cls.kind].version})
        node.set_options({"input_filename": REQUEST_FILE, "output_filename": LOG_FILE})
        return node

    def on_create(self) -> None:
        super().on_create()
        if self.node.is_stored and self.node.base.caching.is_created_from_cache:
            self.node.label = self.metadata.get("label", "")  # AiiDA has copied those of the other calculation
            self.node.description = self.metadata.get("description", "")

    def request(self, folder: Path) -> StepRequest:
        """What the engine is to run in `folder`, where this puts the UPF files."""
        inputs, computer = self.inputs, self.node.computer
        assert computer is not None
        placement: dict[str, Any] = {"resources": Resources.parse(inputs.get("resources") or {})}
        for key in ("ground_state_folder", "start_folder"):
            remote = inputs.get(OWN_PORTS[key])
            if remote is not None and is_reachable(remote, computer):  # elsewhere, its path may hold anything
                placement[key] = Path(remote.get_remote_path())
        responses = [remote for _, remote in sorted(inputs.get("response_folders", {}).items())]
        placement["response_folders"] = [
            Path(one.get_remote_path()) for one in responses if is_reachable(one, computer)
        ]
        request = step_request(self.kind, inputs.structure, inputs.pseudos, inputs.parameters, folder)
        return request.model_copy(update=placement)
