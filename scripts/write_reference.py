"""Write docs/reference.md from the schema, the protocols, the limits and the result keys."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from aiida_dfpt_krylov.job.planning.resolve import protocol_names, protocol_values
from aiida_dfpt_krylov.job.planning.result_keys import GROUPS
from aiida_dfpt_krylov.job.planning.schema import SECTIONS, Job
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import Section
from aiida_dfpt_krylov.structures.structure import Structure

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"

INTRODUCTION = """# Reference

The keys of a job and of its result. [Inputs](inputs.md) says how files are read.
`python scripts/write_reference.py` writes this page.

## Job

A job is a YAML or JSON file. Only `task` and `structure` are required; `sweep.structure` can replace the latter.
"""

PROTOCOL_KEYS = {
    "functional": "`model.functional`",
    "smearing": "`model.smearing`",
    "temperature_ha": "`model.temperature_ha`",
    "k_spacing_per_angstrom": "Largest step of `basis.kpoints`, per angstrom with 2 pi",
    "insulator_phonon_decay_lengths": "Range of the k mesh for an insulator's phonons, in decay lengths",
    "metal_phonon_range_angstrom": "The same for a metal, in angstrom",
    "simple_metal_phonon_range_angstrom": "The same for a metal of s and p elements only",
    "metal_elastic_range_factor": "A metal's range for task `elastic`, over that for phonons",
    "q_spacing_per_angstrom": "Largest step of `phonons.qmesh`, per angstrom with 2 pi",
    "insulator_q_range_angstrom": "Two levels: the range at which an insulator's q mesh may stop",
    "insulator_sternheimer_spacings": "Two levels: the range of an insulator's Sternheimer mesh, in atomic spacings",
    "metal_sternheimer_spacings": "The same for a metal",
    "metal_window_range_angstrom": "Two levels: the least range of a metal's dense mesh",
    "wide_temperature_ha": "Two levels: a metal's smearing on the mesh of Sternheimer equations",
    "coarse_k_error": "Two levels: the error of the few k-points of an insulator's self-consistency",
    "metal_coarse_k_error": "The same for a metal",
    "largest_correction_thz": "Two levels: the correction above which a pass is repeated",
    "two_level_relative_tolerance": "Two levels: the tolerance over the response's norm, up to 30 times one q's",
    "two_level_scf_tolerance": "Two levels: `scf.tolerance`",
    "scf_tolerance": "`scf.tolerance`",
    "qpoint_tolerance": "`response.tolerance`, DFPT at one q",
    "qpoint_relative_tolerance": "Or this share of the response's norm, if larger",
} | {key: value.meaning for task in TASKS.values() for key, value in task.protocol.items()}

PROTOCOL_NOTES = """[Meshes](meshes.md) says how the k and q meshes follow from these values.
`scf.tolerance` is tightened to a tenth of the tightest `response.tolerance` of a `dyson` job, or of one that you give,
but not below 1e-11. A `response.tolerance` that you give holds for every step.
[Pseudopotentials](pseudopotentials.md) has the cutoffs.
"""


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def default(field: FieldInfo, section: type[Section]) -> str:
    if field.is_required():
        return "required" if section in (Job, Structure) else "protocol"
    if field.default is None or "Default:" in str(field.description):
        return ""
    return f"`{field.default if isinstance(field.default, str) else json.dumps(field.default)}`"


def meaning(field: FieldInfo) -> str:
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return f"{field.description}" + (f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else "")


def keys(section: type[Section]) -> str:
    fields = {name: field for name, field in section.model_fields.items() if field.description and not field.exclude}
    return table(
        ["Key", "Default", "Meaning"],
        ([f"`{name}`", default(field, section), meaning(field)] for name, field in fields.items()),
    )


def page() -> str:
    tasks = table(["Task", "Gives"], ([f"`{name}`", task.summary] for name, task in TASKS.items()))
    parts = [INTRODUCTION, keys(Job), tasks]
    for name, section in ({"structure": Structure} | SECTIONS).items():
        parts += [f"### `{name}`\n\n{section.__doc__}\n", keys(section)]
    names = protocol_names()
    rows = ([PROTOCOL_KEYS[key], *(protocol_values(name)[key] for name in names)] for key in protocol_values(names[0]))
    parts += ["## Protocols\n", table(["", *names], rows), PROTOCOL_NOTES]
    bounds = {
        "Atoms in the final cell": f"{limits.MAX_ATOMS:,}",
        "k-points of a mesh": f"{limits.MAX_KPOINTS:,}",
        "q-points of a list or mesh": f"{limits.MAX_QPOINTS:,}",
        "Points of the FFT grid": f"{limits.MAX_GRID_POINTS:,}",
        "Runs of a sweep": f"{limits.MAX_SWEEP_RUNS:,}",
        "`response.restart`": f"{limits.MAX_GMRES_RESTART:,}",
        "`resources.cores`": f"{limits.MAX_CORES:,}",
        "Size of a job or structure file, unpacked": f"{limits.MAX_FILE_BYTES >> 20} MiB",
        "The same for structures in JSON, extended XYZ or an ASE database": f"{limits.MAX_EXPORT_BYTES >> 20} MiB",
        "Levels of folders": limits.MAX_FOLDER_DEPTH,
        "Levels of nesting in YAML": limits.MAX_NESTING,
        "Values in YAML, with aliases expanded": f"{limits.MAX_JOB_VALUES:,}",
        "Shortest distance between atoms or faces of the cell": f"{limits.MIN_DISTANCE_ANGSTROM} angstrom",
    }
    parts += [
        "## Limits\n",
        "Input past a limit is refused before any work, as is a step that needs more memory than there is.\n",
        table(["What", "Limit"], bounds.items()),
        "## Result\n\nWhat `--json` prints.\n",
    ]
    for group in GROUPS:
        results = ([f"`{quantity.key}`", quantity.unit, quantity.meaning] for quantity in group.quantities)
        parts += [f"### {group.title}\n", table(["Key", "Unit", "Meaning"], results)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
