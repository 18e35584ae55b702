"""The step `dyson`: the response of the density and the forces to one displacement of the atoms."""

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.properties.forces import gradient_change
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.enlarge import enlarged_response
from aiida_dfpt_krylov.engine.response.perturbations import Displacements, Modes
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import ResponseStep
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import Session


class DysonStep(ResponseStep):
    name = "dyson"
    version = 3
    summary = "The self-consistent response of the density and the forces to one displacement"
    task = "dyson"
    arrays_are_fields = True

    def validate(self, request: Request) -> None:
        request.displacement()

    def perturbation_count(self, request: Request) -> int:
        return 1

    def group(self, request: Request, system: System) -> Symmetry:
        return system.symmetry.keeping_displacement(request.displacement())

    def modes(self, request: Request, group: Symmetry) -> Modes:
        return Modes(request.displacement().reshape(-1, 1).astype(complex), [1])

    def amplitude_bohr(self, request: Request) -> float:
        return float(np.linalg.norm(request.displacement(), axis=1).max())

    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        assert session.request.response is not None
        problem, basis, local_only = solver.problem, solver.problem.basis, session.request.response.local_only
        block = Displacements(problem.state, basis, problem.group, log.patterns, local_only)
        guess = log.guess(slice(0, 1))
        if (
            guess is None
            and (smaller := log.smaller_cell())
            and (guess := enlarged_response(block, smaller, problem.gap > 0))
        ):
            session.results["started_from"] = "smaller_cell"
        log.rigid = block.guess
        solution = solver.solve(block, guess, with_orbitals=not local_only)
        response = problem.system.unknowns.fields(solution.density[0])
        total = response.sum(axis=0)
        session.results["delta_rho_norm"] = float(np.sqrt(basis.volume) * np.linalg.norm(total))
        session.arrays["delta_rho"] = basis.to_grid(response, np.float64)
        session.arrays["displacement_bohr"] = session.request.displacement()
        if not local_only:
            change = -gradient_change(problem, solution).real.reshape(-1, 3)
            session.results["delta_forces_ha_bohr"] = (change - change.mean(axis=0)).tolist()
            session.results["delta_forces_drift_ha_bohr"] = change.mean(axis=0).tolist()
