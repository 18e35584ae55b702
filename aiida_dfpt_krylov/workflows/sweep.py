"""One structure over supercells, displacements, bases and solver settings."""

from collections.abc import Mapping
from functools import cached_property
from itertools import cycle
from math import prod
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder

from aiida_dfpt_krylov.analysis.comparison import CONVERGENCE_AXES
from aiida_dfpt_krylov.calculations.folders import is_gone
from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.planning.sweep import SweepRun, expand
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.workflows.campaign import DEFAULT_TASK, CampaignWorkChain, Listed, describe, entry_of, verdict_on
from aiida_dfpt_krylov.workflows.collect import tabulate
from aiida_dfpt_krylov.workflows.inputs import (
    campaign_inputs,
    campaign_job,
    execution_inputs,
    job_keys,
    name_of,
    plain_structure,
    protocol_job,
    run_inputs,
)
from aiida_dfpt_krylov.workflows.parent import builder_with, while_
from aiida_dfpt_krylov.workflows.restart import cause_of
from aiida_dfpt_krylov.workflows.runs import REFUSED
from aiida_dfpt_krylov.workflows.tasks import builder_of_step, steps_of

Supercell = tuple[int, int, int]


class Stage(NamedTuple):
    """The runs that share a ground state. `variant` numbers the swept cutoffs, meshes, smearings and protocols."""

    supercell: Supercell
    variant: int
    labels: list[str]

    @property
    def name(self) -> str:
        return "x".join(map(str, self.supercell)) + (f"_{self.variant}" if self.variant else "")


def check_force_threshold(job: Job, threshold: float) -> None:
    """Raises InputError unless the force response of this job's runs can be compared between supercells."""
    if not 0 < threshold <= 1:
        raise InputError(f"the force threshold must be positive, and at most 1 Ha/bohr, not {threshold:g}")
    if not _moves_atoms(job) or job.response.get("local_only"):
        raise InputError("a force threshold needs the force response: task dyson, without local_only")
    axes = job.sweep.plain() if job.sweep else {}
    if len({tuple(supercell) for supercell in axes.get("supercell") or []}) < 2:
        raise InputError("a force threshold compares supercells; list at least two in sweep.supercell")
    if set(axes) & set(CONVERGENCE_AXES):
        raise InputError("a force threshold compares supercells in one basis; sweep no cutoff or mesh with it")
    displacements = axes.get("displacement_bohr") or filter(None, [job.response.get("displacement_bohr")])
    if not all(isinstance(moved, dict) and "atom" in moved for moved in displacements):
        raise InputError(
            "a force threshold needs the same displacement in every supercell; move one atom, "
            "like {atom: 0, vector: [1, 0, 0]}"
        )


