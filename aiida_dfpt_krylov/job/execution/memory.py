"""What a step will need, and how it fits its work to a budget."""

from math import prod
from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.basis.fields import Shape
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.hamiltonian import Keep
from aiida_dfpt_krylov.engine.parallel import available_cores, world
from aiida_dfpt_krylov.engine.response import auto, orbital_responses, products
from aiida_dfpt_krylov.engine.scf import mixing
from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.scf.smearing import SMEARINGS
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.system import engine_model
from aiida_dfpt_krylov.job.pseudos.tables import gth_cost_advice

DEFAULT_BYTES_PER_CORE = 1.75 * 2**30
"""Without `resources.memory_gib`, a step keeps within this as far as it can by using the disk."""
_INTERPRETER_BYTES = 175 * 2**20
_MOST_DEFAULT_WORKERS = 16
_MOST_BANDS_PER_HARTREE_AND_ATOM = 40
_TABLE_BYTES_PER_WAVE = 70
_OBJECT_BYTES = 12_000


class MemoryRefusal(InputError):
    """Not even one k-point fits."""


class MemoryPlan(NamedTuple):
    estimate: float
    """In bytes, over all processes."""
    keep: Keep
    block_size: int
    shelf_bytes: float = np.inf
    """How much of the orbitals each process holds in memory. The rest is on disk while the step runs."""
    scratch_bytes: float = 0.0
    """That rest, over all processes."""


class Footprint(NamedTuple):
    """The bytes that a step needs, over all processes, by what can be done about them."""

    fixed: float
    per_perturbation: float
    """Fields, for each of the perturbations that are solved together."""
    perturbations: int
    orbitals: float
    """These can go to the disk."""
    tables: float
    """These can be made again in each pass over the k-points, and so can the projectors."""
    projectors: float


class Dimensions(NamedTuple):
    """Of one k-point and spin; `grid` and `field` are the bytes of one density on the grid and in plane waves.

    `waves` is the length of an orbital, over all its `components`. A projector has the length of one.
    """

    waves: float
    occupied: float
    projectors: int
    grid: float
    field: float
    components: int

    @classmethod
    def of(cls, request: Request, crystal: Crystal, shape: Shape) -> "Dimensions":
        waves = crystal.volume * (2 * request.basis.ecut_ha) ** 1.5 / (6 * np.pi**2)
        channels = [channel for pseudo in crystal.pseudos for channel in pseudo.channels]
        projectors = sum(len(channel.coupling) * (2 * channel.angular_momentum + 1) for channel in channels)
        projectors += 7 * sum(pseudo.element in request.model.hubbard_u_ev for pseudo in crystal.pseudos)
        grid, field = 16 * crystal.n_spins * prod(shape), 16 * crystal.n_spins * 8 * waves
        components = engine_model(request).components
        occupied = components * _occupied_bands(request, crystal)
        return cls(components * waves, occupied, projectors, grid, field, components)

    @property
    def projector_values(self) -> float:
        return self.projectors * self.waves / self.components

    def of_any_process(self, n_spins: int) -> float:
        """The interpreter, the functional on the grid, the ground state's fields, and one k-point's projectors."""
        return _INTERPRETER_BYTES + 12 * n_spins * self.grid + 30 * self.field + 16 * self.projector_values

    def of_eigensolver(self, bands: float) -> float:
        return 16 * 14 * bands * self.waves

    def of_sternheimer_solve(self, n_atoms: int, item_bytes: int) -> float:
        rows = min(orbital_responses.ROWS_AT_ONCE, self.occupied * 3 * n_atoms)
        return 10 * item_bytes * rows * self.waves + min(
            products.GRID_BYTES_AT_ONCE, self.components * self.occupied * self.grid
        )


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


