"""From a job to settings that leave nothing to choose."""

from collections.abc import Collection, Iterator, Mapping
from functools import cache
from math import prod
from typing import Any, get_args

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.cell import input_cell, vacuum_notices
from aiida_dfpt_krylov.job.planning.idealize import symmetry_tolerance
from aiida_dfpt_krylov.job.planning.schema import TASK_SECTIONS, Settings
from aiida_dfpt_krylov.job.protocol import tolerances
from aiida_dfpt_krylov.job.protocol.meshes import has_unpaired_electron, k_mesh
from aiida_dfpt_krylov.job.protocol.values import Values, shared_values
from aiida_dfpt_krylov.job.pseudos.ghosts import ghost_notices
from aiida_dfpt_krylov.job.pseudos.lanthanides import (
    frozen_f_notices,
    frozen_ions,
    refuse_u_without_orbitals,
    without_f_moments,
)
from aiida_dfpt_krylov.job.pseudos.tables import choose_pseudos
from aiida_dfpt_krylov.job.pseudos.tails import tail_notices
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.settings.sections import Protocol
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.notices import Notice, notice_keys, notices_in
from aiida_dfpt_krylov.structures.elements import NONMETALS
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import contacts, weakly_bound_units

MAGNETIC_ELEMENTS = ("Cr", "Mn", "Fe", "Co", "Ni", "Nd", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm")
"""A run with one of these and without spin is warned of."""


def protocol_names() -> tuple[str, ...]:
    return get_args(Protocol)


@cache
def protocol_values(name: str) -> Values:
    of_tasks = {key: getattr(value, name) for task in TASKS.values() for key, value in task.protocol.items()}
    return {**shared_values(name), **of_tasks}


def resolve(job: Job, pseudos: Mapping[str, str] | None = None, ecut_ha: float | None = None) -> Settings:
    """Fill in what a job leaves out. For a family of pseudopotentials, pass its files and its recommended cutoff."""
    if job.sweep is not None or job.structure is None:
        raise InputError("a sweep is many runs; launch it with `aiida-dfpt-krylov run`, or remove `sweep`")
    task, protocol = TASKS[job.task], protocol_values(job.protocol)
    _refuse_other_tasks_keys(job)
    job = task.completed(job, protocol)
    structure, notices, shift = input_cell(job, task)
    files = choose_pseudos(job, structure, functional_of(job), pseudos, ecut_ha)
    refuse_u_without_orbitals(job, files.sources, frozen := frozen_ions(files.sources))
    structure = without_f_moments(job, structure, frozen)
    model = _model(job, structure, protocol)
    states_basis = "fft_size" in job.basis or {"ecut_ha", "kpoints"} <= job.basis.keys()
    if task.takes("response") and not states_basis:
        protocol = tolerances.scaled_protocol(protocol, structure.repeat(job.supercell), files.sources, files.ecut_ha)
    if files.spin_orbit:
        protocol = tolerances.scaled_for_spinors(protocol, structure.repeat(job.supercell), files.ecut_ha)
    chosen = task.choose(job, structure, protocol)
    scf = {"tolerance": scf_tolerance(job), "two_level": chosen.get("response", {}).get("two_level", False)}
    if scf["two_level"] and not job.response.get("tolerance"):
        scf["tolerance"] = protocol["two_level_scf_tolerance"]
    basis = job.basis | {"ecut_ha": files.ecut_ha, "k_spacing_per_angstrom": None}
    basis["kpoints"] = k_mesh(job, structure, protocol, task.mesh_use(chosen))
    basis.setdefault("symmetry_beyond_grid", not states_basis and job.basis.get("symmetry", True))
    notices += [*_doubts(job, structure, frozen), *notices_in(chosen)]
    notices += vacuum_notices(structure, model["two_dimensional"])
    notices += frozen_f_notices(structure, frozen, model["functional"])
    notices += ghost_notices(files.sources, files.ecut_ha)
    notices += tail_notices(structure, files.sources, files.radial_cutoff_bohr)
    model |= {"pseudos": files.sources, "radial_cutoff_bohr": files.radial_cutoff_bohr, "spin_orbit": files.spin_orbit}
    return Settings.parse(
        {name: getattr(job, name) for name in ("task", "protocol", "supercell", "resources")}
        | {"structure": structure, "model": model, "basis": basis}
        | {"scf": scf | job.scf, **chosen, **_relaxation_and_accuracy(job, protocol)}
        | {"symmetry_tolerance_angstrom": symmetry_tolerance(job), "symmetry_shift_angstrom": round(shift, 9)}
        | notice_keys(notices + files.notices)
    )


def computed_cell(job: Job) -> Structure:
    """The `structure` of the job's settings."""
    task = TASKS[job.task]
    return input_cell(task.completed(job, protocol_values(job.protocol)), task).structure


def functional_of(job: Job) -> str:
    return job.model.get("functional") or protocol_values(job.protocol)["functional"]


def scf_tolerance(job: Job) -> float:
    """The job's own tolerance of the ground state, or one tight enough for every Dyson solve of the job's sweep."""
    task, protocol = TASKS[job.task], protocol_values(job.protocol)
    swept = job.sweep and job.sweep.tolerance
    tightest = min(swept) if swept else task.completed(job, protocol).response.get("tolerance")
    return job.scf.get("tolerance", tolerances.scf_tolerance(protocol, tightest if task.takes("response") else None))


def check_key(job: Job, key: str, complaint: str) -> None:
    """Refuse a key that the job's task does not take, and name a task that does."""
    if not TASKS[job.task].takes(key):
        other = next(name for name, task in TASKS.items() if task.takes(key))
        raise InputError(f"{complaint} task {job.task}; remove it, or set task: {other}")


def _refuse_other_tasks_keys(job: Job) -> None:
    for name in TASK_SECTIONS:
        if getattr(job, name) is not None:
            check_key(job, name, f"`{name}` has no effect on")
    # A task without any response ignores the whole section, so that one file can serve several tasks.
    for key in ("displacement_bohr", "local_only") if TASKS[job.task].takes("response") else ():
        if job.response.get(key):
            check_key(job, f"response.{key}", f"response.{key} has no meaning for")


def _relaxation_and_accuracy(job: Job, protocol: Values) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if job.relax is not None:
        found["relax"] = {key: protocol[f"relax_{key}"] for key in ("force_ha_bohr", "stress_gpa")} | job.relax
    if job.accuracy is not None:
        for key in job.accuracy.targets():
            able = [name for name, task in TASKS.items() if key in getattr(task.judged(), "error_keys", ())]
            if job.task not in able:
                choices = ", ".join(able)
                raise InputError(f"task {job.task} estimates no accuracy.{key}; remove it, or choose one of {choices}")
        if prod(job.supercell) > 1:
            raise InputError("accuracy does not work with a supercell; remove `supercell`")
        found["accuracy"] = job.accuracy
    if TASKS[job.task].judged() and (job.accuracy or not job.states_k_mesh):
        found["states_errors"] = True
    stated = job.model_dump(mode="json", include={"basis", "response", *TASK_SECTIONS}, exclude_none=True)
    return found and found | {"stated": stated}


def _model(job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
    model = {"functional": protocol["functional"], "smearing": protocol["smearing"]} | job.model
    model.setdefault("two_dimensional", structure.is_sheet)
    model.setdefault("smear_only_metals", not {"smearing", "temperature_ha"} & set(job.model))
    if "smearing" not in job.model and job.model.get("temperature_ha") == 0:
        model["smearing"] = "none"
    if model["smearing"] != "none":
        model.setdefault("temperature_ha", protocol["temperature_ha"])
    moments = structure.magnetic_moments
    model["magnetic_moments"] = moments if moments and any(moments) else None
    if "hubbard_u_ev" in model:  # one table of values may serve a whole screening
        model["hubbard_u_ev"] = {key: u for key, u in model["hubbard_u_ev"].items() if key in structure.elements}
    return model


def _doubts(job: Job, structure: Structure, frozen: Collection[str]) -> Iterator[Notice]:
    magnetic = [element for element in structure.elements if element in MAGNETIC_ELEMENTS and element not in frozen]
    if magnetic and structure.magnetic_moments is None:
        yield Notice(
            "no_spin",
            f"The run has no spin, though {', '.join(magnetic)} is often magnetic. "
            "Set model.magnetic_moments, for example to auto; all zeros say that you mean it.",
        )
    elif structure.magnetic_moments is None and has_unpaired_electron(structure) and not _is_an_alloy(structure):
        yield Notice(
            "odd_electrons",
            "The cell has an odd number of electrons and no spin, so it is computed as a metal. That is wrong for a "
            "defect, a radical or a Mott insulator: set model.magnetic_moments. All zeros say that you mean it.",
        )
    if abs(charge := sum(structure.oxidation_states or [])) > 1e-3:
        yield Notice("charged", f"The oxidation states add up to {charge:+g}, but the cell is computed as neutral.")
    if "dispersion" not in job.model and (units := weakly_bound_units(structure)):
        yield Notice(
            "no_dispersion",
            f"The crystal consists of {units} with no bonds between them, and without dispersion the functional holds "
            "those together badly. Set model.dispersion to d3bj (with pbe or pbesol); `none` says that you mean it.",
        )


def _is_an_alloy(structure: Structure) -> bool:
    return NONMETALS.isdisjoint(structure.elements) and contacts(structure).dimensionality > 0
