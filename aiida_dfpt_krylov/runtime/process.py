"""The base of all the plugin's processes. For a small crystal, AiiDA's queries cost more than the physics."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any
from weakref import WeakValueDictionary

import yaml
from aiida import orm
from aiida.common import LinkType, validate_link_label
from aiida.manage import get_manager
from aiida.orm.utils import serialize
from aiida.storage.psql_dos.backend import PsqlDosBackend
from kiwipy import CommunicatorClosed, UnroutableError

from aiida_dfpt_krylov.runtime.broker import OutlivesWorker

_NODES_IN_USE: WeakValueDictionary[str, orm.Node] = WeakValueDictionary()


class _SharesNodes(serialize.AiiDALoader):
    """A node that another process of this worker holds is not looked up again."""

    def node(self, scalar: Any) -> orm.Node:
        uuid = self.construct_scalar(scalar)
        node = _NODES_IN_USE.get(uuid)
        if node is None or node.backend is not get_manager().get_profile_storage():
            node = _NODES_IN_USE[uuid] = orm.load_node(uuid=uuid)
        return node


_SharesNodes.add_constructor(serialize._NODE_TAG, _SharesNodes.node)


@contextmanager
def nodes_stay_loaded() -> Iterator[None]:
    """Processes take turns inside it, so the last to leave restores the session."""
    storage = get_manager().get_profile_storage()
    if not isinstance(storage, PsqlDosBackend):
        yield
        return
    session = storage.get_session()
    inside = session.info.setdefault(__name__, [])
    inside.append(session.expire_on_commit)
    session.expire_on_commit = False
    try:
        yield
    finally:
        session.expire_on_commit = inside.pop()


@cache
def _spare_modules_from_collection() -> None:
    """Queries leave much cyclic garbage, and each full search for it would go through all that has been imported."""
    gc.freeze()


class PluginProcess(OutlivesWorker):
    """Stores the same nodes, links and checkpoints as any process, with fewer queries.

    Upstream: a process looks up its output links at every change of state, even if it has no outputs. Each new link is
    checked against the database for cycles and duplicates, even if its target is not stored yet and so can have
    neither; on SQLite that check reads every link of the profile, so each run is slower than the last. And every
    checkpoint writes the inputs out again, although they never change, and reading one looks up each of their nodes
    twice. After every write, each node in memory is read again whole, although its fields are read afresh anyway.
    """

    @cached_property
    def _linked_outputs(self) -> set[str]:
        return set()

    @cached_property
    def _encoded_inputs(self) -> dict[int, str]:
        return {}

    def init(self) -> None:
        super().init()
        if self.runner.is_daemon_runner:
            _spare_modules_from_collection()

    def transition_to(self, *arguments: Any, **keywords: Any) -> None:
        with nodes_stay_loaded():
            super().transition_to(*arguments, **keywords)

    def kill(self, msg_text: str | None = None, force_kill: bool = False) -> Any:
        """Upstream: a process that ends at once, as a paused one does, leaves its children running."""
        was_active, result = not self.has_terminated(), super().kill(msg_text, force_kill)
        if was_active and self.killed() and self.runner.controller is not None:
            for child in self.node.called:
                if not child.is_terminated:
                    with suppress(CommunicatorClosed, UnroutableError):
                        self.runner.controller.kill_process(child.pk, f"Killed by parent<{self.pid}>", force_kill)
        return result

    def set_status(self, status: str | None) -> None:
        super().set_status(status and self._named(status))

    def _update_process_status(self) -> None:
        """A work chain's own method writes to the node directly."""
        awaited = ", ".join(str(awaitable.pk) for awaitable in self._awaitables)  # type: ignore[attr-defined]
        self.set_status(f"Waiting for child processes: {awaited}" if awaited else None)

    def _named(self, status: str) -> str:
        """`verdi process list` shows no label, but the status."""
        label = "".join(letter if letter.isprintable() else " " for letter in self.node.label)
        return status if not label or label in status or self.has_terminated() else f"{label}: {status}"

    def decode_input_args(self, encoded: str) -> dict[str, Any]:
        return yaml.load(encoded, _SharesNodes)

    def update_outputs(self) -> None:
        outputs = self._flat_outputs()
        if not self.metadata.store_provenance or outputs.keys() <= self._linked_outputs:
            return
        link_type = LinkType.CREATE if isinstance(self.node, orm.CalculationNode) else LinkType.RETURN
        # A worker that died may have stored some of the links.
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": self.node.pk}, tag="process")
        query.append(orm.Data, with_incoming="process", edge_project="label", project=[])
        self._linked_outputs.update(query.all(flat=True))
        for label, output in outputs.items():
            if label not in self._linked_outputs:
                _link(self.node, output, link_type, label)
                output.store()
                self._linked_outputs.add(label)

    def _setup_inputs(self) -> None:
        link_type = LinkType.INPUT_CALC if isinstance(self.node, orm.CalculationNode) else LinkType.INPUT_WORK
        for label, node in self._flat_inputs().items():
            if node is not None:
                _link(node, self.node, link_type, label)
        if isinstance(self.node, orm.CalcJobNode) and self.node.computer is None:
            self.node.computer = self.inputs.code.computer

    def encode_input_args(self, inputs: Any) -> str:
        """AiiDA calls this for the inputs as given, for those with their defaults, and for the outputs."""
        if inputs is not self.inputs and inputs is not self.raw_inputs:
            return super().encode_input_args(inputs)
        if id(inputs) not in self._encoded_inputs:
            self._encoded_inputs[id(inputs)] = super().encode_input_args(self.inputs_to_save(inputs))
        return self._encoded_inputs[id(inputs)]

    def inputs_to_save(self, inputs: Any) -> Any:
        """Those that a checkpoint holds, and so the only ones that a process has under the daemon."""
        return inputs


@cache
def process_class_of(function: Any) -> Any:
    """The process class of a calculation function, under the same name but with the savings of `PluginProcess`."""
    plain = function.process_class
    return type(plain.__name__, (PluginProcess, plain), {"__module__": plain.__module__})


def _link(source: orm.Node, target: orm.Node, link_type: LinkType, label: str) -> None:
    """The caller knows that the link is new. What might be an error goes to AiiDA's own checks."""
    validate_link_label(label)
    data = target if link_type in (LinkType.CREATE, LinkType.RETURN) else source
    if not isinstance(data, orm.Data) or target.is_stored != (link_type is LinkType.RETURN):
        target.base.links.add_incoming(source, link_type, label)
    elif link_type is LinkType.RETURN:
        target.backend_entity.add_incoming(source.backend_entity, link_type, label)
    else:
        target.base.links._add_incoming_cache(source, link_type, label)
