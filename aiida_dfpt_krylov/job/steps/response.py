"""The steps that solve the Dyson equation: one displacement, all displacements at one q, or the electric field."""

from dataclasses import replace

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError, StalledError
from aiida_dfpt_krylov.engine.properties.dielectric import dielectric_tensors
from aiida_dfpt_krylov.engine.properties.forces import gradient_change
from aiida_dfpt_krylov.engine.properties.phonons import force_constants, vibrations
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.enlarge import enlarged_response
from aiida_dfpt_krylov.engine.response.perturbations import Displacements, Modes
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings, precision, response_size
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.loop import Start, solve_ground_state
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.outcome import Status
from aiida_dfpt_krylov.job.steps import storage
from aiida_dfpt_krylov.job.steps.checks import checked_system
from aiida_dfpt_krylov.job.steps.response_log import ResponseLog
from aiida_dfpt_krylov.job.steps.scf import ground_state_results, scf_settings, signature
from aiida_dfpt_krylov.job.steps.session import Session, Stop
from aiida_dfpt_krylov.job.steps.system import response_group, wave_vector

_BOHR_PER_UNIT_FIELD = 5.0  # about how far a unit field moves valence electrons
_TOLERANCE_WITHOUT_CANCELLATION = 1e-4


def run_response(session: Session) -> None:
    request, given = session.request, session.request.response
    assert given is not None
    system = checked_system(request, session.team)
    state = _load_ground_state(session, system)
    if request.kind == "dielectric":
        state = _as_insulator(session, state)
    q, group = wave_vector(request), response_group(request, system)
    if request.kind == "dyson":
        modes = Modes(request.displacement().reshape(-1, 1).astype(complex), [1])
        size = response_size(state, float(np.linalg.norm(request.displacement(), axis=1).max()))
    elif request.kind == "qpoint":
        modes, size = Modes.of(group if q.any() else group.with_time_reversal(), q), response_size(state, 1.0)
    else:
        modes, size = Modes(np.eye(3, dtype=complex), [3]), response_size(state, _BOHR_PER_UNIT_FIELD)
    settings = ResponseSettings(
        given.tolerance,
        given.strategy,
        given.preconditioner,
        given.restart,
        given.max_iterations,
        given.occupation_threshold,
    )
    wedge_size = len(system.mesh.irreducible(group)[0])
    plan = session.plan_memory(system, wedge_size, np.dtype(precision(settings, size)).itemsize)
    if len(modes.blocks(plan.block_size)) > 1 and settings.tolerance > _TOLERANCE_WITHOUT_CANCELLATION:
        # Between blocks the Sternheimer errors do not cancel.
        settings = replace(settings, tolerance=_TOLERANCE_WITHOUT_CANCELLATION)
        plan = session.plan_memory(system, wedge_size, np.dtype(precision(settings, size)).itemsize)
    settings = replace(settings, keep_projectors=plan.keep_projectors)
    if (drift := size * session.results.pop("residual")) > 100 * settings.tolerance:
        session.warnings.append(
            "The ground state is loose for this response: the Dyson equation is solved as asked, but the answer may be "
            f"{drift:.0e} from that of the exact ground state. Tighten scf.tolerance."
        )

    problem = DysonProblem(state, session.results.get("band_gap_ha", 0.0), q, group, settings, size)
    solver = DysonSolver(problem, audit=given.audit)
    log = ResponseLog(session, solver, modes.patterns)
    solver.observe = log.observe
    try:
        if request.kind == "dyson":
            _dyson(session, solver, log, given.local_only)
        elif request.kind == "qpoint":
            _qpoint(session, solver, log, modes.blocks(plan.block_size))
        else:
            epsilon, charges = dielectric_tensors(solver, log.guess(slice(0, 3)))
            session.results |= {"epsilon_infinity": epsilon.tolist(), "born_charges": charges.tolist()}
    finally:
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


def _dyson(session: Session, solver: DysonSolver, log: ResponseLog, local_only: bool) -> None:
    problem, basis = solver.problem, solver.problem.basis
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
    session.results["delta_rho_norm"] = float(np.sqrt(basis.volume) * np.linalg.norm(solution.density[0].sum(axis=0)))
    session.arrays["delta_rho"] = basis.to_grid(solution.density[0], np.float64)
    session.arrays["displacement_bohr"] = session.request.displacement()
    if not local_only:
        change = -gradient_change(problem, solution).real.reshape(-1, 3)
        session.results["delta_forces_ha_bohr"] = (change - change.mean(axis=0)).tolist()
        session.results["delta_forces_drift_ha_bohr"] = change.mean(axis=0).tolist()


def _qpoint(session: Session, solver: DysonSolver, log: ResponseLog, blocks: list[slice]) -> None:
    request = session.request
    constants = force_constants(solver, log.patterns, blocks, log.guess)
    frequencies, modes = vibrations(constants, ELECTRON_MASSES_PER_AMU * np.array(request.final_structure().masses_amu))
    session.results |= {
        "qpoint": list(request.qpoint or ()),
        "frequencies_thz": (THZ_PER_HARTREE * frequencies).tolist(),
    }
    session.arrays |= {"force_constants": constants, "eigenvectors": modes}


def _load_ground_state(session: Session, system: System) -> GroundState:
    folder = session.request.ground_state_folder
    stored = storage.read(folder / storage.GROUND_STATE_FILE) if folder else None
    if not all(session.team.gather(stored is not None)) or stored is None:
        raise Stop(Status.ground_state_missing, f"The ground state in {folder} is gone or damaged. Compute it again.")
    if not storage.matches(stored, signature(session.request, system)):
        raise InputError(
            f"The ground state in {folder} is of another structure, model or basis. "
            "Give the response the same settings as its ground state."
        )
    state, results = storage.unpack_ground_state(stored, system)
    session.results |= results
    return state


def _as_insulator(session: Session, state: GroundState) -> GroundState:
    """Thermal carriers would screen a static field completely, so a gapped crystal gets fixed occupations."""
    if session.results["is_metal"]:
        raise InputError(
            "This crystal is a metal on this k-point mesh and with this functional. A metal screens a static field "
            "completely, so it has no finite dielectric tensor or Born charges. Task phonons works for it."
        )
    if state.filling.counts:
        return state
    settings = replace(scf_settings(session.request), smearing="none", temperature=0.0)
    session.say("converging the ground state again without smearing")
    result = solve_ground_state(state.system, settings, Start(state.density, 1e-4))
    session.results |= ground_state_results(result, settings)
    session.warnings.append("The crystal has a gap, so its response to a field was computed without smearing.")
    return result.state
