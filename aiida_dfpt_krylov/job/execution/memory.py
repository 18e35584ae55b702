"""What a step will need, and how it fits its work to a budget."""

from math import prod
from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.basis.fields import Shape
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import available_cores, world
from aiida_dfpt_krylov.engine.response import auto, products, susceptibility
from aiida_dfpt_krylov.engine.scf import mixing
from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.scf.smearing import SMEARINGS
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.pseudos.tables import gth_cost_advice

_INTERPRETER_BYTES = 175 * 2**20
_MOST_DEFAULT_WORKERS = 16
_MOST_BANDS_PER_HARTREE_AND_ATOM = 40
_TABLE_BYTES_PER_WAVE = 70
_OBJECT_BYTES = 12_000


class MemoryPlan(NamedTuple):
    """`estimate` is in bytes, over all processes."""

    estimate: float
    keep_projectors: bool
    block_size: int


def worker_count(request: Request) -> int:
    """The processes that run a step. Each holds its own copy of the fields, so more than 16 must be asked for."""
    if world().size > 1:
        return world().size
    return request.resources.cores or min(available_cores(), _MOST_DEFAULT_WORKERS)


def _occupied_bands(request: Request, crystal: Crystal) -> float:
    """An upper bound on the occupied bands of a k-point. A smearing adds those within its reach of the Fermi level."""
    model, full = request.model, crystal.n_electrons / 2
    if model.smearing == "none":
        return full
    reach = model.temperature_ha * SMEARINGS[model.smearing].reach(1e-8)
    return full + min(0.2 * full + 1, _MOST_BANDS_PER_HARTREE_AND_ATOM * reach * len(crystal))


def _leaves_the_mesh(request: Request) -> bool:
    """Whether k + q lies between the points of the mesh, so that the step solves for bands of its own."""
    return not is_integer(np.multiply(request.qpoint or 0, request.final_kpoints()), 1e-5).all()


def plan_memory(
    request: Request,
    crystal: Crystal,
    shape: Shape,
    workers: int,
    kpoints: tuple[int, int],
    item_bytes: int = 16,
    perturbations: tuple[int, int] = (1, 2),
) -> MemoryPlan:
    """The fastest way that fits: all perturbations at once, or fewer; projectors kept, or made anew each pass.

    `kpoints` counts those of the ground state and of the response, which works in numbers of `item_bytes`.
    `perturbations` counts them, and the sets of first-order orbitals of each. Raises InputError if nothing fits.
    """
    spins, (n_kpoints, wedge_size) = crystal.n_spins, kpoints
    waves = crystal.volume * (2 * request.basis.ecut_ha) ** 1.5 / (6 * np.pi**2)
    occupied = _occupied_bands(request, crystal)
    bands = with_extra_bands(int(occupied))
    channels = [channel for pseudo in crystal.pseudos for channel in pseudo.channels]
    n_projectors = sum(len(channel.coupling) * (2 * channel.angular_momentum + 1) for channel in channels)
    n_projectors += 7 * sum(pseudo.element in request.model.hubbard_u_ev for pseudo in crystal.pseudos)
    grid, field = 16 * spins * prod(shape), 16 * spins * 8 * waves
    ground_state = 16 * n_kpoints * spins * (bands + 2) * waves
    # The orbitals are spread over the workers, but each has the Miller indices of all, and orbitals on their way.
    spread = 30 * n_kpoints * spins * waves + (workers > 1) * min(ground_state, 2**26 + 64 * bands * waves)
    each_worker = _INTERPRETER_BYTES + 12 * spins * grid + 30 * field + 16 * waves * n_projectors
    if request.response is None:
        each_worker += 2 * mixing.HISTORY * field + 16 * 14 * bands * waves + spread
        fixed, count, per_perturbation = workers * each_worker + 1.2 * ground_state, 1, 0.0
        projectors = 16 * n_kpoints * n_projectors * waves
    else:
        rows = min(susceptibility.ROWS_AT_ONCE, occupied * 3 * len(crystal))
        each_worker += spread + 10 * item_bytes * rows * waves
        each_worker += min(products.GRID_BYTES_AT_ONCE, occupied * grid / spins)
        vectors = item_bytes * wedge_size * spins * waves
        # Each set of Sternheimer equations holds its bands at k and at k + q, and tables for its plane waves.
        tables = _TABLE_BYTES_PER_WAVE * waves + 128 * occupied * (n_projectors + occupied) + _OBJECT_BYTES
        fixed = workers * each_worker + 2 * ground_state + vectors * (2 * bands + 4) + wedge_size * spins * tables
        if _leaves_the_mesh(request):
            fixed += wedge_size * spins * waves * (16 * (2 * bands - occupied + 2) + 30 * workers)
        count, orbital_sets = perturbations
        history = 2 * auto.HISTORY * field * item_bytes / 16
        per_perturbation = vectors * occupied * orbital_sets
        per_perturbation += workers * (history + 10 * field + 2 * grid * item_bytes / 16)
        projectors = vectors * n_projectors

    given = request.resources.memory_gib
    budget = given * 2**30 if given else world().memory_bytes()
    smallest = fixed + min(count, 3) * per_perturbation
    if smallest > budget:
        machines = "this machine has" if world().size == 1 else "the ranks' machines have"
        source = "resources.memory_gib allows" if given else machines
        advice = gth_cost_advice(request.model.pseudos, request.model.functional, request.basis.ecut_ha)
        raise InputError(
            f"this {request.kind} step needs about {smallest / 2**30:.1f} GiB of memory, but {source} "
            f"{budget / 2**30:.1f} GiB; lower the cutoff, the k-points, the supercell or resources.cores, "
            f"or give it more memory{advice and '. '}{advice}"
        )
    if fixed + projectors + count * per_perturbation <= budget:
        return MemoryPlan(fixed + projectors + count * per_perturbation, True, count)
    if per_perturbation:
        count = min(count, int((budget - fixed) / per_perturbation))
    return MemoryPlan(fixed + count * per_perturbation, False, count)
