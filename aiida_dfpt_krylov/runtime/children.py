"""Finding the children that a work chain made before its worker died.

Upstream: a work chain is saved between its steps, and not when it makes a child. After a crash in the middle of a step,
the whole step runs again and would make its children twice.
"""

from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ProcessState, WorkChain
from aiida.manage import get_manager

from aiida_dfpt_krylov.runtime.broker import queued_processes

_CALLS = (LinkType.CALL_CALC, LinkType.CALL_WORK)


def submitted_before(parent: WorkChain, label: str) -> Any:
    """The child with this call link label, if there is one that has ended or that the daemon can go on with."""
    child = _made_before(parent, label, lambda child: child.is_finished or child.checkpoint is not None)
    if child is not None and parent.runner.is_daemon_runner and _never_reached_the_broker(child):
        get_manager().get_process_controller().continue_process(child.pk, no_reply=True)
    return child


def _never_reached_the_broker(child: orm.ProcessNode) -> bool:
    """Upstream: storing a process and telling the broker are two steps, and its parent may have died between them."""
    queued = queued_processes()  # First: a task leaves the queue only after its process has left that state.
    return queued is not None and child.pk not in queued and child.process_state == ProcessState.CREATED


def called_before(parent: WorkChain, label: str) -> Any:
    """The calcfunction with this call link label, if it got to its end."""
    return _made_before(parent, label, lambda child: child.is_finished_ok)


def _made_before(parent: WorkChain, label: str, is_usable: Callable[[orm.ProcessNode], bool]) -> Any:
    for link in parent.node.base.links.get_outgoing(link_type=_CALLS, link_label_filter=label).all():
        child: Any = link.node
        if link.link_label != label:  # The filter reads an underscore as any character.
            continue
        if is_usable(child):
            return child
        if not child.is_terminated:  # Nothing else would ever end it.
            child.set_process_state(ProcessState.KILLED)
            child.set_process_status("The daemon stopped while it was making this process")
            child.seal()
    return None
