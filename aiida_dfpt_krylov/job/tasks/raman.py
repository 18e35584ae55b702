"""Task `raman`: task `dielectric`, and the derivatives of the dielectric tensor that make its modes scatter light."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Discriminator, Field, Tag

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import PER_CM_PER_HARTREE, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.protocol.meshes import MeshUse
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.conductivity import SCATTERING_RESULTS
from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, Results
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.settings.sections import ResponseTolerance
from aiida_dfpt_krylov.job.tasks.conductivity import ConductivityTask, ScatteringSteps, scattering_results
from aiida_dfpt_krylov.job.tasks.dielectric import DielectricTask, FieldSteps
from aiida_dfpt_krylov.job.tasks.step import Step, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.parsing.validation import Number, Section
from aiida_dfpt_krylov.structures.structure import Structure

_MODE, _TENSOR = ("mode",), ("field", "polarization")
_WEAKEST_SHOWN = 1e-3
_SCATTERING = ConductivityTask()
_Width = Annotated[
    Annotated[Annotated[Number, Field(ge=0.5, le=200)], Tag("<one>")] | Annotated[Literal["computed"], Tag("<each>")],
    Discriminator(lambda value: "<each>" if isinstance(value, str) and value[:1].isalpha() else "<one>"),
]


class Raman(Section):
    """Task `raman`. Only `tolerance` and computed widths change what is solved; another laser reuses every step."""

    laser_nm: Annotated[Number, Field(ge=100, le=2000)] = Field(532.0, description="The laser's wavelength.")
    temperature_k: Annotated[Number, Field(ge=0, le=5000)] = Field(300.0, description="The sample's temperature.")
    linewidth_per_cm: _Width = Field(
        5.0,
        description="The full width at half maximum of every line. With `computed`, each has its own, from the "
        "scattering of [phonons](conductivity.md#the-widths-of-raman-and-infrared-lines) at this temperature.",
    )
    tolerance: ResponseTolerance | None = Field(
        None, description="Of the step `raman`. Default: `response.tolerance` if given, else the protocol's."
    )


def _line_rows(results: Results) -> Sequence[str]:
    """The summary's rows of the Raman lines. Degenerate modes make one line."""
    lines: dict[tuple[str, str], float] = {}
    labels = results.get("gamma_labels") or [""] * len(results["raman_intensities"])
    for thz, label, intensity in zip(
        results["gamma_frequencies_thz"], labels, results["raman_intensities"], strict=True
    ):
        line = f"{thz * PER_CM_PER_HARTREE / THZ_PER_HARTREE:7.1f}", label
        lines[line] = lines.get(line, 0.0) + intensity
    top = max(lines.values()) or 1.0
    shown = {line: total / top for line, total in lines.items() if total > _WEAKEST_SHOWN * top}
    return [f"{place} cm⁻¹  {label:4} {share:.3f}" for (place, label), share in shown.items()] or ["none"]


RESULTS = QuantityGroup(
    "Task `raman`",
    (
        Quantity(
            "raman_strongest_line_per_cm",
            "strongest Raman line",
            "The highest peak of the powder's spectrum. Left out if no mode is active.",
            "cm⁻¹",
            ".0f",
            headline=True,
            column="Raman peak",
        ),
        Quantity(
            "raman_strongest_line_label",
            "symmetry of the strongest line",
            "Mulliken's symbol of the transverse modes that scatter most.",
            headline=True,
        ),
        Quantity("point_group", "point group", "Whose representations label the modes.", headline=True),
        Quantity("gamma_labels", "symmetry", "Mulliken's symbol of each of `gamma_frequencies_thz`.", axes=_MODE),
        Quantity(
            "raman_intensities",
            "Raman intensity",
            "Of those modes, without a macroscopic field, for this laser and temperature. The strongest has 1.",
            format=".3f",
            headline=True,
            rows=_line_rows,
            rows_note="transverse modes; relative to the strongest line",
            axes=_MODE,
        ),
        Quantity(
            "gamma_linewidths_per_cm",
            "linewidth",
            "With computed widths: the full width at half maximum of each of those modes.",
            "cm⁻¹",
            ".2f",
            axes=_MODE,
        ),
        Quantity("raman_activities_a4_amu", "Raman activity", "45 a² + 7 γ².", "Å⁴/amu", ".3f", axes=_MODE),
        Quantity("depolarization_ratios", "depolarisation ratio", "0 for a silent mode.", format=".3f", axes=_MODE),
        Quantity(
            "raman_tensors_a2_sqrt_amu",
            "Raman tensors",
            "The derivative of the cell's polarisability by each mode's mass-weighted amplitude.",
            "Å²/√amu",
            "z.4f",
            axes=("mode", *_TENSOR),
        ),
        Quantity(
            "lo_frequencies_thz",
            "frequencies with the LO modes",
            "For q along x, y and z. Left out for a cell with vacuum, as are the next two.",
            "THz",
            "z.3f",
            axes=("direction", "mode"),
        ),
        Quantity(
            "lo_raman_activities_a4_amu",
            "Raman activities with the LO modes",
            "Of those modes, with the electro-optic term.",
            "Å⁴/amu",
            ".3f",
            axes=("direction", "mode"),
        ),
        Quantity(
            "chi2_pm_v",
            "nonlinear susceptibility",
            "The electrons' static χ⁽²⁾, 3 x 3 x 3. It is twice the tensor d of second-harmonic generation.",
            "pm/V",
            "z.2f",
            axes=("field", *_TENSOR),
        ),
        Quantity(
            "epsilon_derivatives_per_bohr",
            "derivatives of the dielectric tensor",
            "By atom and displacement, the derivative of `epsilon_infinity`. Raw: no sum rule.",
            "1/bohr",
            "z.4f",
            axes=("atom", "displacement", *_TENSOR),
        ),
    ),
)
RAMAN_SPECTRUM = Figure(
    "raman",
    "Raman spectrum of a powder",
    Series("wave_numbers_per_cm", "Raman shift", "cm⁻¹"),
    (Series("raman_spectrum", "with the LO modes"), Series("raman_spectrum_to", "without the macroscopic field")),
    "relative intensity",
    saved=True,
    note="Stokes back-scattering, without an analyser. The width of the lines is a setting, unless it was computed.",
)
INFRARED_SPECTRUM = Figure(
    "infrared",
    "Infrared spectrum of a powder",
    Series("wave_numbers_per_cm", "wave number", "cm⁻¹"),
    (Series("infrared_absorption", "Im ε, at the TO modes"), Series("infrared_loss", "Im(-1/ε), at the LO modes")),
    "mean over all directions",
    saved=True,
    magnifies=True,
)


