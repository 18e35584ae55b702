"""Task `dielectric`: the response to an electric field, and the modes at Gamma that add the lattice's part."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.job.protocol.meshes import MeshUse
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, Results, matrix_rows, numbers
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.tasks.scf import ground_state_at_rest
from aiida_dfpt_krylov.job.tasks.step import Step, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.structures.structure import Structure

_TENSOR = ("field", "polarization")


def _diagonals(results: Results) -> Sequence[str]:
    return [numbers([charge[axis][axis] for axis in range(3)], 4) for charge in results["born_charges"]]


RESULTS = QuantityGroup(
    "Task `dielectric`, and `phonons` of an insulator with `qmesh` or `supercell`",
    (
        Quantity(
            "epsilon_infinity_mean",
            "high-frequency constant",
            "A third of the trace of `epsilon_infinity`.",
            format=".4f",
            headline=True,
            column="ε∞",
            error="epsilon_relative",
        ),
        Quantity(
            "epsilon_static_mean",
            "static constant",
            "A third of the trace of `epsilon_static`.",
            format=".4f",
            headline=True,
            column="ε₀",
            error="epsilon_static_relative",
        ),
        Quantity(
            "epsilon_infinity",
            "high-frequency dielectric tensor",
            "The high-frequency dielectric tensor, 3 x 3.",
            format="z.4f",
            headline=True,
            rows=matrix_rows("epsilon_infinity", 4),
            axes=_TENSOR,
        ),
        Quantity(
            "epsilon_ionic",
            "ionic dielectric tensor",
            "The lattice's part of the static tensor. Left out if a mode at Gamma is unstable.",
            format="z.4f",
            axes=_TENSOR,
        ),
        Quantity(
            "epsilon_static",
            "static dielectric tensor",
            "The sum of the two tensors.",
            format="z.4f",
            headline=True,
            rows=matrix_rows("epsilon_static", 4),
            axes=_TENSOR,
        ),
        Quantity(
            "sheet_polarizability_angstrom",
            "polarizability per area",
            "Of a sheet, in place of `epsilon_infinity`, which depends on the vacuum: (ε - 1) c / 4π for the height c.",
            "Å",
            "z.4f",
            headline=True,
            rows=matrix_rows("sheet_polarizability_angstrom", 4),
            axes=_TENSOR,
        ),
        Quantity(
            "sheet_polarizability_static_angstrom",
            "static polarizability per area",
            "The same from `epsilon_static`.",
            "Å",
            "z.4f",
            axes=_TENSOR,
        ),
        Quantity(
            "born_charges",
            "raw Born charges",
            "By atom, field and force. Raw: no sum rule.",
            "e",
            "z.4f",
            headline=True,
            rows=_diagonals,
            rows_note="xx, yy and zz of each atom",
            axes=("atom", "field", "force"),
        ),
        Quantity(
            "born_charges_corrected",
            "neutralised Born charges",
            "With charge neutrality imposed.",
            "e",
            "z.4f",
            axes=("atom", "field", "force"),
        ),
        Quantity(
            "largest_born_charge",
            "largest neutralised Born charge",
            "The largest singular value among the neutral tensors.",
            "e",
            ".3f",
            column="largest Z*",
        ),
        Quantity(
            "charge_neutrality_violation",
            "violation of charge neutrality",
            "The largest entry of the raw charges' sum.",
            "e",
            ".4f",
        ),
        Quantity(
            "field_kpoints",
            "k mesh of the field response",
            "With `response.field_k_error`: the sizes of the mesh that the tensors were computed on.",
            combine=max,
        ),
        Quantity(
            "field_kshifts",
            "shifts of the field's k mesh",
            "`field_kpoints` is the union of these shifted copies, which the crystal's rotations map onto each other.",
            combine=max,
        ),
        Quantity(
            "field_centrings",
            "centrings of the field's k mesh",
            "If that mesh is not diagonal: the further lattice points of its supercell, in units of the cell's axes.",
            combine=max,
        ),
        Quantity(
            "gamma_frequencies_thz",
            "frequency at Gamma",
            "With the sum rule, without the LO-TO term.",
            "THz",
            "z.3f",
            axes=("mode",),
        ),
        Quantity(
            "infrared_intensities_d2_a2_amu",
            "infrared intensity",
            "Of each of `gamma_frequencies_thz`.",
            "(D/Å)²/amu",
            ".4f",
            axes=("mode",),
        ),
    ),
)


def with_field_mesh(job: Job, protocol: Values) -> dict[str, Any]:
    """The job's `response`. The electric field gets a k mesh of its own unless the job chooses the mesh."""
    return job.response if job.states_k_mesh else {"field_k_error": protocol["field_k_error"]} | job.response


