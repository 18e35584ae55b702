"""The time, memory and disk of phonons on two levels of k-points, before they run."""

import numpy as np

from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.properties.two_level import WINDOW_HA
from aiida_dfpt_krylov.engine.response.resolvent import LARGEST_SPACE_BYTES
from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.cost import Sizes
from aiida_dfpt_krylov.job.execution.memory import Dimensions, Footprint, worker_count
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.response import likely_precision

_FIELDS_OF_A_SOLVE = 20
"""For each perturbation: the solver's history of a few steps, and its work arrays."""
_BYTES_OF_A_SOLVE = 400 * 2**20
_VECTORS_OF_A_SPACE, _VECTORS_PER_ATOM, _EQUATIONS_PER_VECTOR = 50, 100, 3
_COARSE_BOHR3 = 1200.0
"""The few k-points of self-consistency, times the volume of the cell and the error that they may leave."""
_BYTES_OF_THE_SUBSET = 100 * 2**20
"""The search for those points, and the kernels compiled for a second precision."""
_EMPTY_BANDS_PER_FREE_ELECTRON_BAND = 1.8
_APPLICATIONS_PER_BAND = 14
_APPLICATIONS_PER_EQUATION = 7.0
_APPLICATIONS_AMONG_EARLIER_SOLUTIONS = 2.1
"""What the dense algebra of such an equation costs as much as."""
_PASSES_OF_A_SOLVE = 2.0
_APPLICATIONS_PER_TRANSITION = 0.45
_SECONDS_PER_PAIR = 3e-3
_MEASURED_SHARE = 0.38
"""Of the time that the counts above would take at the rate of `Sizes`, over the crystals of the benchmark."""
_APPLICATIONS_PER_FIELD = 250


class TwoLevelSizes:
    def __init__(
        self, request: Request, system: System, qpoints: np.ndarray, mesh: Mesh, dense: Mesh | None, coarse_error: float
    ) -> None:
        self.request, self.system, self.qpoints, self.meshes = request, system, qpoints, [mesh, *filter(None, [dense])]
        self.size, self.count = Dimensions.of(request, system.crystal, system.shape), 3 * len(system.crystal)
        empty = _EMPTY_BANDS_PER_FREE_ELECTRON_BAND * system.crystal.volume * (2 * WINDOW_HA) ** 1.5 / (6 * np.pi**2)
        self.bands = with_extra_bands(int(self.size.occupied + system.components * empty))
        self.coarse_points = min(_COARSE_BOHR3 / (coarse_error * system.crystal.volume) + 1, len(mesh.points()))
        self.block_size = int(np.clip(_BYTES_OF_A_SOLVE / (_FIELDS_OF_A_SOLVE * self.size.field), 3, self.count))
        """It does not follow the budget, so that `resources` change no result."""
        most, group = _VECTORS_OF_A_SPACE + _VECTORS_PER_ATOM * len(system.crystal), system.symmetry
        equations = (len(group) / group.keeps(qpoints).sum(axis=0)).sum() * self.size.occupied * self.count
        self.space_size = most * bool(equations >= _EQUATIONS_PER_VECTOR * most)
        """Zero if a k-point has too few equations, over all q, to repay a `SolutionSpace`."""

    def footprint(self) -> Footprint:
        """The stages take turns: the bands, self-consistency, and the pass."""
        size, spins, workers = self.size, self.system.n_spins, worker_count(self.request)
        item = np.dtype(likely_precision(self.request, 1.0)).itemsize
        stored = [len(mesh.irreducible(self.system.symmetry)[0]) * spins for mesh in self.meshes]
        known, fields = item * size.waves * (2 * self.bands - size.occupied), self.count * size.field * item / 16
        is_real = item == 8 and size.components == 1 and self.system.symmetry.reversed_inversion is not None
        vector = size.waves * (4 if is_real else item)
        space = min(2 * self.space_size * vector, LARGEST_SPACE_BYTES)
        space += space**2 / (2 * vector * size.waves)
        equations = size.of_sternheimer_solve(len(self.system.crystal), item) + 4 * known + 1.5 * space
        stages = (
            size.of_eigensolver(self.bands) + 16 * size.waves * self.bands,
            equations + 2 * fields + self.block_size * (_FIELDS_OF_A_SOLVE * size.field + 4 * size.grid * item / 16),
            equations + 6 * fields + self.count * size.grid * item / 8,
        )
        fixed = size.of_any_process(spins) + _BYTES_OF_THE_SUBSET + 12 * size.waves * sum(stored) + max(stages)
        bands = (
            stored[0] * (known + 1.5 * space + item * size.waves * self.bands)
            + sum(stored[1:]) * 8 * size.waves * self.bands
        )
        bands += (len(stored) - 1) * sum(stored) * 32 * self.bands * size.components * size.projectors
        pairs = self.coarse_points * spins * item * size.waves
        responses, tables = 2 * pairs * size.occupied * self.block_size, pairs * 3 * self.bands
        projectors = 2 * pairs * size.projector_values / size.waves
        return Footprint(workers * fixed, 0.0, 1, workers * bands + responses, tables, projectors)

    def cpu_seconds(self) -> float:
        group, spins, sizes = (
            self.system.symmetry,
            self.system.n_spins,
            Sizes.of(self.system)._replace(bands=self.bands),
        )
        stored = sum(len(mesh.irreducible(group)[0]) for mesh in self.meshes)
        double, single, pairs = _APPLICATIONS_PER_BAND * stored * self.bands, 0.0, 0.0
        each = _APPLICATIONS_AMONG_EARLIER_SOLUTIONS if self.space_size else _APPLICATIONS_PER_EQUATION
        for order in group.keeps(self.qpoints).sum(axis=0):
            # The mixtures at a k-point make up for its weight, but for rounding.
            wedges = [len(mesh.points()) / order * (1 + (order / len(mesh.points())) ** 0.4) for mesh in self.meshes]
            coarse = (
                min(self.coarse_points / 2, wedges[0])
                if order <= 2
                else min(self.coarse_points * order**-0.75, wedges[0])
            )
            equations = (wedges[0] + _PASSES_OF_A_SOLVE * coarse) * each
            equations += (len(wedges) - 1) * sum(wedges) * _APPLICATIONS_PER_TRANSITION
            single += (equations * sizes.occupied + _APPLICATIONS_PER_FIELD) * self.count
            pairs += 2 * sum(wedges)
        single *= 0.5 if likely_precision(self.request, 1.0) is np.complex64 else 1
        return sizes.seconds(_MEASURED_SHARE * spins * (double + single)) + _SECONDS_PER_PAIR * spins * pairs

    def disk_bytes(self) -> float:
        orders = self.system.symmetry.keeps(self.qpoints).sum(axis=0)
        return float(np.ceil(self.count / orders**0.7).sum() + len(orders)) * self.size.field / 2
