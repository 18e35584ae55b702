"""Task `expansion`: task `phonons` at a few volumes, each of which starts from the one before."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.protocol.meshes import NARROW_GAP_HA, found_direct_gap_ha
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.tasks.phonons import PhononsTask, PhononSteps, interpolation_of, solved_qpoints
from aiida_dfpt_krylov.job.tasks.relax import relaxed
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.parsing.validation import Number, Section
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import contacts

_CLOSEST_VOLUMES = 0.005
_PLAINLY_UNSTABLE_THZ = -1.0


class Expansion(Section):
    """Task `expansion`. It also takes `phonons`, with `qmesh` or `supercell`."""

    volume_changes: (
        Annotated[list[Annotated[Number, Field(ge=-0.3, le=0.3)]], Field(min_length=2, max_length=20)] | None
    ) = Field(None, description="The volumes beside the relaxed one, as fractions of it: 0.03 is 3% larger.")
    max_temperature_k: Annotated[Number, Field(ge=300, le=5000)] = Field(1000.0, description="Where the curves end.")

    @model_validator(mode="after")
    def _volumes_differ(self) -> Self:
        if (changes := self.volume_changes) and (
            np.count_nonzero(changes) < 2
            or np.diff(sorted([0, *filter(None, changes)])).min() < _CLOSEST_VOLUMES - 1e-9
        ):
            raise ValueError(
                f"volume_changes needs two values beside 0, at least {_CLOSEST_VOLUMES} from 0 and from each other; "
                "try [-0.03, 0.03, 0.06]"
            )
        return self


RESULTS = QuantityGroup(
    "Task `expansion`, beside the results of `phonons` for the relaxed crystal",
    (
        Quantity(
            "thermal_expansion_300k_per_k",
            "thermal expansion at 300 K",
            "Of the volume, which in a cubic crystal is three times that of a length. This and the next four are left "
            "out, with a warning, if the approximation fails below 300 K.",
            "1/K",
            ".3e",
            headline=True,
            column="α(300 K)",
        ),
        Quantity("gruneisen_300k", "Grüneisen parameter at 300 K", "α B V / Cv.", "", "z.3f", True, "γ(300 K)"),
        Quantity("volume_300k_angstrom3", "volume at 300 K", "Of the cell.", "Å³", ".3f"),
        Quantity("bulk_modulus_300k_gpa", "bulk modulus at 300 K", "Isothermal.", "GPa", ".1f", True, "B(300 K)"),
        Quantity("heat_capacity_p_300k_j_k_mol", "Cp at 300 K", "Per mole of cells.", "J/(K mol)", ".2f", True),
        Quantity(
            "quasi_harmonic_limit_k",
            "end of the curves",
            "The highest temperature, up to `max_temperature_k`, whose volume lies among those computed.",
            "K",
            ".0f",
            headline=True,
        ),
        Quantity("volume_0k_angstrom3", "volume at 0 K", "With the zero-point motion.", "Å³", ".3f"),
        Quantity("static_bulk_modulus_gpa", "static bulk modulus", "Of the relaxed crystal at rest.", "GPa", ".1f"),
        Quantity(
            "mode_gruneisen",
            "mode Grüneisen parameters",
            "-d ln ω / d ln V of `frequencies_corrected_thz`; 0 for the acoustic modes at Gamma.",
            format="z.3f",
            axes=("q", "mode"),
        ),
        Quantity(
            "sampled_volumes_angstrom3", "volumes used", "The volumes with stable phonons, ascending.", "Å³", ".3f"
        ),
        Quantity("sampled_pressures_gpa", "pressures at the volumes used", "Of the crystal at rest.", "GPa", "z.3f"),
    ),
)


def _against_temperature(name: str, title: str, y_label: str, *curves: Series, saved: bool = False) -> Figure:
    note = "Quasi-harmonic, at constant pressure."
    return Figure(
        name, title, Series("expansion_temperatures_k", "temperature", "K"), curves, y_label, saved=saved, note=note
    )


FIGURES = (
    _against_temperature(
        "expansion",
        "Thermal expansion",
        "expansion of the volume",
        Series("thermal_expansion_per_k", "α", "1/K"),
        saved=True,
    ),
    _against_temperature("volume", "Volume", "volume", Series("volume_angstrom3", "volume", "Å³")),
    _against_temperature(
        "bulk_modulus",
        "Bulk modulus",
        "bulk modulus",
        Series("bulk_modulus_isothermal_gpa", "isothermal", "GPa"),
        Series("bulk_modulus_adiabatic_gpa", "adiabatic", "GPa"),
    ),
    _against_temperature(
        "heat_capacity_p",
        "Heat capacity of the expanding crystal",
        "heat capacity",
        Series("heat_capacity_p_j_k_mol", "at constant pressure", "J/(K mol)"),
        Series("heat_capacity_v_j_k_mol", "at constant volume", "J/(K mol)"),
    ),
    _against_temperature("gruneisen", "Grüneisen parameter", "γ", Series("gruneisen", "γ")),
    Figure(
        "mode_gruneisen",
        "Mode Grüneisen parameters",
        Series("band_distances", "wave vector"),
        (Series("band_gruneisen", "γ"),),
        "mode Grüneisen parameter",
        ticks=("band_tick_distances", "band_tick_labels"),
        note="Of the bands in ascending order, so two curves jump where their bands cross.",
    ),
)


Volumes = list[Run[PhononSteps]]
"""The run of task `phonons` at each volume, that of the relaxed crystal first."""


class ExpansionTask(Task[Volumes]):
    name = "expansion"
    summary = "Grüneisen parameters, and the quasi-harmonic volume, expansion, bulk modulus and heat capacity."
    section = Expansion
    protocol = {
        "volume_changes": ProtocolValue(
            "`expansion.volume_changes`", [-0.03, 0.04], [-0.03, 0.03, 0.06], [-0.04, -0.02, 0.02, 0.04, 0.06, 0.09]
        )
    }
    outputs = (RESULTS, *FIGURES)
    builds_on: ClassVar[PhononsTask] = PhononsTask()

    def completed(self, job: Job, protocol: Values) -> Job:
        return job.model_copy(update={"relax": job.relax or {}})

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        if getattr(self.builds_on.own(job), "qpoints", None):
            raise InputError("task expansion needs the phonons of the whole zone; give phonons.qmesh, not qpoints")
        if job.model.get("two_dimensional") or structure.is_sheet or contacts(structure).dimensionality < 3:
            raise InputError(
                "task expansion changes the volume of a bulk crystal; it does not work for a sheet "
                "(model.two_dimensional), nor for any other cell with vacuum"
            )
        given, chosen = self.own(job) or Expansion.parse({}), self.builds_on.choose(job, structure, protocol)
        route = chosen[self.builds_on.name]
        if prod(route.qmesh or route.supercell) * prod(job.supercell) * len(structure.symbols) == 1:
            raise InputError(
                "task expansion has no phonons to work with: one atom has only its three translations at Gamma; "
                "give a finer phonons.qmesh, or leave it out"
            )
        return chosen | {self.name: given.changed(volume_changes=given.volume_changes or protocol["volume_changes"])}

    def plan(self, run: Run[Volumes]) -> Volumes:
        """Go outwards from the relaxed crystal. All volumes keep its meshes, so that they differ in nothing else."""
        settings = run.settings
        volumes = [centre := run.subrun(self.builds_on, settings)]
        run.notices = list(centre.notices)
        if _is_plainly_unstable(centre.held):
            return volumes
        assert settings.relax is not None
        relax = settings.relax.changed(pressure_gpa=0.0, volume=not settings.relax.cell)
        last = dict.fromkeys((True, False), (centre, 0.0))
        for number, change in enumerate(sorted(filter(None, self.own(settings).volume_changes), key=abs), 1):
            (nearer, nearer_change), name = last[change > 0], f"{{}}_at_{number}"
            structure = nearer.settings.structure
            cell = np.cbrt((1 + change) / (1 + nearer_change)) * np.array(structure.cell_angstrom)
            scaled = settings.changed(structure=structure.changed(cell_angstrom=cell), relax=relax)
            relaxation, here = relaxed(run, scaled, name, nearer.ground_state)
            if text := _other_state(centre.held.scf, relaxation):
                run.notices.append(Notice("volume_gap_changed", f"At {change:+.0%} of the volume {text}."))
                continue
            volumes.append(run.subrun(self.builds_on, here, name, relaxation, partial(_following, centre, nearer)))
            last[change > 0] = volumes[-1], change
        return volumes

    def analyse(self, held: Volumes) -> TaskResult:
        from aiida_dfpt_krylov.analysis.expansion import FEWEST_VOLUMES, expansion_analysis

        centre, settings = held[0].result, held[0].settings
        samples, notices = [], []
        for volume in held if centre.results["dynamically_stable"] else ():
            if volume.result.results["dynamically_stable"]:
                samples.append(_sample(volume))
            else:
                size = volume.held.scf.results["volume_angstrom3"]
                text = f"The crystal is dynamically unstable at {size:.2f} Å³, so that volume is left out."
                notices.append(Notice("volume_unstable", text))
        if len(samples) < FEWEST_VOLUMES:
            text = (
                f"There is no thermal expansion: the quasi-harmonic approximation needs stable phonons at the relaxed "
                f"volume and at {FEWEST_VOLUMES - 1} others that are not left out. It cannot describe a phase that "
                "only its thermal motion keeps stable."
            )
            return centre.extended(notices=[*notices, Notice("no_expansion", text)])
        assert settings.relax is not None
        limits = settings.relax.pressure_gpa, self.own(settings).max_temperature_k
        found = expansion_analysis(samples, centre.arrays | centre.results, *limits)
        return centre.extended(notices=notices).extended(*found)


def _other_state(centre: Step, there: Step) -> str:
    """Why the electrons at another volume are not those of the relaxed crystal, if they are known not to be."""
    if not (centre.outcome and there.outcome):
        return ""
    gap, own = found_direct_gap_ha(there.results), found_direct_gap_ha(centre.results)
    if bool(gap) != bool(own):
        state = "a gap opens" if gap else "the gap closes and the crystal is a metal"
    elif gap < min(NARROW_GAP_HA, own / 2):
        state = f"the gap nearly closes, to {gap * EV_PER_HARTREE:.2f} eV"
    else:
        return ""
    return f"{state}, so that volume is left out. Choose expansion.volume_changes on this side of it"


def _sample(volume: Run[PhononSteps]) -> Any:
    from aiida_dfpt_krylov.analysis.expansion import Sample

    route, scf, *_ = volume.held
    model = interpolation_of(volume.result, scf.request, route.qmesh or route.supercell or ())
    return Sample(scf.request.final_structure(), scf.results["pressure_gpa"], model)


def _following(centre: Run[PhononSteps], nearer: Run[PhononSteps], step: Step) -> Step | None:
    """Start a response from the same one at the nearer volume. Without Born charges, that to a field is left out."""
    from aiida_dfpt_krylov.analysis.phonons.interpolation import NONPOLAR_CHARGE

    if step.request.kind == "dielectric" and (field := centre.held.field) and field.outcome:
        charges = np.array(field.results["born_charges"])
        if np.abs(charges - charges.mean(axis=0)).max() <= NONPOLAR_CHARGE:
            return None
    if step.request.kind == "qmesh":
        return _on_meshes_of(centre.held.responses[0], step)
    twin = nearer.steps.get(step.name)
    return replace(step, start_from=twin.name) if twin and step.ground_state else step


def _on_meshes_of(centre: Step, step: Step) -> Step:
    """The protocol's k meshes could jump with the volume. Only a volume where the gap opens or closes keeps its own."""
    theirs, own = centre.request.own_settings, step.request.own_settings
    if theirs["coarse_error"] != own["coarse_error"]:
        return step
    return replace(step, request=step.request.changed(own_settings=theirs | {"qpoints": own["qpoints"]}))


def _is_plainly_unstable(phonons: PhononSteps) -> bool:
    """Whether no other volume is worth computing. Gamma is left out, as its raw acoustic modes may be imaginary."""
    solved = [
        one
        for step in phonons.responses
        if step.outcome and not phonons.route.supercell
        for one in solved_qpoints(step)
    ]
    return any(any(q) and min(frequencies) < _PLAINLY_UNSTABLE_THZ for q, _, frequencies in solved)
