"""The step `boltzmann`: the phonons' lifetimes and the thermal conductivity, or the widths of the modes at Gamma."""

from collections.abc import Callable
from math import prod
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.analysis.conductivity import boltzmann
from aiida_dfpt_krylov.analysis.conductivity.boltzmann import ROOM_TEMPERATURE_K
from aiida_dfpt_krylov.analysis.conductivity.model import AnharmonicModel
from aiida_dfpt_krylov.analysis.phonons.interpolation import Interpolation
from aiida_dfpt_krylov.engine.anharmonic.constants import Supercell
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.anharmonic_cost import BoltzmannSizes
from aiida_dfpt_krylov.job.execution.checks import checked_system, refuse_broken_symmetry
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import Footprint
from aiida_dfpt_krylov.job.execution.outcome import StepOutcome, UnreadableOutcome
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.settings.sections import InterpolatedQMesh, QMesh
from aiida_dfpt_krylov.job.steps.qmesh import Grid
from aiida_dfpt_krylov.job.steps.third_order import CONSTANTS
from aiida_dfpt_krylov.parsing.validation import Number, Section

_POINTS_AT_ONCE = 12
_INNER_SHARE = 0.75
"""Of the longest distance within the supercell: where the outer force constants start."""


class Harmonic(Section):
    """The phonons, as task `phonons` gives them."""

    qmesh: QMesh = Field(description="Its supercell is that of `constants`.")
    constants: list[float] = Field(description="`force_constants_ha_bohr2`, flattened.")
    polar: dict[str, Any] | None = Field(None, description="`born_charges_corrected` and `epsilon_infinity`.")
    symmetry: bool = Field(True, description="Whether the constants have the crystal's symmetry.")


class Scattering(Section):
    """What one `boltzmann` step solves."""

    supercell: Grid = Field(description="That of the third-order force constants.")
    qmesh: InterpolatedQMesh = Field(description="Gamma-centred.")
    check_qmesh: InterpolatedQMesh | None = Field(None, description="A coarser one, on which the errors are measured.")
    temperatures_k: Annotated[list[Number], Field(min_length=1)] = Field(description="With 300, but for `lines`.")
    isotopes: bool = Field(description="Whether isotopes scatter, at their natural abundances.")
    solver: Literal["rta", "full", "lines"] = Field(description="`lines` gives only the widths at Gamma.")
    harmonic: Harmonic | None = Field(None, description="Left out only while the phonons are not known.")


class BoltzmannStep(StepKind):
    name = "boltzmann"
    summary = "The phonons' lifetimes and the lattice thermal conductivity"
    task = "conductivity"
    section = Scattering
    needs_responses = True

    def check(self, request: Request, system: System) -> None:
        refuse_broken_symmetry("conductivity.qmesh", Mesh(self.own(request).qmesh), system)
        self._sizes(request, system).refuse_too_large()

    def footprint(self, request: Request, system: System) -> Footprint:
        return self._sizes(request, system).footprint()

    def cost(self, request: Request, system: System) -> Cost:
        return self.cost_of(request, system, self._sizes(request, system).cpu_seconds(), 1e6)

    def iteration_budget(self, request: Request) -> int:
        return prod(self.own(request).qmesh)

    def _sizes(self, request: Request, system: System) -> BoltzmannSizes:
        own = self.own(request)
        cells, meshes = len(own.supercell.mesh.points()), [own.qmesh, *[own.check_qmesh] * 2 * bool(own.check_qmesh)]
        return BoltzmannSizes(request, system, cells, meshes, own.solver, len(own.temperatures_k))

    def run(self, session: Session) -> None:
        request, own = session.request, self.own(session.request)
        system = checked_system(request, session.team)
        self.check(request, system)
        needed = self.memory(request, system).estimate
        session.results["memory_estimate_mib"] = round(needed / 2**20)
        session.reserve_memory(needed)
        constants, model = _third_order(session, own), _model(request, own)
        model.take(constants)
        points = model.sample(own.qmesh)
        if own.solver == "lines":
            found = boltzmann.widths_at_gamma(model, own.temperatures_k[0], own.isotopes)
            session.arrays |= dict(zip(("frequencies", "widths"), found, strict=True))
            return
        work = _Work(session, len(points) + len(own.temperatures_k) * (own.solver == "full"))
        session.arrays["temperatures"] = np.array(own.temperatures_k, float)
        session.arrays |= work.in_turns(
            "lifetimes",
            points,
            _POINTS_AT_ONCE,
            lambda some: boltzmann.relaxation_times(model, some, own.temperatures_k, own.isotopes),
        )
        if own.solver == "full":
            session.arrays |= work.in_turns(
                "full solution",
                np.array(own.temperatures_k),
                1,
                lambda one: {"gains": boltzmann.gain_of_the_full_solution(model, one[0], own.isotopes)[None]},
            )
        if own.check_qmesh:
            inner = _without_the_outer(constants, Supercell(own.supercell.mesh), system)
            session.arrays["checks"] = np.array([_check(session, model, one, own) for one in (constants, inner)])


