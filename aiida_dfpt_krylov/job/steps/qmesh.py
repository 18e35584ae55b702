"""The step `qmesh`: the force constants at all irreducible q of a mesh, on two levels of k-points."""

import shutil
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.analysis.phonons.force_constants import plain_instability
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.properties.phonons import vibrations
from aiida_dfpt_krylov.engine.properties.two_level import TwoLevelPhonons, TwoLevelSettings, on_site_terms
from aiida_dfpt_krylov.engine.response.neighbours import Neighbour
from aiida_dfpt_krylov.engine.response.problem import OuterStep, response_size
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.checks import checked_system, refuse_broken_symmetry
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.ground_state import load_ground_state
from aiida_dfpt_krylov.job.execution.identity import Identity, as_stored
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import Footprint
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.execution.potentials import potential_file
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import solver_settings
from aiida_dfpt_krylov.job.execution.response_log import history_row
from aiida_dfpt_krylov.job.execution.session import Session, Stop
from aiida_dfpt_krylov.job.execution.signature import signature
from aiida_dfpt_krylov.job.execution.system import exact_wave_vector
from aiida_dfpt_krylov.job.execution.two_level_cost import TwoLevelSizes
from aiida_dfpt_krylov.job.settings.sections import Centrings, KMesh
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import Positive, Section, Vector

_NEIGHBOUR = "neighbour"


class Grid(Section):
    """A k mesh whose supercell need not be diagonal."""

    sizes: KMesh = Field(description="Of the diagonal mesh that holds it.")
    shift: Vector = Field((0.0, 0.0, 0.0), description="In steps of that mesh.")
    centrings: Centrings = Field(
        [], description="Further lattice points of the supercell, in units of the cell's axes."
    )

    @classmethod
    def of(cls, mesh: CentredMesh) -> "Grid":
        return cls.parse({"sizes": mesh.sizes, "shift": mesh.shift, "centrings": list(mesh.centrings)})

    @property
    def mesh(self) -> CentredMesh:
        return CentredMesh(self.sizes, self.shift, tuple(self.centrings))


class TwoLevels(Section):
    """The q of one `qmesh` step, and its k meshes."""

    qpoints: Annotated[list[Vector], Field(min_length=1, max_length=limits.MAX_QPOINTS)] = Field(
        description="Gamma first. Every k mesh must hold k + q with k."
    )
    kpoints: Grid = Field(description="The mesh of the Sternheimer equations.")
    dense_kpoints: Grid | None = Field(None, description="The mesh of the transitions near the gap or the Fermi level.")
    wide_temperature_ha: Positive = Field(description="With `dense_kpoints`: a metal's smearing on `kpoints`.")
    coarse_error: Positive = Field(description="Of the sums over the few k-points that self-consistency uses.")
    largest_correction_thz: Positive = Field(description="A pass is repeated if its residual moves a mode by more.")

    def meshes(self) -> tuple[CentredMesh, CentredMesh | None]:
        return self.kpoints.mesh, self.dense_kpoints.mesh if self.dense_kpoints else None


