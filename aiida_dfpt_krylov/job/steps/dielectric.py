"""The step `dielectric`: the response to a uniform electric field along each axis."""

from dataclasses import replace

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.hamiltonian import Keep
from aiida_dfpt_krylov.engine.properties.dielectric import tensors_from, unit_fields
from aiida_dfpt_krylov.engine.properties.elastic import clamped_piezoelectric
from aiida_dfpt_krylov.engine.properties.phonons import grid_pinning
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.response.two_grid import solve_on_two_levels
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.loop import Start, solve_ground_state
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import COULOMB_M2_PER_E_BOHR2
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.field_mesh import likely_field_system, on_field_mesh
from aiida_dfpt_krylov.job.execution.ground_state import ground_state_results, scf_settings
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import MemoryPlan
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import ResponseStep
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.notices import Notice

_SHARE_OF_A_GROUND_STATE = 0.3
_SHARE_ON_TWO_LEVELS = 0.55
_APPLICATIONS_FOR_THE_POSITION = 15
_BOHR_PER_UNIT_FIELD = 5.0  # About how far a unit field moves valence electrons.


class DielectricStep(ResponseStep):
    name = "dielectric"
    version = 6
    summary = "The high-frequency dielectric tensor, the Born charges and the clamped piezoelectric tensor"
    task = "dielectric"
    orbital_sets = 3  # The position operator's action on the orbitals is kept as well.

    def identity(self, request: Request) -> Identity:
        return Identity.of(request, self.version)

    def perturbation_count(self, request: Request) -> int:
        return 3

    def modes(self, request: Request, group: Symmetry) -> Modes:
        return Modes(np.eye(3, dtype=complex), [3])

    def amplitude_bohr(self, request: Request) -> float:
        return _BOHR_PER_UNIT_FIELD

    def scale(self, request: Request, state: GroundState) -> float:
        """Semicore electrons make the density steep but hardly move: a unit field changes it by under 1 / bohr^3."""
        return min(super().scale(request, state), float(np.sqrt(state.system.fields.grid_size)))

    def memory(self, request: Request, system: System) -> MemoryPlan:
        return super().memory(request, likely_field_system(request, system))

    def cost(self, request: Request, system: System) -> Cost:
        """On a mesh of its own, it first solves for the bands there."""
        on_mesh = likely_field_system(request, system)
        cost = super().cost(request, on_mesh)
        bands = StepKind.cost(self, request, on_mesh).cpu_seconds * _SHARE_OF_A_GROUND_STATE * (on_mesh is not system)
        share = _SHARE_ON_TWO_LEVELS if request.response and request.response.two_level else 1
        return cost._replace(cpu_seconds=share * cost.cpu_seconds + bands)

    def applications_per_equation(self, tolerance: float) -> float:
        return super().applications_per_equation(tolerance) + _APPLICATIONS_FOR_THE_POSITION

    def prepare(self, session: Session, state: GroundState) -> GroundState:
        return on_field_mesh(session, self._with_fixed_occupations(session, state))

    def _with_fixed_occupations(self, session: Session, state: GroundState) -> GroundState:
        """Thermal carriers would screen a static field completely, so a gapped crystal gets fixed occupations."""
        if session.results["is_metal"]:
            raise InputError(
                "This crystal is a metal on this k-point mesh and with this functional. A metal screens a static "
                "field completely, so it has no finite dielectric tensor or Born charges. Task phonons works for it."
            )
        if state.filling.counts:
            return state
        keep = Keep.projectors if session.team.shelf.allowance == np.inf else Keep.nothing
        settings = replace(scf_settings(session.request, keep), smearing="none", temperature=0.0)
        session.say("converging the ground state again without smearing")
        result = solve_ground_state(
            state.system, settings, Start(state.density, 1e-4, site_matrices=state.site_matrices)
        )
        session.results |= ground_state_results(result, settings)
        text = "The crystal has a gap, so its response to a field was computed without smearing."
        session.notices.append(Notice("smearing_dropped", text))
        return result.state

    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        fields = solve_on_two_levels(solver, unit_fields, log.guess(slice(0, 3)))
        epsilon, charges = tensors_from(solver.problem, fields)
        piezoelectric = COULOMB_M2_PER_E_BOHR2 * clamped_piezoelectric(solver.problem, fields)
        session.results["piezoelectric_clamped_c_m2"] = piezoelectric.tolist()
        session.results |= {"epsilon_infinity": epsilon.tolist(), "born_charges": charges.tolist()}
        session.arrays["grid_pinning"] = grid_pinning(solver.problem.state)
