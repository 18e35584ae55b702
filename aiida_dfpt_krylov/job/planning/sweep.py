"""From a job with a sweep to its runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.resolve import check_key, scf_tolerance
from aiida_dfpt_krylov.job.planning.schema import TASK_SECTIONS, Job
from aiida_dfpt_krylov.job.settings.sections import Sweep
from aiida_dfpt_krylov.parsing.limits import MAX_SWEEP_RUNS
from aiida_dfpt_krylov.structures.sources import count_structures, structures_in
from aiida_dfpt_krylov.structures.structure import Structure


@dataclass(frozen=True)
class SweepRun:
    swept: dict[str, Any]
    """The values that set this run apart, as JSON data. A structure is its file's path, or else its formula."""
    job: Job | None
    error: str | None = None
    """Why there is no job: its structure cannot be read."""


def expand(job: Job) -> list[SweepRun]:
    """Every combination, the structure varying slowest and then the supercell. A job without a sweep is one run."""
    if job.sweep is None:
        return [SweepRun({}, job)]
    axes = job.sweep.model_dump(mode="json", exclude={"structure"}, exclude_none=True)
    _check_axes(job, axes)
    per_structure = prod(map(len, axes.values()))
    sources = job.sweep.structure or []
    counts = (count_structures(one, MAX_SWEEP_RUNS) if isinstance(one, Path) else 1 for one in sources)
    _check_size(per_structure * (sum(counts) or 1))
    structures: list[tuple[str | None, Structure | InputError | None]] = [] if sources else [(None, job.structure)]
    for source in sources:
        for named in (
            structures_in(source)
            if isinstance(source, Path)
            else [(str(source.entry.get("id") or source.formula), source)]
        ):
            structures.append(named)
            _check_size(per_structure * len(structures))
    runs = []
    for (name, structure), values in product(structures, product(*axes.values())):
        own = dict(zip(axes, values, strict=True))
        swept = ({} if name is None else {"structure": name}) | own
        if isinstance(structure, InputError):
            runs.append(SweepRun(swept, None, str(structure)))
        else:
            runs.append(SweepRun(swept, _job_of_run(job, structure, own)))
    return runs


def _job_of_run(job: Job, structure: Structure | None, values: Mapping[str, Any]) -> Job:
    mesh_keys = {"kpoints", "k_spacing_per_angstrom"}
    basis = {key: value for key, value in job.basis.items() if key not in mesh_keys or not mesh_keys & set(values)}
    job = job.model_copy(update={"protocol": values.get("protocol", job.protocol), "basis": basis})
    # One tolerance for all, so that runs which differ only in their response have the same ground state.
    changes: dict[str, Any] = {
        "sweep": None,
        "structure": structure,
        "scf": job.scf | {"tolerance": scf_tolerance(job)},
    }
    for axis, value in values.items():
        section, _, key = _job_key(axis).rpartition(".")
        if section in TASK_SECTIONS:
            changes[section] = TASK_SECTIONS[section].parse({key: value})
        elif section:
            changes[section] = changes.get(section, getattr(job, section)) | {key: value}
        else:
            changes[key] = tuple(value) if isinstance(value, list) else value
    return job.model_copy(update=changes)


def _job_key(axis: str) -> str:
    return str(Sweep.model_fields[axis].title)


def _check_axes(job: Job, axes: dict[str, list[Any]]) -> None:
    for axis in sorted(axes):
        if (section := _job_key(axis).partition(".")[0]) in ("response", *TASK_SECTIONS):
            check_key(job, _job_key(axis) if axis == "displacement_bohr" else section, f"sweep.{axis} has no effect on")
    if {"kpoints", "k_spacing_per_angstrom"} <= set(axes):
        raise InputError("sweep.kpoints and sweep.k_spacing_per_angstrom both set the k mesh; give one of them")
    if "fft_size" in job.basis and len(axes.get("supercell", [])) > 1:
        raise InputError("basis.fft_size is the grid of one final cell; remove it when sweeping over supercells")


def _check_size(count: int) -> None:
    if count > MAX_SWEEP_RUNS:
        raise InputError(
            f"the sweep has at least {count:,} runs, past the limit of {MAX_SWEEP_RUNS:,}; split it into several"
        )
