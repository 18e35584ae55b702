"""Reports on stored runs. They answer from the database alone and compute nothing again."""

from aiida_dfpt_krylov.reports.formats import render
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.reports.selection import find_runs

__all__ = ["Run", "find_runs", "render"]
