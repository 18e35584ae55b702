"""What the steps that solve the Dyson equation share. Each kind says what its perturbations are, and what follows."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import Symmetry
from aiida_dfpt_krylov.engine.errors import InputError, StalledError
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Modes
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings, precision, response_size
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.resample import with_orbitals
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.cost import Cost, Sizes
from aiida_dfpt_krylov.job.execution.ground_state import load_ground_state, scf_settings
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import Footprint, footprint
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response_log import ResponseLog
from aiida_dfpt_krylov.job.execution.session import TEAM_ERRORS, Session
from aiida_dfpt_krylov.job.execution.system import wave_vector
from aiida_dfpt_krylov.job.protocol.meshes import NARROW_GAP_HA
from aiida_dfpt_krylov.job.protocol.tolerances import displacement_response_norm
from aiida_dfpt_krylov.notices import Notice

_TOLERANCE_WITHOUT_CANCELLATION = 1e-4
_ALWAYS_ALLOWED_TOLERANCE = 0.5
_LOOSEST_SHARE = 0.05
"""Of the response's norm."""
_TIGHTEST_NEW_BANDS = 1e-9  # The response refines them as far as it needs.
_APPLICATIONS_PER_DIGIT = 7.0
_APPLICATIONS_PER_REFINED_BAND = 3.0
_SHARE_WITH_MIXTURES = 0.5
_BONDING_MARGIN = 1.3
"""How much larger a crystal's response may be than that of its free atoms."""