def _third_order(session: Session, own: Scattering) -> np.ndarray:
    folders = session.request.response_folders
    try:
        outcome = StepOutcome.read(folders[0]) if len(folders) == 1 else None
    except UnreadableOutcome:
        outcome = None
    if not all(session.team.gather(bool(outcome and CONSTANTS in outcome.arrays))) or outcome is None:
        raise InputError(
            f"The third-order force constants in {', '.join(map(str, folders))} are gone or damaged. "
            "Delete that folder and run again."
        )
    cells, atoms = len(own.supercell.mesh.points()), session.request.n_atoms
    if outcome.arrays[CONSTANTS].shape[1:3] != (cells, atoms):
        raise InputError(f"The force constants in {folders[0]} are of another supercell. Give both the same settings.")
    session.identity = session.identity.on_top_of(Identity.recorded(outcome.results))
    return outcome.arrays[CONSTANTS]


def _model(request: Request, own: Scattering) -> AnharmonicModel:
    if (given := own.harmonic) is None:
        raise InputError("a boltzmann step needs the phonons under `harmonic`; or use the work chain of its task")
    structure = request.final_structure()
    constants = np.reshape(given.constants, (request.n_atoms, -1, 3, 3))
    phonons = Interpolation(structure, request.final_moments(), given.qmesh, constants, given.polar, given.symmetry)
    crystal = structure.cell_angstrom, structure.scaled_positions
    return AnharmonicModel(phonons.model, *crystal, own.supercell.mesh, given.symmetry)


def _without_the_outer(constants: np.ndarray, supercell: Supercell, system: System) -> np.ndarray:
    spans = supercell.spans(system.crystal.lattice, system.crystal.positions)
    nearest = np.where(spans > 0, spans, np.inf).min()
    is_kept = spans <= max(_INNER_SHARE * spans.max(), nearest) + 1e-6
    return supercell.with_sum_rule(constants * is_kept[..., None, None, None])[0]


def _check(session: Session, model: AnharmonicModel, constants: np.ndarray, own: Scattering) -> float:
    """The mean conductivity of the relaxation times at 300 K, on the coarser mesh."""
    model.take(constants)
    mine = model.sample(own.check_qmesh)[session.team.rank :: session.team.size].copy()
    found = boltzmann.relaxation_times(model, mine, [ROOM_TEMPERATURE_K], own.isotopes) if len(mine) else {}
    own_share = sum(found[name][..., :3].sum() / 3 for name in ("particles", "coherences") if found)
    return float(session.team.sum(own_share))


class _Work:
    """Shares items out among the team. A checkpoint holds the arrays of those that are done."""

    def __init__(self, session: Session, count: int) -> None:
        self.session, self._count, self._done = session, count, 0
        stored, resumed = session.find_start({"problem": session.identity.problem})
        self._stored = {name: stored[name] for name in stored if name.startswith("done.")} if stored and resumed else {}

    def in_turns(
        self, name: str, items: np.ndarray, at_once: int, solve: Callable[[np.ndarray], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        team, group = self.session.team, f"done.{name}"
        arrays: dict[str, Any] = storage.unpack_group(group, self._stored)
        done = len(next(iter(arrays.values()), ()))
        while done < len(items):
            batch = items[done : done + at_once * team.size]
            mine, done = np.array_split(batch, team.size)[team.rank], done + len(batch)
            parts = [part for part in (arrays, *team.gather(solve(mine) if len(mine) else {})) if part]
            arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            self._stored |= storage.pack_group(group, arrays)
            left = 1 - (self._done + done) / self._count
            self.session.record_work(f"{name}: {done} of {len(items)}", left, self._stored)
        self._done += len(items)
        return arrays
