"""The same job on many structures."""

import asyncio
import json
import shutil
import time
from collections.abc import Mapping
from functools import cached_property
from hashlib import sha256
from math import prod
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction
from plumpy import run_until_complete

from aiida_dfpt_krylov.calculations.folders import SCRATCH_VARIABLE, disk_use
from aiida_dfpt_krylov.data.kpoints import with_plain_meshes
from aiida_dfpt_krylov.data.process_types import PROGRESS_EXTRA
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.session import duration
from aiida_dfpt_krylov.job.planning.cell import follows_axes
from aiida_dfpt_krylov.job.planning.files import load_job, make_job, merge
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.planning.sweep import expand
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.parsing.limits import MAX_SWEEP_RUNS
from aiida_dfpt_krylov.runtime.children import called_before
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.workflows.campaign import DEFAULT_TASK, CampaignWorkChain, Listed, verdict_on
from aiida_dfpt_krylov.workflows.catalogue import (
    MOST_LINKED,
    Catalogue,
    Found,
    Given,
    built,
    find_structures,
    possible_elements,
    structure_inputs,
    with_progress,
)
from aiida_dfpt_krylov.workflows.collect import FORMAT_VERSION
from aiida_dfpt_krylov.workflows.duplicates import as_its_duplicate, marks_of
from aiida_dfpt_krylov.workflows.inputs import (
    campaign_inputs,
    campaign_job,
    execution_inputs,
    plain_structure,
    run_inputs,
)
from aiida_dfpt_krylov.workflows.parent import builder_with, while_
from aiida_dfpt_krylov.workflows.queue import Queue
from aiida_dfpt_krylov.workflows.runs import original_of
from aiida_dfpt_krylov.workflows.sweep import SweepWorkChain

# Taking over thousands of finished runs in one step would keep a daemon worker from everything else.
_STARTS_PER_STEP = 25
_STRUCTURES_PER_TABLE = 50
_USABLE_DISK = 0.9
_FORECAST_AFTER_SECONDS = 30


def screening_job(keys: Mapping[str, Any], file: str | None = None) -> Job:
    """The job for all structures: `keys`, on top of those in `file`. Its `sweep.structure` is a placeholder.

    The structures are not part of the job, because one faulty structure would make the whole job invalid.
    """
    keys = merge(with_plain_meshes(keys), {"sweep": {"structure": [Path()]}})
    return make_job(merge({"task": DEFAULT_TASK}, keys)) if file is None else load_job(file, keys)


@calcfunction
def join_tables(**tables: orm.Dict) -> dict[str, orm.Dict]:
    """The table of a large screening, from those of its batches."""
    parts = [table.get_dict() for _, table in sorted(tables.items())]
    runs = [row for part in parts for row in part["runs"]]
    converged = all(part["converged"] for part in parts)
    return {"output_parameters": orm.Dict(parts[0] | {"converged": converged, "runs": runs})}


