"""`job.plan`, with the name that `Plan` had."""

from aiida_dfpt_krylov.job.planning.plan import Plan, checked_plan, plan, ready_steps
from aiida_dfpt_krylov.job.tasks.step import Step

__all__ = ["Step", "checked_plan", "plan", "ready_steps", "stages"]

stages = Plan
