"""A daemon worker whose database cannot be written ends at once, and its successor goes on from the checkpoints.

Upstream: after a failed commit the worker's nodes are cut off from its session. Its processes then neither go on nor
end, or they end with their tasks dropped, even when there is room again.
"""

import os
from contextlib import suppress
from functools import cache
from typing import Any

from sqlalchemy import Engine, event

_SQLITE = ("SQLITE_FULL", "SQLITE_IOERR")
_POSTGRESQL_DISK_FULL = "53100"


@cache
def exit_on_full_disk() -> None:
    event.listen(Engine, "handle_error", _exit_if_full)


def _exit_if_full(context: Any) -> None:
    error = context.original_exception
    is_sqlites = getattr(error, "sqlite_errorname", "").startswith(_SQLITE)
    if is_sqlites or getattr(error, "sqlstate", None) == _POSTGRESQL_DISK_FULL:
        with suppress(OSError):
            os.write(2, f"This worker ends, as the database cannot be written: {error}. Free some space.\n".encode())
        os._exit(1)
