"""Fewer Sternheimer equations at a k-point that some symmetry operations leave in place.

The irreducible k-points use only those operations that move k. The others map the response to one perturbation onto
the response to another at the same k. So a few mixtures of the perturbations are enough, as long as their images span
all of them. Inversion times time reversal keeps every k, and lets p + i p' stand for both p and p'. On a mirror plane,
an even and an odd perturbation can be solved as their sum.

The coefficients A [perturbation, mixture] are scaled so that the mean of A A* over those operations is one. Then the
responses to the mixtures, times A*, may stand for the responses to the perturbations in any sum that is linear in
them and is symmetrised afterwards, as the density is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..basis.symmetry import Symmetry
from ..basis.waves import Waves
from ..linalg.blocks import overlaps
from .sternheimer import SternheimerEquations

Mover = Callable[[np.ndarray], np.ndarray]

_SMALLEST_WEIGHT = 1e-5
_DEGENERATE_HA = 1e-5


@dataclass(frozen=True, eq=False)
class Mixtures:
    """With `images` None, each perturbation is solved by itself."""

    count: int
    group: Symmetry | None = None
    images: np.ndarray | None = None
    """[operation, perturbation, mixture]: A under each operation of `group`, of which the first is the identity."""

    @classmethod
    def under(cls, group: Symmetry, representation: np.ndarray) -> "Mixtures":
        """The fewest that will do, for operations that keep k and mix the perturbations by unitary matrices."""
        size = representation.shape[1]
        draws = np.random.default_rng(0).standard_normal((size, 2 * size)).view(complex)

        def images_of(coefficients: np.ndarray) -> np.ndarray:
            return representation @ np.where(group.reverses_time[:, None, None], coefficients.conj(), coefficients)

        for count in range(-(-size // len(group)), size):
            images = images_of(draws[:, :count])
            weights, vectors = np.linalg.eigh((images @ images.conj().mT).mean(axis=0))
            if weights[0] > _SMALLEST_WEIGHT * weights[-1]:
                return cls(count, group, images_of(vectors / np.sqrt(weights) @ vectors.conj().T @ images[0]))
        return cls(size)

    @property
    def coefficients(self) -> np.ndarray:
        return np.eye(self.count) if self.images is None else self.images[0]

    def mixed(self, values: np.ndarray) -> np.ndarray:
        """From [..., perturbation, x] to [..., mixture, x]."""
        return values if self.images is None else self.images[0].T.astype(values.dtype) @ values

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From [..., mixture, x] to [..., perturbation, x], for a linear sum that will be symmetrised."""
        return values if self.images is None else self.images[0].conj().astype(values.dtype) @ values

    def squared_norms(self, rows: np.ndarray) -> np.ndarray:
        """Those of `spread(rows)`, as [orbital, perturbation]."""
        if self.images is None:
            return np.vecdot(rows, rows).real.astype(float)
        products, coefficients = np.vecdot(rows[:, :, None], rows[:, None]), self.images[0]
        return np.abs(np.vecdot(coefficients, coefficients @ products))

    def movers(self, waves: Waves) -> list[Mover]:
        """What each operation but the identity does to rows in these waves."""
        return [_mover(self.group, operation, waves) for operation in range(1, len(self.group))] if self.group else []

    def unfolded(self, pair: SternheimerEquations, rows: np.ndarray) -> np.ndarray:
        """Each perturbation's own change of the orbitals [orbital, perturbation, wave], from that of the mixtures."""
        if self.images is None:
            return rows
        result, movers = self.spread(rows), (self.movers(pair.waves), self.movers(pair.block.waves))
        for coefficients, image in zip(self.images[1:], _images(pair.orbitals, rows, *movers), strict=True):
            result += coefficients.conj().astype(rows.dtype) @ image
        result *= 1 / len(self.images)
        return result

    def products(
        self, orbitals: np.ndarray, bras: np.ndarray, kets: np.ndarray, movers: tuple[list[Mover], list[Mover]]
    ) -> np.ndarray:
        """The sum over whole levels of <bra_i|ket_j> between the perturbations, from rows [orbital, mixture, wave].

        `movers` are those at k and at k + q. The result must be symmetrised.
        """
        images = chain([bras], _images(orbitals, bras, *movers))
        sums = np.array([(image.conj() @ kets.mT).sum(axis=0, dtype=complex) for image in images])
        if self.images is None:
            return sums[0]
        return (self.images @ sums).mean(axis=0) @ self.coefficients.conj().T


def stabilizer_classes(group: Symmetry, points: np.ndarray, use: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sets [class, operation] of operations that keep a point, and the class of each point."""
    keeping = group.keeps(points).T if use else np.arange(len(group)) == np.zeros((len(points), 1))
    stabilizers, kinds = np.unique(keeping, axis=0, return_inverse=True)
    return stabilizers, kinds.ravel()  # NumPy 2.0 returns a column.


def level_ends(energies: np.ndarray) -> np.ndarray:
    """Where the degenerate levels start and end. Symmetry mixes the orbitals of a level, so they are never parted."""
    return np.flatnonzero(np.diff(energies, prepend=-np.inf, append=np.inf) > _DEGENERATE_HA)


def _images(orbitals: np.ndarray, rows: np.ndarray, at_k: list[Mover], shifted: list[Mover]) -> Iterator[np.ndarray]:
    for move_orbitals, move_rows in zip(at_k, shifted, strict=True):
        # An operation also mixes the orbitals of a degenerate level among themselves.
        rotation = overlaps(orbitals, move_orbitals(orbitals))
        yield (rotation @ move_rows(rows).reshape(len(rows), -1)).reshape(rows.shape)


def _mover(group: Symmetry, operation: int, waves: Waves) -> Mover:
    sources = None
    if (group.reciprocal_rotations[operation] != np.eye(3)).any():
        sources = np.empty(len(waves), np.intp)
        sources[waves.images(group.reciprocal_rotations[operation])] = np.arange(len(waves))
    phases = waves.phases(group.translations[operation]) if group.translations[operation].any() else None

    def move(rows: np.ndarray) -> np.ndarray:
        moved = group.turn_spins(operation, waves, rows if sources is None else rows.take(sources, axis=-1))
        return moved if phases is None else moved * phases.astype(rows.dtype, copy=False)

    return move
