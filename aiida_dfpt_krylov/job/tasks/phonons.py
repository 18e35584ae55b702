"""Task `phonons`: frequencies at given q, or the whole zone from DFPT on a q mesh or from a supercell."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.protocol.meshes import (
    MeshUse,
    found_direct_gap_ha,
    has_unpaired_electron,
    likely_direct_gap_ha,
    q_mesh,
)
from aiida_dfpt_krylov.job.protocol.q_meshes import cheaper_q_mesh
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance, two_level_tolerance
from aiida_dfpt_krylov.job.protocol.two_levels import k_meshes
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import PHONOPY_FILE, TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, mode_rows
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.settings.sections import Centrings, QMesh, Supercell, is_absent
from aiida_dfpt_krylov.job.steps import StepRequest
from aiida_dfpt_krylov.job.steps.qmesh import Grid, TwoLevels
from aiida_dfpt_krylov.job.tasks import dielectric
from aiida_dfpt_krylov.job.tasks.scf import ground_state_at_rest
from aiida_dfpt_krylov.job.tasks.step import Step, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice, notice_keys
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import Section, Vector
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations


class Phonons(Section):
    """Which phonons. Give one key; the default is a `qmesh` from the protocol."""

    KEYS_EXCLUDE_EACH_OTHER: ClassVar[bool] = True

    qpoints: Annotated[list[Vector], Field(min_length=1, max_length=limits.MAX_QPOINTS)] | None = Field(
        None, description="These q, in reciprocal lattice vectors. Raw: no sum rule, no LO-TO term."
    )
    qmesh: QMesh | None = Field(
        None, description="Bands, DOS and thermal properties, from DFPT on the irreducible q of this mesh."
    )
    centrings: Centrings | None = Field(
        None,
        description="With `qmesh`: further lattice points of its supercell, in units of the cell's axes. Only the q "
        "that this smaller, non-diagonal supercell holds are computed, and the rest of the mesh is interpolated. "
        "Default: the protocol's, on its own q mesh with `response.two_level` or `accuracy`.",
        exclude_if=is_absent,
    )
    supercell: Supercell | None = Field(
        None, description="The same, from Dyson solves on the irreducible displacements of this supercell."
    )

    @model_validator(mode="after")
    def _one_route(self) -> Self:
        if len(self.model_dump(exclude_none=True, exclude={"centrings"})) != 1:
            raise ValueError("give exactly one of qpoints, qmesh and supercell")
        if self.centrings and not self.qmesh:
            raise ValueError("centrings belong to a qmesh; give one, or remove them")
        if self.centrings and len(self.mesh.points()) * (len(self.centrings) + 1) != prod(self.mesh.sizes):
            raise ValueError(
                "centrings must be all the further lattice points within the supercell of qmesh, each once"
            )
        return self

    @classmethod
    def on(cls, mesh: CentredMesh) -> Self:
        return cls.parse({"qmesh": mesh.sizes, "centrings": list(mesh.centrings) or None})

    @property
    def mesh(self) -> CentredMesh:
        """The q that are computed, on the route of `qmesh`."""
        return CentredMesh(self.qmesh or (), centrings=tuple(self.centrings or ()))


RESULTS = QuantityGroup(
    "Task `phonons`",
    (
        Quantity("qpoints", "q-points", "The computed q, in reciprocal lattice vectors.", format="z.4f"),
        Quantity(
            "phonon_kpoints",
            "k mesh of the phonons",
            "On two levels, the sizes of the diagonal mesh that holds the densest one. Else `basis.kpoints`, or the "
            "denser mesh that a metal or a small gap proved to need.",
        ),
        Quantity(
            "frequencies_thz",
            "frequencies",
            "For each q, ascending, imaginary ones negative. Raw: no LO-TO term, and on one level no sum rule.",
            "THz",
            "z.3f",
            headline=True,
            rows=mode_rows("frequencies_thz"),
            rows_note="raw; imaginary ones negative",
            axes=("q", "mode"),
        ),
        Quantity(
            "lowest_frequency_thz",
            "lowest frequency",
            "With `qpoints` among those; else over the whole zone, corrected.",
            "THz",
            "z.3f",
            headline=True,
            column="lowest",
            error="frequency_thz",
        ),
        Quantity(
            "highest_frequency_thz",
            "highest frequency",
            "Over the same q.",
            "THz",
            "z.3f",
            headline=True,
            column="highest",
            error="frequency_thz",
        ),
    ),
)
ZONE_RESULTS = QuantityGroup(
    "Task `phonons` with `qmesh` or `supercell`",
    (
        Quantity(
            "dynamically_stable",
            "dynamically stable",
            "Whether no mode in the zone is clearly imaginary.",
            headline=True,
            column="stable",
            verdict="stability",
        ),
        Quantity(
            "frequencies_corrected_thz",
            "corrected frequencies",
            "At `qpoints`, with the acoustic sum rule imposed.",
            "THz",
            "z.3f",
            axes=("q", "mode"),
        ),
        Quantity(
            "acoustic_sum_rule_violation_thz",
            "violation of the acoustic sum rule",
            "The most that imposing the rule moved a frequency. Two levels build the rule in, so they leave none.",
            "THz",
            ".3f",
        ),
        Quantity("softest_qpoint", "softest q", "Where the lowest frequency lies.", format="z.3f"),
        Quantity("zero_point_energy_kj_mol", "zero-point energy", "Per mole of cells.", "kJ/mol", ".3f"),
        Quantity(
            "heat_capacity_300k_j_k_mol",
            "heat capacity at 300 K",
            "Harmonic, at constant volume, per mole of cells.",
            "J/(K mol)",
            ".2f",
            column="Cv 300 K",
        ),
        Quantity("entropy_300k_j_k_mol", "entropy at 300 K", "Of the vibrations, likewise.", "J/(K mol)", ".2f"),
        Quantity(
            "free_energy_300k_kj_mol",
            "vibrational free energy at 300 K",
            "Likewise. It includes the zero-point energy.",
            "kJ/mol",
            ".3f",
        ),
    ),
)
BANDS = Figure(
    "bands",
    "Phonon bands",
    Series("band_distances", "wave vector"),
    (Series("band_frequencies_thz", "frequency", "THz"),),
    "frequency",
    ticks=("band_tick_distances", "band_tick_labels"),
    kpoints="band_qpoints",
    error="frequency_thz",
    beside=Figure(
        "dos",
        "Density of states",
        Series("dos_frequencies_thz", "frequency", "THz"),
        (Series("dos_states_per_thz", "density of states", "states/THz"),),
        "density of states",
    ),
    saved=True,
    note="Imaginary frequencies are drawn as negative.",
)
_TEMPERATURE = Series("temperatures_k", "temperature", "K")
THERMAL_FIGURES = (
    Figure(
        "heat_capacity",
        "Entropy and heat capacity",
        _TEMPERATURE,
        (
            Series("entropy_j_k_mol", "entropy", "J/(K mol)"),
            Series("heat_capacity_j_k_mol", "heat capacity", "J/(K mol)"),
        ),
        "S, Cv",
        note="Harmonic, at constant volume, per mole of cells.",
    ),
    Figure(
        "free_energy",
        "Vibrational free energy",
        _TEMPERATURE,
        (Series("free_energy_kj_mol", "free energy", "kJ/mol"),),
        "free energy",
        note="Harmonic, per mole of cells.",
    ),
)


_NO_TENSORS = Notice(
    "metallic",
    "The crystal came out metallic, so it has no dielectric tensor, Born charges or LO-TO splitting. LDA and GGA also "
    "close the gap of some semiconductors, such as Ge and InAs.",
)


class PhononSteps(NamedTuple):
    route: Phonons
    scf: Step
    field: Step | None
    responses: list[Step]
    """One for each q, or one for all q on two levels, or one for each displacement in the supercell."""


class PhononsTask(Task[PhononSteps]):
    name = "phonons"
    summary = "Phonons at given q; or bands, DOS, thermal properties and stability, from a q mesh or from a supercell."
    section = Phonons
    protocol = {"supercell_tolerance": ProtocolValue("`response.tolerance`, `phonons.supercell`", 1e-3, 1e-4, 1e-6)}
    outputs = (RESULTS, ZONE_RESULTS, dielectric.RESULTS, BANDS, *THERMAL_FIGURES, PHONOPY_FILE)
    error_keys = dielectric.DielectricTask.error_keys

    def takes(self, key: str) -> bool:
        return key in (self.name, "response")

    def keeps_cell(self, job: Job) -> bool:
        return self.own(job) is not None

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        route = self.own(job) or _protocols_route(job, structure, protocol)
        if job.response.get("two_level") and (job.states_k_mesh or prod(job.supercell) > 1 or not route.qmesh):
            raise InputError(
                "response.two_level chooses its own k meshes for a q mesh of the input cell, so it works with none of "
                "a stated k mesh, a supercell and phonons.qpoints; remove the one or the other"
            )
        if route.centrings and (structure.is_sheet or job.model.get("two_dimensional")):
            raise InputError("phonons.centrings do not work for a sheet; remove them")
        if route.supercell and job.accuracy:
            raise InputError("accuracy does not work with a supercell; remove `phonons.supercell`")
        tolerance = response_tolerance(job, protocol, "supercell" if route.supercell else "qpoint")
        response = job.response if route.qpoints else dielectric.with_field_mesh(job, protocol)
        notices = []
        if self.own(job) and len(set(mesh := route.qmesh or route.supercell or ())) > 1:
            from aiida_dfpt_krylov.analysis.phonons.doubts import uneven_mesh_notices

            final = structure.repeat(job.supercell)
            notices = uneven_mesh_notices(final, final.magnetic_moments, mesh)
        return {
            self.name: route,
            "response": response | {"tolerance": tolerance, "two_level": job.is_two_level and bool(route.qmesh)},
            "k_mesh_follows_bands": not job.states_k_mesh,
            "companion_tolerance": dielectric.field_tolerance(job, protocol),
            **notice_keys(notices),
        }

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        if dict(chosen["response"]).get("two_level"):  # The ground state's mesh need not hold any q.
            return MeshUse("phonons", (1, 1, 1))
        return MeshUse("phonons", chosen[self.name].qmesh or chosen[self.name].supercell)

    def plan(self, run: Run[PhononSteps]) -> PhononSteps:
        settings, route, scf, field = run.settings, self.own(run.settings), ground_state_at_rest(run), None
        if route.qpoints is None and not has_unpaired_electron(scf.request.magnetic_structure()):
            request = response_request(settings, scf.request, "dielectric", tolerance=settings.companion_tolerance)
            field = run.step("dielectric", request, scf, needs_gap=True)
        if route.supercell is not None:
            return PhononSteps(route, scf, field, _supercell_steps(run, scf, route.supercell))
        qpoints = route.qpoints or computed_qpoints(scf.request, route)
        if settings.response and settings.response.two_level and route.qmesh:
            request = on_two_levels(settings, run.protocol, scf, route, qpoints)
            return PhononSteps(route, scf, field, [run.step("qmesh", request, scf)])
        at_q = [
            run.step(f"qpoint_{index}", response_request(settings, scf.request, "qpoint", qpoint), scf)
            for index, qpoint in enumerate(qpoints)
        ]
        return PhononSteps(route, scf, field, at_q)

    def analyse(self, held: PhononSteps) -> TaskResult:
        scf = held.scf.request
        found = _at_given_qpoints(held.responses) if held.route.qpoints else _in_the_zone(held)
        is_a_surprise = held.field and not held.field.outcome and likely_direct_gap_ha(scf.magnetic_structure())
        request, mesh = held.responses[0].request, scf.basis.kpoints
        if request.kind == "qmesh":
            mesh = list(filter(None, request.step_kind.own(request).meshes()))[-1].sizes
        return found.extended({"phonon_kpoints": list(mesh)}, {}, [_NO_TENSORS] if is_a_surprise else [])


def _protocols_route(job: Job, structure: Structure, protocol: Values) -> Phonons:
    sizes = q_mesh(job, structure, protocol)
    if job.is_two_level or (job.accuracy and not job.states_k_mesh):
        return Phonons.on(cheaper_q_mesh(structure, protocol, sizes))
    return Phonons.parse({"qmesh": sizes})


def on_two_levels(settings: Settings, protocol: Values, scf: Step, route: Phonons, qpoints: list[Any]) -> StepRequest:
    """The meshes follow the ground state's gap, and a guess of it until that is known."""
    assert settings.response is not None
    gap = found_direct_gap_ha(scf.results) if scf.outcome else likely_direct_gap_ha(scf.request.magnetic_structure())
    mesh, dense = k_meshes(settings.structure, protocol, route.mesh, gap)
    own = TwoLevels.parse(
        {name: protocol[name] for name in ("wide_temperature_ha", "largest_correction_thz")}
        | {"qpoints": qpoints, "kpoints": Grid.of(mesh), "dense_kpoints": dense and Grid.of(dense)}
        | {"coarse_error": protocol["coarse_k_error" if gap else "metal_coarse_k_error"]}
    )
    response = settings.response.changed(tolerance=two_level_tolerance(settings, protocol))
    return scf.request.changed(kind="qmesh", response=response, own_settings=own.plain())


