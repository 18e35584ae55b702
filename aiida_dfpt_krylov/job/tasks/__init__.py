"""The tasks, a file each. To add one, import it here and list it below; docs/extending.md has an example."""

from typing import Any

from aiida_dfpt_krylov.job.tasks.bands import BandsTask
from aiida_dfpt_krylov.job.tasks.conductivity import ConductivityTask
from aiida_dfpt_krylov.job.tasks.dielectric import DielectricTask
from aiida_dfpt_krylov.job.tasks.distortions import DistortionsTask
from aiida_dfpt_krylov.job.tasks.dyson import DysonTask
from aiida_dfpt_krylov.job.tasks.elastic import ElasticTask
from aiida_dfpt_krylov.job.tasks.electron_phonon import ElectronPhononTask
from aiida_dfpt_krylov.job.tasks.expansion import ExpansionTask
from aiida_dfpt_krylov.job.tasks.hubbard import HubbardTask
from aiida_dfpt_krylov.job.tasks.phonons import PhononsTask
from aiida_dfpt_krylov.job.tasks.raman import RamanTask
from aiida_dfpt_krylov.job.tasks.relax import RelaxTask
from aiida_dfpt_krylov.job.tasks.scf import ScfTask
from aiida_dfpt_krylov.job.tasks.task import Task

TASKS: dict[str, Task[Any]] = {
    task.name: task
    for task in (
        ScfTask(),
        RelaxTask(),
        BandsTask(),
        DysonTask(),
        PhononsTask(),
        DielectricTask(),
        ElasticTask(),
        HubbardTask(),
        RamanTask(),
        ExpansionTask(),
        DistortionsTask(),
        ElectronPhononTask(),
        ConductivityTask(),
    )
}
