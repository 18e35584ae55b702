"""The step `raman`: the second-order response to an electric field, which gives the derivatives of epsilon."""

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.properties.raman import epsilon_derivatives, with_fields_first
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.response.tensors import tensor_modes
from aiida_dfpt_krylov.engine.units import VOLTS_PER_PM_PER_ATOMIC_FIELD
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.steps.dielectric import DielectricStep


class RamanStep(DielectricStep):
    name = "raman"
    version = 5
    summary = "The derivatives of the dielectric tensor by the atoms' positions and by a field"
    task = "raman"

    def validate(self, request: Request) -> None:
        if request.model.hubbard_u_ev:
            raise InputError(
                "task raman does not work with model.hubbard_u_ev: the second-order response of the occupation "
                "matrices is not implemented. Task dielectric gives the modes and their infrared intensities with U"
            )

    def perturbation_count(self, request: Request) -> int:
        return 9

    def modes(self, request: Request, group: Symmetry) -> Modes:
        return with_fields_first(tensor_modes(group))

    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        found = epsilon_derivatives(solver, log.patterns, blocks, log.guess)
        session.results |= {
            "epsilon_derivatives_per_bohr": found.by_displacement.tolist(),
            "chi2_pm_v": (found.by_field / (2 * VOLTS_PER_PM_PER_ATOMIC_FIELD)).tolist(),
        }
