"""Task `conductivity`: the phonons' lifetimes and the lattice thermal conductivity."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.analysis.conductivity.boltzmann import ROOM_TEMPERATURE_K
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.protocol.anharmonic_meshes import boltzmann_mesh, check_mesh, third_order_mesh
from aiida_dfpt_krylov.job.protocol.meshes import MeshUse
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.conductivity import (
    ACCUMULATION,
    CONDUCTIVITY,
    LIFETIMES,
    RESULTS,
    SCATTERING_RESULTS,
)
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.settings.sections import InterpolatedQMesh, Supercell
from aiida_dfpt_krylov.job.steps.boltzmann import Scattering
from aiida_dfpt_krylov.job.steps.qmesh import Grid
from aiida_dfpt_krylov.job.steps.third_order import CONSTANTS, ThirdOrderMeshes
from aiida_dfpt_krylov.job.tasks.phonons import (
    Phonons,
    PhononsTask,
    PhononSteps,
    computed_qpoints,
    on_two_levels,
    unfolds_by_symmetry,
)
from aiida_dfpt_krylov.job.tasks.step import Step, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task, UnstableCrystal, refuse_unless_plain_bulk
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.parsing.validation import Number, Section
from aiida_dfpt_krylov.structures.structure import Structure

ANHARMONIC_PREFIX = "third_"
"""Starts the names of the responses that only the third order needs."""
_TEMPERATURES_K = {"rta": [50, 75, 100, 150, 200, 250, *range(300, 1001, 100)], "full": [100, 200, 300, 500, 1000]}
_LINES_DENSER_BY = 1.5
"""One q has all of its scattering from one sum, so nothing averages out its error."""
_LARGEST_VIOLATION = 0.1
_POLAR = ("born_charges_corrected", "epsilon_infinity")
_K_RANGES = ("insulator_phonon_decay_lengths", "insulator_sternheimer_spacings")
_K_RANGE_SHARE = 0.9
"""Of the phonons'. In a face-centred crystal that halves the k-points."""
_LATTICE_ONLY = Notice(
    "lattice_part_only",
    "The crystal is a metal. This conductivity is the lattice's part alone: the electrons, which usually carry far "
    "more heat, are left out, and so is their scattering of the phonons.",
)


class Conductivity(Section):
    """Task `conductivity`. It also takes `phonons.qmesh` or `phonons.supercell`."""

    supercell: Supercell | None = Field(None, description="The range of the third-order force constants.")
    qmesh: InterpolatedQMesh | None = Field(None, description="Gamma-centred, for the Boltzmann equation.")
    isotopes: bool = Field(True, description="Whether isotopes scatter, at their natural abundances.")
    solver: Literal["rta", "full"] = Field(
        "rta", description="The relaxation-time approximation, or beside it the whole linearised equation."
    )
    temperatures_k: Annotated[list[Annotated[Number, Field(ge=1, le=5000)]], Field(max_length=200)] | None = Field(
        None, description="300 is always added. Default: 14 from 50 to 1000, or 5 for the full solver."
    )


class ScatteringSteps(NamedTuple):
    phonons: Run[PhononSteps]
    third_order: Step
    boltzmann: Step


class ConductivityTask(Task[ScatteringSteps]):
    name = "conductivity"
    summary = "The lattice thermal conductivity, with the phonons' lifetimes and mean free paths."
    section = Conductivity
    protocol = {
        "third_order_spacings": ProtocolValue("The range of `conductivity.supercell`, in atom spacings", 2.8, 3.9, 5.5),
        "third_order_solver_share": ProtocolValue("Its solver's tolerances, over those of the phonons", 0.3, 0.3, 0.5),
        "boltzmann_spacings": ProtocolValue("The range of `conductivity.qmesh`, in atom spacings", 15, 21, 32),
    }
    outputs = (RESULTS, SCATTERING_RESULTS, CONDUCTIVITY, ACCUMULATION, LIFETIMES)
    builds_on: ClassVar[PhononsTask] = PhononsTask()
    error_keys = (*PhononsTask.error_keys, "conductivity_relative")

    def keeps_cell(self, job: Job) -> bool:
        return super().keeps_cell(job) or bool((own := self.own(job)) and (own.supercell or own.qmesh))

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        route = self.builds_on.own(job)
        subject = "task conductivity" if job.task == self.name else "raman.linewidth_per_cm: computed"
        unsupported = {"model.dispersion": job.model.get("dispersion"), "phonons.qpoints": route and route.qpoints}
        refuse_unless_plain_bulk(subject, job, structure, unsupported)
        return self.builds_on.choose(job, structure, protocol) | {self.name: self.own(job) or Conductivity.parse({})}

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        use, supercell = self.builds_on.mesh_use(chosen), chosen[self.name].supercell
        if supercell and not dict(chosen["response"]).get("two_level"):
            return MeshUse("phonons", tuple(np.lcm(use[1] or 1, supercell).tolist()))
        return use

    def plan(self, run: Run[ScatteringSteps]) -> ScatteringSteps:
        steps = self.scattering_steps(run, run.settings)
        run.ground_state, run.notices = steps.phonons.ground_state, steps.phonons.notices
        return steps

    def scattering_steps(self, run: Run[Any], settings: Settings, lines_at_k: float | None = None) -> ScatteringSteps:
        """With `lines_at_k`, they give only the widths of the modes at Gamma, at that temperature."""
        # Task raman already has steps of the same names.
        phonons = run.subrun(self.builds_on, settings, "{}" if lines_at_k is None else "phonons_{}")
        own, structure = self.own(settings), settings.magnetic_structure()
        harmonic = _harmonic(phonons) if phonons.is_done else None
        third_order = _third_order_step(run, phonons, own)
        spacings = run.protocol["boltzmann_spacings"] * (1 if lines_at_k is None else _LINES_DENSER_BY)
        qmesh = own.qmesh or boltzmann_mesh(structure, spacings)
        keys = {"supercell": third_order.request.own_settings["qmesh"], "qmesh": qmesh, "isotopes": own.isotopes}
        if lines_at_k is None:
            temperatures = sorted({ROOM_TEMPERATURE_K, *(own.temperatures_k or _TEMPERATURES_K[own.solver])})
            keys |= {"solver": own.solver, "temperatures_k": temperatures}
            keys["check_qmesh"] = None if own.qmesh and own.supercell else check_mesh(structure, qmesh)
        else:
            keys |= {"solver": "lines", "temperatures_k": [lines_at_k]}
        scattering = Scattering.parse(keys | {"harmonic": harmonic}).plain()
        request = phonons.held.scf.request.changed(kind="boltzmann", own_settings=scattering)
        return ScatteringSteps(phonons, third_order, run.step("boltzmann", request, responses=[third_order]))

    def analyse(self, held: ScatteringSteps) -> TaskResult:
        from aiida_dfpt_krylov.analysis.conductivity.results import conductivity_analysis

        if not held.boltzmann.arrays["by_mode"].sum() > 0:
            raise InputError("No mode on this conductivity.qmesh both moves and scatters; give a denser one.")
        found, arrays = conductivity_analysis(held.boltzmann.arrays)
        notices = [_LATTICE_ONLY] * held.phonons.held.scf.results["is_metal"]
        arrays[CONSTANTS] = held.third_order.arrays[CONSTANTS]
        return held.phonons.result.extended(scattering_results(held)).extended(found, arrays, notices)


