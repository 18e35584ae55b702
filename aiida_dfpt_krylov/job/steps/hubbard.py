"""The step `hubbard`: at one q, how the Hubbard shells' electron counts respond to shifts of their levels."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.properties.hubbard import occupation_responses, site_modes
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import ResponseStep
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.system import hubbard_u_by_atom
from aiida_dfpt_krylov.parsing.validation import Index, Section


class PerturbedAtoms(Section):
    atoms: list[Index] = Field(min_length=1, description="Those whose shells are shifted, in ascending order.")


def _sites(request: Request) -> list[int]:
    return [atom for atom, value in enumerate(hubbard_u_by_atom(request)) if value is not None]


class HubbardStep(ResponseStep):
    name = "hubbard"
    version = 3
    summary = "The response of the Hubbard shells to shifts of their levels, at one q"
    task = "hubbard"
    section = PerturbedAtoms
    takes_qpoint = True

    def validate(self, request: Request) -> None:
        if request.supercell != (1, 1, 1):
            raise ValueError("U is computed in the input cell; remove the supercell, and set hubbard.qmesh instead")
        atoms = self.own(request).atoms
        if atoms != sorted(set(atoms) & set(_sites(request))):
            raise ValueError("the atoms of a hubbard step must ascend, and each needs an entry in model.hubbard_u_ev")

    def perturbation_count(self, request: Request) -> int:
        return len(self.own(request).atoms)

    def group(self, request: Request, system: System) -> Symmetry:
        group, atoms = super().group(request, system), self.own(request).atoms
        return group.subset(np.isin(group.atom_images[:, atoms], atoms).all(axis=1))

    def modes(self, request: Request, group: Symmetry) -> Modes:
        return site_modes(group, np.array(_sites(request)), self.own(request).atoms)

    def amplitude_bohr(self, request: Request) -> float:
        return 0.2

    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        solver.problem.settings = replace(solver.problem.settings, freeze_hubbard_potential=True)
        # Every process plans the next cycle from these, so all must hold the very same digits.
        responses = session.team.broadcast(occupation_responses(solver, log.patterns, blocks, log.guess))
        ascending = np.argsort(np.abs(log.patterns).argmax(axis=0))
        session.results["qpoint"] = list(session.request.qpoint or ())
        for name, response in zip(("bare_response_per_ev", "screened_response_per_ev"), responses, strict=True):
            session.arrays[name] = response[:, ascending] / EV_PER_HARTREE
