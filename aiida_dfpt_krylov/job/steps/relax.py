"""The step `relax`: atoms and cell move until the forces and the stress vanish.

Every geometry is solved in its own basis at the full cutoff, so the last one needs no further check for Pulay stress.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.basis.symmetry import all_operations, no_symmetry
from aiida_dfpt_krylov.engine.errors import InputError, NotConvergedError, StalledError
from aiida_dfpt_krylov.engine.properties.stress import stress
from aiida_dfpt_krylov.engine.relaxation.coordinates import Coordinates
from aiida_dfpt_krylov.engine.relaxation.optimizer import Optimizer
from aiida_dfpt_krylov.engine.relaxation.springs import spring_hessian
from aiida_dfpt_krylov.engine.relaxation.trajectory import Frame, Thresholds, Trajectory
from aiida_dfpt_krylov.engine.scf import loop, nearby
from aiida_dfpt_krylov.engine.scf.coarse_start import CoarseStart
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.ground_state import scf_settings, store_ground_state
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import footprint
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.signature import signature
from aiida_dfpt_krylov.job.execution.starts import start_from_earlier_step
from aiida_dfpt_krylov.job.execution.system import input_crystal
from aiida_dfpt_krylov.job.settings.sections import TIGHTEST_SCF, Relax
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

# The errors that a density residual of 1 is taken to leave.
_FORCE_ERROR_HA_BOHR = 0.5
_STRESS_ERROR_GPA = 100.0
_MORE_WITH_SPIN = 5.0
_MARGIN_AT_THE_END = 10.0
"""Semicore electrons leave larger errors than those. That only slows the search, but must not decide its end."""
_LOOSEST_SCF = 3e-3
_KEPT_DENSITIES = 5
_VOLUME_RANGE = 0.3, 2.5
_LENGTH_RANGE = 0.45, 2.0
_UNBOUND = "Check the structure and its units. Layers and molecules are not bound without model.dispersion."


class RelaxStep(StepKind):
    name = "relax"
    version = 5
    summary = "The equilibrium positions of the atoms, and the equilibrium cell"
    task = "relax"
    section = Relax
    stores_ground_state = True
    structure_key = "relaxed_structure"

    def validate(self, request: Request) -> None:
        if request.supercell != (1, 1, 1):
            raise ValueError("a relax step takes the cell as it is given; remove its supercell")

    def check(self, request: Request, system: System) -> None:
        _strained_axes(request, self.own(request))
        super().check(request, system)

    def cost(self, request: Request, system: System) -> Cost:
        """A relaxation costs about 1.3 ground states from scratch, and another 0.6 for each free coordinate."""
        cost, count = super().cost(request, system), len(_coordinates(request, self.own(request)))
        return cost._replace(cpu_seconds=cost.cpu_seconds * (1.3 + 0.6 * min(count, 20)))

    def iteration_budget(self, request: Request) -> int:
        return request.scf.max_iterations * self.own(request).max_steps

    def run(self, session: Session) -> None:
        Relaxation(session, self.own(session.request)).run()


def _coordinates(request: Request, wanted: Relax) -> Coordinates:
    crystal = input_crystal(request)
    group = all_operations(crystal) if request.basis.symmetry else no_symmetry(crystal)
    free_moves = request.structure.free_moves() if request.structure.fixed else None
    return Coordinates(crystal, group, _strained_axes(request, wanted), wanted.volume, free_moves)


def _strained_axes(request: Request, wanted: Relax) -> tuple[bool, ...]:
    """Vacuum is left alone: nothing resists its change, and it is there to keep periodic images apart."""
    vacuum = vacuum_axes(request.final_structure())
    if vacuum.any() and wanted.pressure_gpa:
        raise InputError("relax.pressure_gpa has no meaning for a cell with vacuum; remove it")
    return tuple(wanted.cell and not vacuum[axis] for axis in range(3))


class Relaxation:
    def __init__(self, session: Session, wanted: Relax) -> None:
        self.session, self.request, self.wanted = session, session.request, wanted
        self.coordinates = _coordinates(self.request, wanted)
        # Round-off picks the basis of the coordinates, so another rank may have found another one.
        self.coordinates.basis = session.team.broadcast(self.coordinates.basis)
        self.trajectory = Trajectory(self.coordinates, Thresholds(**wanted.model_dump(include=set(Thresholds._fields))))
        self.frames = self.trajectory.frames
        self.bondings: list[nearby.Bonding] = []
        self.point = np.zeros(len(self.coordinates))
        self.system = checked_system(self.request, session.team)
        needs = footprint(self.request, self.system.crystal, self.system.shape, (len(self.system.kpoints), 0))
        self.settings = scf_settings(self.request, session.plan_memory(self.system, needs).keep)
        self._applications_of_start: Callable[[], int] = int
        self.start = self._resume()

    def run(self) -> None:
        expected = self.trajectory.excess(self.frames[-1]) / 10 if self.frames else 1.0 if self.is_learnt else np.inf
        while True:
            result, frame, residual = self._solve(expected)
            self._add(frame)
            self._report(frame)
            if self._is_at_rest(frame, residual):
                return self._finish(result, residual)
            if len(self.frames) >= self.wanted.max_steps:
                force, tension = self.trajectory.largest(frame)
                raise NotConvergedError(
                    f"The relaxation did not converge in {len(self.frames)} steps: the largest force is {force:.1e} "
                    f"Ha/bohr and the largest stress {tension:.3f} GPa. Raise relax.max_steps, or basis.ecut_ha if "
                    "the stress jumps from step to step."
                )
            self._move(result)
            del result  # Its orbitals are freed one by one as the next ground state takes them over.
            expected = self.trajectory.excess(frame) / 10

    # The electrons at one geometry

    @property
    def _scf_unit(self) -> float:
        """The density residual whose error in the forces or the stress is as large as their threshold."""
        of_stress = self.wanted.stress_gpa / _STRESS_ERROR_GPA if self.wanted.cell else np.inf
        unit = min(self.wanted.force_ha_bohr / _FORCE_ERROR_HA_BOHR, of_stress)
        return unit / (_MORE_WITH_SPIN if self.system.n_spins == 2 else 1)

    def _is_at_rest(self, frame: Frame, residual: float) -> bool:
        error = _MARGIN_AT_THE_END * max(residual - TIGHTEST_SCF, 0) / self._scf_unit
        return self.trajectory.excess(frame) + error <= 1

    def _scf_tolerance(self, excess: float) -> float:
        return float(np.clip(self._scf_unit * max(0.05 * excess, 0.2), TIGHTEST_SCF, _LOOSEST_SCF))

    def _solve(self, expected_excess: float) -> tuple[loop.ScfResult, Frame, float]:
        """The density is converged only as far as the forces and the stress that come out of it deserve."""
        tolerance = self._scf_tolerance(expected_excess)
        while True:
            result = self._ground_state(tolerance)
            state, residual = result.state, self.session.history[-1]["residual"]
            frame = Frame(self.point, result.energies["total"], state.forces(), stress(state))
            frame = self.session.team.broadcast(frame)
            excess = self.trajectory.excess(frame)
            tolerance = self._scf_tolerance(excess)
            if excess < 1:  # This may be the end, which a tighter density must confirm.
                tolerance = max(max(1 - excess, 0.2) * self._scf_unit / _MARGIN_AT_THE_END / 3, TIGHTEST_SCF)
            if self._is_at_rest(frame, residual) or residual <= 3 * tolerance:
                return result, frame, residual
            self.start = nearby.start_from(state, state.density, residual)
            del result, state

    def _ground_state(self, tolerance: float) -> loop.ScfResult:
        settings = replace(self.settings, tolerance=tolerance)
        try:
            return loop.solve_ground_state(self.system, settings, self.start, self._observer())
        except NotConvergedError:
            self.session.say("going on from the last density, with the mixing started afresh")
        last = self._last_checkpoint
        again = loop.Start(last["density"], 1e-2, site_matrices=last.get("site_matrices"))
        return loop.solve_ground_state(self.system, settings, again, self._observer())

    def _observer(self) -> Callable[[loop.ScfStep], None]:
        session = self.session
        before = session.history[-1]["hamiltonian_applications"] if session.history else 0
        spent = int if session.history else self._applications_of_start

        def observe(step: loop.ScfStep) -> None:
            applications = int(before + spent() + step.applications)
            session.results |= {"residual": step.residual, "relaxation_hamiltonian_applications": applications}
            row: dict[str, float] = {"iteration": len(session.history) + 1, "relaxation_step": len(self.frames) + 1}
            row |= {"energy_ha": step.energy, "residual": step.residual, "hamiltonian_applications": applications}
            session.record(row, self._checkpoint(step), final=step.memory is None)

        return observe

    # From one geometry to the next

    def _add(self, frame: Frame) -> None:
        """The trajectory is an output even if the relaxation fails."""
        self.frames.append(frame)
        self.optimizer.add(frame.point, self.trajectory.gradient(frame))
        self.session.results["relaxation_steps"] = len(self.frames)
        self.session.arrays |= self.trajectory.arrays()

    def _move(self, result: loop.ScfResult) -> None:
        self.bondings = [*self.bondings, nearby.Bonding.of(self.system, result.state.density)][-_KEPT_DENSITIES:]
        last, self.point = self.point, self.session.team.broadcast(self.optimizer.next_point())
        self.system = self._system_at(self.point)
        visited = [self._scaled(frame.point) for frame in self.frames[-len(self.bondings) :]]
        weights = nearby.extrapolation_weights(visited, self._scaled(self.point))
        distance = float(np.linalg.norm(self._scaled(self.point - last)))
        residual = distance * (1.0 if len(visited) == 1 else 0.3)
        self.start = nearby.start_from(result.state, nearby.density_from(self.system, self.bondings, weights), residual)

    def _scaled(self, point: np.ndarray) -> np.ndarray:
        return nearby.as_distance(*self.coordinates.split(point))

    def _structure(self, crystal: Crystal) -> Structure:
        geometry = {"cell_angstrom": crystal.lattice * ANGSTROM_PER_BOHR, "scaled_positions": crystal.positions}
        return Structure.parse(self.request.structure.plain() | geometry)

    def _request_at(self, point: np.ndarray) -> Request:
        return self.request.model_copy(update={"structure": self._structure(self.coordinates.crystal_at(point))})

    def _system_at(self, point: np.ndarray) -> System:
        stretches = np.exp(np.linalg.eigvalsh(self.coordinates.split(point)[0]))
        volume, pressure = stretches.prod(), self.wanted.pressure_gpa
        change = f"to {volume:.2f} times its volume, with lengths {stretches[0]:.2f} to {stretches[-1]:.2f} times"
        if volume < _VOLUME_RANGE[0] or stretches[0] < _LENGTH_RANGE[0]:
            raise StalledError(
                f"The cell collapses: it is on its way {change} those given, and still shrinks. Check the structure "
                f"and its units{', relax.pressure_gpa' * (pressure > 0)}, and that basis.ecut_ha is not far too low."
            )
        if volume > _VOLUME_RANGE[1] or stretches[-1] > _LENGTH_RANGE[1]:
            cause = f"It cannot bear a tension of {-pressure:g} GPa." if pressure < 0 else _UNBOUND
            raise StalledError(f"The cell flies apart: it is on its way {change} those given, and still grows. {cause}")
        try:
            return checked_system(self._request_at(point), self.session.team)
        except InputError as error:
            raise StalledError(f"The relaxation led to a cell that cannot be computed: {error}") from None

    # Checkpoints and results

    def _resume(self) -> loop.Start:
        basis, session = self.coordinates.basis, self.session
        conditions = {"conditions": [self.wanted.cell * (1.0 if self.wanted.volume else 0.5), self.wanted.pressure_gpa]}
        if self.request.structure.fixed:
            conditions["conditions"] += self.request.structure.free_moves().ravel().tolist()
        stored, resumed = session.find_start(signature(self.request, self.system) | conditions)
        self.is_learnt, self.first_hessian = False, spring_hessian(self.coordinates.start)
        if stored is not None and resumed:
            self.is_learnt, self.first_hessian = bool(stored["is_learnt"]), stored["first_hessian"]
        elif stored is not None and "last_hessian" in stored and storage.matches(stored, self._ending(self.point)):
            self.is_learnt, self.first_hessian = True, stored["last_hessian"]
        self.optimizer = Optimizer(self.coordinates, basis.T @ self.first_hessian @ basis, self.is_learnt)
        if stored is None or not resumed:
            return start_from_earlier_step(session, self.system) or self._from_nothing()
        for frame in self.trajectory.unpack(stored):
            self._add(frame)
        self.point = stored["next_point"] @ basis
        self.system = self._system_at(self.point)
        density = nearby.by_miller_index(stored["density"], storage.unpack_waves(stored), self.system.fields.waves)
        memory, matrices = storage.unpack_group("mixer", stored), stored.get("site_matrices")
        return loop.Start(density, float(stored["residual"]), memory=memory, site_matrices=matrices)

    def _from_nothing(self) -> loop.Start:
        if not self.request.scf.two_level:
            return loop.Start()
        coarse = CoarseStart(self.system, self.settings)
        self._applications_of_start = coarse.applications
        return coarse.start

    def _checkpoint(self, step: loop.ScfStep) -> storage.Stored:
        basis = self.coordinates.basis
        self._last_checkpoint = {
            **storage.pack_waves(self.system.fields.waves),
            **storage.pack_group("mixer", step.memory),
            **self.trajectory.pack(),
            **storage.present(site_matrices=step.site_matrices),
            "density": step.density,
            "residual": step.residual,
            "next_point": basis @ self.point,
            "first_hessian": self.first_hessian,
            "is_learnt": self.is_learnt,
        }
        return self._last_checkpoint

    def _ending(self, point: np.ndarray) -> storage.Stored:
        """Tells a later relaxation that starts here that it may take over the Hessian."""
        crystal = self.coordinates.crystal_at(point)
        return {"ending": np.concatenate([crystal.lattice.ravel(), crystal.positions.ravel(), [len(self.coordinates)]])}

    def _report(self, frame: Frame) -> None:
        force, tension = self.trajectory.largest(frame)
        self.session.say(
            f"relax {len(self.frames):3}  energy {frame.energy:.8f} Ha  force {force:.1e} Ha/bohr  "
            f"stress {tension:.3f} GPa  volume {self.system.crystal.volume * ANGSTROM_PER_BOHR**3:.3f} Å³"
        )

    def _finish(self, result: loop.ScfResult, residual: float) -> None:
        request, basis = self._request_at(self.point), self.coordinates.basis
        store_ground_state(self.session, request, result, self.settings, residual)
        self.session.results["relaxed_structure"] = request.structure.model_dump(mode="json", exclude_none=True)
        self._last_checkpoint |= self._ending(self.point) | {"last_hessian": basis @ self.optimizer.hessian() @ basis.T}
