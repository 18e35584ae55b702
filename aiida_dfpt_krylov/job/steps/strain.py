"""The step `strain`: the responses to homogeneous strains, and the clamped elastic tensor that they give."""

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.properties.elastic import fermi_surface_noise, strain_derivatives
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.response.tensors import tensor_modes
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import ResponseStep
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.structures.vacuum import contacts


class StrainStep(ResponseStep):
    name = "strain"
    version = 4
    summary = "The clamped elastic tensor and the forces that a strain puts on the atoms"
    task = "elastic"
    orbital_sets = 3  # The strains' action on the orbitals is kept as well.

    def check(self, request: Request, system: System) -> None:
        if not request.model.two_dimensional and contacts(request.structure).dimensionality < 3:
            raise InputError(
                "this cell holds vacuum, so it has no elastic tensor per volume; for a sheet set "
                "model.two_dimensional, which gives the stiffness per area"
            )
        super().check(request, system)

    def perturbation_count(self, request: Request) -> int:
        return 3 if request.model.two_dimensional else 6

    def modes(self, request: Request, group: Symmetry) -> Modes:
        if not request.model.two_dimensional:
            return tensor_modes(group)
        normal = np.cross(*request.structure.cell_bohr[:2])  # A sheet has only the strains in its plane.
        return tensor_modes(group, normal / np.linalg.norm(normal))

    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        found = strain_derivatives(solver, log.patterns, blocks, log.guess)
        session.results["elastic_clamped_gpa"] = (GPA_PER_HARTREE_PER_BOHR3 * found.elastic).tolist()
        session.arrays["internal_strain_ha_bohr"] = found.internal_strain
        session.arrays["fermi_surface_noise"] = np.array([fermi_surface_noise(solver.problem.state)])
