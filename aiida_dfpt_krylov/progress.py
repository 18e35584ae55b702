"""What a command says on its way, and the logger that puts it on standard error."""

import logging
import sys
from collections.abc import Mapping, Sequence
from typing import Any


class _StandardError(logging.StreamHandler):
    """Writes to whatever `sys.stderr` is at the time, which notebooks and test runners replace."""

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)


PROGRESS = logging.getLogger("aiida_dfpt_krylov.progress")
PROGRESS.addHandler(_StandardError())
PROGRESS.setLevel(PROGRESS.level or logging.INFO)
PROGRESS.propagate = False


def tally(runs: Sequence[Mapping[str, Any]]) -> str:
    """The line that ends a campaign."""
    skipped = sum("skipped" in run for run in runs)
    converged = f"{sum(bool(run.get('converged')) for run in runs)} of {len(runs)} runs converged"
    return converged + f", and {skipped} skipped" * bool(skipped)
