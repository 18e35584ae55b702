"""The search of task `distortions`: a tree of phases, which grows from whichever is the lowest."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE, GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.job.protocol.meshes import denser_basis, found_direct_gap_ha, mesh_of_the_same_range
from aiida_dfpt_krylov.job.protocol.shifted_meshes import coarser_shifted_mesh
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.steps import StepRequest
from aiida_dfpt_krylov.job.tasks.phase_check import Check, Checking, check_of
from aiida_dfpt_krylov.job.tasks.relax import relaxed
from aiida_dfpt_krylov.job.tasks.step import Pending, Step, ground_state_request
from aiida_dfpt_krylov.job.tasks.task import Run
from aiida_dfpt_krylov.structures.near_symmetry import USUAL_TOLERANCE_ANGSTROM, idealized
from aiida_dfpt_krylov.structures.sameness import are_alike
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import primitive_cell, space_group_results, with_short_axes

LEAST_GAIN_MEV = 0.01
"""Per atom. Below it, the energies of two relaxations do not tell which is lower."""
_PROBE_SCF = {"tolerance": 1e-3}
"""The probe only says where a relaxation starts."""
_COARSE_RANGE_SHARE = 0.47
_COARSE_ERROR_SHARE, _LEAST_COARSE_ERROR_MEV = 0.4, 2.0
"""A gain from the coarse mesh may be too small by the larger of these."""
_COARSE_FORCE_HA_BOHR, _COARSE_STRESS_GPA, _ENERGY_SCF_TOLERANCE = 2e-4, 0.05, 3e-4
"""An energy is stationary in the structure and in the density, so each of these leaves hundredths of a meV an atom."""
_SAME_PHASE = 0.01
"""Of lengths. Two relaxations in different cells and on different meshes end this close."""


class Comparison(NamedTuple):
    """The two ground states, on the full k mesh, that give a phase's energy against its parent's."""

    parent: StepRequest
    phase: StepRequest


@dataclass(eq=False)
class Phase:
    number: int
    structure: Structure
    """In its primitive cell."""
    parent: "Phase | None" = None
    mode: dict[str, Any] | None = None
    relaxation: Step | None = None
    energy_mev: float = 0.0
    """The enthalpy per atom, against that of the crystal given."""
    outstanding: Comparison | None = None
    """What is left to do while `energy_mev` is from a coarse k mesh."""
    same_as: "Phase | None" = None
    check: Check | None = None
    unfollowed: list[dict[str, Any]] = field(default_factory=list)
    """Its unstable modes that were not frozen in, each with the `reason`."""

    @property
    def depth(self) -> int:
        return self.parent.depth + 1 if self.parent else 0


class Search:
    """Makes the whole tree afresh from the outcomes so far. Raises Pending wherever it needs another."""

    def __init__(self, run: Run[Any]) -> None:
        self.run, self.budget = run, run.task.own(run.settings)
        given = run.settings.magnetic_structure()
        self.phases = [first := Phase(0, given, check=check_of(run, run.settings))]
        assert first.check is not None
        run.ground_state, run.notices = first.check.phonons.ground_state, list(first.check.phonons.notices)
        self._follow(first)
        while (phase := self.lowest).check is None and not self._is_out_of_time():
            assert phase.parent is not None
            settings = self._settings(phase.structure, phase.parent)
            phase.check = run.subrun(Checking(), settings, f"{{}}_of_{phase.number}", phase.relaxation).held
            self._follow(phase)

    @property
    def lowest(self) -> Phase:
        def is_a_gain(phase: Phase) -> bool:
            return not phase.parent or phase.energy_mev < phase.parent.energy_mev - LEAST_GAIN_MEV

        distinct = [phase for phase in self.phases if not phase.same_as and is_a_gain(phase)]
        return min(distinct, key=lambda phase: phase.energy_mev)

    def _follow(self, parent: Phase) -> None:
        """An insulator's phases relax on a coarse k mesh first. That may miss a weak instability."""
        assert parent.check is not None
        known, has_gap = len(self.phases), bool(found_direct_gap_ha(parent.check.phonons.held.scf.results))
        self._freeze_in_all(parent, coarsely=has_gap)
        was_coarse = any(phase.outstanding for phase in self.phases[known:])
        self._confirm_lowest()
        if was_coarse and self.lowest is parent and not self._is_out_of_time():
            self.phases[known:], parent.unfollowed = [], []
            self._freeze_in_all(parent, coarsely=False)

    def _confirm_lowest(self) -> None:
        """The coarse mesh's error in a structure changes its energy only in second order, so the structure stays."""
        while phase := self._contender():
            assert phase.parent is not None and phase.outstanding is not None
            reference = self.run.step(f"parent_of_{phase.number}", phase.outstanding.parent)
            own = self.run.step(f"energy_{phase.number}", phase.outstanding.phase, start=phase.relaxation)
            phase.energy_mev, phase.outstanding = self._energy_mev(own, phase.parent, reference), None

    def _contender(self) -> Phase | None:
        """The lowest phase if its energy is from the coarse mesh, or else one that the full mesh may put below it."""
        if (lowest := self.lowest).outstanding:
            return lowest

        def may_be_lower(phase: Phase) -> bool:
            assert phase.parent is not None
            error = max(_COARSE_ERROR_SHARE * (phase.parent.energy_mev - phase.energy_mev), _LEAST_COARSE_ERROR_MEV)
            return phase.energy_mev - error < lowest.energy_mev

        close = [phase for phase in self.phases if phase.outstanding and not phase.same_as and may_be_lower(phase)]
        return min(close, key=lambda phase: phase.energy_mev) if close and not self._is_out_of_time() else None

    def _freeze_in_all(self, parent: Phase, coarsely: bool) -> None:
        """Its instabilities run side by side, unless each must wait to see the time left."""
        assert parent.check is not None
        number, is_pending = len(self.phases), False
        for instability in _instabilities(parent.check, self.budget.max_atoms):
            reason = instability.left_out
            if not reason and parent.depth >= self.budget.max_depth:
                reason = "it lies past distortions.max_depth"
            for distortion in () if reason else instability.distortions:
                if self._is_out_of_time():
                    reason = "distortions.max_cpu_hours is spent"
                    break
                known = len(self.phases)
                with suppress(Pending):
                    self.phases.append(self._frozen_in(number, parent, instability.mode, distortion, coarsely))
                number, is_pending = number + 1, is_pending or len(self.phases) == known
            if reason:
                parent.unfollowed.append(instability.mode | {"reason": reason})
        if is_pending:
            raise Pending

    def _frozen_in(self, number: int, parent: Phase, mode: dict[str, Any], distortion: Any, coarsely: bool) -> Phase:
        """The parent's energy comes from the same cell and k mesh, so that their errors cancel."""
        run, full = self.run, self._settings(distortion.frozen(1.0), parent)
        coarse = _on_coarse_mesh(full) if coarsely else None
        settings, name = coarse or full, f"{{}}_{number}" + "_coarse" * bool(coarse)
        assert settings.relax is not None
        reference = run.step(name.format("parent_of"), _energy_request(settings, distortion.parent))
        probe = run.step(name.format("probe"), ground_state_request(settings, scf=settings.scf.changed(**_PROBE_SCF)))
        excess = np.add(probe.results["stress_gpa"], settings.relax.pressure_gpa * np.eye(3))
        start = distortion.frozen(distortion.best_amplitude(probe.results["forces_ha_bohr"], excess))
        relaxation, ended = relaxed(run, settings.changed(structure=start), name, probe)
        energy, structure = self._energy_mev(relaxation, parent, reference), ended.structure
        phase = Phase(number, _smallest_cell(structure.model_dump_json()), parent, mode, relaxation, energy)
        if coarse:
            phase.outstanding = Comparison(_energy_request(full, distortion.parent), _energy_request(full, structure))
        phase.same_as = next((one for one in self.phases if not one.same_as and _are_the_same(one, phase)), None)
        return phase

    def _energy_mev(self, step: Step, parent: Phase, of_parent: Step) -> float:
        assert self.run.settings.relax is not None
        pressure = self.run.settings.relax.pressure_gpa
        return parent.energy_mev + _enthalpy_mev(step, pressure) - _enthalpy_mev(of_parent, pressure)

    def _settings(self, structure: Structure, parent: Phase) -> Settings:
        """The run's settings for another phase. A mesh that the job states is for its own cell, and keeps its range."""
        own = self.run.settings
        assert own.stated is not None and parent.check is not None
        stated = {name: dict(section) for name, section in own.stated.items()}
        for section, key in (("basis", "kpoints"), ("phonons", "qmesh")):
            if sizes := stated.get(section, {}).get(key):
                stated[section][key] = mesh_of_the_same_range(own.structure, sizes, structure)
        model = own.model.changed(magnetic_moments=structure.magnetic_moments)
        states_mesh = not {"kpoints", "k_spacing_per_angstrom"}.isdisjoint(stated.get("basis", ()))
        like = own.changed(structure=structure, model=model, stated=stated, k_mesh_follows_bands=not states_mesh)
        settings = self.run.settings_for(structure, like)
        use, bands = self.run.task.mesh_use(dict(settings)), parent.check.phonons.held.scf.results
        return settings.changed(basis=denser_basis(settings, self.run.protocol, use, bands))

    def _is_out_of_time(self) -> bool:
        if self.budget.max_cpu_hours is None:
            return False
        steps = dict.fromkeys(self.run.steps.values())
        return bool(sum(step.results["cpu_seconds"] for step in steps) > 3600 * self.budget.max_cpu_hours)


