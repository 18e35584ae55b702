"""What sweeps and screenings have in common: many runs, of which any may fail, and one table of them all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from typing import Any

from aiida import orm
from aiida.engine import ExitCode
from aiida.orm.implementation.utils import clean_value

from aiida_dfpt_krylov.calculations.folders import clean_work_folders
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.tasks.dyson import DysonTask
from aiida_dfpt_krylov.progress import tally
from aiida_dfpt_krylov.workflows.collect import FORMAT_VERSION, collect_runs, reduce_to_primitive
from aiida_dfpt_krylov.workflows.inputs import campaign_job, plain_structure, source_inputs
from aiida_dfpt_krylov.workflows.parent import LONGEST_LABEL, ParentWorkChain, builder_with
from aiida_dfpt_krylov.workflows.restart import cause_of
from aiida_dfpt_krylov.workflows.runs import SKIPPED, done_before, original_of, value_of
from aiida_dfpt_krylov.workflows.tasks import TASK_CHAINS, SkippedWorkChain

Listed = list[tuple[dict[str, Any], orm.ProcessNode]]
"""Runs, each with its values on the swept axes."""

DEFAULT_TASK = DysonTask.name
_NAMED_IN_MESSAGE = 3


def describe(swept: Mapping[str, Any]) -> str:
    return ", ".join(str(value) if key == "structure" else f"{key} {value}" for key, value in swept.items())


def verdict_on(run: orm.ProcessNode, success: str) -> str:
    return (
        success if run.is_finished_ok else f"{'skipped' if run.exit_status == SKIPPED else 'failed'}: {cause_of(run)}"
    )


def entry_of(swept: dict[str, Any], run: orm.ProcessNode) -> dict[str, Any]:
    """What `collect.tabulate` needs to know of a run beside its results."""
    entry = {"swept": swept, "uuid": run.uuid}
    if not run.is_finished_ok:
        return entry | {"skipped" if run.exit_status == SKIPPED else "error": cause_of(run)}
    displacement = (run.inputs.parameters.get("response") or {}).get("displacement_bohr")
    return entry | ({"displacement_bohr": displacement} if isinstance(displacement, dict) else {})


class CampaignWorkChain(ParentWorkChain):
    """`ctx.children` maps the label of each run or inner campaign to its pk, whether launched here or reused."""

    reuses_by_default = False

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("parameters", valid_type=orm.Dict, help="The keys of a job, without its structures.")
        spec.input_namespace(
            "pseudos",
            valid_type=orm.Data,
            required=False,
            help="By element. The others get the protocol's. Where a table has several files for an element, the "
            "further ones have keys like Pb_relativistic.",
        )
        spec.input(
            "reuse",
            valid_type=orm.Bool,
            required=False,
            help=f"Take over runs that succeeded before with the same inputs. Default: {cls.reuses_by_default}. "
            "If it is set to False, no stored step is taken over either.",
        )
        spec.inputs.validator = cls._validate
        spec.output("output_parameters", valid_type=orm.Dict, help="`runs`: a row for each, failed ones included.")
        spec.exit_code(401, "ERROR_RUNS_FAILED", message="{failed} of {total} runs failed: {causes}")

    @classmethod
    def _validate(cls, inputs: Mapping[str, Any], _: Any) -> str | None:
        try:
            if "parameters" in inputs:
                campaign_job(inputs, None)
        except InputError as error:
            return f"parameters: {error}"
        return None

    @property
    def children(self) -> dict[str, int]:
        return self.ctx.setdefault("children", {})

    @property
    def reuses(self) -> bool:
        return self.value_of("reuse", self.reuses_by_default)

    def earlier_run(self, name: str, inputs: Mapping[str, Any], or_wait: bool = True) -> Any:
        """A finished run with these inputs or, with `or_wait`, one under way. One of this name comes first."""
        if not self.reuses:
            return None
        under_way = set(self.running.values()) if or_wait else set()
        return done_before(inputs, or_wait and self.runner.is_daemon_runner, name[:LONGEST_LABEL], under_way)

    def take_over(self, label: str, name: str, earlier: Any, inputs: Mapping[str, Any]) -> bool:
        """List the earlier run as it is, if it has this name and entry. Otherwise they need a run of their own."""
        if earlier is None or earlier.label != name[:LONGEST_LABEL]:
            return False
        if clean_value(value_of(inputs, "entry")) != value_of(earlier.inputs, "entry"):
            return False
        if value_of(inputs, "replaces") not in (None, earlier.uuid, value_of(earlier.inputs, "replaces")):
            return False
        self.children[label] = earlier.pk
        if not earlier.is_terminated:
            self.running[label] = earlier.pk
        return True

    def start(self, label: str, name: str, chain: Any, inputs: Mapping[str, Any]) -> None:
        self.children[label] = self.submit_once(label, builder_with(chain, inputs, name)).pk  # type: ignore[assignment]

    def start_run(self, label: str, name: str, inputs: Mapping[str, Any], same_as: Any = None) -> None:
        """With `same_as`, the run computes nothing and returns that one's results."""
        reuse: dict[str, Any] = {} if self.value_of("reuse", True) else {"reuse": False}
        reuse |= {} if same_as is None else {"same_as": orm.Str(original_of(same_as).uuid)}
        self.start(label, name, TASK_CHAINS[inputs["parameters"]["task"]], {**inputs, **self.passed_on(), **reuse})

    def with_provenance(self, label: str, given: orm.StructureData, job: Job, inputs: dict[str, Any]) -> dict[str, Any]:
        """The inputs of a run. If its cell is not the one given, a calculation links the two."""
        if inputs["structure"].is_stored:
            return inputs
        source = source_inputs(given, job, plain_structure(inputs["structure"]))
        if "job" in source:  # The runs of a sweep may differ in their cell.
            label += "_" + sha256(str(inputs["structure"].base.attributes.all).encode()).hexdigest()[:8]
        return inputs | {"structure": self.call_once(label, reduce_to_primitive, **source)["result"]}

    def beside(self, label: str) -> dict[str, Any]:
        """The inputs `entry` and `replaces` of a run, as far as they are known without its structure."""
        return {}

    def skip(
        self, label: str, name: str, swept: Mapping[str, Any], structure: orm.Data | None, error: str, refused: bool
    ) -> None:
        """Store a `SkippedWorkChain` with the cause, in place of a run that cannot start."""
        response = {key: value for key, value in swept.items() if key not in ("structure", "supercell")}
        parameters = {"format_version": FORMAT_VERSION, "task": self.inputs.parameters["task"], "name": name}
        parameters |= {"error": error, "refused": refused, "response": response}
        parameters |= {"supercell": swept["supercell"]} if "supercell" in swept else {}
        inputs = {"parameters": orm.Dict(parameters)} | ({} if structure is None else {"structure": structure})
        inputs |= self.beside(label)
        if not self.take_over(label, name, self.earlier_run(name, inputs), inputs):
            self.start(label, name, SkippedWorkChain, inputs)

    @contextmanager
    def skipping_on_error(
        self, label: str, name: str, swept: Mapping[str, Any], structure: orm.Data | None
    ) -> Iterator[None]:
        """Record an error in setting up a run as that run's failure, so that the campaign goes on."""
        try:
            yield
        except InputError as error:
            self.skip(label, name, swept, structure, str(error), refused=True)
        except Exception as error:
            self.logger.exception("setting up %s failed", name)
            self.skip(label, name, swept, structure, f"{type(error).__name__}: {error}", refused=False)

    def clean_run_if_asked(self, run: orm.ProcessNode) -> None:
        """Delete the work folders of a converged run, whoever launched it, and those of a ground state it shares.

        A run that failed keeps its own folders, because they hold its checkpoints.
        """
        if not (self.value_of("clean_workdir") and run.exit_status in (0, SKIPPED)):
            return
        clean_work_folders(run := original_of(run))
        if "parent_folder" in run.inputs and (ground_state := run.inputs.parent_folder.creator) is not None:
            clean_work_folders(ground_state.caller or ground_state)

    def store_table(self, label: str, runs: Listed, **findings: Any) -> orm.Dict:
        """A row for each run, with any `findings` on the campaign as a whole."""
        results = {
            f"run_{place}": run.outputs.output_parameters
            for place, (_, run) in enumerate(runs)
            if "output_parameters" in run.outputs
        }
        entries = [entry_of(swept, run) for swept, run in runs]
        index = orm.Dict({"task": self.inputs.parameters["task"], "runs": entries, **findings})
        inputs = {"index": index} | ({"results": results} if results else {})
        return self.call_once(label, collect_runs, **inputs)["output_parameters"]

    def finish(self, runs: Listed, **findings: Any) -> ExitCode | None:
        axes = dict.fromkeys(axis for swept, _ in runs for axis in swept)
        return self.finish_with(self.store_table("results", runs, **findings), list(axes))

    def finish_with(self, table: orm.Dict, axes: list[str]) -> ExitCode | None:
        """Return the table, and name the first runs that failed by their values on the swept `axes`."""
        self.out("output_parameters", table)
        rows = table["runs"]
        failed = [row for row in rows if "error" in row]
        self.report(tally(rows))
        if not failed:
            return None
        causes = [
            f"{describe({axis: row[axis] for axis in axes if axis in row})}: {row['error']}"
            for row in failed[:_NAMED_IN_MESSAGE]
        ]
        causes += ["..."] * (len(failed) > len(causes))
        return self.exit_codes.ERROR_RUNS_FAILED.format(failed=len(failed), total=len(rows), causes=" | ".join(causes))
