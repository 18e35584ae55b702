"""A whole first-order potential, bare and induced: as one class of k-points sees it, and as it is stored."""

from typing import NamedTuple

import numpy as np

from ..basis.fields import FieldBasis
from ..basis.symmetrizer import FieldSymmetrizer
from ..basis.symmetry import Symmetry, all_operations, is_integer
from ..basis.waves import Waves
from ..errors import InputError
from ..system import System
from ..transforms.orbitals import field_transform
from ..unknowns import Unknowns
from .mixtures import Mixtures
from .perturbations import Displacements
from .problem import DysonProblem


class ScreenedPotential:
    """`potential` is [perturbation, spin, wave], joined with its site matrices."""

    def __init__(self, basis: FieldBasis, unknowns: Unknowns, potential: np.ndarray, mixtures: Mixtures) -> None:
        transform, weights = field_transform(basis), mixtures.coefficients.T
        self.on_grid = transform.grid.zeros((potential.shape[1], mixtures.count))
        """[spin, mixture], packed in the precision of `basis`."""
        mixed = unknowns.fields(np.tensordot((weights / basis.grid_size).astype(potential.dtype), potential, 1))
        for number, fields in enumerate(mixed):  # One at a time, as a large crystal has many and a large grid.
            self.on_grid[:, number] = transform.to_grid(fields)
        matrices = unknowns.matrices(potential)
        self.on_sites = None if matrices is None else np.tensordot(weights, matrices, 1)
        """[mixture, spin, site, m, m']"""


class MixedResponse:
    """The sums that one class of k-points adds to the responses to a `ScreenedPotential`, in the same layout."""

    def __init__(self, basis: FieldBasis, screened: ScreenedPotential) -> None:
        self._volume, self._transform = basis.volume, field_transform(basis)
        self.on_grid = self._transform.grid.zeros(screened.on_grid.shape[:2])
        self.on_sites = None if screened.on_sites is None else np.zeros(screened.on_sites.shape, complex)

    def add_to(self, density: np.ndarray, unknowns: Unknowns, mixtures: Mixtures, factor: float = 1.0) -> None:
        """`density` is [perturbation, spin, wave], and must be symmetrised afterwards."""
        fields = np.stack([self._transform.from_grid(of_spin) for of_spin in self.on_grid], axis=1)
        fields /= self._volume
        mixed = unknowns.join(fields, self.on_sites).astype(density.dtype, copy=False)
        density += np.tensordot(factor * mixtures.coefficients.conj().astype(mixed.dtype), mixed, 1)


class CompactPotential(NamedTuple):
    """The self-consistent local potentials of all displacements at one q, as the few mixtures that symmetry needs."""

    q: np.ndarray
    miller: np.ndarray
    displacements: np.ndarray
    """[3N, mixture]"""
    values: np.ndarray
    """[mixture, spin, wave], joined with their site matrices."""

    @classmethod
    def of(cls, problem: DysonProblem, block: Displacements, potential: np.ndarray) -> "CompactPotential":
        coefficients = Mixtures.under(problem.group, block.representation).coefficients
        values = np.tensordot(coefficients.T.astype(potential.dtype), potential, 1).astype(np.complex64, copy=False)
        return cls(problem.basis.q, problem.basis.waves.miller.astype(np.int16), block.patterns @ coefficients, values)

    def expanded(self, system: System) -> np.ndarray:
        """[3N, spin, wave], for each atom along each axis, in the waves of `system.fields_at(q)`."""
        group, basis = system.symmetry.keeping_point(self.q), system.fields_at(self.q)
        group, axes = group if self.q.any() else group.with_time_reversal(), np.eye(len(self.displacements))
        if not np.array_equal(self.miller, basis.waves.miller):
            raise ValueError("This potential is of another cell or cutoff.")
        representation = np.array([group.move_patterns(g, self.q, axes) for g in range(len(group))])
        spread = np.tensordot(self.displacements.conj(), self.values, 1)
        return system.unknowns.symmetrized(FieldSymmetrizer(group, basis.waves), spread, representation)


def moved_responses(group: Symmetry, operation: int, waves: Waves, fields: np.ndarray, target: Waves) -> np.ndarray:
    """The fields [3N, spin, wave] that the displacements along the axes cause, at the image `target` of their q."""
    moved, fields = group.move_orbitals(operation, waves, fields, target.point)
    patterns, places = group.move_patterns(operation, target.point, np.eye(len(fields))), moved.find(target.miller)
    return np.tensordot(patterns.conj().astype(fields.dtype), fields, 1).take(places, axis=-1) * (places >= 0)


class StoredPotentials:
    """The potentials at the irreducible q of a mesh, and by symmetry at all of its q."""

    def __init__(self, system: System, stored: list[CompactPotential]) -> None:
        self.system, self.stored = system, stored
        # The phonons also use the operations that the FFT grid breaks.
        self._groups = system.symmetry.with_time_reversal(), all_operations(system.crystal).with_time_reversal()
        self._expanded: dict[int, tuple[Waves, np.ndarray]] = {}

    def source(self, q: np.ndarray) -> tuple[int, Symmetry, int]:
        """Which stored potential gives that at q, and by which operation of which group."""
        for group in self._groups:
            images = np.array([one.q for one in self.stored]) @ group.reciprocal_rotations
            if len(found := np.argwhere(is_integer(images - q).all(axis=2))):
                return int(found[0, 1]), group, int(found[0, 0])
        raise InputError(f"No computed q is equivalent to {q.tolist()}. Give all of the q mesh.")

    def at(self, basis: FieldBasis) -> np.ndarray:
        """[3N, spin, wave]. It is quicker for the q of one source in a row."""
        number, group, operation = self.source(basis.q)
        if number not in self._expanded:
            stored = self.stored[number]
            fields = stored.expanded(self.system).astype(np.complex64)
            self._expanded = {number: (self.system.fields_at(stored.q).waves, fields)}
        return moved_responses(group, operation, *self._expanded[number], basis.waves)
