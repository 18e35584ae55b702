"""What a command shows while it runs: lines of progress by the crystal's name, and on a terminal a live table."""

import logging
import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from aiida_dfpt_krylov.parsing.text import printable
from aiida_dfpt_krylov.progress import PROGRESS

_REDRAW_SECONDS = 1.0
_FROM_A_PROCESS = re.compile(r"\[(\d+)(?:\|(\w+)\|(\w+))?\]:? (.*)", re.DOTALL)
_DETAIL = re.compile(r"note: |step \d+ of \d+: \w*_[1-9]|\d+ of \d+ steps done|.* was done before")


class Watcher(logging.Filter):
    """Filters and words the records of AiiDA's console and of the engines.

    Unless `verbose`, a screening's crystal gets its warnings, a line for each kind of step and one for its end.
    """

    def __init__(self, is_screening: bool, verbose: bool) -> None:
        super().__init__()
        self._brief = is_screening and not verbose
        self._is_live = self._brief and sys.stderr.isatty()
        self._rows_on_screen, self._drawn_at = 0, 0.0
        self._name_of = cache(_label if is_screening else str)

    @contextmanager
    def watching(self) -> Iterator[None]:
        consoles = [one for one in logging.getLogger("aiida").handlers if one.name in ("console", "cli")]
        handlers = {handler: handler.formatter for handler in (*consoles, *PROGRESS.handlers)}
        for handler in handlers:
            handler.addFilter(self)
            handler.setFormatter(_Worded())
        try:
            yield
        finally:
            self._erase()
            for handler, formatter in handlers.items():
                handler.removeFilter(self)
                handler.setFormatter(formatter)

    def filter(self, record: logging.LogRecord) -> bool:
        record.worded = text = record.getMessage()
        if found := _FROM_A_PROCESS.fullmatch(text):
            pk, chain, method, text = found.groups("")
            if record.levelno < logging.WARNING and not self._is_news(chain, method, text):
                return False
            record.worded = text if chain == "ScreeningWorkChain" else f"[{self._name_of(int(pk))}] {text}"
        self._erase()
        return True

    def _is_news(self, chain: str, method: str, text: str) -> bool:
        if chain.endswith("BaseWorkChain"):  # With nothing to handle, it only repeats what its caller says.
            return method not in ("run_process", "results", "on_terminated") and not (
                self._brief and (text.startswith("Action taken") or "status 330" in text)
            )
        if not self._brief or chain == "ScreeningWorkChain" or text.startswith("warning"):
            return True
        return bool(chain) and not self._is_live and not _DETAIL.match(text)

    def redraw(self, screening: Any) -> None:
        """It is called often, and draws if the table is old or a line of progress has erased it."""
        if not self._is_live or (self._rows_on_screen and time.monotonic() < self._drawn_at + _REDRAW_SECONDS):
            return
        from aiida_dfpt_krylov.reports.status import status_lines, status_of

        columns, rows = shutil.get_terminal_size()
        lines = status_lines(status_of(screening), max(rows - 4, 1))
        self._erase()
        # Without wrapping, each line takes one row, and so can be erased.
        sys.stderr.write("\x1b[?7l" + "".join(f"{line[: columns - 1]}\n" for line in lines) + "\x1b[?7h")
        sys.stderr.flush()
        self._rows_on_screen, self._drawn_at = len(lines), time.monotonic()

    def _erase(self) -> None:
        if self._rows_on_screen:
            sys.stderr.write(f"\x1b[{self._rows_on_screen}F\x1b[J")
            sys.stderr.flush()
            self._rows_on_screen = 0


class _Worded(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        text = getattr(record, "worded", record.message)
        return printable(text, keep_lines="Traceback" in text)


def _label(pk: int) -> str:
    from aiida import orm

    return orm.QueryBuilder().append(orm.Node, filters={"id": pk}, project="label").first(flat=True) or str(pk)