def solved_qpoints(step: Step) -> list[tuple[list[float], np.ndarray, list[float]]]:
    """The q of a finished `qpoint` or `qmesh` step, each with its force constants and its frequencies."""
    if step.request.kind == "qmesh":
        found = step.results["qpoints"], step.arrays["force_constants"], step.results["frequencies_thz"]
        return list(zip(*found, strict=True))
    return [(list(step.request.qpoint or ()), step.arrays["force_constants"], step.results["frequencies_thz"])]


def _in_the_zone(held: PhononSteps) -> TaskResult:
    from aiida_dfpt_krylov.analysis import phonons

    route, scf, solves = held.route, held.scf.request, held.responses
    crystal, field = (scf.final_structure(), scf.final_moments()), held.field.outcome if held.field else None
    rest = field.results if field else None, unfolds_by_symmetry(scf)
    if route.supercell:
        moved = [step.request.plain()["response"]["displacement_bohr"] for step in solves]
        # The mean of the forces is put back, so that a violated sum rule shows.
        forces = [np.add(s.results["delta_forces_ha_bohr"], s.results["delta_forces_drift_ha_bohr"]) for s in solves]
        pinning = field.arrays.get("grid_pinning") if field else None
        found = phonons.from_supercell(*crystal, route.supercell, moved, forces, *rest, pinning)
    else:
        qpoints, constants, _ = zip(*(one for step in solves for one in solved_qpoints(step)), strict=True)
        pinning = solves[0].arrays.get("grid_pinning")
        found = phonons.from_qmesh(
            *crystal, route.qmesh or (), qpoints, constants, *rest, pinning, route.centrings or ()
        )
    return TaskResult(found.results, found.arrays, found.phonopy_yaml)


