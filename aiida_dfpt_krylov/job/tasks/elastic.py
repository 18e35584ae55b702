"""Task `elastic`: the responses to strain, with those to displacements and to a field that relax the atoms."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from pydantic import Field

from aiida_dfpt_krylov.job.protocol.meshes import MeshUse
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, matrix_rows
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.settings.sections import ResponseTolerance
from aiida_dfpt_krylov.job.tasks.dielectric import DielectricTask, FieldSteps, field_steps
from aiida_dfpt_krylov.job.tasks.scf import ground_state_at_rest
from aiida_dfpt_krylov.job.tasks.step import Step, of_kind, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.parsing.validation import Section
from aiida_dfpt_krylov.structures.structure import Structure

_ELASTIC, _PIEZOELECTRIC = ("stress", "strain"), ("field", "strain")
_IN_PLANE = ("in-plane stress", "in-plane strain")
_ERROR = "elastic_relative"


def _tensor(
    key: str, label: str, meaning: str, unit: str, digits: int, axes: tuple[str, ...], shown: bool = False
) -> Quantity:
    rows = matrix_rows(key, digits, width=8) if shown else None
    return Quantity(key, label, meaning, unit, f"z.{digits}f", headline=shown, rows=rows, axes=axes)


def _modulus(key: str, label: str, meaning: str, unit: str, column: str) -> Quantity:
    return Quantity(key, label, meaning, unit, ".1f", headline=True, column=column, error=_ERROR)


RESULTS = QuantityGroup(
    "Task `elastic`",
    (
        Quantity(
            "mechanically_stable",
            "mechanically stable",
            "Whether every strain raises the energy, with the atoms relaxed. If not, all moduli, velocities and d are "
            "left out.",
            headline=True,
            column="elastically stable",
            verdict="stability",
        ),
        _modulus("bulk_modulus_gpa", "bulk modulus", "Of a polycrystal: Hill's mean of the two bounds.", "GPa", "B"),
        _modulus("shear_modulus_gpa", "shear modulus", "Likewise.", "GPa", "G"),
        Quantity("young_modulus_gpa", "Young's modulus", "From those two.", "GPa", ".1f", error=_ERROR),
        Quantity("poisson_ratio", "Poisson's ratio", "Likewise; of a sheet, in its plane.", "", ".3f", True, "Poisson"),
        Quantity("debye_temperature_k", "Debye temperature", "From the mean sound velocity.", "K", ".0f", True, "θ_D"),
        _tensor(
            "elastic_gpa",
            "elastic tensor",
            "The derivative of the stress by strain at zero field, with the atoms relaxed. 6 x 6, in the order xx, yy, "
            "zz, yz, xz, xy of the structure's Cartesian axes.",
            "GPa",
            1,
            _ELASTIC,
            shown=True,
        ),
        _tensor(
            "elastic_standard_gpa",
            "elastic tensor in the standard axes",
            "The same in the conventional (IEEE) axes, whichever way the crystal was given.",
            "GPa",
            1,
            _ELASTIC,
        ),
        _tensor("standard_axes", "standard axes", "Their x, y and z, one a row.", "", 4, ("axis", "direction")),
        _tensor("elastic_clamped_gpa", "clamped elastic tensor", "The atoms do not relax.", "GPa", 1, _ELASTIC),
        _tensor(
            "internal_strain_ha_bohr",
            "internal-strain tensor",
            "The derivative of the forces by strain, at clamped atoms.",
            "Ha/bohr",
            4,
            ("atom", "force", "strain"),
        ),
        Quantity("lowest_elastic_eigenvalue_gpa", "lowest elastic eigenvalue", "Of `elastic_gpa`.", "GPa", "z.1f"),
        Quantity("bulk_modulus_bounds_gpa", "bounds of the bulk modulus", "Reuss's and Voigt's.", "GPa", ".1f"),
        Quantity("shear_modulus_bounds_gpa", "bounds of the shear modulus", "Likewise.", "GPa", ".1f"),
        Quantity("elastic_anisotropy", "elastic anisotropy", "The universal index; 0 if isotropic.", format="z.3f"),
        Quantity("density_kg_m3", "density", "Of mass.", "kg/m³", ".0f"),
        Quantity("sound_velocity_longitudinal_m_s", "longitudinal sound", "In a polycrystal.", "m/s", ".0f", True),
        Quantity("sound_velocity_transverse_m_s", "transverse sound", "Likewise.", "m/s", ".0f", True),
        Quantity("sound_velocity_mean_m_s", "mean sound velocity", "Debye's mean of the two.", "m/s", ".0f"),
        _tensor(
            "sound_velocities_m_s",
            "sound velocities in the crystal",
            "Along x, y and z: those of the three branches, ascending.",
            "m/s",
            0,
            ("direction", "branch"),
        ),
    ),
)
PIEZOELECTRIC_RESULTS = QuantityGroup(
    "Task `elastic` of an insulator",
    (
        _tensor(
            "piezoelectric_c_m2",
            "piezoelectric tensor e",
            "The proper derivative of the polarisation by strain, with the atoms relaxed, 3 x 6.",
            "C/m²",
            3,
            _PIEZOELECTRIC,
            shown=True,
        ),
        _tensor("piezoelectric_standard_c_m2", "tensor e in the standard axes", "The same.", "C/m²", 3, _PIEZOELECTRIC),
        _tensor("piezoelectric_clamped_c_m2", "clamped tensor e", "The atoms do not relax.", "C/m²", 3, _PIEZOELECTRIC),
        _tensor("piezoelectric_d_pc_n", "piezoelectric tensor d", "By stress.", "pC/N", 2, ("field", "stress")),
        Quantity(
            "piezoelectric_norm_c_m2",
            "norm of the piezoelectric tensor e",
            "The root of the sum of squares of all e_ijk, which is the same in any axes.",
            "C/m²",
            ".3f",
            column="‖e‖",
        ),
    ),
)
SHEET_RESULTS = QuantityGroup(
    "Task `elastic` of a sheet, in place of the values per volume",
    (
        _tensor("elastic_n_m", "stiffness per area", "3 x 3, in the order xx, yy, xy.", "N/m", 1, _IN_PLANE, True),
        _tensor("elastic_clamped_n_m", "clamped stiffness per area", "The atoms do not relax.", "N/m", 1, _IN_PLANE),
        _modulus("layer_modulus_n_m", "layer modulus", "Against a change of area: Hill's mean.", "N/m", "B (2D)"),
        _modulus("shear_modulus_n_m", "shear modulus per area", "Likewise, in the plane.", "N/m", "G (2D)"),
        Quantity("young_modulus_n_m", "Young's modulus per area", "From those two.", "N/m", ".1f", error=_ERROR),
        _tensor(
            "piezoelectric_pc_m", "e per area", "Of an insulator, 3 x 3.", "pC/m", 1, ("field", _IN_PLANE[1]), True
        ),
        _tensor("piezoelectric_clamped_pc_m", "clamped e per area", "Likewise.", "pC/m", 1, ("field", _IN_PLANE[1])),
        _tensor("sheet_piezoelectric_d_pm_v", "d of the sheet", "Likewise.", "pm/V", 2, ("field", _IN_PLANE[0])),
    ),
)


class Elastic(Section):
    """Task `elastic`."""

    tolerance: ResponseTolerance | None = Field(
        None, description="Of the response to strain. Default: `response.tolerance` if given, else the protocol's."
    )


def _analysis(steps: Sequence[Step]) -> dict[str, Any]:
    """The elastic results from the step `strain`, with those at Gamma and of the field if they are among `steps`."""
    from aiida_dfpt_krylov.analysis.elastic import elastic_analysis

    (strain,), gamma, field = (of_kind(steps, kind) for kind in ("strain", "qpoint", "dielectric"))
    return elastic_analysis(
        strain.request.final_structure(),
        strain.results["elastic_clamped_gpa"],
        strain.arrays["internal_strain_ha_bohr"],
        gamma[0].arrays["force_constants"] if gamma else None,
        field[0].results if field else None,
        strain.request.model.two_dimensional,
    )


class ElasticTask(Task[tuple[Step, FieldSteps]]):
    name = "elastic"
    summary = "Elastic and piezoelectric tensors, moduli, sound velocities and mechanical stability."
    section = Elastic
    protocol = {"strain_tolerance": ProtocolValue("`elastic.tolerance`", 2e-2, 5e-3, 2e-4)}
    outputs = (RESULTS, PIEZOELECTRIC_RESULTS, SHEET_RESULTS)
    builds_on: ClassVar[DielectricTask] = DielectricTask()
    error_keys = (_ERROR, *DielectricTask.error_keys)

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        tolerance = getattr(self.own(job), "tolerance", None) or response_tolerance(job, protocol, "strain")
        return self.builds_on.choose(job, structure, protocol) | {self.name: {"tolerance": tolerance}}

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        """The mesh of task dielectric for an insulator, and a dense one for a metal."""
        return MeshUse("elastic", (1, 1, 1))

    def plan(self, run: Run[Any]) -> tuple[Step, FieldSteps]:
        scf = ground_state_at_rest(run)
        strain = response_request(run.settings, scf.request, "strain", tolerance=self.own(run.settings).tolerance)
        return run.step("strain", strain, scf), field_steps(run, scf, for_metals=True)

    def analyse(self, held: tuple[Step, FieldSteps]) -> TaskResult:
        strain, others = held
        polar = self.builds_on.analyse(others) if others.field.outcome else TaskResult({})
        return polar.extended(_analysis([step for step in (strain, *others) if step.outcome]))