def _on_coarse_mesh(settings: Settings) -> Settings | None:
    """With an eighth of the k-points, and thresholds that suffice for an energy."""
    assert settings.relax is not None
    structure = settings.magnetic_structure()
    if (mesh := coarser_shifted_mesh(structure, settings.basis.kpoints, _COARSE_RANGE_SHARE)) is None:
        return None
    force, stress = settings.relax.force_ha_bohr, settings.relax.stress_gpa
    relax = settings.relax.changed(
        force_ha_bohr=max(force, _COARSE_FORCE_HA_BOHR), stress_gpa=max(stress, _COARSE_STRESS_GPA)
    )
    return settings.changed(basis=settings.basis.changed(kpoints=mesh.sizes, kshift=mesh.shift), relax=relax)


def _energy_request(settings: Settings, structure: Structure) -> StepRequest:
    scf = settings.scf.changed(tolerance=max(settings.scf.tolerance, _ENERGY_SCF_TOLERANCE))
    return ground_state_request(settings, structure=structure, scf=scf)


def _instabilities(check: Check, max_atoms: int) -> list[Any]:
    from aiida_dfpt_krylov.analysis.distortions.modes import Instability, elastic_instabilities
    from aiida_dfpt_krylov.analysis.phonons.doubts import UNSTABLE_BELOW_THZ

    crystal, mesh = check.phonons.settings.magnetic_structure(), check.phonons.held.route.qmesh
    found = _on_mesh(check.phonons.result, crystal.model_dump_json(), mesh, max(max_atoms, len(crystal.symbols)))
    lowest, phonons = min((one.mode["frequency_thz"] for one in found), default=0.0), check.dynamics()
    if phonons["lowest_frequency_thz"] < min(1.05 * lowest, UNSTABLE_BELOW_THZ):
        mode = {"qpoint": phonons["softest_qpoint"], "frequency_thz": phonons["lowest_frequency_thz"]}
        found = [*found, Instability(mode, [], "it lies between the q of the mesh, and may be incommensurate")]
    return found + elastic_instabilities(crystal, check.elastic()["elastic_gpa"])


