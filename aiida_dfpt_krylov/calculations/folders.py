"""The work folders of calculations: where they are made, whether one still exists, and their deletion."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import IntegrityError, NotExistent
from aiida.manage import get_config, get_manager

from aiida_dfpt_krylov.job.execution.storage import GROUND_STATE_FILE
from aiida_dfpt_krylov.runtime.remote import delete_folders

COMPUTER_LABEL = "dfpt-krylov-local"
LOCAL_TRANSPORT = "core.local"
SCRATCH_VARIABLE = "DFPT_KRYLOV_SCRATCH"


def local_computer() -> orm.Computer:
    """The computer that owns the work folders of in-process calculations. It is made on first use."""
    try:
        computer = orm.load_computer(label=COMPUTER_LABEL)
    except NotExistent:
        with contextlib.suppress(IntegrityError, ValueError):  # another client or worker was faster
            orm.Computer(
                label=COMPUTER_LABEL,
                hostname="localhost",
                description="Holds the work folders of in-process aiida-dfpt-krylov calculations.",
                transport_type=LOCAL_TRANSPORT,
                scheduler_type="core.direct",
            ).store()
        computer = orm.load_computer(label=COMPUTER_LABEL)
    if not computer.is_configured:
        with contextlib.suppress(IntegrityError):
            computer.configure(safe_interval=0, use_login_shell=False)
    return computer


def new_work_folder(uuid: str) -> Path:
    """A folder under AiiDA's own, unless the environment names a place with more room. It is not made yet."""
    profile = get_manager().get_profile()
    assert profile is not None
    root = Path(os.environ.get(SCRATCH_VARIABLE) or Path(get_config().dirpath, "scratch", profile.name, "dfpt-krylov"))
    return root.absolute() / uuid[:2] / uuid[2:]


def is_reachable(folder: orm.RemoteData, computer: orm.Computer) -> bool:
    """Whether a step that runs on `computer` sees `folder` under its path."""
    owner = folder.computer
    assert owner is not None
    return owner.uuid == computer.uuid or owner.transport_type == computer.transport_type == LOCAL_TRANSPORT


def is_gone(folder: orm.RemoteData, file: Path | str = GROUND_STATE_FILE) -> bool:
    """Whether a ground state, or another file, is known to be gone. No connection is opened to find out."""
    assert folder.computer is not None
    if folder.is_cleaned:
        return True
    is_local = folder.computer.transport_type == LOCAL_TRANSPORT
    return is_local and not Path(folder.get_remote_path(), file).is_file()


def disk_use(runs: list[orm.ProcessNode]) -> tuple[int, Path | None]:
    """The bytes in those work folders of the runs that are on this machine, and one of the folders."""
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": [run.pk for run in runs]}}, tag="run")
    query.append(orm.RemoteData, with_incoming="run", project="attributes.remote_path", tag="folder")
    query.append(orm.Computer, with_node="folder", filters={"transport_type": LOCAL_TRANSPORT})
    used, where = 0, None
    for path in map(Path, set(query.all(flat=True))):
        with contextlib.suppress(OSError):  # it has been cleaned
            used, where = used + sum(file.stat().st_size for file in path.iterdir()), path
    return used, where


def clean_work_folders(process: orm.ProcessNode) -> list[orm.ProcessNode]:
    """Delete the work folders of the calculations that ended under `process`, and return those calculations.

    Results stay in the database. A calculation taken from the cache is skipped, because its folder belongs to the
    original. So is a folder that a process elsewhere is still using.
    """
    callers, calculations = [process], [process] if isinstance(process, orm.CalcJobNode) else []
    while callers:
        called = _outgoing(callers, orm.ProcessNode)
        calculations += [node for node in called if isinstance(node, orm.CalcJobNode)]
        callers = [node for node in called if isinstance(node, orm.WorkflowNode)]
    ended = [node for node in calculations if node.is_terminated and not node.base.caching.is_created_from_cache]
    folders = _outgoing(ended, orm.RemoteData) if ended else []
    unused = [folder for folder in folders if not folder.is_cleaned and not _is_in_use(folder, process)]
    return [folder.creator for folder in delete_folders(unused) if folder.creator is not None]


def _outgoing(nodes: Sequence[orm.Node], kind: type[orm.Node]) -> list[Any]:
    """The nodes of this kind that any of `nodes` links to, in one query."""
    query = orm.QueryBuilder().append(orm.Node, filters={"id": {"in": [node.pk for node in nodes]}}, tag="source")
    return query.append(kind, with_incoming="source").all(flat=True)


def _is_in_use(folder: orm.RemoteData, owner: orm.ProcessNode) -> bool:
    return any(user.pk != owner.pk and not user.is_terminated for user in _outgoing([folder], orm.ProcessNode))
