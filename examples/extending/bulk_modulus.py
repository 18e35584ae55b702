"""Task `bulk_modulus`: task `scf` at two volumes. The first pressure decides which the second volume is."""

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup
from aiida_dfpt_krylov.job.tasks.scf import ScfTask
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.parsing.validation import Positive, Section


class BulkModulus(Section):
    """The second volume."""

    strain: Positive = Field(0.01, description="How far the cell is scaled, towards its equilibrium.")


MODULUS = Quantity(
    "secant_modulus_gpa", "bulk modulus", "-dP / d ln V between the two volumes.", "GPa", ".1f", True, column="B"
)


class BulkModulusTask(Task[list[Run]]):
    name = "bulk_modulus"
    summary = "The bulk modulus, from the pressure at two volumes."
    section = BulkModulus
    outputs = (QuantityGroup("Task `bulk_modulus`", (MODULUS,)),)

    def plan(self, run: Run) -> list[Run]:
        settings, structure = run.settings, run.settings.structure
        first = run.subrun(ScfTask(), settings)
        scale = 1 + np.copysign(self.own(settings).strain, first.result.results["pressure_gpa"])
        scaled = structure.changed(cell_angstrom=scale * np.array(structure.cell_angstrom))
        return [first, run.subrun(ScfTask(), settings.changed(structure=scaled), "scaled_{}", first.ground_state)]

    def analyse(self, held: list[Run]) -> TaskResult:
        one, other = (run.result.results for run in held)
        log_ratio = float(np.log(other["volume_angstrom3"] / one["volume_angstrom3"]))
        return TaskResult({MODULUS.key: (one["pressure_gpa"] - other["pressure_gpa"]) / log_ratio})
