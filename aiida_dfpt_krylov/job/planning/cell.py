"""The cell that a job is computed in: a crystal or a sheet, as given or primitive, with its starting moments."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.idealize import Cell, symmetry_notices, symmetry_tolerance, with_exact_symmetry
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.tasks.task import Task
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.near_symmetry import SEARCH_PER_TOLERANCE
from aiida_dfpt_krylov.structures.structure import PERIODIC, SHEET, UNUSED, Structure
from aiida_dfpt_krylov.structures.symmetry import primitive_cell, upright, with_short_axes
from aiida_dfpt_krylov.structures.vacuum import contacts

HIGH_SPIN_MOMENTS = {
    **{"V": 3.0, "Cr": 5.0, "Mn": 5.0, "Fe": 4.0, "Co": 3.0, "Ni": 2.0, "Ce": 1.0, "Pr": 3.0, "Nd": 4.0, "Pm": 5.0},
    **{"Sm": 6.0, "Eu": 7.0, "Gd": 7.0, "Tb": 6.0, "Dy": 5.0, "Ho": 4.0, "Er": 3.0, "Tm": 2.0},
}
"""The start of `magnetic_moments: auto`: about the unpaired d or f electrons that Hund's first rule gives."""

_SHORT_AXES = Notice(
    "short_axes",
    "The cell is very oblique, so its shortest lattice vectors are used, which need a smaller grid. The results "
    "refer to them. `primitive: false` keeps the cell.",
    "note",
)
_UPRIGHT = Notice(
    "sheet_upright",
    "The third lattice vector is put at right angles to the sheet, as its slant would hide some of the symmetry.",
    "note",
)


def input_cell(job: Job, task: Task[Any]) -> Cell:
    """The input cell with its starting moments, and what the user should know about it."""
    cell = _given_or_primitive(job, task)
    cell = cell._replace(notices=cell.notices + symmetry_notices(job, cell, task.keeps_cell(job) and not task.section))
    if follows_axes(job, task, cell.structure) or (short := with_short_axes(cell.structure)) is cell.structure:
        return cell
    return cell._replace(structure=short, notices=[*cell.notices, _SHORT_AXES])


def follows_axes(job: Job, task: Task[Any], structure: Structure) -> bool:
    """Whether the job means these very lattice vectors and this order of the atoms."""
    is_stated = job.primitive is False or job.states_k_mesh or "displacement_bohr" in job.response
    return is_stated or task.keeps_cell(job) or _refers_to_cell(job, structure) or prod(job.supercell) > 1