def interpolation_of(phonons: TaskResult, scf: StepRequest, mesh: Sequence[int]) -> Any:
    """The `Interpolation` of a result over the whole zone, for a crystal that is no sheet."""
    from aiida_dfpt_krylov.analysis.phonons.interpolation import Interpolation

    polar = phonons.results if "born_charges" in phonons.results else None
    constants = phonons.arrays["force_constants_ha_bohr2"]
    return Interpolation(scf.final_structure(), scf.final_moments(), mesh, constants, polar, unfolds_by_symmetry(scf))


def _at_given_qpoints(at_q: Sequence[Step]) -> TaskResult:
    frequencies = [step.results["frequencies_thz"] for step in at_q]
    return TaskResult(
        {
            "qpoints": [list(step.request.qpoint or ()) for step in at_q],
            "frequencies_thz": frequencies,
            "lowest_frequency_thz": min(map(min, frequencies)),
            "highest_frequency_thz": max(map(max, frequencies)),
        },
        {name: np.array([step.arrays[name] for step in at_q]) for name in ("force_constants", "eigenvectors")},
    )


def unfolds_by_symmetry(scf: StepRequest) -> bool:
    """Whether force constants may be completed by the crystal's symmetry: not if the k mesh breaks it."""
    sizes, shift = np.array(scf.final_kpoints()), np.array(scf.basis.kshift)
    crystal = scf.final_structure().without_masses().model_copy(update={"magnetic_moments": scf.final_moments()})
    images = (np.vstack([np.zeros(3), np.eye(3)]) + shift) / sizes @ rotations(crystal) * sizes - shift
    return scf.basis.symmetry and np.allclose(images, images.round())


