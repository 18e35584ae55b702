"""The step `scf`: the self-consistent ground state."""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.pseudos import functional_warning
from aiida_dfpt_krylov.engine.scf.coarse_start import CoarseStart
from aiida_dfpt_krylov.engine.scf.filling import RequiredBands
from aiida_dfpt_krylov.engine.scf.guess import borrow_for_unfolding, transferred, unfolded
from aiida_dfpt_krylov.engine.scf.library import BandLibrary
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, Start, solve_ground_state
from aiida_dfpt_krylov.engine.scf.loop import ScfStep as Iteration
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.ground_state import scf_settings, store_ground_state
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.signature import signature
from aiida_dfpt_krylov.job.execution.starts import RESIDUAL_OF_ANOTHER_BASIS, start_from_earlier_step
from aiida_dfpt_krylov.job.execution.system import unit_cell_system
from aiida_dfpt_krylov.job.settings.sections import TIGHTEST_SCF
from aiida_dfpt_krylov.notices import Notice


class ScfStep(StepKind):
    name = "scf"
    version = 5
    summary = "The self-consistent ground state"
    task = "scf"
    stores_ground_state = True
    arrays_are_fields = True

    def run(self, session: Session) -> None:
        request = session.request
        system = checked_system(request, session.team)
        settings = scf_settings(request, session.plan_memory(system, self.footprint(request, system)).keep)
        mismatches = (functional_warning(pseudo, system.functional) for pseudo in system.crystal.species)
        session.notices += [Notice("functional_mismatch", text) for text in mismatches if text]
        stored, resumed = session.find_start(signature(request, system))
        if prod(request.supercell) == 1 and request.basis.symmetry:
            start = _stored_start(session, system, stored, resumed)
        else:
            start = _from_unit_cell(session, system, settings, stored, resumed)
        spent: Callable[[], int] = int
        if request.scf.two_level and start.density is None:
            coarse = CoarseStart(system, settings)
            start, spent = coarse.start, coarse.applications
        result = solve_ground_state(system, settings, start, _observer(session, system, settings, spent=spent))
        session.arrays["density"] = system.fields.to_grid(result.state.density, np.float64)
        store_ground_state(session, request, result, settings, session.results["residual"])


def _observer(
    session: Session, system: System, settings: ScfSettings, cells: int = 1, spent: Callable[[], int] = int
) -> Callable[[Iteration], None]:
    """Records each iteration. The final cell holds `cells` copies of the system that is iterated.

    `spent` gives the applications of H that its start took.
    """
    before = session.history[-1]["hamiltonian_applications"] if session.history else 0
    waves = storage.pack_waves(system.fields.waves) | _sampled_cell(system)

    def observe(step: Iteration) -> None:
        number, applications = len(session.history) + 1, int(before + spent() + step.applications)
        energy, residual = cells * step.energy, float(np.sqrt(cells) * step.residual)
        session.results |= {"residual": residual, "scf_hamiltonian_applications": applications}
        session.say(f"scf {number:3}  energy {energy:.10f} Ha  residual {residual:.1e}{'  (input cell)' * (cells > 1)}")
        row = {"iteration": number, "energy_ha": energy, "residual": residual, "hamiltonian_applications": applications}
        checkpoint = waves | {"density": step.density, "residual": step.residual}
        checkpoint |= storage.pack_group("mixer", step.memory) | storage.present(site_matrices=step.site_matrices)
        session.record(row, checkpoint, final=step.residual <= settings.tolerance)

    return observe


def _sampled_cell(system: System) -> storage.Stored:
    """Equal for a cell and its supercell if their meshes are equivalent, so that they have one ground state."""
    return {"sampled_cell": system.crystal.lattice * np.array(system.mesh.sizes)[:, None]}


def _stored_start(session: Session, system: System, stored: storage.Stored | None, resumed: bool) -> Start:
    if not resumed and (start := start_from_earlier_step(session, system)):
        return start
    if stored is None or len(stored["density"]) != system.n_spins:
        return Start()
    source = storage.unpack_waves(stored)
    if not is_integer(system.crystal.reciprocal @ np.linalg.inv(source.reciprocal), 1e-4).all():
        return Start()
    if not resumed:
        session.results["started_from"] = "smaller_cell"
    same_mesh = resumed or storage.matches(stored, _sampled_cell(system))
    residual = float(stored["residual"]) if same_mesh else RESIDUAL_OF_ANOTHER_BASIS
    same_waves = resumed and np.array_equal(source.miller, system.fields.waves.miller)
    memory = storage.unpack_group("mixer", stored) if same_waves else None
    density = transferred(stored["density"], source, system.fields.waves)
    return Start(density, residual, memory=memory, site_matrices=stored.get("site_matrices"))


def _from_unit_cell(
    session: Session, system: System, settings: ScfSettings, stored: storage.Stored | None, resumed: bool
) -> Start:
    """The ground state of a supercell, or of a run without symmetry, is that of the input cell with symmetry."""
    repeats = session.request.supercell
    cells, unit = prod(repeats), unit_cell_system(session.request, system)
    tighter = replace(settings, tolerance=max(settings.tolerance / np.sqrt(cells) / 10, TIGHTEST_SCF), n_bands=None)
    start = _stored_start(session, unit, stored, resumed)
    state = solve_ground_state(unit, tighter, start, _observer(session, unit, tighter, cells)).state
    library = BandLibrary(state)
    borrow_for_unfolding(library, repeats, system)
    needs = [state.filling.need(spin, settings.occupation_threshold) for spin in range(system.n_spins)]
    needs = [RequiredBands(need.lowest * cells, need.below) for need in needs]
    return Start(
        transferred(state.density, unit.fields.waves, system.fields.waves),
        settings.tolerance,
        lambda waves, spin: unfolded(library, repeats, waves, spin, needs[spin]),
        needs,
        site_matrices=state.site_matrices,
    )
