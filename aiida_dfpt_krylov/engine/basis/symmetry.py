"""Space-group operations r -> W r + t, with or without time reversal, and what they do to waves and displacements."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .crystal import Crystal
from .fields import Shape, fast_size, smallest_grid
from .space_group import space_group
from .spinors import spin_rotations, spin_turned
from .waves import Waves

TOLERANCE_BOHR = 1e-6


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group of operations. The first axis of every array runs over them, and the identity comes first.

    `rotations` and `translations` act on fractional positions. An operation that reverses time also conjugates.
    """

    rotations: np.ndarray
    translations: np.ndarray
    cartesian: np.ndarray
    reverses_time: np.ndarray
    atom_images: np.ndarray
    """[operation, atom]: the atom that each atom is mapped onto."""
    cell_shifts: np.ndarray
    """[operation, atom, 3]: the lattice vector of the cell in which that image lies."""

    def __len__(self) -> int:
        return len(self.rotations)

    def subset(self, kept: ArrayLike) -> "Symmetry":
        return Symmetry(*(getattr(self, field.name)[kept] for field in fields(self)))

    def with_time_reversal(self) -> "Symmetry":
        if self.reverses_time.any():
            return self
        doubled = self.subset(np.tile(np.arange(len(self)), 2))
        return replace(doubled, reverses_time=np.arange(len(doubled)) >= len(self))

    @cached_property
    def reciprocal_rotations(self) -> np.ndarray:
        """The matrices M that map a k-point, in reciprocal lattice vectors, to k @ M."""
        inverse = np.rint(np.linalg.inv(self.rotations)).astype(int)
        return inverse * np.where(self.reverses_time, -1, 1)[:, None, None]

    @cached_property
    def spin_rotations(self) -> np.ndarray:
        """[operation, 2, 2]: what each does to a spinor, after `conjugated`."""
        return spin_rotations(self.cartesian, self.reverses_time)

    @cached_property
    def cosets(self) -> np.ndarray:
        """The index of one operation for each distinct rotation. A supercell has several, a translation apart."""
        keys = np.column_stack([self.rotations.reshape(-1, 9), self.reverses_time])
        return np.sort(np.unique(keys, axis=0, return_index=True)[1])

    @cached_property
    def reversed_inversion(self) -> int | None:
        """The index of inversion times time reversal, if the group has it."""
        found = np.flatnonzero(self.reverses_time & (self.reciprocal_rotations == np.eye(3)).all(axis=(1, 2)))
        return int(found[0]) if len(found) else None

    def keeping_point(self, q: np.ndarray) -> "Symmetry":
        return self.subset(self.keeps(q))

    def keeps(self, points: np.ndarray) -> np.ndarray:
        """[operation, ...]: whether each operation maps each k-point onto itself, up to a reciprocal vector."""
        return np.asarray(is_integer(points @ self.reciprocal_rotations - points).all(axis=-1))

    def keeps_grid(self, shape: Shape) -> np.ndarray:
        return _keep_grid(self.rotations, self.translations, np.array(shape))

    def keeping_displacement(self, displacement: np.ndarray) -> "Symmetry":
        change = displacement @ self.cartesian.mT - displacement[self.atom_images]
        return self.subset(np.abs(change).max(axis=(1, 2)) <= 1e-13 * np.abs(displacement).max())

    def conjugated(self, operation: int, values: np.ndarray) -> np.ndarray:
        return values.conj() if self.reverses_time[operation] else values

    def turn_spins(self, operation: int, waves: Waves, rows: np.ndarray) -> np.ndarray:
        """The part of an operation that acts at each wave alone: the conjugation, and the rotation of a spinor."""
        rows = self.conjugated(operation, rows)
        return spin_turned(self.spin_rotations[operation], rows) if waves.components > 1 else rows

    def move_patterns(self, operation: int, q: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """The image of columns of 3N displacements, which cell R repeats with the phase exp(i q.R)."""
        rotated = self.cartesian[operation] @ self.conjugated(operation, patterns).reshape(-1, 3, patterns.shape[1])
        moved = np.empty(rotated.shape, complex)
        moved[self.atom_images[operation]] = (
            rotated * np.exp(-2j * np.pi * self.cell_shifts[operation] @ q)[:, None, None]
        )
        return moved.reshape(patterns.shape)

    def move_orbitals(
        self, operation: int, waves: Waves, orbitals: np.ndarray, point: np.ndarray
    ) -> tuple[Waves, np.ndarray]:
        """Rotate orbitals to the k-point `point`, which must be the image of theirs up to a reciprocal vector."""
        rotation = self.reciprocal_rotations[operation]
        miller = waves.miller @ rotation.astype(float) + (waves.point @ rotation - point)
        moved = Waves(waves.reciprocal, point, np.rint(miller).astype(np.int32), waves.components)
        orbitals = self.turn_spins(operation, waves, orbitals)
        if self.translations[operation].any():
            orbitals = orbitals * moved.phases(self.translations[operation]).astype(np.result_type(orbitals, 1j))
        return moved, orbitals


def is_integer(values: np.ndarray, tolerance: float | np.ndarray = 1e-9) -> np.ndarray:
    return np.abs(values - np.rint(values)) < tolerance


def _keep_grid(
    rotations: np.ndarray, translations: np.ndarray, sizes: np.ndarray, slack: float | np.ndarray = 1e-9
) -> np.ndarray:
    """Which operations map the FFT grid onto itself. A translation may miss by `slack` grid steps."""
    turns = is_integer(rotations * sizes[:, None] / sizes).all(axis=(1, 2))
    return np.asarray(turns & is_integer(translations * sizes, slack).all(axis=1))


def no_symmetry(crystal: Crystal) -> Symmetry:
    return _operations(crystal, np.eye(3, dtype=int)[None], np.zeros((1, 3)))


def all_operations(crystal: Crystal) -> Symmetry:
    """All the operations of the crystal, whether or not they keep a grid or a mesh. In no particular order."""
    return _operations(crystal, *_space_group(crystal))


def symmetrized(crystal: Crystal, shape: Shape, beyond_grid: bool = False) -> tuple[Crystal, Symmetry]:
    """The operations that keep both the crystal and the grid, and the crystal with those made exact.

    The exchange-correlation energy is a sum over the grid, so an operation that moves the grid keeps it only up to the
    error of that sum. With `beyond_grid` such operations are used too.
    """
    rotations, translations = _space_group(crystal)
    sizes = np.array(shape)
    slack = 4 * TOLERANCE_BOHR * np.linalg.norm(crystal.reciprocal, axis=1) / (2 * np.pi) * sizes
    kept = _keep_grid(rotations, translations, sizes, slack)
    if beyond_grid and not kept.all() and (whole := _whole_group(crystal, rotations, translations)):
        return whole
    rotations, translations = rotations[kept], np.rint(translations[kept] * sizes) % sizes / sizes
    if not _is_closed(rotations, translations, sizes):
        return crystal, no_symmetry(crystal).with_time_reversal()
    return _made_exact(crystal, rotations, translations)


def _whole_group(crystal: Crystal, rotations: np.ndarray, translations: np.ndarray) -> tuple[Crystal, Symmetry] | None:
    """None if the operations that were found within the tolerance form no group."""
    # Translations that map the centroid of the atoms exactly are free of the noise of the search.
    translations = translations - _misses(crystal, _operations(crystal, rotations, translations)).mean(axis=1)
    translations = np.where(is_integer(translations, 1e-12), 0.0, translations % 1)
    exact, group = _made_exact(crystal, rotations, translations)
    return (exact, group) if np.abs(_misses(exact, group)).max() < 1e-11 else None


def _misses(crystal: Crystal, group: Symmetry) -> np.ndarray:
    """[operation, atom]: from the atom that it should land on to where it does, in fractional coordinates."""
    images = crystal.positions @ group.rotations.mT + group.translations[:, None] - group.cell_shifts
    return images - crystal.positions[group.atom_images]


def _made_exact(crystal: Crystal, rotations: np.ndarray, translations: np.ndarray) -> tuple[Crystal, Symmetry]:
    order = np.lexsort((translations.any(axis=1), (rotations != np.eye(3)).any(axis=(1, 2))))
    group = _operations(crystal, rotations[order], translations[order])
    drift = np.zeros_like(crystal.positions)
    np.add.at(drift, group.atom_images, _misses(crystal, group))
    metric = crystal.lattice @ crystal.lattice.T
    strain = (group.rotations.mT @ metric @ group.rotations - metric).mean(axis=0)
    lattice = crystal.lattice + strain @ np.linalg.inv(crystal.lattice).T / 2
    exact = replace(crystal, lattice=lattice, positions=crystal.positions + drift / len(group))
    return exact, _operations(exact, group.rotations, group.translations).with_time_reversal()


def default_grid(crystal: Crystal, ecut: float) -> Shape:
    """An FFT grid with small prime factors, enlarged a little if the fractional translations then map it to itself.

    It does not depend on whether symmetry is used, so that symmetry cannot change an answer.
    """
    rotations, translations = _space_group(crystal)
    least = np.array(smallest_grid(crystal, ecut, at_any_q=True))
    mixed = (rotations != 0).any(axis=0)
    shape = []
    for axis in range(3):
        size, shifts = int(least[mixed[axis]].max()), translations[:, mixed[axis]]
        size = size if size < 1.3 * least[axis] else int(least[axis])
        multiple = next((n for n in range(1, 13) if is_integer(n * shifts, 1e-5).all()), 1)
        holding = fast_size(size, multiple)
        shape.append(holding if holding <= 1.25 * size else fast_size(size))
    return tuple(shape)


def _space_group(crystal: Crystal) -> tuple[np.ndarray, ...]:
    types = np.unique(np.column_stack([crystal.kinds, crystal.moments]), axis=0, return_inverse=True)[1]
    return space_group(crystal.lattice, crystal.positions, types, TOLERANCE_BOHR)


def _is_closed(rotations: np.ndarray, translations: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the operations form a group. Those of a structure on the edge of the tolerance may not."""

    def keys(rotations: np.ndarray, translations: np.ndarray) -> set[bytes]:
        rows = np.column_stack([rotations.reshape(-1, 9), np.rint(translations * sizes).astype(int) % sizes])
        return {row.tobytes() for row in rows}

    members = keys(rotations, translations)
    probes = np.unique(rotations, axis=0, return_index=True)[1]
    return len(members) == len(rotations) and all(
        keys(rotations[i] @ rotations, translations @ rotations[i].T + translations[i]) == members for i in probes
    )


def _operations(crystal: Crystal, rotations: np.ndarray, translations: np.ndarray) -> Symmetry:
    positions = crystal.positions
    moved = positions @ rotations.mT + translations[:, None]
    on_torus = np.exp(2j * np.pi * positions)
    images = np.array([(np.exp(-2j * np.pi * some) @ on_torus.T).real.argmax(axis=1) for some in moved])
    cartesian = crystal.lattice.T @ rotations @ np.linalg.inv(crystal.lattice).T
    shifts = np.rint(moved - positions[images])
    return Symmetry(rotations, translations, cartesian, np.zeros(len(rotations), bool), images, shifts)
