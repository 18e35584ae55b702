"""A calculation whose work is done by the process that runs it, with no Code and no scheduler.

Upstream: a work chain cannot submit a calculation function, and a calculation function blocks the daemon's worker. A
`CalcJob` can be submitted, paused and killed, but it always uploads files and calls a scheduler.
"""

import asyncio
from typing import Any

import plumpy
from aiida import orm
from aiida.common import LinkType
from aiida.engine import CalcJob, CalcJobProcessSpec, Process, ProcessState
from plumpy.process_states import State, Wait, Waiting


class WaitingForWork(Waiting):
    """The work runs only inside this state: a kill, a pause or a worker's shutdown cancels it.

    When the state is entered again, by `play` or by another worker, the work is started again.
    """

    _work: asyncio.Task[Any] | None = None

    async def execute(self) -> State:  # type: ignore[override]
        assert isinstance(self.process, SchedulerlessJob)
        self._work = asyncio.create_task(self.process.work())
        self._work.add_done_callback(self._work_ended)
        try:
            return await super().execute()
        finally:
            self._work.cancel()
            await asyncio.wait([self._work])

    def exit(self) -> None:
        if self._work is not None:
            self._work.cancel()  # a forced kill leaves the state without interrupting it
        super().exit()

    def _work_ended(self, work: asyncio.Task[Any]) -> None:
        if work.cancelled() or self._waiting_future.done():
            return
        if error := work.exception():
            self.interrupt(error)
        else:
            self.resume(work.result())


class SchedulerlessJob(CalcJob):
    """Calls `prepare`, awaits `work`, and hands what that returns to `collect`.

    As a `CalcJob` it is known to `CalculationFactory` and `verdi calcjob`.
    """

    def prepare(self) -> None:
        raise NotImplementedError

    async def work(self) -> dict[str, Any]:
        """The result goes into a checkpoint, so it holds plain values only."""
        raise NotImplementedError

    def collect(self, ending: dict[str, Any]) -> Any:
        raise NotImplementedError

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        inputs: Any = spec.inputs
        del inputs["code"], inputs["monitors"], inputs["remote_folder"]
        del inputs["metadata"]["computer"], inputs["metadata"]["dry_run"], inputs["metadata"]["options"]

    def _setup_version_info(self) -> dict[str, Any]:
        return Process._setup_version_info(self)  # CalcJob's own method looks for a parser

    @classmethod
    def get_state_classes(cls) -> dict[Any, Any]:
        return super().get_state_classes() | {ProcessState.WAITING: WaitingForWork}

    def kill(self, msg_text: str | None = None, force_kill: bool = False) -> Any:
        return plumpy.Process.kill(self, msg_text, force_kill)  # AiiDA's own method first calls the scheduler

    async def run(self) -> int | Wait:
        # Outputs are there already if they came from the cache, or if a worker died just after storing them.
        self._outputs = self.node.base.links.get_outgoing(link_type=LinkType.CREATE).nested()
        if self.node.exit_status is not None:  # taken from the cache
            return self.node.exit_status
        self.prepare()
        return Wait(self.collect, "Waiting for the engine")


def same_content(node: orm.Data) -> dict[str, Any]:
    """A query's filter for the nodes whose content equals that of a stored one. AiiDA keeps its hash in an extra.

    Upstream: a node that was imported from an archive has lost that extra.
    """
    caching = node.base.caching
    same_hash = {f"extras.{caching._HASH_EXTRA_KEY}": caching.get_hash() or caching.compute_hash()}
    return {"or": [{"id": node.pk}, same_hash]}
