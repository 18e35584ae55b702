"""`symmetry_tolerance_angstrom`: which noise is taken off a job's structure, and what the user is told of it."""

from typing import NamedTuple

from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.near_symmetry import USUAL_TOLERANCE_ANGSTROM, Idealized, idealized, site_marks
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import primitive_cell, space_group_results

_MOST_ATOMS_SEARCHED_UNASKED = 200


class Cell(NamedTuple):
    structure: Structure
    notices: list[Notice]
    shift_angstrom: float = 0.0
    """How far its atoms were moved to make its symmetry exact."""


def symmetry_tolerance(job: Job) -> float | None:
    """None leaves the structure as it is given, as 0 does, but the user has not asked for that."""
    if job.symmetry_tolerance_angstrom is not None:
        return job.symmetry_tolerance_angstrom
    states_basis = "fft_size" in job.basis or ("ecut_ha" in job.basis and job.states_k_mesh)
    is_free = job.relax is not None and not states_basis and job.basis.get("symmetry", True)
    return USUAL_TOLERANCE_ANGSTROM if is_free else None


def with_exact_symmetry(job: Job, cell: Cell) -> Cell:
    found = idealized(cell.structure, symmetry_tolerance(job) or 0.0, _own_u(job, cell.structure))
    if found is None:
        return cell
    return Cell(found.structure, cell.notices, cell.shift_angstrom + found.shift_angstrom)


def symmetry_notices(job: Job, cell: Cell, means_the_cell: bool) -> list[Notice]:
    """What was done to the structure, or what could be."""
    structure = cell.structure
    if cell.shift_angstrom:
        text = (
            f"The structure was given the exact symmetry of {_group(structure)}, by moves of at most "
            f"{cell.shift_angstrom:.1g} angstrom. `symmetry_tolerance_angstrom: 0` leaves it as it is."
        )
        return [Notice("symmetrized", text, "note")]
    is_open = symmetry_tolerance(job) is None and job.basis.get("symmetry", True)
    if not is_open or len(structure.symbols) > _MOST_ATOMS_SEARCHED_UNASKED:
        return []
    if (near := idealized(structure, USUAL_TOLERANCE_ANGSTROM, _own_u(job, structure))) is None:
        return []
    text = (
        f"The structure lies within {near.shift_angstrom:.1g} angstrom of {_group(near.structure)}, but is computed "
        f"as given, in {_group(structure)}. `symmetry_tolerance_angstrom: {USUAL_TOLERANCE_ANGSTROM}` makes that "
        f"symmetry exact, and the run up to {_saving(structure, near)} times cheaper; 0 says that you mean the "
        "structure as it is."
    )
    return [Notice("near_symmetry", text, "note" if means_the_cell else "warning")]


def _own_u(job: Job, structure: Structure) -> list[float | None]:
    return site_marks(job.model.get("hubbard_u_ev", {}), structure)


def _group(structure: Structure) -> str:
    return str(space_group_results(structure)["space_group"])


def _saving(given: Structure, near: Idealized) -> int:
    """Each operation saves its share of the k-points or the perturbations, and a smaller cell saves bands too."""
    return near.gain * len(primitive_cell(given).symbols) // len(primitive_cell(near.structure).symbols)
