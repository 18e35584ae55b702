"""The step `coupling`: the squared electron-phonon matrix elements, summed over the Fermi surface for each q."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.coupling.cells import AtomCells
from aiida_dfpt_krylov.engine.coupling.levels import Levels, LevelSolver, level_table
from aiida_dfpt_krylov.engine.coupling.potentials import ComputedPotentials, InterpolatedPotentials
from aiida_dfpt_krylov.engine.coupling.states import FermiStates, refuse_other_moving_terms
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.checks import checked_system, refuse_broken_symmetry
from aiida_dfpt_krylov.job.execution.cost import Cost
from aiida_dfpt_krylov.job.execution.coupling_cost import CouplingSizes
from aiida_dfpt_krylov.job.execution.ground_state import load_ground_state
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import Footprint
from aiida_dfpt_krylov.job.execution.potentials import load_potentials
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.settings.sections import KMesh
from aiida_dfpt_krylov.job.steps.qmesh import Grid
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import Positive, Section, Vector

_POINTS_AT_ONCE, _QPOINTS_AT_ONCE = 40, 16
_NEGLIGIBLE_SHARE = 3e-4
"""Of the density of states. The states with the least weight hand it to the others."""
_LEAST_STATES_PER_HA = 1e-3


class FermiSums(Section):
    """The meshes of one `coupling` step."""

    kpoints: KMesh = Field(description="Gamma-centred.")
    smearing_ha: Positive | None = Field(None, description="The width of a Gaussian. Without one, tetrahedra.")
    qpoints: Annotated[list[Vector], Field(min_length=1, max_length=limits.MAX_QPOINTS)] = Field(
        description="Those of the responses."
    )
    qmesh: Grid | None = Field(None, description="If they are its irreducible q, the sums are for all q of `kpoints`.")


class CouplingStep(StepKind):
    name = "coupling"
    summary = "The electron-phonon coupling over the Fermi surface"
    task = "electron_phonon"
    section = FermiSums
    needs_ground_state = True
    needs_responses = True

    def validate(self, request: Request) -> None:
        own = self.own(request)
        if not (held := is_integer(np.multiply(own.qpoints, own.kpoints), 1e-5).all(axis=1)).all():
            raise InputError(
                f"electron_phonon.kpoints {list(own.kpoints)} does not hold k + q with k for q = "
                f"{np.round(own.qpoints[held.argmin()], 4).tolist()}; give a mesh that every q lies on"
            )

    def check(self, request: Request, system: System) -> None:
        refuse_broken_symmetry("electron_phonon.kpoints", Mesh(self.own(request).kpoints), system)
        refuse_other_moving_terms(system)
        super().check(request, system)

    def footprint(self, request: Request, system: System) -> Footprint:
        return self._sizes(request, system).footprint()

    def cost(self, request: Request, system: System) -> Cost:
        sizes = self._sizes(request, system)
        return self.cost_of(request, system, sizes.cpu_seconds(), sizes.orbital_bytes())

    def iteration_budget(self, request: Request) -> int:
        return prod(self.own(request).kpoints)

    def _sizes(self, request: Request, system: System) -> CouplingSizes:
        own = self.own(request)
        count = len(own.qmesh.mesh.points()) if own.qmesh else 0
        return CouplingSizes(request, system, Mesh(own.kpoints), own.smearing_ha, len(own.qpoints), count)

    def run(self, session: Session) -> None:
        request, own = session.request, self.own(session.request)
        system = checked_system(request, session.team)
        self.check(request, system)
        dense = system.with_mesh(Mesh(own.kpoints))
        session.plan_memory(dense, self.footprint(request, system))
        state = load_ground_state(self, session, system)
        stored = load_potentials(session)
        if (
            len(stored) != len(own.qpoints)
            or not is_integer([one.q for one in stored] - np.array(own.qpoints), 1e-5).all()
        ):
            raise InputError("The responses given are not those of this step's q. Give one for each, in their order.")
        progress = _Progress(session)
        states = _states(session, replace(state, system=dense), own, progress)
        computed = ComputedPotentials(system, stored, states)
        if own.qmesh:
            masses, group = np.array(request.final_structure().masses_amu), system.symmetry.with_time_reversal()
            qpoints, weights = dense.mesh.irreducible(group.subset((masses[group.atom_images] == masses).all(axis=1)))
            session.say(f"potentials on {len(own.qmesh.mesh.points())} q")
            interpolated = InterpolatedPotentials(computed, own.qmesh.mesh)
            session.arrays["qpoint_weights"] = weights
        else:
            qpoints = np.array(own.qpoints)

        def sums_at(numbers: np.ndarray) -> Iterator[list[Any]]:
            potentials = interpolated.at(qpoints[numbers]) if own.qmesh else map(computed.at, numbers)
            for q, by_spin in zip(qpoints[numbers], potentials, strict=True):
                found = {spin: states[spin].sums(q, matrices) for spin, matrices in by_spin.items()}
                yield [found.get(spin, 0 * next(iter(found.values()))) for spin in range(system.n_spins)]

        team, sums = session.team, progress.recalled("sums")
        while (done := sum(map(len, sums))) < len(qpoints):
            batch = np.arange(done, min(done + _QPOINTS_AT_ONCE * team.size, len(qpoints)))
            mine = np.array_split(batch, team.size)[team.rank]
            found = team.gather(list(sums_at(mine)) if len(mine) else [])
            sums.append(np.array([one for part in found for one in part], np.complex64))
            progress.add_sums(sums[-1], len(qpoints))
        session.arrays |= {"qpoints": qpoints, "pair_sums": np.concatenate(sums)}


def _states(session: Session, state: GroundState, own: FermiSums, progress: "_Progress") -> dict[int, FermiStates]:
    """By spin. Their second weights are those of the mesh with every other point, whose sums tell the error."""
    from aiida_dfpt_krylov.analysis.fermi_surface import fermi_surface, reach

    system, shelf, reciprocal = state.system, session.team.shelf, state.system.crystal.reciprocal
    stars = system.mesh.stars(system.symmetry)[1].reshape(own.kpoints)
    has_half = bool(own.qmesh) and not np.mod(own.kpoints, 2).any()
    meshes = [stars, stars[::2, ::2, ::2]] if has_half else [stars]
    reaches = np.zeros(len(system.kpoints))
    for mesh in meshes:
        reaches[mesh] = reach(mesh.shape, reciprocal, own.smearing_ha)

    stored = zip(*map(progress.recalled, Levels._fields), strict=True)
    levels, solver = (
        [Levels(energies, int(first), shelf.keep(rows)) for energies, first, rows in stored],
        LevelSolver(state),
    )
    while (done := len(levels) // system.n_spins) < len(reaches):
        batch = slice(done, done + _POINTS_AT_ONCE * session.team.size)
        new = [
            one._replace(orbitals=shelf.keep(one.orbitals)) for one in solver.at(system.kpoints[batch], reaches[batch])
        ]
        levels += new
        progress.applications = solver.applications
        progress.add_levels(new, len(levels) // system.n_spins, len(reaches))

    table = level_table(levels, system.n_spins)
    electrons = system.crystal.n_electrons
    surfaces = [
        fermi_surface(table, mesh, reciprocal, electrons, own.smearing_ha, system.components) for mesh in meshes
    ]
    copies, bands = np.bincount(stars.ravel())[:, None], np.arange(table.shape[2])
    is_kept = np.array([(one.first <= bands) & (bands < one.first + len(one.orbitals)) for one in levels])
    is_kept = is_kept.reshape(-1, system.n_spins, len(bands)).swapaxes(0, 1)
    weights = np.array(
        [[_pruned(*pair, copies) for pair in zip(one.weights, is_kept, strict=True)] for one in surfaces]
    )
    dos = (weights * copies).sum(axis=(2, 3))
    if dos[0].sum() < _LEAST_STATES_PER_HA:
        raise InputError(
            f"On electron_phonon.kpoints {list(own.kpoints)} no band crosses the Fermi level, so there is nothing to "
            "couple. If this is a metal with a small Fermi surface, give a denser mesh."
        )
    cells, hamiltonian = AtomCells(system.crystal, system.shape), state.hamiltonian(np.complex64)
    states = {
        spin: FermiStates(hamiltonian, spin, levels[spin :: system.n_spins], weights[:, spin], cells)
        for spin in np.flatnonzero(dos[0]).tolist()
    }
    drude = np.zeros(system.n_spins)
    for spin, own_states in states.items():
        drude[spin] = own_states.weights[0] @ (own_states.velocities**2).sum(axis=1)
    session.arrays |= {"states_per_ha": dos, "squared_velocities": drude}
    session.results["coupling_fermi_level_ha"] = float(surfaces[0].level)
    return states


def _pruned(weights: np.ndarray, is_kept: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Those of one spin, with the same sum."""
    shares, order = (weights * copies).ravel(), weights.argsort(axis=None)
    least = weights.ravel()[order][np.searchsorted(np.cumsum(shares[order]), _NEGLIGIBLE_SHARE * shares.sum())]
    kept = np.where(is_kept & (weights >= 0.999 * least), weights, 0.0)
    return kept * shares.sum() / ((kept * copies).sum() or 1)


