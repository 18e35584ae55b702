"""Task `scf`: the ground state alone; and the ground state that other tasks build on."""

from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.equilibrium import relaxation_warning, stress_warning
from aiida_dfpt_krylov.job.protocol.meshes import denser_basis
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.tasks.step import Step, ground_state_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice


class ScfTask(Task[Step]):
    name = "scf"
    summary = "The ground state: free energy, forces, stress and density."

    def keeps_cell(self, job: Job) -> bool:
        return True

    def plan(self, run: Run[Step]) -> Step:
        run.answer = run.step("scf", ground_state_request(run.settings))
        return run.answer


def ground_state_at_rest(run: Run[Any]) -> Step:
    """The ground state for responses that assume an equilibrium. Forces and stress on it are warned of.

    It is the step `scf`, or `dense_scf` if the bands of the first call for a denser k mesh.
    """
    settings = run.settings
    scf = run.step("scf", ground_state_request(settings))
    use = run.task.mesh_use(dict(settings))
    if scf.outcome and (basis := denser_basis(settings, run.protocol, use, scf.results)):
        scf = run.step("dense_scf", scf.request.changed(basis=basis), start=scf)
    if scf.outcome and "stress_gpa" in scf.results:  # A run begun by the first release has none.
        pressure = settings.relax.pressure_gpa if settings.relax else 0.0
        stress = np.add(scf.results["stress_gpa"], pressure * np.eye(3))
        doubts = {
            "forces_remain": relaxation_warning(scf.results["forces_ha_bohr"]),
            "stress_remains": stress_warning(stress, settings.structure),
        }
        run.notices += [Notice(code, text) for code, text in doubts.items() if text]
    run.ground_state = scf
    return scf
