"""How a step stores a ground state, and how later steps get it back."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.hamiltonian import Keep
from aiida_dfpt_krylov.engine.properties.moments import magnetization_by_site
from aiida_dfpt_krylov.engine.properties.stress import stress
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.loop import ScfResult, ScfSettings
from aiida_dfpt_krylov.engine.scf.resample import direct_gap
from aiida_dfpt_krylov.engine.scf.semimetals import where_gap_closes
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.identity import IDENTITY_KEY, Identity
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory_queue import is_queued
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session, Stop
from aiida_dfpt_krylov.job.execution.signature import signature
from aiida_dfpt_krylov.notices import Notice


def scf_settings(request: Request, keep: Keep = Keep.projectors) -> ScfSettings:
    model, scf = request.model, request.scf
    occupations = model.smearing, model.temperature_ha, model.smear_only_metals
    return ScfSettings(*occupations, scf.tolerance, scf.max_iterations, scf.n_bands, keep)


def store_ground_state(
    session: Session, request: Request, result: ScfResult, settings: ScfSettings, residual: float
) -> None:
    """Put the results into the session and the ground state into its folder. `request` holds the final structure."""
    results = ground_state_results(result, settings) | {"residual": residual}
    if point := where_gap_closes(result.state, result.gap):
        results["gap_closes_at"] = point
        text = (
            f"This crystal is a semimetal: its gap closes at k = {point}. The gap of a ground state whose mesh misses "
            "that point is not real, and an insulator's response on it is wrong. "
            "Give basis.kpoints that hold the point."
        )
        session.notices.append(Notice("semimetal", text))
    session.results |= results | {"energy_terms_ha": result.energies}
    path, identity = session.folder / storage.GROUND_STATE_FILE, {IDENTITY_KEY: session.identity._asdict()}
    state = replace(result.state, has_orbitals=not request.scf.two_level)
    storage.write_ground_state(path, state, results | identity, signature(request, result.state.system))


def load_ground_state(kind: StepKind, session: Session, system: System) -> GroundState:
    """The ground state that a step builds on. Its results become the session's."""
    with suppress(InputError):  # A rough estimate is no reason to refuse the step.
        plan = kind.memory(session.request, system)
        session.team.shelf.allowance = plan.shelf_bytes
        if is_queued():  # A step must hold no orbitals while it waits for memory.
            session.reserve_memory(plan.estimate)
    folder = session.request.ground_state_folder
    stored = storage.read(folder / storage.GROUND_STATE_FILE, session.team) if folder else None
    if not all(session.team.gather(stored is not None)) or stored is None:
        raise Stop(Status.ground_state_missing, f"The ground state in {folder} is gone or damaged. Compute it again.")
    if not storage.matches(stored, signature(session.request, system)):
        raise InputError(
            f"The ground state in {folder} is of another structure, model or basis. "
            "Give the response the same settings as its ground state."
        )
    state, results = storage.unpack_ground_state(stored, system)
    session.identity = session.identity.on_top_of(Identity.recorded(results))
    session.results |= {key: value for key, value in results.items() if key != IDENTITY_KEY}
    return state


def ground_state_results(result: ScfResult, settings: ScfSettings) -> dict[str, Any]:
    """Stored beside the orbitals, so that every response on this ground state can give them with its own results."""
    state, system = result.state, result.state.system
    forces = state.forces()
    forces -= forces.mean(axis=0)
    stress_gpa = GPA_PER_HARTREE_PER_BOHR3 * stress(state)
    results = {
        "energy_ha": result.energies["total"],
        "forces_ha_bohr": forces.tolist(),
        "largest_force_ha_bohr": float(np.linalg.norm(forces, axis=1).max()),
        "stress_gpa": stress_gpa.tolist(),
        "pressure_gpa": -float(stress_gpa.trace()) / 3,
        "volume_angstrom3": system.crystal.volume * ANGSTROM_PER_BOHR**3,
        "fermi_level_ha": state.filling.fermi_level,
        "n_occupied": state.count_occupied(settings.occupation_threshold),
        "fft_size": list(system.shape),
        "n_kpoints": len(system.kpoints),
        "n_symmetries": int((~system.symmetry.reverses_time).sum()),
        "n_bands": max(len(bands.energies) for spins in state.bands for bands in spins),
        "is_metal": not result.gap,
    }
    if result.gap:
        results |= {"band_gap_ha": result.gap, "direct_gap_ha": direct_gap(state)}
    if system.n_spins == 2:
        results["magnetization_mub"] = float(-np.diff(state.electrons_by_spin())[0])
        absolute, by_site = magnetization_by_site(state)
        results |= {"absolute_magnetization_mub": absolute, "site_moments_mub": by_site.tolist()}
    if state.site_matrices is not None:
        results["hubbard_occupations"] = np.einsum("samm->as", state.site_matrices).tolist()
    return results
