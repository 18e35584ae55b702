"""The step `bands`: Kohn-Sham levels along a path and on a dense mesh, in the potential of a ground state."""

import json
from collections.abc import Iterator
from math import ceil, prod
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from aiida_dfpt_krylov.analysis import electronic
from aiida_dfpt_krylov.analysis.paths import BandPath, path_through, standard_path
from aiida_dfpt_krylov.analysis.tetrahedra import tetrahedra
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.properties.projections import AtomicProjections
from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.resample import described_levels_at
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.execution.checks import checked_system
from aiida_dfpt_krylov.job.execution.cost import Cost, Sizes
from aiida_dfpt_krylov.job.execution.ground_state import load_ground_state
from aiida_dfpt_krylov.job.execution.kind import StepKind
from aiida_dfpt_krylov.job.execution.memory import Footprint, worker_count
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.signature import signature
from aiida_dfpt_krylov.job.execution.system import engine_model
from aiida_dfpt_krylov.job.settings.sections import KMesh
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.parsing.validation import Count, Number, Section, Vector

_RESIDUAL_HA = 2e-4  # The error of a level is of second order in it.
_POINTS_PER_CHECKPOINT = 25
_APPLICATIONS_PER_LEVEL = 6
_BYTES_PER_POINT, _BYTES_PER_DISTINCT_POINT = 250, 700


class Bands(Section):
    """Where the electronic levels are computed. All of it refers to the final cell."""

    path: Annotated[list[Vector], Field(min_length=2, max_length=100)] | None = Field(
        None, description="The corners of the path, in reciprocal lattice vectors. Default: the standard path."
    )
    path_spacing_per_angstrom: Annotated[Number, Field(ge=1e-3)] | None = Field(
        None, description="The largest step along the path, with the factor 2 pi. Default: the protocol's."
    )
    dos_kpoints: KMesh | None = Field(
        None, description="The Gamma-centred mesh for the density of states. Default: the protocol's."
    )
    n_bands: Count | None = Field(
        None,
        description="The bands of each spin. Default: the occupied ones, three more for each atom, and two. "
        "With spin-orbit coupling a band holds one electron, so there are twice as many.",
    )

    @model_validator(mode="after")
    def _path_is_sensible(self) -> Self:
        path = self.path or []
        if any(start == end for start, end in zip(path, path[1:], strict=False)):
            raise ValueError("two neighbouring corners of the path are the same point; remove one")
        if any(abs(value) > 4 for corner in path for value in corner):
            raise ValueError("the path leaves the nearest zones; give its corners in reciprocal lattice vectors")
        return self


class Sampling(NamedTuple):
    path: BandPath
    path_points: np.ndarray
    distances: np.ndarray
    ticks: np.ndarray
    mesh_points: np.ndarray
    """The irreducible points of the mesh for the density of states."""
    stars: np.ndarray
    """For every point of the mesh, its irreducible point."""


