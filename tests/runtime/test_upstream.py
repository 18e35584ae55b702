"""Each test shows a behaviour of aiida-core that `aiida_dfpt_krylov.runtime` works round.

A failure here after an upgrade is good news: its message names the work-around that may now be deleted.
"""

import asyncio
import signal
import socket
import tempfile
from pathlib import Path

import pytest
from aiida import engine, orm
from aiida.brokers.zeromq.server import ZeromqBrokerServer
from aiida.brokers.zeromq.service import ZeromqBrokerService
from aiida.engine.persistence import AiiDAPersister
from aiida.engine.processes.launcher import ProcessLauncher
from aiida.manage import get_manager
from sqlalchemy import Engine, event

from aiida_dfpt_krylov.runtime.broker import address_file
from aiida_dfpt_krylov.runtime.process import PluginProcess
from aiida_dfpt_krylov.runtime.work_chains import ResumesOnAnyChild

pytestmark = pytest.mark.usefixtures("profile")


def obsolete(name):
    return f"aiida-core has changed: check whether runtime.{name} is still needed"


def process_node(state):
    node = orm.WorkflowNode()
    node.set_process_state(state)
    return node.store()


class Waits(engine.WorkChain):
    """Waits for a process that has ended, and for one that never will."""

    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.wait, cls.go_on)

    def wait(self):
        self.to_context(ended=process_node("finished"), endless=process_node("running"))

    def go_on(self):
        pass


class WaitsForAny(ResumesOnAnyChild, Waits):
    pass


class Calls(Waits):
    def wait(self):
        before = self.node.checkpoint
        self.to_context(child=self.submit(Waits))
        self.ctx.was_saved = self.node.checkpoint != before


@pytest.fixture
def runner():
    loop = asyncio.new_event_loop()
    yield engine.Runner(poll_interval=10, loop=loop, persister=AiiDAPersister())
    for task in (tasks := asyncio.all_tasks(loop)):
        task.cancel()
    loop.run_until_complete(asyncio.wait([*tasks, loop.create_task(asyncio.sleep(0))]))
    loop.close()


async def spin():
    for _ in range(100):
        await asyncio.sleep(0)


def started(runner, process_class):
    process = runner.instantiate_process(process_class)
    runner.loop.create_task(process.step_until_terminated())
    runner.run_until_complete(spin())
    return process


def test_a_work_chain_waits_for_all_its_children(runner):
    assert started(runner, WaitsForAny).node.is_finished_ok
    assert not started(runner, Waits).node.is_terminated, obsolete("work_chains.ResumesOnAnyChild")


def test_a_work_chain_is_not_saved_when_it_makes_a_child(runner):
    assert not started(runner, Calls).ctx.was_saved, obsolete("children")


def test_without_a_broker_children_outlive_their_killed_parent(runner):
    parent = started(runner, Calls)
    parent.kill()
    runner.run_until_complete(spin())
    assert parent.node.is_killed
    assert not parent.node.called[0].is_terminated, obsolete("foreground")


def test_a_calculation_function_cannot_be_submitted(runner):
    @engine.calcfunction
    def nothing():
        pass

    with pytest.raises(AssertionError, match="Cannot submit a process function"):
        runner.submit(nothing)


def test_a_process_repeats_queries_and_encodings_that_cannot_change_anything(runner):
    def cost(process_class):
        statements = []

        def note(_connection, _cursor, statement, *_):
            statements.append(statement)

        event.listen(Engine, "before_cursor_execute", note)
        node = orm.Int(1).store()
        process = runner.instantiate_process(process_class, number=node)
        process.update_outputs()
        event.remove(Engine, "before_cursor_execute", note)
        assert process.node.inputs.number == node
        process.kill()
        encodings = [process.encode_input_args(process.inputs) for _ in range(2)]
        return sum("JOIN" in text and "db_dblink" in text for text in statements), encodings[0] is encodings[1]

    class Takes(Waits):
        @classmethod
        def define(cls, spec):
            super().define(spec)
            spec.input("number")

    (queries, is_reused), (our_queries, is_reused_by_us) = cost(Takes), cost(type("Ours", (PluginProcess, Takes), {}))
    assert is_reused_by_us
    assert queries >= our_queries + 2 and not is_reused, obsolete("process.PluginProcess")


