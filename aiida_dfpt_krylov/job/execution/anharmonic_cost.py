"""The time and memory of the steps `third_order` and `boltzmann`, before they run."""

from collections.abc import Sequence
from math import prod

import numpy as np

from aiida_dfpt_krylov.engine.basis.kpoints import Mesh, centred
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.cost import Sizes
from aiida_dfpt_krylov.job.execution.memory import Footprint, MemoryRefusal, plan_memory, worker_count
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import likely_precision
from aiida_dfpt_krylov.job.execution.two_level_cost import TwoLevelSizes

_SHARE_OF_THE_PHONONS = 0.7
"""The orbitals' responses take this much of the time of the potentials at the same q."""
_SECONDS_PER_PRODUCT_AND_POINT = 1.7e-9
_SECONDS_PER_PAIR = 3e-3
_COPIES_OF_THE_CONSTANTS = 10
_PHONO3PY_BYTES = 400 * 2**20
_SECONDS_TO_START = 3.0
_SECONDS_PER_TRIPLET = 2e-5
_SECONDS_PER_CONSTANT = 2.4e-9
_SECONDS_PER_CUBED_ROW = 1.5e-9
_SECONDS_PER_DYNAMICAL_MATRIX = 1e-4


class ThirdOrderSizes:
    def __init__(self, request: Request, system: System, qmesh: Mesh, mesh: Mesh) -> None:
        self.request, self.system, self._cells = request, system, len(qmesh.points())
        qpoints = centred(qmesh.points())[qmesh.stars(system.symmetry)[0]]
        self._responses = TwoLevelSizes(request, system, qpoints, mesh, None, 1.0)
        self.space_size = self._responses.space_size
        self._orders = system.symmetry.keeps(mesh.irreducible(system.symmetry)[0]).sum(axis=0)
        self.constant_bytes = 8 * self._cells**2 * self._responses.count**3

    def footprint(self) -> Footprint:
        size, count, spins = self._responses.size, self._responses.count, self.system.n_spins
        solving, item = self._responses.footprint(), np.dtype(likely_precision(self.request, 1.0)).itemsize
        one_pair, workers = item * size.waves * size.occupied * count, worker_count(self.request)
        stored = spins * one_pair * (1 + (self._cells - 1) / self._orders).sum()
        at_one_point = self._cells * (2 * one_pair + count * size.grid * item / 16)
        functional = 12 * count * size.grid * item / 16 + 20 * size.grid
        summing = size.of_any_process(spins) + _COPIES_OF_THE_CONSTANTS * self.constant_bytes + functional
        fixed = max(solving.fixed, workers * summing)
        return Footprint(fixed, 0.0, 1, solving.orbitals + workers * (stored + at_one_point), 0.0, 0.0)

    def cpu_seconds(self) -> float:
        sizes, count = Sizes.of(self.system), self._responses.count
        pairs = self.system.n_spins * (self._cells * (self._cells / self._orders + 1) / 2).sum()
        each = (
            _SECONDS_PER_PAIR
            + _SECONDS_PER_PRODUCT_AND_POINT * sizes.occupied * count * (count + 1) * sizes.grid_points
        )
        return _SHARE_OF_THE_PHONONS * self._responses.cpu_seconds() + pairs * each


class BoltzmannSizes:
    """The first of `meshes` is that of the answer, and the others are those of its checks."""

    def __init__(
        self, request: Request, system: System, cells: int, meshes: Sequence[Sequence[int]], solver: str, count: int
    ) -> None:
        self.request, self._modes, self._cells, self._solver = request, 3 * len(system.crystal), cells, solver
        self._points = [prod(sizes) for sizes in meshes]
        self._order = len(np.unique(system.symmetry.with_time_reversal().reciprocal_rotations, axis=0))
        self._full_solutions = count * (solver == "full")
        self._rows = 3 * self._modes * self._irreducible(self._points[0]) * (solver == "full")

    def _irreducible(self, points: int) -> float:
        return points / self._order * (1 + 1.7 * (self._order / points) ** 0.3)

    def footprint(self) -> Footprint:
        points, modes = self._points[0], self._modes
        each: float = (
            _PHONO3PY_BYTES + 40 * points * modes**2 + 8 * _COPIES_OF_THE_CONSTANTS * self._cells**2 * modes**3
        )
        each += 20 * self._rows**2 + (self._solver != "rta") * 20 * points * modes**3
        return Footprint(worker_count(self.request) * each, 0.0, 1, 0.0, 0.0, 0.0)

    def refuse_too_large(self) -> None:
        try:
            plan_memory(self.request, needs := self.footprint())
        except MemoryRefusal:
            raise MemoryRefusal(
                f"the Boltzmann equation needs about {needs.fixed / 2**30:.1f} GiB of memory, which is more than it "
                "may have; give a coarser conductivity.qmesh, the solver rta, fewer resources.cores, or more memory"
            ) from None

    def cpu_seconds(self) -> float:
        each = _SECONDS_PER_TRIPLET + _SECONDS_PER_CONSTANT * self._cells**2 * self._modes**3
        triplets = [points * (1 if self._solver == "lines" else points / 2) / self._order for points in self._points]
        full = self._full_solutions * (2 * each * triplets[0] + _SECONDS_PER_CUBED_ROW * self._rows**3)
        phonons = _SECONDS_PER_DYNAMICAL_MATRIX * self._modes * sum(self._points)
        return _SECONDS_TO_START + phonons + each * sum(triplets) + full
