"""Task `relax`, and the relaxation that `relax: true` puts in front of any other task."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.protocol.meshes import denser_basis
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, Results, numbers
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.tasks.step import Step, ground_state_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.near_symmetry import idealized, site_marks
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import space_group_results

TRAJECTORY = "trajectory_"
"""The names of the trajectory's arrays start with this."""
_RESOLVED_ANGSTROM = 0.003
"""The thresholds of a relaxation leave a soft coordinate about this far from its end."""


def _cell_rows(results: Results) -> list[str]:
    return [numbers(vector, 5) for vector in results["relaxed_structure"]["cell_angstrom"]]


RESULTS = QuantityGroup(
    "Task `relax`, and any task with `relax`",
    (
        Quantity(
            "relaxed_structure",
            "relaxed cell",
            "The input cell at equilibrium, as an inline structure. Every other key is of this structure.",
            headline=True,
            rows=_cell_rows,
            rows_note="lattice vectors in Å",
        ),
        Quantity(
            "volume_change_percent",
            "change of the volume",
            "From the cell given to the relaxed one.",
            "%",
            "+z.2f",
            headline=True,
            column="ΔV",
        ),
        Quantity("relaxation_steps", "relaxation steps", "The geometries solved.", headline=True, combine=sum),
        Quantity(
            "relaxation_hamiltonian_applications",
            "applications of H in the relaxation",
            "Products of H and one orbital in all of them.",
            format=",",
            combine=sum,
        ),
    ),
)
CONVERGENCE = Figure(
    "relaxation",
    "Relaxation",
    Series("trajectory_steps", "step"),
    (Series("trajectory_force_excess", "largest force"), Series("trajectory_stress_excess", "largest stress")),
    "multiple of the threshold",
    logarithmic=True,
    points=True,
)


class RelaxTask(Task[Step]):
    name = "relax"
    summary = "The equilibrium structure, with its space group kept, and its ground state."
    protocol = {
        "relax_force_ha_bohr": ProtocolValue("`relax.force_ha_bohr`", 3e-4, 5e-5, 1e-5),
        "relax_stress_gpa": ProtocolValue("`relax.stress_gpa`", 0.05, 0.01, 0.003),
    }
    outputs = (RESULTS, CONVERGENCE)

    def completed(self, job: Job, protocol: Values) -> Job:
        return job.model_copy(update={"relax": job.relax or {}})

    def plan(self, run: Run[Step]) -> Step:
        """The relaxation itself comes first, as for any task. This converges its last ground state."""
        return run.step("scf", ground_state_request(run.settings))


class Relaxation(Task[Step]):
    """The relaxation of the input cell, on the mesh and the grid that correspond to those of the final cell."""

    name = "relaxation"

    def plan(self, run: Run[Step]) -> Step:
        scf, wanted = ground_state_request(run.settings), run.settings.relax
        assert wanted is not None
        grid = scf.basis.fft_size and -(-np.array(scf.basis.fft_size) // scf.supercell)
        basis = scf.basis.changed(kpoints=np.multiply(scf.final_kpoints(), scf.supercell), fft_size=grid)
        solver = scf.scf if scf.supercell == (1, 1, 1) else scf.scf.model_copy(update={"n_bands": None})
        request = scf.changed(kind="relax", supercell=(1, 1, 1), basis=basis, scf=solver, own_settings=wanted.plain())
        return run.step("relax", request)


def relaxed(run: Run[Any], settings: Settings, name: str = "{}", start: Step | None = None) -> tuple[Step, Settings]:
    """A relaxation, and the settings with its structure. Until it is done they keep their own, for dry runs."""
    step = run.subrun(Relaxation(), settings, name, start).held
    return step, settings.changed(structure=step.outcome and step.results["relaxed_structure"])


def relax_first(run: Run[Any]) -> Settings:
    """The settings for the relaxed cell. If it gets another k mesh or a higher symmetry, it relaxes again with that."""
    first, settings = relaxed(run, run.settings)
    run.relaxations = [first]
    if first.outcome is None:
        return settings
    if higher := in_higher_symmetry(settings):
        group = space_group_results(higher)["space_group"]
        run.notices.append(Notice("symmetry_gained", f"The relaxation ended in {group}, and went on in it.", "note"))
    settings = run.settings_for(higher or settings.structure)
    basis = denser_basis(settings, run.protocol, run.task.mesh_use(dict(settings)), first.results)
    settings = settings.changed(basis=basis, k_mesh_follows_bands=False)  # The cell must be at rest on the last mesh.
    if higher or ground_state_request(settings).final_kpoints() != ground_state_request(run.settings).final_kpoints():
        second, settings = relaxed(run, settings, "{}_again", first)
        run.relaxations.append(second)
    return settings


def in_higher_symmetry(settings: Settings) -> Structure | None:
    """A relaxed structure with the symmetry made exact that it has come close to, if there is such."""
    tolerance, structure = settings.symmetry_tolerance_angstrom, settings.structure
    if tolerance is None:
        tolerance = _RESOLVED_ANGSTROM if settings.basis.symmetry else 0.0
    structure = structure.model_copy(update={"magnetic_moments": settings.model.magnetic_moments})
    found = idealized(structure, tolerance, site_marks(settings.model.hubbard_u_ev, structure))
    if found is None:
        return None
    geometry = found.structure.model_dump(include={"cell_angstrom", "scaled_positions"})
    return settings.structure.changed(**geometry)


def relaxation_result(given: Structure, outcomes: Sequence[StepOutcome | None]) -> TaskResult:
    """The result of relaxations that follow each other. One that failed still has its trajectory."""
    parts = [outcome.arrays for outcome in outcomes if outcome and outcome.arrays]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}
    if arrays:
        arrays["trajectory_steps"] = np.arange(1, len(arrays["trajectory_energies_ha"]) + 1)
    if not (outcomes and outcomes[-1] and (final := outcomes[-1].results.get("relaxed_structure"))):
        return TaskResult({}, arrays)
    ratio = np.linalg.det(final["cell_angstrom"]) / np.linalg.det(given.cell_angstrom)
    return TaskResult({"relaxed_structure": final, "volume_change_percent": 100 * (float(ratio) - 1)}, arrays)