def _given_or_primitive(job: Job, task: Task[Any]) -> Cell:
    assert job.structure is not None
    given = _with_boundaries(job, job.structure, task.keeps_cell(job) and task.section is not None)
    structure = given.model_copy(update={"magnetic_moments": _moments(job, given), "notes": [], "entry": {}})
    if job.relax is None or not np.any(given.fixed):  # Only a relaxation moves atoms.
        structure = structure.model_copy(update={"fixed": None, "fixed_axes": "lattice"})
    notices = [
        Notice("source_unused", text, "note") if text.startswith(UNUSED) else Notice("structure_changed", text)
        for text in given.notes
    ]
    is_sheet = job.model.get("two_dimensional", structure.is_sheet)
    search = max(max(SEARCH_PER_TOLERANCE) * (symmetry_tolerance(job) or 0), 1e-5)
    if is_sheet and (straight := upright(structure, search)) is not structure:
        structure, notices = straight, [*notices, _UPRIGHT]
    cell = with_exact_symmetry(job, Cell(structure, notices))
    is_the_question = prod(job.supercell) > 1 or "displacement_bohr" in job.response
    if job.primitive is False or (job.primitive is None and is_the_question):
        return cell
    primitive = primitive_cell(cell.structure)
    if (cells := len(given.symbols) // len(primitive.symbols)) == 1:
        return cell
    if job.primitive or not (task.keeps_cell(job) or _refers_to_cell(job, primitive)):
        text = (
            f"The primitive cell ({primitive.formula}) is used in place of the cell given ({given.formula}), "
            "and the results refer to it. `primitive: false` keeps the cell."
        )
        notices.append(Notice("primitive_cell", text, "note"))
        # The shape of the larger cell may have hidden some of the rotations.
        return with_exact_symmetry(job, Cell(primitive, notices, cell.shift_angstrom))
    text = (
        f"The cell given ({given.formula}) is {cells} primitive cells, which costs about {cells} to {cells**2} times "
        f"as much as one. `primitive: true` computes {primitive.formula} instead; `primitive: false` says that you "
        "mean this cell."
    )
    return cell._replace(notices=[*notices, Notice("cell_not_primitive", text)])


def _refers_to_cell(job: Job, primitive: Structure) -> bool:
    """Whether a setting counts the atoms or follows the axes of the cell as given.

    A list of U that fits the primitive cell is for that cell, as task `hubbard` gives it.
    """
    lists = {element: u for element, u in job.model.get("hubbard_u_ev", {}).items() if isinstance(u, list)}
    return (
        isinstance(job.model.get("magnetic_moments"), list)
        or any(primitive.symbols.count(element) not in (0, len(values)) for element, values in lists.items())
        or "n_bands" in job.scf
        or not {"kpoints", "kshift", "fft_size"}.isdisjoint(job.basis)
    )


def _moments(job: Job, structure: Structure) -> list[float] | None:
    moments, own = job.model.get("magnetic_moments"), structure.magnetic_moments
    if moments is None or (moments == "auto" and own and any(own)):
        return own
    if moments == "auto":
        return [HIGH_SPIN_MOMENTS.get(symbol, 0.0) for symbol in structure.symbols]
    if len(moments) != len(structure.symbols):
        raise InputError(
            f"model.magnetic_moments has {len(moments)} entries for the {len(structure.symbols)} atoms "
            "of the input cell; give one for each atom"
        )
    return moments


def _with_boundaries(job: Job, structure: Structure, has_meshes: bool) -> Structure:
    """A structure that is periodic in two directions becomes a sheet, or a stack if the job says so."""
    if sum(structure.pbc) != 2:
        return structure
    if job.model.get("two_dimensional") is False:
        return structure.model_copy(update={"pbc": PERIODIC})
    if structure.is_sheet:
        return structure
    axis = structure.pbc.index(False)
    if prod(job.supercell) > 1 or has_meshes or not {"kpoints", "kshift", "fft_size"}.isdisjoint(job.basis):
        raise InputError(
            f"the structure is a sheet with its vacuum along lattice vector {axis + 1}, and the job's meshes refer to "
            "those axes; put the vacuum along the third vector, or set model.two_dimensional to false"
        )
    # A cyclic change of the axes keeps the orientation and the handedness.
    order = np.roll(np.arange(3), 2 - axis)
    note = f"The lattice vectors were put in the order {(order + 1).tolist()}, so that the vacuum is along the third."
    cell, positions = np.array(structure.cell_angstrom)[order], np.array(structure.scaled_positions)[:, order]
    changes = {"cell_angstrom": cell, "scaled_positions": positions, "pbc": SHEET, "notes": [*structure.notes, note]}
    if structure.fixed and structure.fixed_axes == "lattice":
        changes["fixed"] = np.array(structure.fixed)[:, order]
    return structure.changed(**changes)


def vacuum_notices(structure: Structure, two_dimensional: bool) -> Iterator[Notice]:
    if two_dimensional:
        return
    linked = contacts(structure)
    if linked.dimensionality == 3 and not all(structure.pbc):
        yield Notice("made_periodic", "The structure is not marked periodic along every axis, but is used so.")
    elif linked.dimensionality == 2:
        first = "" if linked.vacuum_axes[2] else "put the vacuum along the third lattice vector and "
        yield Notice(
            "stack_of_slabs",
            "The cell holds a slab and vacuum, and is computed as an endless stack of slabs. Its dielectric tensor "
            "and LO-TO splitting are the stack's, and depend on the vacuum. For one isolated sheet, "
            f"{first}set model.two_dimensional to true.",
        )
    elif linked.dimensionality < 2:
        body = "wire" if linked.dimensionality else "atom" if len(structure.symbols) == 1 else "molecule"
        yield Notice(
            "isolated_body",
            f"The cell holds an isolated {body}, which is computed with its periodic images. A dielectric tensor is "
            "that of the whole box, and the lowest modes at Gamma are translations and rotations, even if their raw "
            "frequencies are imaginary.",
        )