class ResponseStep(StepKind):
    needs_ground_state = True
    solves_dyson_equation = True
    orbital_sets: ClassVar[int] = 2
    """How many sets of first-order orbitals are in memory for each perturbation."""

    def identity(self, request: Request) -> Identity:
        """Only the response to a field has a mesh of its own."""
        assert request.response is not None
        response = request.response.model_copy(update={"field_k_error": None})
        return super().identity(request.model_copy(update={"response": response}))

    @abstractmethod
    def perturbation_count(self, request: Request) -> int: ...

    def group(self, request: Request, system: System) -> Symmetry:
        """The operations that map the set of perturbations onto itself."""
        return system.symmetry.keeping_point(wave_vector(request))

    @abstractmethod
    def modes(self, request: Request, group: Symmetry) -> Modes:
        """The perturbations, in sets that the group mixes only among themselves."""

    def amplitude_bohr(self, request: Request) -> float:
        """About how far a perturbation moves the electrons. It sets the scale of the response."""
        return 1.0

    def scale(self, request: Request, state: GroundState) -> float:
        """The rough norm of the response on the grid. It turns the tolerance into a number of digits."""
        return response_size(state, self.amplitude_bohr(request))

    def prepare(self, session: Session, state: GroundState) -> GroundState:
        """The ground state to respond from, given the stored one."""
        return state

    @abstractmethod
    def solve(self, session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
        """Solve for the perturbations, one of `blocks` at a time, and put what follows into the session."""

    def check(self, request: Request, system: System) -> None:
        assert request.response is not None
        if (tolerance := request.response.tolerance) > _ALWAYS_ALLOWED_TOLERANCE:
            norm = displacement_response_norm(request.final_structure(), request.model.pseudos, request.basis.ecut_ha)
            loosest = max(_LOOSEST_SHARE * norm * self.amplitude_bohr(request), _ALWAYS_ALLOWED_TOLERANCE)
            if tolerance > loosest:
                key = f"{self.task}.tolerance or " * (self.task in ("elastic", "raman")) + "response.tolerance"
                raise InputError(
                    f"a tolerance of {tolerance:g} is so loose for the {self.name} step of this crystal that the "
                    f"answer would be wrong; set {key} to {loosest:.1g} or less"
                )
        super().check(request, system)

    def footprint(self, request: Request, system: System) -> Footprint:
        return self.footprint_in(request, system, self.likely_precision(request))

    def footprint_in(self, request: Request, system: System, dtype: type) -> Footprint:
        kpoints = len(system.kpoints), len(system.mesh.irreducible(self.group(request, system))[0])
        perturbations = self.perturbation_count(request), self.orbital_sets
        return footprint(request, system.crystal, system.shape, kpoints, np.dtype(dtype).itemsize, perturbations)

    def likely_precision(self, request: Request) -> type:
        return likely_precision(request, self.amplitude_bohr(request))

    def cost(self, request: Request, system: System) -> Cost:
        assert request.response is not None
        sizes, count, tolerance = Sizes.of(system), self.perturbation_count(request), request.response.tolerance
        wedge = len(system.mesh.irreducible(self.group(request, system))[0])
        equations = wedge * system.n_spins * sizes.occupied * count
        is_mixed = count > 1 and request.response.strategy == "auto"
        applications = equations * self.applications_per_equation(tolerance) * (_SHARE_WITH_MIXTURES if is_mixed else 1)
        applications += _APPLICATIONS_PER_REFINED_BAND * len(system.kpoints) * system.n_spins * sizes.bands
        is_single = self.likely_precision(request) is np.complex64
        checkpoint = 16 * 8 * sizes.waves * system.n_spins * count * 20
        return self.cost_of(request, system, sizes.seconds(applications * (0.5 if is_single else 1)), checkpoint)

    def applications_per_equation(self, tolerance: float) -> float:
        """The applications of H in a whole solve. Each digit of the answer costs about the same."""
        return _APPLICATIONS_PER_DIGIT * max(1 - np.log10(tolerance), 1)

    def run(self, session: Session) -> None:
        request, given = session.request, session.request.response
        assert given is not None
        system = checked_system(request, session.team)
        state = self.prepare(session, load_ground_state(self, session, system))
        scf = scf_settings(request)
        state = with_orbitals(state, scf.occupation_threshold, max(0.02 * scf.tolerance, _TIGHTEST_NEW_BANDS))
        system = state.system
        group = self.group(request, system)
        modes, size = self.modes(request, group), self.scale(request, state)
        settings, blocks = self._fitted_to_memory(session, system, group, modes, size)
        if (drift := size * session.results.pop("residual")) > 100 * settings.tolerance:
            text = (
                "The ground state is loose for this response: the Dyson equation is solved as asked, but the answer "
                f"may be {drift:.0e} from that of the exact ground state. Tighten scf.tolerance."
            )
            session.notices.append(Notice("ground_state_loose", text))
        gap = session.results.get("band_gap_ha", 0.0)
        solver = DysonSolver(DysonProblem(state, gap, wave_vector(request), group, settings, size), audit=given.audit)
        log = ResponseLog(session, solver, modes.patterns)
        solver.observe, solver.starts_coarsely = log.observe, given.two_level
        try:
            self.solve(session, solver, log, blocks)
        except TEAM_ERRORS as error:
            log.settle_accounts()  # It needs the whole team.
            if not (isinstance(error, StalledError) and 0 < gap < NARROW_GAP_HA):
                raise
            raise StalledError(
                f"The gap is nearly closed, at {gap * EV_PER_HARTREE:.2f} eV, which makes the response very large "
                f"and hard to converge. Treat the crystal as a metal, or use another functional or volume. ({error})"
            ) from None
        log.settle_accounts()
        session.results |= solver.residuals
        if given.audit:
            true_residual = solver.residuals["true_residual"]
            session.results["tolerance_met"] = true_residual <= given.tolerance
            if settings.strategy == "auto" and true_residual > given.tolerance:
                raise StalledError(
                    f"The audit found a residual of {true_residual:.1e}, above {given.tolerance:.1e}. "
                    "Loosen response.tolerance if it is near round-off."
                )

    def _fitted_to_memory(
        self, session: Session, system: System, group: Symmetry, modes: Modes, size: float
    ) -> tuple[ResponseSettings, list[slice]]:
        """The solver's settings, and the blocks of perturbations that fit into memory together."""
        request, wedge_size = session.request, len(system.mesh.irreducible(group)[0])
        settings = solver_settings(request)
        plan = session.plan_memory(system, self.footprint_in(request, system, precision(settings, size)), wedge_size)
        if len(modes.blocks(plan.block_size)) > 1 and settings.tolerance > _TOLERANCE_WITHOUT_CANCELLATION:
            # The errors of the Sternheimer solves cancel to first order only within one block.
            settings = replace(settings, tolerance=_TOLERANCE_WITHOUT_CANCELLATION)
            plan = session.plan_memory(
                system, self.footprint_in(request, system, precision(settings, size)), wedge_size
            )
        return replace(settings, keep=plan.keep), modes.blocks(plan.block_size)


def solver_settings(request: Request) -> ResponseSettings:
    assert request.response is not None
    keys = {"tolerance", "strategy", "preconditioner", "restart", "max_iterations", "occupation_threshold"}
    return ResponseSettings(**request.response.model_dump(include=keys))


def likely_precision(request: Request, amplitude_bohr: float) -> type:
    """That of the solver, as far as the free atoms tell the size of the response."""
    norm = displacement_response_norm(request.final_structure(), request.model.pseudos, request.basis.ecut_ha)
    return precision(solver_settings(request), _BONDING_MARGIN * norm * amplitude_bohr)
