"""Running a process in the foreground, so that nothing is left `Running` whichever way the client ends.

Upstream: `aiida.engine.run` kills a process's children through the broker, so without one they outlive a Ctrl-C. It
also polls the database for each child, and the manager's runner waits for a ZeroMQ broker that only the daemon starts.
"""

import asyncio
import contextlib
import fcntl
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import plumpy
import psutil
from aiida import orm
from aiida.engine import Process, ProcessBuilder, ProcessState, Runner
from aiida.engine.utils import loop_scope
from aiida.manage import get_config, get_manager
from sqlalchemy.exc import SQLAlchemyError

from aiida_dfpt_krylov.progress import PROGRESS

CLIENT_EXTRA = "dfpt_krylov_client"
POLL_SECONDS = 1.0
"""How often the database is asked about a process that runs elsewhere, such as under the daemon."""


class _NoCheckpoints(plumpy.InMemoryPersister):
    """Without checkpoints no daemon can take over the run, so `close_abandoned` never closes one that is alive."""

    def save_checkpoint(self, process: plumpy.Process, tag: str | None = None) -> None:
        pass


class _ForegroundRunner(Runner):
    """A runner that needs no broker: it keeps a list of its active processes, and kills them directly."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(POLL_SECONDS, loop=loop, persister=_NoCheckpoints())
        self.processes: list[Process] = []
        self.interrupted = False
        self.storage_error: SQLAlchemyError | None = None
        if not loop.is_running():
            # A database that fails takes tasks and callbacks with it, and their callers would wait for ever.
            loop.set_task_factory(self._watched_task)
            loop.set_exception_handler(self._handle)

    def _watched_task(self, loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
        task = asyncio.Task(coroutine, loop=loop, **options)
        task.add_done_callback(lambda _: None if task.cancelled() else self._note(task.exception()))
        return task

    def _handle(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        self._note(context.get("exception"))
        if self.storage_error is None:
            loop.default_exception_handler(context)

    def _note(self, error: BaseException | None) -> None:
        if self.storage_error is None and isinstance(error, SQLAlchemyError):
            self.storage_error = error

    def instantiate_process(self, process: Any, **inputs: Any) -> Process:
        instance = super().instantiate_process(process, **inputs)
        self.processes = [*(other for other in self.processes if not other.has_terminated()), instance]
        return instance

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        """A child of this runner says itself when it ends. Polling the database for it would keep a core busy."""
        for process in self.processes:
            if process.pid == pk:
                process.future().add_done_callback(lambda _: callback())
                return
        super().call_on_process_finish(pk, callback)

    async def drive(self, root: Process, watch: Callable[[orm.ProcessNode], None] | None) -> None:
        """Step `root` until it has ended or a signal has come, then kill what is still active."""
        stepping = asyncio.create_task(root.step_until_terminated())
        while not stepping.done() and not self.interrupted:
            await asyncio.wait([stepping], timeout=0.2)
            if self.storage_error is not None:
                raise self.storage_error
            if watch is not None:
                watch(root.node)
        if stepping.done():
            stepping.result()
        reason = "Killed by an interrupt" if self.interrupted else "Killed because its caller has ended"
        while active := [process for process in self.processes if not process.has_terminated()]:
            for process in active:
                if not process.is_killing:
                    await plumpy.run_with_portal(_kill, process, reason)  # a job's kill waits for its scheduler
            await asyncio.sleep(0.05)


def _kill(process: Process, reason: str) -> None:
    with contextlib.suppress(asyncio.InvalidStateError):  # it was just resuming; the kill takes effect after that
        if process.kill(reason) is False:
            process.kill(reason, force_kill=True)


def run_in_foreground(
    builder: ProcessBuilder, watch: Callable[[orm.ProcessNode], None] | None = None
) -> orm.ProcessNode:
    """Run a process here, with no daemon or broker, and return its node however it has ended.

    Ctrl-C or SIGTERM kills it with all that it called, and then raises KeyboardInterrupt. A database that cannot be
    written raises OSError. `watch` is called with the node several times a second.
    """
    try:
        with _alone(builder), _foreground_runner() as runner, loop_scope(runner.loop), _noting_interrupts(runner):
            root = runner.instantiate_process(builder)
            root.node.base.extras.set(CLIENT_EXTRA, {"format_version": 1} | _identity(psutil.Process()))
            runner.run_until_complete(runner.drive(root, watch))  # type: ignore[arg-type]
            root.node.base.extras.delete(CLIENT_EXTRA)
    except SQLAlchemyError as error:
        cause = str(error).partition("\n")[0].rpartition("Original exception was: ")[2]
        raise OSError(
            f"AiiDA's database cannot be written: {cause}. Free some disk space, or check the database, and run again. "
            "What had finished is stored."
        ) from error
    if runner.interrupted:
        raise KeyboardInterrupt
    return root.node


def close_abandoned() -> list[orm.ProcessNode]:
    """Mark as killed what `run_in_foreground` left active when its client died, and return the runs' top nodes.

    Their engines have died with the client, and all that had finished is kept.
    """
    abandoned = []
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"extras": {"has_key": CLIENT_EXTRA}})
    for root in query.all(flat=True):
        client = root.base.extras.get(CLIENT_EXTRA, None)
        if client is None or _may_be_alive(client):
            continue
        tree = [*root.called_descendants, root]
        active = [node for node in tree if not node.is_terminated]
        for node in active:
            node.set_process_status("Killed because its foreground client died")
            node.set_process_state(ProcessState.KILLED)
        for node in tree:  # the client may have died between a process's end and its sealing
            node.seal()
        with contextlib.suppress(AttributeError):  # another client closed it at the same time
            root.base.extras.delete(CLIENT_EXTRA)
        if active:
            abandoned.append(root)
    return abandoned


@contextlib.contextmanager
def _alone(builder: ProcessBuilder) -> Iterator[None]:
    """Wait for another client that runs the same, if the process class has a `work_identity` that tells."""
    identify, profile = getattr(builder.process_class, "work_identity", None), get_manager().get_profile()
    if identify is None or profile is None:
        yield
        return
    folder = Path(get_config().dirpath, "dfpt-krylov", "locks")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{profile.uuid}-{identify(builder)}").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            PROGRESS.warning("Another command is running the same. This one waits for it, and takes over its results.")
            fcntl.flock(lock, fcntl.LOCK_EX)
            close_abandoned()
        yield


@contextlib.contextmanager
def _foreground_runner() -> Iterator[_ForegroundRunner]:
    """Calculation functions ask the manager for its runner, so ours stands in for the time of the run."""
    manager = get_manager()
    previous_runner, previous_loop = manager._runner, plumpy.get_or_create_event_loop()
    loop = previous_loop if previous_loop.is_running() else asyncio.new_event_loop()  # a notebook's is running
    manager._runner = runner = _ForegroundRunner(loop)
    try:
        yield runner
    finally:
        manager._runner = previous_runner
        if loop is not previous_loop:
            if tasks := asyncio.all_tasks(loop):  # cancelling stops any engine that an error has left running
                for task in tasks:
                    task.cancel()
                loop.run_until_complete(asyncio.wait(tasks))
            loop.close()


@contextlib.contextmanager
def _noting_interrupts(runner: _ForegroundRunner) -> Iterator[None]:
    """The first signal asks for an orderly end; a second one has its usual effect."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def note(*_: Any) -> None:
        runner.interrupted = True
        restore()

    for number in previous:
        signal.signal(number, note)
    try:
        yield
    finally:
        restore()


def _identity(process: psutil.Process) -> dict[str, Any]:
    """Pids are reused, so the start time is added. It is counted from boot, which a clock change does not affect."""
    return {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time() - psutil.boot_time()}


def _may_be_alive(client: dict[str, Any]) -> bool:
    if client["host"] != socket.gethostname():
        return True
    try:
        process = psutil.Process(client["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(_identity(process)["started"] - client["started"]) < 2
    except psutil.NoSuchProcess:
        return False
