"""The engine's four steps as AiiDA calculations: in-process, or as scheduler jobs with the same ports."""

from aiida_dfpt_krylov.calculations.in_process import (
    DielectricCalculation,
    DysonCalculation,
    QpointCalculation,
    ScfCalculation,
)
from aiida_dfpt_krylov.calculations.jobs import DielectricJob, DysonJob, QpointJob, ScfJob

__all__ = [
    "DielectricCalculation",
    "DielectricJob",
    "DysonCalculation",
    "DysonJob",
    "QpointCalculation",
    "QpointJob",
    "ScfCalculation",
    "ScfJob",
]
