"""The directions of a degenerate order parameter that keep the most symmetry.

Each keeps a maximal isotropy subgroup (Stokes and Hatch, Isotropy Subgroups of the 230 Crystallographic Space Groups).
The energy is stationary across such a direction, so a relaxation that starts along it stays in that subgroup. A minimum
of still lower symmetry shows as an unstable mode of the phase found.
"""

import numpy as np

_SAME = 1e-4


def special_directions(space: np.ndarray, images: np.ndarray) -> list[np.ndarray]:
    """One unit vector for each kind of direction, the most symmetric first.

    The columns of `space` are orthonormal, and `images[g]` is what an operation makes of them. A direction and its
    opposite are both listed unless an operation relates them. No choice depends on the basis of `space`.
    """
    group = space.T @ images
    group = group[np.abs(group.mT @ group - np.eye(space.shape[1])).max(axis=(1, 2)) < _SAME]  # Others leave the space.
    # A vector in general position, which settles every tie in the same way on every machine.
    pointer = space.T @ np.cos(np.arange(1, len(space) + 1) ** 2)
    found: list[np.ndarray] = []
    for projector in _smallest_fixed_spaces(group):
        candidates = group @ projector @ group.mT @ pointer
        vector = candidates[(candidates @ pointer).argmax()]
        for signed in np.outer([1, -1], vector / np.linalg.norm(vector)):
            if all(np.linalg.norm(group @ signed - other, axis=1).min() > _SAME for other in found):
                found.append(signed)

    def rank(vector: np.ndarray) -> tuple[int, float]:
        return -int((np.linalg.norm(group @ vector - vector, axis=1) < _SAME).sum()), -vector @ pointer

    return [space @ vector for vector in sorted(found, key=rank)]


def _smallest_fixed_spaces(group: np.ndarray) -> list[np.ndarray]:
    """Projectors on the smallest subspaces that some operations leave unmoved, one of each symmetric set."""
    identity = np.eye(group.shape[1])
    moved = (group - identity).mT @ (group - identity)
    seen, smallest = [identity], []
    for projector in seen:  # It grows as smaller subspaces turn up.
        values, vectors = np.linalg.eigh(moved + identity - projector)
        kept = values < _SAME
        is_smaller = (kept.sum(axis=1) > 0) & (kept.sum(axis=1) < round(projector.trace()))
        for inner in ((vectors * kept[:, None]) @ vectors.mT)[is_smaller]:
            turned = group @ inner @ group.mT
            if all(np.abs(turned - other).max(axis=(1, 2)).min() > _SAME for other in seen):
                seen.append(inner)
        if not is_smaller.any():
            smallest.append(projector)
    return smallest
