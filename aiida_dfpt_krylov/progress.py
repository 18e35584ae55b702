"""The logger for what a command says on its way, on standard error."""

import logging
import sys


class _StandardError(logging.StreamHandler):
    """Writes to whatever `sys.stderr` is at the time, which notebooks and test runners replace."""

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)


PROGRESS = logging.getLogger("aiida_dfpt_krylov.progress")
PROGRESS.addHandler(_StandardError())
PROGRESS.setLevel(PROGRESS.level or logging.INFO)
PROGRESS.propagate = False