def test_remote_data_has_no_public_way_to_delete_its_folder():
    public = [name for name in dir(orm.RemoteData) if name.startswith(("clean", "delete", "remove"))]
    assert not public, obsolete("remote")


def test_a_worker_does_not_seal_a_process_that_has_ended(runner):
    node = process_node("finished")
    runner.run_until_complete(ProcessLauncher(loop=runner.loop)._continue(None, node.pk, nowait=True))
    assert not node.is_sealed, obsolete("daemon._ended_unsealed")


def test_a_process_is_stored_before_the_broker_hears_of_it(runner):
    class DiesWhileSending:
        def continue_process(self, pk, **_):
            raise SystemExit(pk)

    runner._broker_submit, runner._controller = True, DiesWhileSending()
    with pytest.raises(SystemExit) as death:
        runner.submit(Waits)
    node = orm.load_node(death.value.code)
    assert node.checkpoint and not node.is_terminated, obsolete("daemon._never_sent")
    node.set_process_state("killed")


def test_the_broker_looks_for_dead_workers_only_when_a_client_leaves(tmp_path):
    with tempfile.TemporaryDirectory() as sockets:  # a socket's path must be short
        server = ZeromqBrokerServer(tmp_path, sockets)
        server.start()
        try:
            server._assign_task("task", b"dead worker")
            for _ in range(5):
                server.run_once(0.02)
            assert server._task_worker_assignments, obsolete("broker")
            with socket.socket(socket.AF_UNIX) as visit:
                visit.connect(f"{sockets}/router.sock")
            assert any(server.run_once(0.1) or not server._task_worker_assignments for _ in range(100))
        finally:
            server.stop()


def test_a_broker_with_an_empty_address_file_empties_its_working_directory(tmp_path, monkeypatch):
    (tmp_path / "cwd").mkdir()
    (tmp_path / "cwd" / "Si.cif").touch()
    (tmp_path / "broker.sockets").touch()
    monkeypatch.chdir(tmp_path / "cwd")
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    assert Path.cwd().samefile(tmp_path / "cwd")
    service = ZeromqBrokerService(tmp_path)
    service.start()
    service.stop()
    assert not (tmp_path / "cwd" / "Si.cif").exists(), obsolete("daemon._start")


def test_a_worker_connects_to_a_dead_brokers_address_without_an_error(profile, tmp_path):
    if (file := address_file()) is None or get_manager().get_broker().check_service_reachable():
        pytest.skip("needs a ZeroMQ broker that is not running")
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as sockets:
        file.write_text(sockets)
        try:
            with type(get_manager().get_broker())(profile) as broker:
                connected = broker.get_communicator()
        finally:
            file.unlink()
    assert connected, obsolete("daemon._forget_dead_broker, and _wait_for_worker,")


def test_each_write_and_each_checkpoint_read_nodes_again(runner):
    class Takes(Waits):
        @classmethod
        def define(cls, spec):
            super().define(spec)
            spec.input("number")

    def cost(process_class):
        statements, node = [], orm.Int(1).store()

        def note(_connection, _cursor, statement, *_):
            statements.append(statement)

        event.listen(Engine, "before_cursor_execute", note)
        process = runner.instantiate_process(process_class, number=node)
        event.remove(Engine, "before_cursor_execute", note)
        first, second = (process.decode_input_args(process.encode_input_args(process.inputs)) for _ in range(2))
        process.kill()
        assert first["number"].uuid == node.uuid and get_manager().get_profile_storage().get_session().expire_on_commit
        return sum("db_dbnode.ctime" in text for text in statements), first["number"] is second["number"]

    (reads, is_shared), (our_reads, is_shared_by_us) = cost(Takes), cost(type("Ours", (PluginProcess, Takes), {}))
    assert is_shared_by_us
    assert reads > our_reads and not is_shared, obsolete("process.nodes_stay_loaded")