class QmeshStep(StepKind):
    name = "qmesh"
    version = 4
    summary = "The force constants and phonons at the irreducible q of a mesh"
    task = "phonons"
    section = TwoLevels
    needs_ground_state = True
    solves_dyson_equation = True

    def identity(self, request: Request) -> Identity:
        assert request.response is not None
        response = request.response.model_copy(update={"field_k_error": None})
        return super().identity(request.model_copy(update={"response": response}))

    def validate(self, request: Request) -> None:
        own, response = self.own(request), request.response
        assert response is not None
        if any(own.qpoints[0]):
            raise ValueError("the first q of a qmesh step must be Gamma, which gives the on-site terms")
        if response.strategy != "auto" or response.audit or response.audit_every_step:
            raise InputError(
                "response.two_level works with neither a strategy of the paper nor an audit; set it to false"
            )
        for mesh in filter(None, own.meshes()):
            if not mesh.holds(mesh.points()[0] + np.array(own.qpoints)).all():
                raise ValueError(f"the k mesh {list(mesh.sizes)} does not hold k + q with k for every q")

    def check(self, request: Request, system: System) -> None:
        for mesh in filter(None, self.own(request).meshes()):
            refuse_broken_symmetry("the k mesh", mesh, system, "set response.two_level to false")
        super().check(request, system)

    def footprint(self, request: Request, system: System) -> Footprint:
        return self._sizes(request, system).footprint()

    def cost(self, request: Request, system: System) -> Cost:
        sizes = self._sizes(request, system)
        return self.cost_of(request, system, sizes.cpu_seconds(), sizes.disk_bytes())

    def iteration_budget(self, request: Request) -> int:
        return super().iteration_budget(request) * len(self.own(request).qpoints)

    def _sizes(self, request: Request, system: System) -> TwoLevelSizes:
        own = self.own(request)
        mesh, dense = own.meshes()
        return TwoLevelSizes(request, system, np.array(own.qpoints), mesh, dense, own.coarse_error)

    def run(self, session: Session) -> None:
        request, own = session.request, self.own(session.request)
        system = checked_system(request, session.team)
        self.check(request, system)
        sizes = self._sizes(request, system)
        plan = session.plan_memory(system, sizes.footprint(), len(own.kpoints.mesh.irreducible(system.symmetry)[0]))
        state = load_ground_state(self, session, system)
        del session.results["residual"]
        progress = _Progress(session, system)
        masses = ELECTRON_MASSES_PER_AMU * np.array(request.final_structure().masses_amu)
        if len(progress.constants) < len(own.qpoints):
            correction = own.largest_correction_thz / THZ_PER_HARTREE
            levels = TwoLevelSettings(
                own.kpoints.mesh,
                own.meshes()[1],
                own.wide_temperature_ha,
                own.coarse_error,
                correction,
                sizes.block_size,
                sizes.space_size,
            )
            settings, gap = replace(solver_settings(request), keep=plan.keep), session.results.get("band_gap_ha", 0.0)
            session.say(
                f"bands on {' and on '.join(str(len(mesh.points())) for mesh in own.meshes() if mesh)} k-points"
            )
            progress.solve_the_rest(
                TwoLevelPhonons(state, gap, settings, response_size(state, 1.0), levels), own.qpoints, masses
            )
        constants = np.array(progress.constants) + on_site_terms(progress.constants[0])
        frequencies, modes = zip(*(vibrations(matrix, masses) for matrix in constants), strict=True)
        session.arrays |= {"force_constants": constants, "eigenvectors": np.array(modes)}
        if own.dense_kpoints:
            session.arrays["window_change"] = np.array(progress.changes) + on_site_terms(progress.changes[0])
        session.results |= {
            "qpoints": [list(q) for q in own.qpoints],
            "frequencies_thz": (THZ_PER_HARTREE * np.array(frequencies)).tolist(),
            "residual_correction_thz": THZ_PER_HARTREE * max(progress.corrections),
            "hamiltonian_applications": int(session.history[-1]["hamiltonian_applications"]),
            "iterations": len(session.history),
        }


class _Progress:
    """The q that are done. A checkpoint holds their force constants, and each one's potential has a file of its own."""

    def __init__(self, session: Session, system: System) -> None:
        self.session, request = session, session.request
        method = as_stored([request.own_settings, request.model_dump(mode="json", include={"response": {"tolerance"}})])
        stored, resumed = session.find_start(signature(request, system) | {"method": method})
        self.constants: list[np.ndarray] = list(stored["constants"]) if stored and resumed else []
        self.corrections: list[float] = list(stored["corrections"]) if stored and resumed else []
        self.changes: list[np.ndarray] = (
            list(stored.get("changes", 0 * stored["constants"])) if stored and resumed else []
        )
        for number in range(len(self.constants) if request.start_folder and session.team.rank == 0 else 0):
            if not potential_file(session.folder, number).exists():
                with suppress(OSError):  # The force constants do not need it.
                    shutil.copy(potential_file(request.start_folder or Path(), number), session.folder)

    def solve_the_rest(self, phonons: TwoLevelPhonons, qpoints: list[Any], masses: np.ndarray) -> None:
        session, last = self.session, list[dict[str, float]]()

        def observe(step: OuterStep) -> None:
            applications = int(phonons.applications + session.earlier.get("hamiltonian_applications", 0))
            row = history_row(session, step, applications)
            if step.converged:
                last.append(row)
            else:  # The wall time can end the step only between two q, as nothing less is kept.
                session.record(row, self._checkpoint(), final=True)

        for number in range(len(self.constants)):
            stored = storage.read(potential_file(session.folder, number)) if session.team.rank == 0 else None
            if start := session.team.broadcast(storage.unpack_group(_NEIGHBOUR, stored or {})):
                phonons.neighbours.add(Neighbour(**start))
        for number in range(len(self.constants), len(qpoints)):
            session.say(f"q {number + 1} of {len(qpoints)}: {np.round(qpoints[number], 4).tolist()}")
            started, on_site = time.monotonic(), on_site_terms(self.constants[0]) if number else None
            solved = phonons.solve(exact_wave_vector(qpoints[number]), masses, on_site, observe)
            if session.team.rank == 0:
                start = storage.pack_group(_NEIGHBOUR, solved.neighbour._asdict())
                storage.write(potential_file(session.folder, number), solved.potential._asdict() | start)
            self.constants.append(solved.constants)
            self.corrections.append(solved.correction)
            self.changes.append(solved.window_change)
            session.record(last.pop(), self._checkpoint(), number + 1 == len(qpoints), time.monotonic() - started)
            session.save_checkpoint(finished=False)
            if session.request.resources.stop_if_unstable and number + 1 < len(qpoints):
                reason = plain_instability(session.request.final_structure(), qpoints, self.constants)
                if reason := session.team.broadcast(reason):
                    raise Stop(Status.skipped, reason)

    def _checkpoint(self) -> storage.Stored:
        return {name: np.array(getattr(self, name)) for name in ("constants", "corrections", "changes")}
