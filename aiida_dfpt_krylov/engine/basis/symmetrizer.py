"""Completing sums over an irreducible wedge of k-points to sums over the whole zone."""

import numpy as np

from .symmetry import Symmetry, is_integer
from .waves import Waves


class FieldSymmetrizer:
    """Projects blocks of fields [member, spin, wave] onto those that the group mixes by `representation`.

    An operation g takes member j to the sum over i of member i times representation[g, i, j]. The average is formed
    on one wave of each star and copied to the others, so its cost does not grow with the group.
    """

    def __init__(self, group: Symmetry, waves: Waves) -> None:
        self.group, self.waves = group, waves
        points = waves.miller + waves.point
        first = np.arange(len(waves))
        for rotation in (rotations := group.reciprocal_rotations[group.cosets]):
            first = first[waves.images(rotation, first) >= first]
        self.images = np.array([waves.images(rotation, first) for rotation in rotations])
        self.phases = np.exp(-2j * np.pi * (points[self.images] @ group.translations[group.cosets, :, None]))[..., 0]
        self.sources = np.empty(len(waves), np.intp)
        """For each wave, an index into the flattened `images` at which it occurs."""
        self.sources[self.images.ravel()] = np.arange(self.images.size)
        self.translations = np.flatnonzero((group.rotations == np.eye(3)).all(axis=(1, 2)) & ~group.reverses_time)
        self.classes = self._translation_classes() if len(self.translations) > 1 else []

    def _translation_classes(self) -> list[np.ndarray]:
        """Sets of waves on which every pure translation has the same phase."""
        steps = self.group.translations[self.translations]
        orders = [next(n for n in range(1, len(steps) + 1) if is_integer(n * column).all()) for column in steps.T]
        labels = np.ravel_multi_index(tuple(self.waves.miller.T), orders, mode="wrap")
        order = np.argsort(labels, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

    def __call__(self, fields: np.ndarray, representation: np.ndarray) -> np.ndarray:
        group = self.group
        result = fields.astype(complex)
        for members in self.classes:
            point = self.waves.miller[members[0]] + self.waves.point
            phases = np.exp(-2j * np.pi * group.translations[self.translations] @ point)
            projector = np.tensordot(phases, representation[self.translations].conj(), 1) / len(phases)
            result[..., members] = np.tensordot(projector, result[..., members], 1)
        # `mixing` is [member and coset, member]: the cosets that keep time, and beside them those that reverse it.
        matrices = representation[group.cosets].swapaxes(0, 1)
        reversing = group.reverses_time[group.cosets, None]
        mixing = np.hstack([(matrices * chosen).reshape(-1, len(fields)) for chosen in (~reversing, reversing)])
        for spin in result.swapaxes(0, 1):
            pulled = spin.take(self.images, axis=1)
            pulled *= self.phases.conj()
            parts = mixing.T @ pulled.reshape(len(mixing), -1)
            average = (parts[: len(fields)] + parts[len(fields) :].conj()) / len(self.images)
            pushed = (mixing.conj() @ np.vstack([average, average.conj()])).reshape(pulled.shape)
            pushed *= self.phases
            spin[:] = pushed.reshape(len(fields), -1).take(self.sources, axis=1)
        return result

    def scalar(self, field: np.ndarray) -> np.ndarray:
        """The part of one field [spin, wave] that every operation keeps."""
        return self(field[None], np.ones((len(self.group), 1, 1)))[0]


def symmetrize_couplings(
    group: Symmetry, q: np.ndarray, couplings: np.ndarray, representation: np.ndarray
) -> np.ndarray:
    """A matrix between the 3N displacements at q (rows) and a block of perturbations (columns)."""
    images = (group.move_patterns(g, q, couplings) @ representation[g].conj().T for g in range(len(group)))
    return sum(images, np.zeros(couplings.shape, complex)) / len(group)


def symmetrize_block(group: Symmetry, matrix: np.ndarray, representation: np.ndarray) -> np.ndarray:
    """A matrix between the members of one block of perturbations."""
    matrices = np.where(group.reverses_time[:, None, None], matrix.conj(), matrix)
    return (representation @ matrices @ representation.conj().mT).mean(axis=0)


def symmetrize_atom_tensors(group: Symmetry, tensors: np.ndarray) -> np.ndarray:
    """A real Cartesian vector or 3 x 3 tensor for each atom."""
    result = np.zeros_like(tensors)
    for rotation, images in zip(group.cartesian, group.atom_images, strict=True):
        result[images] += (tensors if tensors.ndim == 2 else rotation @ tensors) @ rotation.T
    return result / len(group)