class RamanSteps(NamedTuple):
    dielectric: Run[FieldSteps]
    raman: Step
    scattering: ScatteringSteps | None = None


class RamanTask(Task[RamanSteps]):
    name = "raman"
    summary = "Raman tensors and symmetry labels of an insulator's modes, and Raman and infrared spectra of its powder."
    section = Raman
    protocol = {"raman_tolerance": ProtocolValue("`raman.tolerance`", 0.1, 0.02, 1e-3)}
    outputs = (RESULTS, SCATTERING_RESULTS, RAMAN_SPECTRUM, INFRARED_SPECTRUM)
    builds_on: ClassVar[DielectricTask] = DielectricTask()

    def takes(self, key: str) -> bool:
        return super().takes(key) or key in ("phonons", "conductivity")

    def keeps_cell(self, job: Job) -> bool:
        return _SCATTERING.keeps_cell(job)

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        return (_SCATTERING if chosen.get("conductivity") else self.builds_on).mesh_use(chosen)

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        given = self.own(job) or Raman.parse({})
        own = given.changed(tolerance=given.tolerance or response_tolerance(job, protocol, "raman"))
        chosen = self.builds_on.choose(job, structure, protocol) | {self.name: own}
        if own.linewidth_per_cm == "computed":
            return _SCATTERING.choose(job, structure, protocol) | chosen
        if stated := [key for key in ("phonons", "conductivity") if getattr(job, key)]:
            raise InputError(f"task raman takes `{stated[0]}` only with raman.linewidth_per_cm: computed; remove it")
        return chosen

    def plan(self, run: Run[RamanSteps]) -> RamanSteps:
        dielectric = run.subrun(self.builds_on, run.settings)
        scf, run.ground_state, run.notices = dielectric.ground_state, dielectric.ground_state, dielectric.notices
        assert scf is not None
        settings, own = run.settings, self.own(run.settings)
        request = response_request(settings, scf.request, "raman", tolerance=own.tolerance)
        raman = run.step("raman", request, scf, needs_gap=True)
        if own.linewidth_per_cm != "computed":
            return RamanSteps(dielectric, raman)
        # The phonons' own tolerance is the companion of the field's here, and the other way round there.
        assert settings.response is not None
        two_level = settings.response.two_level and bool(dict(settings)["phonons"].qmesh)
        response = settings.response.changed(tolerance=settings.companion_tolerance, two_level=two_level)
        of_phonons = settings.changed(response=response, companion_tolerance=settings.response.tolerance)
        return RamanSteps(dielectric, raman, _SCATTERING.scattering_steps(run, of_phonons, own.temperature_k))

    def analyse(self, held: RamanSteps) -> TaskResult:
        from aiida_dfpt_krylov.analysis.spectra import Damping, Experiment, raman_analysis

        own, (field, gamma), notices = self.own(held.dielectric.settings), held.dielectric.held, []
        result, width = held.dielectric.result, own.linewidth_per_cm
        if held.scattering:
            solved, per_thz = held.scattering.boltzmann.arrays, PER_CM_PER_HARTREE / THZ_PER_HARTREE
            width = Damping(per_thz * solved["frequencies"], 2 * per_thz * solved["widths"][:, 3:])
            result = result.extended(scattering_results(held.scattering))
        found, arrays = raman_analysis(
            field.request.final_structure(),
            field.request.final_moments(),
            field.results,
            held.raman.results,
            gamma.arrays["force_constants"],
            Experiment(own.laser_nm, own.temperature_k, width),
        )
        gap_ha = gamma.results.get("direct_gap_ha")
        if gap_ha and (edge_nm := 1e7 / (gap_ha * PER_CM_PER_HARTREE)) > own.laser_nm:
            text = (
                f"The laser at {own.laser_nm:g} nm lies above the computed direct gap, at {edge_nm:.0f} nm. The "
                "intensities are those of a static field, and leave out any resonance."
            )
            notices.append(Notice("laser_above_gap", text))
        return result.extended(found, arrays, notices)