def field_tolerance(job: Job, protocol: Values) -> float:
    own_mesh = with_field_mesh(job, protocol).get("field_k_error")
    return response_tolerance(job, protocol, "field_mesh" if own_mesh else "dielectric")


class FieldSteps(NamedTuple):
    field: Step
    gamma: Step


class DielectricTask(Task[FieldSteps]):
    name = "dielectric"
    summary = "The high-frequency and static dielectric tensors, Born charges and infrared intensities of an insulator."
    protocol = {
        "dielectric_tolerance": ProtocolValue("`response.tolerance`, electric field", 1e-3, 1e-4, 1e-6),
        # Born charges are of first order in the residual: 0.05 leaves up to 0.02 e in them.
        "field_mesh_tolerance": ProtocolValue("The same, on a k mesh of its own", 0.1, 0.01, 1e-3),
        "spinor_field_tolerance_per_point": ProtocolValue(
            "With spin-orbit coupling, at least this times the root of the grid's points", 1.5e-4, 1.5e-4, 0
        ),
        "field_k_error": ProtocolValue("`response.field_k_error`", 0.04, 0.01, 0.002),
    }
    outputs = (RESULTS,)
    error_keys = ("frequency_thz", "epsilon_relative", "epsilon_static_relative")

    def takes(self, key: str) -> bool:
        return key == "response"

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        return {
            "response": with_field_mesh(job, protocol)
            | {"tolerance": field_tolerance(job, protocol), "two_level": job.is_two_level},
            "k_mesh_follows_bands": not job.states_k_mesh,
            "companion_tolerance": response_tolerance(job, protocol, "qpoint"),
        }

    def mesh_use(self, chosen: Mapping[str, Any]) -> MeshUse:
        return MeshUse("dielectric", (1, 1, 1))

    def plan(self, run: Run[FieldSteps]) -> FieldSteps:
        return field_steps(run, ground_state_at_rest(run))

    def analyse(self, held: FieldSteps) -> TaskResult:
        from aiida_dfpt_krylov.analysis.phonons import dielectric_analysis

        gamma = held.gamma.arrays["force_constants"] if held.gamma.outcome else None
        found = dielectric_analysis(held.field.request.final_structure(), held.field.results, gamma)
        return TaskResult(found, gamma_arrays(gamma))


def field_steps(run: Run[Any], scf: Step, for_metals: bool = False) -> FieldSteps:
    """The responses to a field and at Gamma. The first refuses a metal, unless the task is `for_metals` too."""
    settings = run.settings
    gamma = response_request(settings, scf.request, "qpoint", (0, 0, 0), tolerance=settings.companion_tolerance)
    # A lone atom has nothing to relax against, so in a metal nothing needs its force constants.
    return FieldSteps(
        run.step("dielectric", response_request(settings, scf.request, "dielectric"), scf, needs_gap=for_metals),
        run.step("qpoint_0", gamma, scf, needs_gap=not for_metals or scf.request.n_atoms == 1),
    )


def gamma_arrays(force_constants: np.ndarray | None) -> dict[str, np.ndarray]:
    """The 3N by 3N constants at Gamma with the sum rule, stored as task phonons stores those of a 1 x 1 x 1 mesh."""
    from aiida_dfpt_krylov.analysis.phonons.force_constants import in_real_space, with_sum_rule

    if force_constants is None:
        return {}
    n_atoms = len(force_constants) // 3
    corrected = with_sum_rule(force_constants.reshape(1, n_atoms, 3, n_atoms, 3))
    return {"force_constants_ha_bohr2": in_real_space(corrected, (1, 1, 1))}