class _Progress:
    """A checkpoint holds the levels and the sums so far, and the last one nothing."""

    def __init__(self, session: Session) -> None:
        self.session, self.applications = session, 0
        stored, resumed = session.find_start({"problem": session.identity.problem})
        lists = (*Levels._fields, "sums")
        self._stored = (
            {name: value for name, value in stored.items() if name.partition(".")[0] in lists}
            if stored and resumed
            else {}
        )
        self._counts = {name: len(storage.unpack_group(name, self._stored)) for name in lists}

    def recalled(self, name: str) -> list[np.ndarray]:
        return [self._stored[f"{name}.{number}"] for number in range(self._counts[name])]

    def _append(self, name: str, values: Any) -> None:
        for value in values:
            self._stored[f"{name}.{self._counts[name]}"] = value
            self._counts[name] += 1

    def add_levels(self, levels: list[Levels], done: int, total: int) -> None:
        for name, values in zip(Levels._fields, zip(*levels, strict=True), strict=True):
            self._append(name, values)
        self._record(f"bands at {done} of {total} k-points", 1 - done / total / 2)

    def add_sums(self, sums: np.ndarray, total: int) -> None:
        self._append("sums", [sums])
        done = sum(map(len, self.recalled("sums")))
        self._record(f"coupling at {done} of {total} q", (1 - done / total) / 2)

    def _record(self, line: str, left: float) -> None:
        self.session.record_work(line, left, self._stored if left else {}, self.applications)
