"""The time, memory and disk of the sums over a Fermi surface, before its size is known."""

from math import prod

import numpy as np
from ase.data import atomic_numbers

from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.cost import Sizes
from aiida_dfpt_krylov.job.execution.memory import Dimensions, Footprint, worker_count
from aiida_dfpt_krylov.job.execution.request import Request

_FUNCTIONS_PER_ATOM = 60
_OPEN_SHELLS = frozenset([*range(21, 29), *range(39, 47), *range(57, 79), *range(89, 119)])
_STATES_PER_HA = {True: 24.0, False: 5.0}
"""Of one spin, for an atom with an open d or f shell and for any other."""
_TETRAHEDRON_HA_BOHR = 0.9
"""The width in energy of the states with a weight, over the spacing of the mesh."""
_BYTES_PER_POINT = 400
_BYTES_OF_LIBRARIES = 50 * 2**20
_BYTES_PER_GRID_POINT = 8 * 160 * 2.5
"""The sample of states that the cells' basis is made from."""
_APPLICATIONS_PER_BAND = 5.0
_SECONDS_PER_POINT = 0.01
_SECONDS_PER_GRID_VALUE = 1.2e-8
_SECONDS_PER_PRODUCT = 1.5e-10


class CouplingSizes:
    """`interpolated` counts the points of the q mesh, and is zero if only the `computed` q are wanted."""

    def __init__(
        self, request: Request, system: System, mesh: Mesh, smearing: float | None, computed: int, interpolated: int
    ) -> None:
        self.request, self.system, self.n_atoms = request, system, len(system.crystal)
        self.size, self.points = Dimensions.of(request, system.crystal, system.shape), prod(mesh.sizes)
        order = len(np.unique(system.symmetry.reciprocal_rotations, axis=0))
        self.stored = self.points / order * (1 + 3 * (order / self.points) ** 0.5)
        spacing = 2 * np.pi / np.cbrt(system.crystal.volume * self.points)
        width = 6 * smearing if smearing else _TETRAHEDRON_HA_BOHR * spacing
        self.per_point = (
            system.components
            * width
            * sum(_STATES_PER_HA[atomic_numbers[one.element] in _OPEN_SHELLS] for one in system.crystal.pseudos)
        )
        self.bands = with_extra_bands(int(self.size.occupied + self.per_point + 1))
        self.computed, self.interpolated = computed, interpolated
        self.qpoints = self.stored if interpolated else computed
        self.matrix = 3 * self.n_atoms**2 * _FUNCTIONS_PER_ATOM**2

    def orbital_bytes(self) -> float:
        return 8 * self.system.n_spins * self.stored * (4 * self.per_point + 1) * self.size.waves

    def footprint(self) -> Footprint:
        size, spins, grid = self.size, self.system.n_spins, prod(self.system.shape)
        states = 8 * self.points * self.per_point * (2 * _FUNCTIONS_PER_ATOM * self.n_atoms + 8 * size.projectors)
        states *= size.components
        potentials = (4 * self.interpolated + 8 * 20) * self.matrix + 4 * _FUNCTIONS_PER_ATOM * grid
        fields = 3 * self.n_atoms * (self.computed / 8 + 4) * size.field
        stages = (
            size.of_eigensolver(self.bands),
            _BYTES_PER_GRID_POINT * size.components * grid,
            3 * self.n_atoms * size.grid * 2,
        )
        fixed = size.of_any_process(spins) + _BYTES_PER_POINT * self.points + spins * (states + potentials) + fields
        workers = worker_count(self.request)
        return Footprint(
            workers * (_BYTES_OF_LIBRARIES + fixed + max(stages)), 0.0, 1, workers * self.orbital_bytes(), 0.0, 0.0
        )

    def cpu_seconds(self) -> float:
        sizes, grid = Sizes.of(self.system)._replace(bands=self.bands), prod(self.system.shape)
        bands = sizes.seconds(_APPLICATIONS_PER_BAND * self.stored * self.bands) + _SECONDS_PER_POINT * self.stored
        states = sizes.components * self.points * self.per_point / 2
        products = sizes.components * self.qpoints * self.points * self.per_point**2 * self.matrix / 4
        products += (self.interpolated / 2 or self.computed) * 3 * self.n_atoms * grid * _FUNCTIONS_PER_ATOM**2 / 2
        return self.system.n_spins * (bands + _SECONDS_PER_GRID_VALUE * states * grid + _SECONDS_PER_PRODUCT * products)
