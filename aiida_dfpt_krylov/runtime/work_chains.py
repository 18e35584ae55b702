"""Work chains that run many children side by side, and that save a checkpoint only when they wait."""

from functools import cached_property, partial
from typing import Any

from aiida import orm
from aiida.engine import ProcessState, WorkChain
from aiida.engine.processes.workchains.awaitable import Awaitable
from plumpy.process_states import Continue

from aiida_dfpt_krylov.runtime.process import nodes_stay_loaded


class SavedOnlyToWait(WorkChain):
    """Goes through its outline until it must wait. After a crash those steps run again, so they must allow that.

    Upstream: each step of an outline is a change of state, whose checkpoint and broadcast take about 30 ms.
    """

    def _do_step(self) -> Any:
        with nodes_stay_loaded():
            while isinstance(outcome := super()._do_step(), Continue):
                pass
        return outcome


class ResumesOnAnyChild(WorkChain):
    """Takes its next step as soon as one of the awaited children has ended.

    Upstream: a work chain goes on only when all of them have ended, so one slow child leaves every other slot idle.
    """

    @cached_property
    def _watched(self) -> set[int]:
        return set()

    def _action_awaitables(self) -> None:
        ended = _terminated(self._watched)
        for awaitable in self._awaitables:
            if awaitable.pk not in self._watched or awaitable.pk in ended:
                self._watched.add(awaitable.pk)
                wake = partial(self.call_soon, self._on_awaitable_finished, awaitable)
                self.runner.call_on_process_finish(awaitable.pk, wake)

    def _on_awaitable_finished(self, awaitable: Awaitable) -> None:
        self._watched.discard(awaitable.pk)
        if self.state == ProcessState.WAITING and any(other.pk == awaitable.pk for other in self._awaitables):
            self._awaitables.clear()
            self._update_process_status()
            self.resume()


def _terminated(pks: set[int]) -> set[int]:
    filters = {"id": {"in": list(pks)}}
    nodes = orm.QueryBuilder().append(orm.ProcessNode, filters=filters).all(flat=True) if pks else []
    return {node.pk for node in nodes if node.is_terminated}
