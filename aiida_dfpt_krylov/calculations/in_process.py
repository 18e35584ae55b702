"""Steps that need no Computer or Code: AiiDA's own process starts the engine on this machine."""

import asyncio
import os
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_dfpt_krylov.calculations.child import Ending, run_engine
from aiida_dfpt_krylov.calculations.cores import POOL, try_lock
from aiida_dfpt_krylov.calculations.folders import local_computer, new_work_folder
from aiida_dfpt_krylov.calculations.inputs import write_request
from aiida_dfpt_krylov.calculations.outputs import LOG_FILE, diagnose, read_outputs
from aiida_dfpt_krylov.calculations.step import Step
from aiida_dfpt_krylov.job.execution.memory import worker_count
from aiida_dfpt_krylov.job.execution.memory_queue import WAITING
from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE
from aiida_dfpt_krylov.progress import PROGRESS
from aiida_dfpt_krylov.runtime.calculations import SchedulerlessJob, WaitingForWork

STATUS_SECONDS = 5
"""Under the daemon, progress is written to the database at most this often."""

WaitingForEngine = WaitingForWork
"""The name under which checkpoints of earlier releases look for this state."""


class InProcessStep(Step, SchedulerlessJob):
    """A step whose upload, submission and retrieval are replaced by a child process.

    After a pause or the death of a worker, a new engine goes on from the checkpoint in the work folder.
    """

    _status_time = 0.0

    @classmethod
    def get_or_create_db_record(cls) -> orm.ProcessNode:
        node = super().get_or_create_db_record()
        node.computer = local_computer()
        return node

    def prepare(self) -> None:
        if "remote_folder" not in self.outputs:
            self.node.set_remote_workdir(str(new_work_folder(self.node.uuid)))
            self.out("remote_folder", orm.RemoteData(computer=self.node.computer, remote_path=str(self._folder)))

    @property
    def _folder(self) -> Path:
        return Path(str(self.node.get_remote_workdir()))

    async def work(self) -> dict[str, Any]:
        return asdict(await self.run_engine())

    async def run_engine(self) -> Ending:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            # If a worker has just died, its engine may still be writing to this folder.
            while (folder_lock := try_lock(self._folder / ".lock")) is None:
                await asyncio.sleep(0.2)
            try:
                return await self._run_in_locked_folder(folder_lock)
            finally:
                os.close(folder_lock)
        except OSError as error:
            return Ending(str(error))

    async def _run_in_locked_folder(self, folder_lock: int) -> Ending:
        if (self._folder / OUTCOME_FILE).exists():  # the worker died between the engine's end and the parsing
            return Ending("")
        request = self.request(self._folder)
        async with POOL.reserve(worker_count(request), lambda: self.set_status("Waiting for a free core")) as cores:
            self.set_status(f"Running the engine on {len(cores)} core{'s' * (len(cores) > 1)}")
            self._status_time = time.monotonic()
            write_request(request, self._folder, cores=len(cores))
            return await run_engine(self._folder, len(cores), [folder_lock, *cores], self._show)

    def _show(self, line: str) -> None:
        if not self.runner.is_daemon_runner:
            PROGRESS.info("[%s] %s", self.node.pk, line)
        elif line.startswith(WAITING):
            self._status_time = 0.0  # The next line ends the wait.
            self.set_status(line)
        elif time.monotonic() > self._status_time + STATUS_SECONDS:
            self._status_time = time.monotonic()
            self.set_status(line[:200])

    def collect(self, ending: dict[str, Any]) -> ExitCode:
        self.set_status(None)
        retrieved = orm.FolderData()
        if (self._folder / LOG_FILE).is_file():
            retrieved.put_object_from_file(str(self._folder / LOG_FILE), LOG_FILE)
        self.out("retrieved", retrieved)
        outputs, exit_code = read_outputs(self.kind, self._folder, self.exit_codes)
        self.out_many(outputs)
        if exit_code is None:
            self.report(f"the engine ended without a result; its last lines:\n{ending['log_tail']}")
            return diagnose(ending["log_tail"], ending["killed_by"], self.exit_codes)
        return exit_code