@lru_cache(maxsize=8)  # The plan is made again whenever a step has finished.
def _on_mesh(phonons: TaskResult, structure_json: str, mesh: tuple[int, ...], max_atoms: int) -> list[Any]:
    from aiida_dfpt_krylov.analysis.distortions.modes import phonon_instabilities

    structure = Structure.model_validate_json(structure_json)
    return phonon_instabilities(structure, mesh, phonons.arrays["force_constants_ha_bohr2"], max_atoms)


def _enthalpy_mev(step: Step, pressure_gpa: float) -> float:
    structure = Structure.parse(step.results.get("relaxed_structure") or step.request.structure)
    work = pressure_gpa / GPA_PER_HARTREE_PER_BOHR3 * abs(np.linalg.det(structure.cell_bohr))
    return float(1000 * EV_PER_HARTREE * (step.results["energy_ha"] + work) / len(structure.symbols))


@lru_cache(maxsize=256)
def _smallest_cell(structure_json: str) -> Structure:
    """A relaxation may end in a higher symmetry than it began in: the parent's, or another's, as bcc ends in hcp."""
    structure = Structure.model_validate_json(structure_json)
    for _ in range(2):  # The shape of the larger cell may hide some of the rotations.
        found = idealized(structure, USUAL_TOLERANCE_ANGSTROM)
        structure = primitive_cell(found.structure if found else structure)
    return with_short_axes(structure)


def _are_the_same(one: Phase, other: Phase) -> bool:
    same_group = space_group_results(one.structure) == space_group_results(other.structure)
    return same_group and are_alike(primitive_cell(one.structure), other.structure, _SAME_PHASE)
