"""Task `dyson`: the response to one displacement of the atoms, as in Herbst and Sun's paper."""

from typing import Any

from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results.groups import EVERY_RESPONSE
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, matrix_rows
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.tasks.step import ground_state_request, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.structures.structure import Structure

RESULTS = QuantityGroup(
    "Task `dyson`",
    (
        Quantity(
            "delta_rho_norm",
            "norm of the response",
            "The square root of the integral of the squared response of the total density.",
            format=".8g",
            headline=True,
            column="response",
        ),
        Quantity(
            "delta_forces_ha_bohr",
            "change of the forces",
            "The derivative of the forces along the displacement, with the mean over the atoms removed. "
            "Left out with `local_only`.",
            "Ha/bohr",
            "z.7f",
            headline=True,
            rows=matrix_rows("delta_forces_ha_bohr", 7),
            axes=("atom", "direction"),
        ),
        Quantity("delta_forces_drift_ha_bohr", "drift of that change", "The mean that was removed.", "Ha/bohr", ".1e"),
        Quantity(
            "hamiltonian_applications_forces",
            "applications of H for the forces",
            "With the paper's strategies: the extra solve that the forces need.",
            format=",",
        ),
        Quantity(
            "initial_residual",
            "initial residual",
            "The norm of the right-hand side. With `auto`, only when audited.",
            format=".2e",
        ),
        Quantity("occupation_threshold", "occupation threshold", "The one that was used.", format=".0e"),
        Quantity("preconditioner_used", "preconditioner used", "The one that `response.preconditioner` led to."),
    ),
)


class DysonTask(Task[None]):
    name = "dyson"
    summary = "The ground state, and its self-consistent response to a displacement of the atoms."
    protocol = {"dyson_tolerance": ProtocolValue("`response.tolerance`, task `dyson`", 1e-5, 1e-7, 1e-9)}
    outputs = (RESULTS, EVERY_RESPONSE)

    def takes(self, key: str) -> bool:
        return key in ("response", "response.displacement_bohr", "response.local_only")

    def completed(self, job: Job, protocol: Values) -> Job:
        """Its tolerance is so tight that the ground state must follow it, as if the job had stated it."""
        return job.model_copy(update={"response": {"tolerance": protocol["dyson_tolerance"]} | job.response})

    def keeps_cell(self, job: Job) -> bool:
        return True

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        return {"response": {"displacement_bohr": {"atom": 0, "vector": [1, 0, 0]}} | job.response}

    def plan(self, run: Run[None]) -> None:
        scf = run.step("scf", ground_state_request(run.settings))
        run.answer = run.step("dyson", response_request(run.settings, scf.request, "dyson"), scf)
