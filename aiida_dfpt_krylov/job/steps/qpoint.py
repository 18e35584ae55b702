"""The step `qpoint`: the responses to all displacements with one wave vector, and the phonons that they give."""

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.properties.phonons import force_constants, grid_pinning, screened_potential, vibrations
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.potentials import potential_file
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import ResponseStep
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.system import wave_vector

_SHORTEST_Q_PER_BOHR = 1e-4


class QpointStep(ResponseStep):
    name = "qpoint"
    version = 4
    summary = "The force constants and phonons at one q"
    task = "phonons"
    takes_qpoint = True

    def check(self, request: Request, system: System) -> None:
        if 0 < np.linalg.norm(wave_vector(request) @ system.crystal.reciprocal) < _SHORTEST_Q_PER_BOHR:
            raise InputError(
                f"q = {list(request.qpoint or ())} is so near Gamma that its Coulomb term drowns the rest in "
                "round-off; use Gamma itself, or a longer q"
            )
        super().check(request, system)

    def perturbation_count(self, request: Request) -> int:
        return 3 * request.n_atoms

    def modes(self, request: Request, group: Symmetry) -> Modes:
        q = wave_vector(request)
        return Modes.of(group if q.any() else group.with_time_reversal(), q)

    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        request = session.request
        constants = force_constants(solver, log.patterns, blocks, log.guess)
        masses = ELECTRON_MASSES_PER_AMU * np.array(request.final_structure().masses_amu)
        frequencies, modes = vibrations(constants, masses)
        session.results |= {
            "qpoint": list(request.qpoint or ()),
            "frequencies_thz": (THZ_PER_HARTREE * frequencies).tolist(),
        }
        session.arrays |= {"force_constants": constants, "eigenvectors": modes}
        if not wave_vector(request).any():
            session.arrays["grid_pinning"] = grid_pinning(solver.problem.state)
        potential = screened_potential(solver, log.patterns)
        if session.team.rank == 0:
            storage.write(potential_file(session.folder, 0), potential._asdict())