def scattering_results(held: ScatteringSteps) -> dict[str, Any]:
    own, violation = held.boltzmann.request.own_settings, held.third_order.results["third_order_sum_rule_violation"]
    found = {
        "conductivity_qmesh": own["qmesh"],
        "third_order_supercell": own["supercell"]["sizes"],
        "third_order_sum_rule_violation": violation,
    }
    if centrings := own["supercell"].get("centrings"):
        found["third_order_centrings"] = centrings
    text = (
        f"The third-order force constants broke the sum rule by {100 * violation:.0f}% of the largest one, so the "
        "lifetimes are doubtful. A higher cutoff or a denser k mesh mends that."
    )
    notices = [Notice("third_order_sum_rule", text)] * (violation > _LARGEST_VIOLATION)
    return TaskResult({}).extended(found, notices=notices).results


def _harmonic(phonons: Run[PhononSteps]) -> dict[str, Any]:
    """The phonons as the step `boltzmann` takes them. Raises UnstableCrystal."""
    results, (route, scf, *_) = phonons.result.results, phonons.held
    if not results["dynamically_stable"]:
        raise UnstableCrystal(
            f"The crystal is unstable, with a mode at {-results['lowest_frequency_thz']:.2f}i THz, so its phonons have "
            "no lifetimes. Task distortions finds a stable phase; task phonons shows the mode, and reuses these steps."
        )
    polar = {key: np.round(results[key], 9).tolist() for key in _POLAR if key in results}
    return {
        "qmesh": route.qmesh or route.supercell,
        "constants": phonons.result.arrays["force_constants_ha_bohr2"].round(11).ravel().tolist(),
        "polar": polar or None,
        "symmetry": unfolds_by_symmetry(scf.request),
    }


def _third_order_step(run: Run[Any], phonons: Run[PhononSteps], own: Conductivity) -> Step:
    """It and its responses wait for the phonons, which may prove unstable."""
    settings, scf, protocol, earlier = phonons.settings, phonons.held.scf, run.protocol, list(phonons.steps.values())
    assert settings.response is not None
    kpoints = None if settings.response.two_level else scf.request.basis.kpoints
    share = protocol["third_order_solver_share"]
    mesh = CentredMesh(own.supercell) if own.supercell else None
    mesh = mesh or third_order_mesh(scf.request.magnetic_structure(), protocol["third_order_spacings"], kpoints)
    qpoints, meshes = computed_qpoints(scf.request, Phonons.on(mesh)), {"qmesh": Grid.of(mesh)}
    if settings.response.two_level:
        scaled = {key: _K_RANGE_SHARE * protocol[key] for key in _K_RANGES}
        scaled["largest_correction_thz"] = share * protocol["largest_correction_thz"]
        request = on_two_levels(settings, {**protocol, **scaled}, scf, Phonons.on(mesh), qpoints)
        responses = [run.step(f"{ANHARMONIC_PREFIX}qmesh", request, scf, after=earlier)]
        meshes |= {key: request.own_settings[key] for key in ("kpoints", "wide_temperature_ha")}
        assert request.response is not None
        tolerance = float(f"{share * request.response.tolerance:.2g}")
    else:
        requests = [response_request(settings, scf.request, "qpoint", q) for q in qpoints]
        responses = [
            run.step(f"{ANHARMONIC_PREFIX}qpoint_{n}", one, scf, after=earlier) for n, one in enumerate(requests)
        ]
        tolerance = settings.response.tolerance
    request = scf.request.changed(
        kind="third_order",
        response=settings.response.changed(tolerance=tolerance),
        own_settings=ThirdOrderMeshes.parse(meshes).plain(),
    )
    return run.step("third_order", request, scf, responses=responses, after=earlier)
