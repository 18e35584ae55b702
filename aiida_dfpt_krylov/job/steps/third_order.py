"""The step `third_order`: the third-order force constants of a supercell, from the potentials of its q mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.engine.anharmonic.constants import Supercell
from aiida_dfpt_krylov.engine.anharmonic.densities import refuse_other_terms
from aiida_dfpt_krylov.engine.anharmonic.responses import MeshResponses
from aiida_dfpt_krylov.engine.anharmonic.third_order import partial_sums
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.properties.two_level import bands_on_mesh, widened
from aiida_dfpt_krylov.engine.response.problem import precision, responding_bands, response_size
from aiida_dfpt_krylov.engine.response.screened import StoredPotentials
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.anharmonic_cost import ThirdOrderSizes
from aiida_dfpt_krylov.job.execution.checks import checked_system, refuse_broken_symmetry
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.ground_state import load_ground_state
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import Footprint
from aiida_dfpt_krylov.job.execution.outcome import ARRAYS_FILE
from aiida_dfpt_krylov.job.execution.potentials import load_potentials
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import solver_settings
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.steps.qmesh import Grid
from aiida_dfpt_krylov.parsing.validation import Positive, Section

CONSTANTS = "third_order_ha_bohr3"
_ROUND_OFF = 1e-10


class ThirdOrderMeshes(Section):
    """The meshes of one `third_order` step."""

    qmesh: Grid = Field(description="The responses must be those of its irreducible q.")
    kpoints: Grid | None = Field(None, description="It must hold k + q with k. Default: that of the ground state.")
    wide_temperature_ha: Positive | None = Field(None, description="With `kpoints`: the least smearing of a metal.")


class ThirdOrderStep(StepKind):
    name = "third_order"
    summary = "The third-order force constants of a supercell"
    task = "conductivity"
    section = ThirdOrderMeshes
    needs_ground_state = True
    needs_responses = True
    solves_dyson_equation = True
    file_for_readers = Path(ARRAYS_FILE)

    def check(self, request: Request, system: System) -> None:
        own = self.own(request)
        qmesh, mesh = own.qmesh.mesh, own.kpoints.mesh if own.kpoints else system.mesh
        refuse_broken_symmetry("conductivity.supercell", qmesh, system)
        refuse_broken_symmetry("the k mesh", mesh, system)
        shifted = mesh.points()[0] + qmesh.points()
        if not is_integer(mesh.points()[mesh.places(shifted)] - shifted, 1e-6).all():
            raise InputError(
                f"the k mesh {list(mesh.sizes)} does not hold k + q with k for conductivity.supercell "
                f"{list(qmesh.sizes)}; give basis.kpoints that are a multiple of it, or leave them to the protocol"
            )
        refuse_other_terms(system)
        super().check(request, system)

    def footprint(self, request: Request, system: System) -> Footprint:
        return self._sizes(request, system).footprint()

    def cost(self, request: Request, system: System) -> Cost:
        sizes = self._sizes(request, system)
        return self.cost_of(request, system, sizes.cpu_seconds(), 2 * sizes.constant_bytes)

    def _sizes(self, request: Request, system: System) -> ThirdOrderSizes:
        own = self.own(request)
        return ThirdOrderSizes(request, system, own.qmesh.mesh, own.kpoints.mesh if own.kpoints else system.mesh)

    def run(self, session: Session) -> None:
        request, own = session.request, self.own(session.request)
        system = checked_system(request, session.team)
        self.check(request, system)
        sampled = system.with_mesh(own.kpoints.mesh) if own.kpoints else system
        session.plan_memory(sampled, self.footprint(request, system))
        state = load_ground_state(self, session, system)
        potentials = StoredPotentials(system, load_potentials(session))
        stored, resumed = session.find_start({"problem": session.identity.problem})
        total, done = (stored["total"], len(session.history)) if stored and resumed else (np.zeros(()), 0)
        if done < (count := len(sampled.kpoints)):
            responses = self._responses(session, state, potentials)
            for number, part in enumerate(partial_sums(responses, done), done + 1):
                total, line = total + part, f"third order at {number} of {count} k-points"
                session.record_work(line, 1 - number / count, {"total": total}, responses.applications)
        supercell = Supercell(own.qmesh.mesh)
        session.arrays[CONSTANTS], violation = supercell.with_sum_rule(supercell.symmetrized(total, system.symmetry))
        if np.abs(session.arrays[CONSTANTS]).max() < _ROUND_OFF:
            raise InputError(
                f"Symmetry cancels every third-order force constant in the supercell {list(own.qmesh.sizes)}. "
                "Give a larger conductivity.supercell."
            )
        session.results |= {"third_order_sum_rule_violation": violation, "residual": 0.0}

    def _responses(self, session: Session, state: GroundState, potentials: StoredPotentials) -> MeshResponses:
        request, own, gap = session.request, self.own(session.request), session.results.get("band_gap_ha", 0.0)
        settings, size = replace(solver_settings(request), strategy="auto"), response_size(state, 1.0)
        if own.kpoints:
            filling = state.filling if gap else widened(state.filling, own.wide_temperature_ha or 0.0)
            bands, applications = bands_on_mesh(state, own.kpoints.mesh, filling, settings, size)
        else:
            bands = responding_bands(state, hamiltonian := state.hamiltonian(), np.zeros((0, 3)), settings, size)
            bands.library.replicate(precision(settings, size))
            applications = hamiltonian.applications
        bands = replace(bands, space_size=self._sizes(request, state.system).space_size)
        responses = MeshResponses(bands, own.qmesh.mesh, settings, size)
        responses.applications = int(session.team.sum(applications))
        for number, q in enumerate(responses.irreducible, 1):
            session.say(f"orbitals at q {number} of {len(responses.irreducible)}")
            responses.solve(q, potentials, gap)
        bands.forget_solutions()
        return responses