def computed_qpoints(scf: StepRequest, route: Phonons) -> list[Any]:
    from aiida_dfpt_krylov.analysis.phonons import irreducible_qpoints

    crystal = scf.final_structure(), scf.final_moments()
    return irreducible_qpoints(*crystal, route.qmesh or (), unfolds_by_symmetry(scf), route.centrings or ())


def _supercell_steps(run: Run[Any], start: Step, supercell: tuple[int, int, int]) -> list[Step]:
    from aiida_dfpt_krylov.analysis.phonons import irreducible_displacements

    unit = start.request
    structure, moments, grid = unit.final_structure(), unit.final_moments(), unit.basis.fft_size
    request = unit.changed(
        structure=structure,
        supercell=supercell,
        model=unit.model.changed(magnetic_moments=moments),
        basis=unit.basis.changed(kpoints=unit.final_kpoints(), fft_size=grid and np.multiply(grid, supercell)),
        scf=unit.scf.changed(n_bands=unit.scf.n_bands and unit.scf.n_bands * prod(supercell)),
    )
    scf = run.step("supercell_scf", request, start=start)
    return [
        run.step(f"displacement_{n}", response_request(run.settings, request, "dyson", displacement_bohr=moved), scf)
        for n, moved in enumerate(irreducible_displacements(structure, moments, supercell, unfolds_by_symmetry(unit)))
    ]