class SweepWorkChain(CampaignWorkChain):
    """Every combination of the lists in `sweep`, from the smallest supercell to the largest.

    The runs of a supercell share its ground state. That, and each response, starts from the same step on the largest
    smaller supercell that tiles it.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, serializer=to_structure_data, help="The input cell.")
        spec.input("notes", valid_type=orm.List, required=False, help="What was changed in reading the structure.")
        spec.input(
            "entry", valid_type=orm.Dict, required=False, help="The structure's `id` and fields in its database."
        )
        spec.input(
            "force_threshold_ha_bohr",
            valid_type=orm.Float,
            required=False,
            help="Stop at the first supercell where no force response on a displaced atom changes by more than this.",
        )
        spec.input(
            "start_from_smaller",
            valid_type=orm.Bool,
            required=False,
            help="Start ground states and responses from those of a smaller supercell. Default: True.",
        )
        spec.outline(
            cls.setup,
            while_(cls.should_grow)(
                cls.run_ground_state,
                cls.inspect_ground_state,
                while_(cls.has_runs)(cls.run_responses),
                cls.inspect_supercell,
            ),
            cls.results,
        )
        spec.exit_code(REFUSED, "ERROR_REFUSED", message="{cause}")
        spec.exit_code(
            410,
            "ERROR_NOT_CONVERGED_IN_SIZE",
            message="the force response still changes by more than {threshold:g} Ha/bohr; add a larger supercell",
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        code: orm.AbstractCode | str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """As for a single run. `overrides` holds the lists under `sweep`, and the `task` unless it is dyson."""
        return cls._builder_from_job(
            protocol_job(structure, protocol, overrides, DEFAULT_TASK), structure, code, options
        )

    @classmethod
    def _builder_from_job(cls, job: Job, source: Any, code: Any, options: Mapping[str, Any] | None) -> ProcessBuilder:
        if job.structure is None or (job.sweep and job.sweep.structure):
            raise InputError("a sweep over structures is a screening; use ScreeningWorkChain")
        inputs = campaign_inputs(job) | execution_inputs(job, code, options)
        for run in expand(campaign_job(inputs, job.structure)):
            try:
                run_inputs(_job_of(run), pseudos=inputs["pseudos"])
            except InputError as error:
                raise InputError(f"{describe(run.swept)}: {error}" if run.swept else str(error)) from None
        inputs["structure"] = source if isinstance(source, orm.StructureData) else to_structure_data(job.structure)
        inputs["notes"], inputs["entry"] = job.structure.notes, job.structure.entry
        return builder_with(cls, inputs, name_of(source) or job.structure.formula)

    @cached_property
    def _job(self) -> Job:
        told = {"notes": list(self.inputs.get("notes") or []), "entry": self.value_of("entry", {})}
        return campaign_job(self.inputs, plain_structure(self.inputs.structure).model_copy(update=told))

    @cached_property
    def _runs(self) -> dict[str, SweepRun]:
        return {f"run_{place}": run for place, run in enumerate(expand(self._job))}

    @cached_property
    def _stages(self) -> list[Stage]:
        stages: dict[tuple[Supercell, int], Stage] = {}
        variants: dict[str, int] = {}
        for label, run in self._runs.items():
            variant = variants.setdefault(str([run.swept.get(axis) for axis in CONVERGENCE_AXES]), len(variants))
            key = _job_of(run).supercell, variant
            stages.setdefault(key, Stage(*key, [])).labels.append(label)
        return sorted(stages.values(), key=lambda stage: prod(stage.supercell))

    def _inputs_of(self, label: str) -> dict[str, Any]:
        return run_inputs(_job_of(self._runs[label]), self.inputs.structure, self.inputs.get("pseudos"))

    def _stored_inputs_of(self, label: str) -> dict[str, Any]:
        job = _job_of(self._runs[label])
        inputs = self._inputs_of(label) | {"job": orm.Dict(job_keys(job))}
        return self.with_provenance("primitive", self.inputs.structure, job, inputs)

    @property
    def _threshold(self) -> float | None:
        return self.value_of("force_threshold_ha_bohr")

    @property
    def _stage(self) -> Stage:
        """The stage that the sweep has reached."""
        return self._stages[self.ctx.sizes_done]

    def setup(self) -> ExitCode | None:
        try:
            self.report(f"{len(self._runs)} runs on {len(self._stages)} ground state(s)")
            if self._threshold is not None:
                check_force_threshold(self._job, self._threshold)
        except InputError as error:
            return self.exit_codes.ERROR_REFUSED.format(cause=error)
        self.ctx.sizes_done = 0
        self.ctx.converged_in_size = False
        self.ctx.ground_states = {}
        return None

    def should_grow(self) -> bool:
        return self.ctx.sizes_done < len(self._stages) and not self.ctx.converged_in_size

    def run_ground_state(self) -> None:
        """Compute this supercell's ground state, unless an earlier run has left it or no run needs it."""
        self.ctx.queue = []
        for label in self._stage.labels:
            with self.skipping_on_error(label, self.node.label, self._runs[label].swept, self.inputs.structure):
                if earlier := self.earlier_run(self.node.label, inputs := self._inputs_of(label), or_wait=False):
                    if not self.take_over(label, self.node.label, earlier, inputs):
                        self.start_run(label, self.node.label, self._stored_inputs_of(label), earlier)
                    first = steps_of(inputs)[0].name
                    if earlier.is_finished_ok and not is_gone(folder := earlier.outputs.remote_folders[first]):
                        self.ctx.ground_states[self._stage.name] = folder
                else:
                    self.ctx.queue.append(label)
        self.ctx.ground_state = None
        if self.ctx.queue and self._stage.name not in self.ctx.ground_states:
            inputs, smaller = self._stored_inputs_of(self.ctx.queue[0]), self._earlier_stage()
            builder = builder_of_step(
                steps_of(inputs)[0],
                inputs,
                start_folder=smaller and self.ctx.ground_states[smaller.name],
                label=f"{self.node.label} scf {self._stage.name}".strip(),
                **self.passed_on(),
            )
            node = self.submit_once(f"scf_{self._stage.name}", builder)
            self.report(f"ground state of supercell {self._stage.name} (pk {node.pk})")
            self.ctx.ground_state = node
            self.wait_for_one(node)

    def inspect_ground_state(self) -> None:
        if (node := self.ctx.ground_state) is None:
            return
        if node.is_finished_ok:
            self.ctx.ground_states[self._stage.name] = node.outputs.remote_folder
            return
        cause, refused = f"step scf: {cause_of(node)}", node.exit_status == REFUSED
        for label in self.ctx.queue:
            self.skip(label, self.node.label, self._runs[label].swept, self.inputs.structure, cause, refused)
        self.ctx.queue = []

    def has_runs(self) -> bool:
        return bool(self.ctx.queue or self.running)

    def run_responses(self) -> None:
        for label, node in self.take_finished().items():
            if label in self._runs:
                self.report(f"{describe(self._runs[label].swept)} (pk {node.pk}) {verdict_on(node, 'converged')}")
        while self.ctx.queue and self.has_room():
            label = self.ctx.queue.pop(0)
            with self.skipping_on_error(label, self.node.label, self._runs[label].swept, self.inputs.structure):
                folders = {
                    "parent_folder": self.ctx.ground_states[self._stage.name],
                    "start_folders": self._start_folders(label),
                }
                self.start_run(label, self.node.label, self._stored_inputs_of(label) | folders)
        self.wait_for_any()

    def _earlier_stage(self) -> Stage | None:
        """To start from: the largest smaller supercell that tiles this one, or the same cell in the basis before."""
        if not self.value_of("start_from_smaller", True):
            return None
        now = self._stage
        tiles = [
            stage
            for stage in self._stages[: self.ctx.sizes_done]
            if stage.name in self.ctx.ground_states
            and (stage.variant == now.variant or stage.supercell == now.supercell)
            and all(large % small == 0 for large, small in zip(now.supercell, stage.supercell, strict=True))
        ]
        return tiles[-1] if tiles else None

    def _start_folders(self, label: str) -> dict[str, orm.RemoteData]:
        smaller = self._earlier_stage()
        if not _moves_atoms(self._job) or smaller is None or smaller.variant != self._stage.variant:
            return {}
        # Every supercell has the same runs in the same order.
        twin = dict(zip(self._stage.labels, cycle(smaller.labels), strict=False))[label]
        node = orm.load_node(self.children[twin])
        solve = steps_of(self._inputs_of(label))[-1].name
        return {solve: node.outputs.remote_folders[solve]} if node.is_finished_ok else {}

    def _listed(self) -> Listed:
        done = [label for label in self._runs if label in self.children]
        return [(self._runs[label].swept, orm.load_node(self.children[label])) for label in done]  # type: ignore[misc]

    def inspect_supercell(self) -> None:
        supercell, name = self._stage.supercell, self._stage.name
        self.ctx.sizes_done += 1
        if self._threshold is None:
            return
        runs = self._listed()
        rows = tabulate(
            [entry_of(swept, run) for swept, run in runs],
            [run.outputs.output_parameters.get_dict() if run.is_finished_ok else {} for _, run in runs],
        )
        changes = [row.get("force_response_change_ha_bohr") for row in rows if tuple(row["supercell"]) == supercell]
        if None not in changes:
            largest = max(change for change in changes if change is not None)
            self.report(f"supercell {name} changes the force response by {largest:.2e} Ha/bohr")
            self.ctx.converged_in_size = largest <= self._threshold

    def results(self) -> ExitCode | None:
        findings = {}
        if self._threshold is not None:
            unneeded = [list(stage.supercell) for stage in self._stages[self.ctx.sizes_done :]]
            findings = {"converged_in_size": self.ctx.converged_in_size, "supercells_not_needed": unneeded}
        runs = self._listed()
        for _, run in runs:
            self.clean_run_if_asked(run)
        if failure := self.finish(runs, **findings):
            return failure
        if findings and not self.ctx.converged_in_size:
            return self.exit_codes.ERROR_NOT_CONVERGED_IN_SIZE.format(threshold=self._threshold)
        return None


def _moves_atoms(job: Job) -> bool:
    return TASKS[job.task].takes("response.displacement_bohr")


def _job_of(run: SweepRun) -> Job:
    assert run.job is not None, "only a sweep over structures has runs without a job"
    return run.job