class BandsStep(StepKind):
    name = "bands"
    version = 3
    summary = "The electronic bands, density of states and gaps"
    task = "bands"
    section = Bands
    needs_ground_state = True

    def validate(self, request: Request) -> None:
        own = self.own(request)
        if own.dos_kpoints is None or own.path_spacing_per_angstrom is None:
            raise ValueError("a bands step needs dos_kpoints and path_spacing_per_angstrom in own_settings")
        if request.model.two_dimensional and (own.dos_kpoints[2] > 1 or any(corner[2] for corner in own.path or [])):
            raise ValueError("a sheet has no bands along its third axis; give 0 there in bands.path, 1 in dos_kpoints")

    def check(self, request: Request, system: System) -> None:
        crystal, count = system.crystal, self.own(request).n_bands
        fewest = system.filled_bands + 1
        most = system.components * int(crystal.volume * (2 * system.ecut) ** 1.5 / (6 * np.pi**2) / 2)
        if count is not None and not fewest <= count <= most:
            raise InputError(
                f"bands.n_bands is {count}; give at least {fewest}, so that one band is empty, and at most {most}, "
                "which is half the number of plane waves"
            )
        super().check(request, system)

    def footprint(self, request: Request, system: System) -> Footprint:
        """Every process holds the mesh for the density of states, and its distinct tetrahedra."""
        mesh, needs = Mesh(self.own(request).dos_kpoints), super().footprint(request, system)
        distinct = 1 / len(np.unique(mesh.compatible(system.symmetry).reciprocal_rotations, axis=0))
        each = prod(mesh.sizes) * (_BYTES_PER_POINT + min(4 * distinct, 1) * _BYTES_PER_DISTINCT_POINT)
        return needs._replace(fixed=needs.fixed + worker_count(request) * each)

    def cost(self, request: Request, system: System) -> Cost:
        sampling, sizes = self.sampling(request, system), Sizes.of(system)
        count = with_extra_bands(self.own(request).n_bands or ceil(sizes.occupied) + _empty_bands(request))
        levels = (len(sampling.path_points) + len(sampling.mesh_points)) * system.n_spins * count
        seconds = sizes._replace(bands=count).seconds(_APPLICATIONS_PER_LEVEL * levels)
        return self.cost_of(request, system, seconds, 24 * levels)

    def sampling(self, request: Request, system: System) -> Sampling:
        own, structure = self.own(request), request.final_structure()
        path = path_through(own.path) if own.path else standard_path(structure, request.final_moments())
        mesh = Mesh(own.dos_kpoints)
        group = mesh.compatible(system.symmetry)
        along = path.sample(np.array(structure.cell_angstrom), own.path_spacing_per_angstrom)
        return Sampling(path, *along, mesh.irreducible(group)[0], mesh.stars(group)[1])

    def run(self, session: Session) -> None:
        request = session.request
        system = checked_system(request, session.team)
        session.plan_memory(system, self.footprint(request, system))
        state = load_ground_state(self, session, system)
        sampling = self.sampling(request, system)
        points = np.vstack([sampling.path_points, sampling.mesh_points])
        on_path, projections = len(sampling.path_points), AtomicProjections(system.crystal, system.ecut)
        levels, shares = _levels(session, state, points, self._band_count(request, state), on_path, projections)
        levels = EV_PER_HARTREE * levels

        weights = np.concatenate([np.zeros(on_path), np.bincount(sampling.stars) / len(sampling.stars)])
        fermi_level = EV_PER_HARTREE * state.filling.fermi_level
        gaps = electronic.gaps(levels, points, weights, system.crystal.n_electrons, system.components)
        results = gaps or {"indirect_gap_ev": 0.0, "direct_gap_ev": 0.0, "energy_zero_ev": fermi_level}
        levels -= results["energy_zero_ev"]
        cells = tetrahedra(self.own(request).dos_kpoints, system.crystal.reciprocal, sampling.stars)
        energies, dos, electrons = electronic.density_of_states(levels[:, on_path:], cells, system.components)
        projected = electronic.projected_density(
            levels[:, on_path:], shares[:, on_path:], cells, energies, system.components
        )
        if gaps is None:
            if levels[..., -1].min() < 0:
                raise InputError(f"The highest of {levels.shape[2]} bands is not empty. Raise bands.n_bands.")
            results["dos_at_fermi_level_per_ev"] = float(np.interp(0, energies, dos.sum(axis=0)))
        session.notices += _doubts(request, state, gaps is not None or "gap_closes_at" in session.results)
        session.results |= results | {"is_metal": gaps is None}
        session.arrays |= {
            "electron_band_kpoints": sampling.path_points,
            "electron_band_distances": sampling.distances,
            "electron_band_tick_distances": sampling.ticks,
            "electron_band_tick_labels": np.array(sampling.path.tick_labels()),
            "electron_dos_energies_ev": energies,
            "electron_dos_integral": electrons,
            "electron_pdos_labels": np.array(projections.labels),
        }
        for spin, suffix in enumerate(["_up", "_down"] if system.n_spins == 2 else [""]):
            session.arrays[f"electron_bands{suffix}_ev"] = levels[spin, :on_path]
            session.arrays[f"electron_dos{suffix}_per_ev"] = dos[spin]
            session.arrays[f"electron_pdos{suffix}_per_ev"] = projected[spin]

    def _band_count(self, request: Request, state: GroundState) -> int:
        """By default, enough to reach about 10 eV above the Fermi level in a dense solid."""
        fermi_level = state.filling.fermi_level
        filled = max(int((bands.energies < fermi_level).sum()) for spins in state.bands for bands in spins)
        fewest_waves = min(len(spins[0].waves) for spins in state.bands)
        default = max(filled + 1, min(filled + _empty_bands(request), fewest_waves // 2))
        return self.own(request).n_bands or default


def _empty_bands(request: Request) -> int:
    return (3 * request.n_atoms + 2) * engine_model(request).components


def _levels(
    session: Session, state: GroundState, points: np.ndarray, count: int, on_path: int, projections: AtomicProjections
) -> tuple[np.ndarray, np.ndarray]:
    """[spin, point, band] in Hartree, and their shares [..., channel]. A checkpoint holds the points that are done."""
    problem = signature(session.request, state.system) | {"points": points, "count": json.dumps(count)}
    stored, resumed = session.find_start(problem)
    levels = stored["levels"] if stored and resumed else np.zeros((state.system.n_spins, 0, count))
    if stored and resumed and "shares" in stored:
        shares = stored["shares"]
    else:  # Only the mesh needs them, so a checkpoint without any still serves for the path.
        levels = levels[:, :on_path]
        shares = np.zeros((*levels.shape, len(projections.labels)), np.float32)
    hamiltonian = state.hamiltonian()
    while (done := levels.shape[1]) < len(points):
        batch = points[done : done + _POINTS_PER_CHECKPOINT * session.team.size]
        found = described_levels_at(hamiltonian, batch, count, _RESIDUAL_HA, projections.shares)
        levels = np.concatenate([levels, found[..., 0]], axis=1)
        shares = np.concatenate([shares, found[..., 1:]], axis=1, dtype=np.float32)
        line, left = f"bands at {levels.shape[1]} of {len(points)} k-points", 1 - levels.shape[1] / len(points)
        stored = {"levels": levels, "shares": shares}
        session.record_work(line, left, stored, session.team.sum(hamiltonian.applications))
    return levels, shares


def _doubts(request: Request, state: GroundState, gap_is_settled: bool) -> Iterator[Notice]:
    if state.filling.counts and not gap_is_settled:
        yield Notice(
            "semimetal",
            "The bands touch or overlap at a k-point that the ground state's mesh misses, so this is a semimetal that "
            "was computed with an insulator's occupations. Choose basis.kpoints so that the mesh holds that point.",
        )
    if prod(request.supercell) > 1:
        yield Notice("bands_folded", "The bands are those of the supercell, folded into its smaller zone.")
