"""`job.schema`, which also held the sections."""

from aiida_dfpt_krylov.job.planning.schema import SECTIONS, TASK_SECTIONS, Job, Settings, Task  # noqa: F401
from aiida_dfpt_krylov.job.settings.sections import *  # noqa: F403
from aiida_dfpt_krylov.job.tasks.phonons import Phonons  # noqa: F401