def footprint(
    request: Request,
    crystal: Crystal,
    shape: Shape,
    kpoints: tuple[int, int],
    item_bytes: int = 16,
    perturbations: tuple[int, int] = (1, 2),
) -> Footprint:
    """Of a ground state, or of a response on one mesh.

    `kpoints` counts those of the ground state and of the response, which works in numbers of `item_bytes`.
    `perturbations` counts them, and the sets of first-order orbitals of each.
    """
    spins, workers, (n_kpoints, wedge_size) = crystal.n_spins, worker_count(request), kpoints
    size = Dimensions.of(request, crystal, shape)
    waves, occupied, bands = size.waves, size.occupied, with_extra_bands(int(size.occupied))
    ground_state = 16 * n_kpoints * spins * (bands + 2) * waves
    # The orbitals are spread over the workers, but each has the Miller indices of all, and orbitals on their way.
    each_worker = size.of_any_process(spins) + 30 * n_kpoints * spins * waves
    each_worker += (workers > 1) * min(ground_state, 2**26 + 64 * bands * waves)
    if request.response is None:
        each_worker += 2 * mixing.HISTORY * size.field + size.of_eigensolver(bands)
        tables, projectors = n_kpoints * waves * _TABLE_BYTES_PER_WAVE, n_kpoints * 16 * size.projector_values
        return Footprint(workers * each_worker, 0.0, 1, 1.2 * ground_state, tables, projectors)
    count, orbital_sets = perturbations
    # One set of Sternheimer equations holds its bands at k and at k + q, and tables for its plane waves.
    one_set = item_bytes * waves * (2 * bands + occupied + 4) + _TABLE_BYTES_PER_WAVE * waves + _OBJECT_BYTES
    one_set += 128 * occupied * (size.components * size.projectors + occupied)
    each_worker += max(size.of_sternheimer_solve(len(crystal), item_bytes) + one_set, size.of_eigensolver(bands))
    responses = item_bytes * spins * waves * occupied * orbital_sets
    orbitals = 2 * ground_state + wedge_size * count * responses
    if _leaves_the_mesh(request):
        orbitals += wedge_size * spins * waves * 16 * (2 * bands - occupied + 2)
        each_worker += 30 * wedge_size * spins * waves
    fields = (10 + 2 * auto.HISTORY * item_bytes / 16) * size.field + 2 * size.grid * item_bytes / 16
    sets = wedge_size * spins
    resolvents = min(sets, workers * n_kpoints * spins) if not _leaves_the_mesh(request) else sets
    tables = sets * one_set + resolvents * (_TABLE_BYTES_PER_WAVE * waves + _OBJECT_BYTES)
    projectors = (sets + resolvents) * item_bytes * size.projector_values
    return Footprint(workers * each_worker, workers * (fields + responses), count, orbitals, tables, projectors)


def memory_aim(request: Request) -> float:
    """The bytes that a step keeps within if it can."""
    given = request.resources.memory_gib
    return given * 2**30 if given else min(world().memory_bytes(), worker_count(request) * DEFAULT_BYTES_PER_CORE)


def plan_memory(request: Request, needs: Footprint) -> MemoryPlan:
    """The fastest way that fits. It gives up the projectors, then the other tables, then the orbitals' place in memory,
    and last it solves fewer perturbations at once. Raises MemoryRefusal if nothing fits."""
    given, workers, aim = request.resources.memory_gib, worker_count(request), memory_aim(request)
    budget = aim if given else world().memory_bytes()
    if (smallest := needs.fixed + min(needs.perturbations, 3) * needs.per_perturbation) > budget:
        machines = "this machine has" if world().size == 1 else "the ranks' machines have"
        source = "resources.memory_gib allows" if given else machines
        advice = gth_cost_advice(request.model.pseudos, request.model.functional, request.basis.ecut_ha)
        raise MemoryRefusal(
            f"this {request.kind} step needs about {smallest / 2**30:.1f} GiB of memory, but {source} "
            f"{budget / 2**30:.1f} GiB; lower the cutoff, the supercell, the k-points or resources.cores, "
            f"or give it more memory{advice and '. '}{advice}"
        )
    count = needs.perturbations
    if needs.per_perturbation:
        count = min(count, int((budget - needs.fixed) / needs.per_perturbation))
    least = needs.fixed + count * needs.per_perturbation
    for keep, kept in (
        (Keep.projectors, needs.tables + needs.projectors),
        (Keep.tables, needs.tables),
        (Keep.nothing, 0.0),
    ):
        if least + needs.orbitals + kept <= aim:
            return MemoryPlan(least + needs.orbitals + kept, keep, count)
    room = max(aim - least, 0.0)
    return MemoryPlan(max(least, aim), Keep.nothing, count, room / workers, needs.orbitals - room)
