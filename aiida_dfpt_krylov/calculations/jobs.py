"""The same steps as scheduler jobs. The code is the `dfpt-krylov-engine` executable."""

from pathlib import Path
from typing import Any

from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJobProcessSpec

from aiida_dfpt_krylov.calculations.inputs import REQUEST_FILE, write_request
from aiida_dfpt_krylov.calculations.outputs import LOG_FILE
from aiida_dfpt_krylov.calculations.step import Step
from aiida_dfpt_krylov.job.execution.outcome import ARRAYS_FILE, OUTCOME_FILE

WALLTIME_SHARE = 0.9
"""The engine stops at a checkpoint after this much of the job's time, before the scheduler kills it."""


class StepJob(Step):
    """A step as a scheduler job. Its files have fixed names, so no name that a user chose reaches the submit script."""

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        options: Any = spec.inputs.get_port("metadata.options")
        options["parser_name"].default = "dfpt_krylov.step"
        del options["input_filename"], options["output_filename"]
        options["resources"].default = lambda: {"num_machines": 1, "num_mpiprocs_per_machine": 1}

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        with_mpi, limits = self._allocation()
        path = Path(folder.abspath)
        write_request(self.request(path), path, **limits)

        command = CodeInfo()
        command.code_uuid = self.inputs.code.uuid
        command.cmdline_params = ["--step", REQUEST_FILE]
        command.stdout_name = LOG_FILE
        command.join_files = True
        command.withmpi = with_mpi

        job = CalcInfo()
        job.codes_info = [command]
        job.prepend_text = f"export OMP_NUM_THREADS={limits['cores']}"
        job.provenance_exclude_list = [file.name for file in path.iterdir() if file.suffix in (".upf", ".psp8")]
        job.retrieve_list = [LOG_FILE]
        job.retrieve_temporary_list = [OUTCOME_FILE, ARRAYS_FILE]
        return job

    def _allocation(self) -> tuple[bool, dict[str, float]]:
        """Whether to use MPI, and the resources that the scheduler grants the engine."""
        computer = self.node.computer
        assert computer is not None
        scheduler, requested = computer.get_scheduler(), dict(self.options.resources)
        scheduler.preprocess_resources(requested, computer.get_default_mpiprocs_per_machine())
        granted = scheduler.create_job_resource(**requested)
        ranks = granted.get_tot_num_mpiprocs()
        with_mpi = self.options.get("withmpi", self.inputs.code.with_mpi)
        with_mpi = ranks > 1 if with_mpi is None else with_mpi

        on_first_machine = granted.get("num_mpiprocs_per_machine") or ranks
        limits = {"cores": 1 if with_mpi else on_first_machine * (granted.get("num_cores_per_mpiproc") or 1)}
        if seconds := self.options.get("max_wallclock_seconds"):
            limits["max_wallclock_seconds"] = WALLTIME_SHARE * seconds
        if kib := self.options.get("max_memory_kb") or computer.get_default_memory_per_machine():
            # This is for each machine. Without MPI the engine runs on the first machine alone.
            limits["memory_gib"] = kib / 2**20 * (ranks / on_first_machine if with_mpi else 1)
        return with_mpi, limits
