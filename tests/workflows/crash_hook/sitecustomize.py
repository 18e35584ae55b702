"""On a daemon's PYTHONPATH, this kills its worker just after a chosen database commit.

`crash.json` in AIIDA_PATH orders it: {"within": names, "commit": n} is the n-th commit that writes something under
all of those names, each a `Class.method` on the stack. The file then becomes `crashed.txt`, which holds that stack.

Two more files order what otherwise happens by chance, and are deleted when it has happened. With `overlook` the ZeroMQ
broker fails to notice that crash. With `hang` the next worker never connects. While `always hang` exists, none does.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

uncommitted = []


def stack():
    frame, names = sys._getframe(2), []
    while frame:
        if "self" in frame.f_code.co_varnames[:1]:
            names.append(f"{type(frame.f_locals['self']).__name__}.{frame.f_code.co_name}")
        frame = frame.f_back
    return names[::-1]


def note_write(connection, cursor, statement, *_):
    if statement.startswith(("INSERT", "UPDATE", "DELETE")):
        uncommitted.append(statement)


def count_down(session):
    if session.in_nested_transaction() or not uncommitted:
        return
    uncommitted.clear()
    file = Path(os.environ["AIIDA_PATH"], "crash.json")
    if not file.exists():
        return
    order, names = json.loads(file.read_text()), stack()
    order["commit"] -= set(order["within"]) <= set(names)
    if order["commit"] > 0:
        file.write_text(json.dumps(order))
        return
    file.write_text(" ".join(names))
    file.rename(file.with_name("crashed.txt"))
    os.kill(os.getpid(), signal.SIGKILL)


def take_order(name):
    file = Path(os.environ["AIIDA_PATH"], name)
    ordered = file.exists()
    file.unlink(missing_ok=True)
    return ordered


def unless_overlooked(look_for_dead_workers):
    def look(server):
        if not (Path(os.environ["AIIDA_PATH"], "crashed.txt").exists() and take_order("overlook")):
            look_for_dead_workers(server)

    return look


if "daemon broker" in " ".join(sys.orig_argv):
    from aiida.brokers.zeromq.server import ZeromqBrokerServer

    ZeromqBrokerServer._probe_workers = unless_overlooked(ZeromqBrokerServer._probe_workers)

if sys.orig_argv[-2:] == ["daemon", "worker"]:
    from sqlalchemy import Engine, event, orm

    if take_order("hang") or Path(os.environ["AIIDA_PATH"], "always hang").exists():
        time.sleep(600)
    event.listen(Engine, "before_cursor_execute", note_write)
    event.listen(orm.Session, "after_commit", count_down)