class ScreeningWorkChain(CampaignWorkChain):
    """A run, or a sweep, for each structure. A structure that fails does not stop the others.

    Launched again, it takes over every run that has succeeded and computes the rest.

    A crystal costs the same however many there are, because the checkpoint holds neither the structures nor the
    finished runs: those of a large screening are stored as a table whenever a batch of them is complete.
    """

    reuses_by_default = True

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace("structures", valid_type=orm.StructureData, required=False, help="Under any keys.")
        spec.input(
            "catalogue",
            valid_type=orm.SinglefileData,
            required=False,
            help=f"Further structures in one file. The builder uses it when there are more than {MOST_LINKED}.",
        )
        spec.input(
            "sources",
            valid_type=orm.Dict,
            required=False,
            help="Under the same keys, a structure's `name`, `notes`, `entry` and the run that it `replaces`; or the "
            "`error` in reading it.",
        )
        spec.input(
            "group", valid_type=orm.Str, required=False, help="The label of the group for the runs. Made if it is new."
        )
        spec.outline(cls.setup, while_(cls.has_work)(cls.run_structures), cls.results)

    @classmethod
    def get_builder_from_protocol(
        cls,
        structures: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        code: orm.AbstractCode | str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """As for a single run. `overrides` holds the `task` unless it is dyson, and may hold a `sweep`.

        :param structures: a file, a folder or a Group; or a list of those, of StructureData, of ASE's Atoms and of
            pymatgen structures.
        """
        job = screening_job(merge(overrides or {}, {"protocol": protocol}))
        return cls._builder_from_job(job, structures, code, options)

    @classmethod
    def _builder_from_job(cls, job: Job, source: Any, code: Any, options: Mapping[str, Any] | None) -> ProcessBuilder:
        execution_inputs(job, code, options)  # A wrong code need not wait for the files.
        axes = job.sweep.model_dump(exclude={"structure"}, exclude_none=True) if job.sweep else {}
        per_structure = prod(map(len, axes.values()))
        found = find_structures(source, MAX_SWEEP_RUNS // per_structure + 1)
        if len(found) * per_structure > MAX_SWEEP_RUNS:
            raise InputError(f"the screening has more runs than the limit of {MAX_SWEEP_RUNS:,}; split it into several")
        return cls.builder_for(job, found, code, options)

    @classmethod
    def builder_for(cls, job: Job, found: Found, code: Any, options: Mapping[str, Any] | None) -> ProcessBuilder:
        """For structures that are found and named already."""
        execution = execution_inputs(job, code, options)
        inputs = campaign_inputs(job, possible_elements(found)) | execution
        _refuse_if_hopeless(inputs, found)
        return builder_with(cls, inputs | structure_inputs(found), f"{job.task} of {len(found)} structures")

    @classmethod
    def work_identity(cls, inputs: Mapping[str, Any]) -> str:
        """The same for two launches of one screening."""
        named = [inputs[port].get_dict() if port in inputs else None for port in ("parameters", "sources")]
        return sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()[:16]

    def inputs_to_save(self, inputs: Any) -> Any:
        """The structures stay out of the checkpoint. `Catalogue` finds them by their links."""
        return {name: value for name, value in inputs.items() if name != "structures"}

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self.node, self.inputs.get("catalogue"))

    @cached_property
    def _sources(self) -> dict[str, dict[str, Any]]:
        given = self.inputs.sources.get_dict() if "sources" in self.inputs else {}
        return dict(sorted(({key: {"name": key} for key in self._catalogue} | given).items()))

    @cached_property
    def _queue(self) -> Queue:
        size = _STRUCTURES_PER_TABLE if len(self._sources) > MOST_LINKED else MOST_LINKED
        # A checkpoint from before there was an order has started the first keys.
        job = campaign_job(self.inputs, None) if "counts" in self.ctx else None
        return Queue(self._sources, self._catalogue, job, size)

    @cached_property
    def _batches(self) -> dict[str, list[str]]:
        """The keys of each table of a large screening, by the label of the calculation that makes it."""
        batches = self._queue.batches if len(self._sources) > MOST_LINKED else []
        return {f"table_{number * _STRUCTURES_PER_TABLE:06}": keys for number, keys in enumerate(batches)}

    @cached_property
    def _identity(self) -> str:
        return self.work_identity(self.inputs)

    @cached_property
    def _group(self) -> orm.Group | None:
        label = self.value_of("group")
        return orm.Group.collection.get_or_create(label)[0] if label else None

    def setup(self) -> None:
        self.ctx.started, self.ctx.counts = 0, {}
        self.report(f"screening {len(self._sources)} structures")

    def has_work(self) -> bool:
        return bool(self.running) or self.ctx.started < len(self._sources)

    def run_structures(self) -> None:
        for key in self.take_finished():
            self._record_end(key, "converged")
        for _ in range(min(_STARTS_PER_STEP, len(self._sources) - self.ctx.started)):
            if not self.has_room():
                break
            key, given = self._queue.key_at(self.ctx.started), Given(None)
            self.ctx.started += 1
            with self.skipping_on_error(key, self._sources[key]["name"], {}, None):
                given = self._queue.take(key)
            if key not in self.children:
                with self.skipping_on_error(key, self._sources[key]["name"], {}, given.node):
                    self._start_structure(key, given)
            if key not in self.running:
                self._record_end(key, "was done before")
        for label, keys in self._batches.items():
            if all(key in self.children and key not in self.running for key in keys):
                self._store_table_of(label, keys)
        self._publish_progress()
        if self.has_room() and self.ctx.started < len(self._sources):
            run_until_complete(self.loop, asyncio.sleep(0.01))
        else:
            self.wait_for_any()

    def beside(self, label: str) -> dict[str, Any]:
        source = {"entry": self._catalogue.fields(label)} | self._sources[label]
        kinds = {"entry": orm.Dict, "replaces": orm.Str}
        return {port: kind(source[port]) for port, kind in kinds.items() if source.get(port)}

    def _start_structure(self, key: str, given: Given) -> None:
        source, structure = self._sources[key], given.node
        if structure is None:
            raise InputError(source.get("error", f"`structures` has no {key}; add it"))
        name, told = (
            source["name"],
            {"notes": source.get("notes", given.notes), "entry": source.get("entry", given.entry)},
        )
        job = campaign_job(self.inputs, plain_structure(structure).model_copy(update=told))
        if job.sweep is not None:
            # One run at a time for each structure keeps `max_concurrent` a bound on the runs.
            own = told | {"structure": structure, "max_concurrent": 1, "reuse": self.reuses}
            self.start(key, name, SweepWorkChain, own | self.passed_on("parameters", "pseudos", "clean_workdir"))
            return
        inputs = run_inputs(job, structure, self.inputs.get("pseudos")) | self.beside(key)
        earlier, marks = self.earlier_run(name, inputs), {}
        if self.reuses and job.structure and not follows_axes(job, TASKS[job.task], job.structure):
            marks = marks_of(self._identity, inputs["structure"])
        duplicate = as_its_duplicate(inputs, marks) if marks and not earlier else None
        if duplicate and (earlier := self.earlier_run(name, duplicate)):
            inputs, marks = duplicate | {"source": {"structure": structure}}, {}
        if not self.take_over(key, name, earlier, inputs):
            inputs = self.with_provenance(f"primitive_{key}", structure, job, inputs)
            self.start_run(
                key, name, inputs | self.passed_on("clean_workdir") | {"job": self.inputs.parameters}, earlier
            )
        if marks:
            orm.load_node(self.children[key]).base.extras.set_many(marks)

    def _runs_of(self, key: str) -> Listed:
        swept = {"structure": self._sources[key]["name"]}
        child: Any = orm.load_node(self.children[key])
        if child.process_class is not SweepWorkChain or "output_parameters" not in child.outputs:
            return [(swept, child)]
        axes = self.inputs.parameters["sweep"]
        rows = child.outputs.output_parameters["runs"]
        return [(swept | {axis: row[axis] for axis in axes}, orm.load_node(row["uuid"])) for row in rows]  # type: ignore[misc]

    def _record_end(self, key: str, success: str) -> None:
        child: Any = orm.load_node(self.children[key])
        verdict, counts = verdict_on(child, success), self.ctx.get("counts", {})
        outcome = "converged" if child.is_finished_ok else verdict.partition(":")[0]
        counts[outcome] = counts.get(outcome, 0) + 1
        done = self.ctx.noted = self.ctx.get("noted", 0) + 1
        if child.mtime > self.node.ctime and child.is_finished and (original := original_of(child)) is not child:
            verdict += f", as the same crystal as {original.label}"
        elif child.mtime > self.node.ctime:  # Those that were taken over from an earlier launch took no time.
            self.ctx.paid = self.ctx.get("paid", 0.0) + self._queue.price(key)
        left = f"; about {duration(seconds)} left" if (seconds := self._seconds_left()) else ""
        self.report(f"{done} of {len(self._sources)}: {self._sources[key]['name']} (pk {child.pk}) {verdict}{left}")
        runs = [run for _, run in self._runs_of(key)]
        if self._group is not None:
            self._group.add_nodes(runs)
        if (caller := original_of(child).caller) is None or caller.pk != self.node.pk:
            self.clean_run_if_asked(child)  # A run or a sweep that was launched here cleans up itself.
        elif not self.value_of("clean_workdir"):
            self._watch_disk(runs, done)

    def _seconds_left(self) -> float | None:
        """At the pace at which the prices of the runs so far were paid."""
        under_way = sum(map(self._queue.price, self.running)) / 2  # On average they are half done.
        ahead, elapsed = under_way + self._queue.price_from(self.ctx.started), self.seconds_running()
        if not (ahead and self.ctx.get("paid") and elapsed > _FORECAST_AFTER_SECONDS):
            return None
        return elapsed * ahead / (self.ctx.paid + under_way)

    def _publish_progress(self) -> None:
        """For `status`, which could not tell from the links what was taken over, nor the time left."""
        if "counts" in self.ctx:
            left = self._seconds_left()
            progress = {"format_version": FORMAT_VERSION, "total": len(self._sources), "counts": dict(self.ctx.counts)}
            progress |= {"running": list(self.running.values()), "ends_at": left and time.time() + left}
            self.node.base.extras.set(PROGRESS_EXTRA, progress)

    def _watch_disk(self, runs: list[orm.ProcessNode], done: int) -> None:
        """Warn if the structures that are left will fill the disk, and again whenever twice as many are done."""
        used, folder = disk_use(runs)
        if folder is None:
            return
        self.ctx.disk_bytes = self.ctx.get("disk_bytes", 0) + used
        self.ctx.disk_samples = self.ctx.get("disk_samples", 0) + 1
        left = len(self._sources) - done
        needed, free = left * self.ctx.disk_bytes / self.ctx.disk_samples, shutil.disk_usage(folder).free
        if needed > _USABLE_DISK * free and done >= 2 * self.ctx.get("warned_of_disk_at", 0):
            self.ctx.warned_of_disk_at = done
            self.report(
                f"warning: the orbitals of the remaining {left:,} structures will take about {needed / 2**30:.3g} GiB, "
                f"and the disk has {free / 2**30:.3g} GiB free. Stop the screening and launch it again with "
                f"--clean-workdir, which keeps its results; or set {SCRATCH_VARIABLE} to a larger disk."
            )

    def _store_table_of(self, label: str, keys: list[str]) -> orm.Dict:
        runs = [run for key in keys for run in self._runs_of(key)]
        findings = {}
        if self._group is not None:
            if "replaces" not in self._sources[keys[0]]:  # A rerun links to what it replaces.
                self._drop_replaced_failures(self._group, runs)
            findings["group"] = self._group.label
        table = self.store_table(label, runs, **findings)
        for key in keys:
            del self.children[key]
        return table

    def results(self) -> ExitCode | None:
        for label, keys in self._batches.items():
            if keys[0] in self.children:  # only after a checkpoint of a release that had no batches
                self._store_table_of(label, keys)
        if self._batches:
            tables = {label: called_before(self, label).outputs.output_parameters for label in self._batches}
            table = self.call_once("results", join_tables, **tables)["output_parameters"]
        else:
            table = self._store_table_of("results", list(self._sources))
        return self.finish_with(table, ["structure", *self.inputs.parameters.get("sweep", {})])

    def _drop_replaced_failures(self, group: orm.Group, runs: Listed) -> None:
        """An earlier launch's failure leaves the group, but not the database, once its structure has a newer run."""
        current, names = {run.pk for _, run in runs}, {swept["structure"] for swept, _ in runs}
        query = orm.QueryBuilder().append(orm.Group, filters={"id": group.pk}, tag="group")
        members = query.append(orm.WorkChainNode, with_group="group", filters={"label": {"in": list(names)}})
        task = self.inputs.parameters["task"]
        replaced = [
            run
            for run in members.all(flat=True)
            if run.pk not in current
            and run.is_terminated
            and not run.is_finished_ok
            and "parameters" in run.inputs
            and run.inputs.parameters.get("task") == task
        ]
        group.remove_nodes(replaced)


def _refuse_if_hopeless(inputs: Mapping[str, Any], structures: Mapping[str, Any]) -> None:
    """If no structure can run, the job itself is at fault. The check ends at the first structure that can."""
    causes = []
    for name, candidate in with_progress(structures.items(), "none can run among"):
        structure = built(candidate)
        try:
            if isinstance(structure, InputError):
                raise structure
            crystal = structure if isinstance(structure, Structure) else plain_structure(structure)
            first = expand(campaign_job(inputs, crystal))[0].job
            assert first is not None
            run_inputs(first, pseudos=inputs["pseudos"])
            return
        except InputError as error:
            causes.append(f"{name}: {error}")
    if not causes:
        raise InputError("there is no structure to screen; give files, folders, a group or a list of structures")
    raise InputError(causes[0] if len(causes) == 1 else f"none of the {len(causes)} structures can run. {causes[0]}")
