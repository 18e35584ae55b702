"""A converged ground state, and what follows from it directly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..basis.symmetrizer import symmetrize_atom_tensors
from ..hamiltonian import Hamiltonian
from ..parallel.shelf import ShelvedList
from ..system import System
from ..terms.base import Electrons
from ..transforms.orbitals import OrbitalTransform, packed_grid
from .bands import Bands
from .filling import Filling

_NEGLIGIBLE_OCCUPATION = 1e-14


@dataclass(frozen=True, eq=False)
class GroundState:
    """`bands[k][spin]` are eigenpairs in `potential`, and make `density`.

    Every process has all their energies and waves, but orbitals only for the pairs that it owns: see `my_bands`.
    `BandLibrary` fetches the others.
    """

    system: System
    density: np.ndarray
    potential: np.ndarray
    filling: Filling
    weights: np.ndarray
    bands: list[list[Bands]]
    site_matrices: np.ndarray | None = None
    """With a Hubbard U: the occupation matrices that go with `density`."""
    site_potential: np.ndarray | None = None
    """With a Hubbard U: the potential on its sites that goes with `potential`."""
    has_orbitals: bool = True
    """If not, `bands` have only their energies, on every process."""

    def hamiltonian(self, dtype: type = np.complex128) -> Hamiltonian:
        return Hamiltonian(self.system, self.potential, dtype, self.site_potential)

    def my_bands(self) -> list[tuple[float, int, Bands]]:
        """This process's bands, as (k-point weight times the electrons of a full orbital, spin, bands)."""
        everyone = [
            (weight * self.system.capacity, spin, bands)
            for weight, spins in zip(self.weights, self.bands, strict=True)
            for spin, bands in enumerate(spins)
        ]
        return [everyone[index] for index in self.system.team.mine(len(everyone))]

    @cached_property
    def electrons(self) -> Electrons:
        orbitals = []
        for weight, spin, bands in self.my_bands():
            count = self.filling.need(spin, _NEGLIGIBLE_OCCUPATION).of(bands.energies)
            occupations = self.filling.occupations(spin, bands.energies)[:count]
            orbitals.append((bands.waves, bands.orbitals[:count], weight * occupations))
        return Electrons(
            self.density, ShelvedList(self.system.team.shelf, orbitals), [spin for _, spin, _ in self.my_bands()]
        )

    def forces(self) -> np.ndarray:
        gradient = np.sum([term.gradient(self.electrons) for term in self.system.terms], axis=0)
        return -symmetrize_atom_tensors(self.system.symmetry, gradient)

    @cached_property
    def site_hessians(self) -> np.ndarray:
        hessians = np.sum([term.site_hessians(self.electrons) for term in self.system.terms], axis=0)
        return symmetrize_atom_tensors(self.system.symmetry, hessians)

    @cached_property
    def site_matrix_gradients(self) -> np.ndarray:
        assert self.system.hubbard is not None
        return self.system.hubbard.matrix_gradients(self.electrons)

    def electrons_by_spin(self) -> np.ndarray:
        return self.density[:, self.system.fields.origin].real * self.system.crystal.volume

    def count_occupied(self, threshold: float) -> int:
        needs = [self.filling.need(spin, threshold) for spin in range(self.system.n_spins)]
        return sum(need.of(bands.energies) for spins in self.bands for need, bands in zip(needs, spins, strict=True))


def weighted_densities(system: System, parts: list[tuple[int, Bands, np.ndarray]], count: int = 1) -> np.ndarray:
    """`count` sums of weight |orbital|^2 over the zone, from each process's (spin, bands, weights [count, band])."""
    grid = packed_grid(system.shape, np.complex128)
    values = grid.zeros((count, system.n_spins), parts=1)
    for spin, bands, weights in system.team.shelf.each(parts):
        transform = OrbitalTransform(system.shape, bands.waves)
        for density, row in zip(values[:, spin], weights, strict=True):
            transform.add_squares(density, bands.orbitals, row)
    densities = system.team.sum(system.fields.from_grid(grid.unpack(values))) / system.crystal.volume
    return np.array([system.symmetrizer.scalar(density) for density in densities])


def weighted_unknowns(system: System, parts: list[tuple[int, Bands, np.ndarray]], count: int = 1) -> np.ndarray:
    """The same sums, each joined with its occupation matrices."""
    densities = weighted_densities(system, parts, count)
    if not system.hubbard:
        return densities
    entries = ((spin, bands.waves, bands.orbitals, weights) for spin, bands, weights in system.team.shelf.each(parts))
    return system.unknowns.join(densities, system.hubbard.weighted_matrices(entries, count))
