"""The parser of the scheduler jobs."""

from aiida_dfpt_krylov.parsers.step import StepParser

__all__ = ["StepParser"]
