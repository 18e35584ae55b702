"""Third-order force constants in the supercell of a q mesh: their symmetry, their sum rule and their range.

They are held as [R, R', a, b, c, i, j, k]: the derivative of the energy as atom a of the first cell moves along i,
atom b of cell R along j, and atom c of cell R' along k.
"""

import numpy as np

from ..basis.kpoints import Mesh, centred
from ..basis.symmetry import Symmetry

_SUM_RULE_ITERATIONS = 60


class Supercell:
    """`cells` are the lattice vectors that the mesh tells apart, the origin first."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.qpoints = mesh, centred(mesh.points())
        box, period = np.indices(mesh.sizes).reshape(3, -1).T, np.lcm.reduce(mesh.sizes)
        turns = np.rint(box @ self.qpoints.T * period).astype(int) % period
        _, first, classes = np.unique(turns, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        self.cells, self._places = box[first[order]], np.argsort(order)[classes.ravel()].reshape(mesh.sizes)

    def __len__(self) -> int:
        return len(self.cells)

    def places(self, vectors: np.ndarray) -> np.ndarray:
        """Where lattice vectors [..., 3] stand in `cells`."""
        return self._places[tuple(np.moveaxis(np.rint(vectors).astype(int) % self.mesh.sizes, -1, 0))]

    def in_real_space(self, triples: np.ndarray, on_one_atom: np.ndarray) -> np.ndarray:
        """`triples` is [q of b, q of c, 3N, 3N, 3N]. `on_one_atom` is [q, 3N, atom, 3, 3], for a displacement with
        this q and two of one atom. Any of the terms that symmetry relates may stand for them all."""
        size, count = len(self), on_one_atom.shape[2]
        phases = np.exp(-2j * np.pi * self.cells @ self.qpoints.T) / size
        whole = (phases @ (phases @ triples.reshape(size, -1)).reshape(size, size, -1)).real
        constants = whole.reshape(size, size, *(count, 3) * 3).transpose(0, 1, 2, 4, 6, 3, 5, 7).copy()
        pairs = np.tensordot(phases.conj(), on_one_atom, 1).real.reshape(size, count, 3, count, 3, 3)
        for atom in range(count):
            constants[range(size), range(size), :, atom, atom] += 3 * pairs[:, :, :, atom]
        return constants

    def in_any_order(self, constants: np.ndarray) -> np.ndarray:
        """The mean over the six orders of the three displacements."""
        half = (constants + _last_two_swapped(constants)) / 2
        second_first = self._first_two_swapped(half)
        return (half + second_first + _last_two_swapped(second_first)) / 3

    def _first_two_swapped(self, constants: np.ndarray) -> np.ndarray:
        back, apart = self.places(-self.cells)[:, None], self.places(self.cells - self.cells[:, None])
        return constants[back, apart].transpose(0, 1, 3, 2, 4, 6, 5, 7)

    def symmetrized(self, constants: np.ndarray, group: Symmetry) -> np.ndarray:
        total, spatial = np.zeros_like(constants), group.subset(~group.reverses_time)
        for rotation, turn, images, shifts in zip(
            spatial.rotations, spatial.cartesian, spatial.atom_images, spatial.cell_shifts, strict=True
        ):
            cells = self.places((self.cells @ rotation.T)[:, None, None] + shifts - shifts[:, None])
            turned = constants.reshape(-1, 27) @ np.kron(np.kron(turn, turn), turn).T
            where = cells[:, None, :, :, None], cells[None, :, :, None, :], *np.ix_(images, images, images)
            total[where] += turned.reshape(constants.shape)
        return self.in_any_order(total / len(spatial))

    def with_sum_rule(self, constants: np.ndarray) -> tuple[np.ndarray, float]:
        """Constants that a rigid translation leaves alone, and the violation over the largest constant.

        The rule gives each atom's own block. What then remains of the violation is taken from the other blocks in
        proportion to their sizes, so that the far ones stay as small as they are.
        """
        from scipy.sparse.linalg import LinearOperator, cg  # Every step imports this module, and few need these.

        constants, atoms = constants.copy(), np.arange(constants.shape[2])
        own = np.zeros_like(constants[:1, :1])
        own[0, 0, atoms, atoms, atoms] = _drift(constants)[0, atoms, atoms]
        constants[:1, :1] -= Supercell(Mesh((1, 1, 1))).in_any_order(own)
        drift, largest = _drift(constants), np.abs(constants).max()
        if not np.abs(drift).max() > 1e-13 * largest:
            return constants, 0.0
        weights = np.sqrt((constants**2).sum(axis=(5, 6, 7), keepdims=True))
        scales = np.broadcast_to(_drift(weights) + 1e-9 * largest, drift.shape).ravel()

        def change(multipliers: np.ndarray) -> np.ndarray:
            spread = np.broadcast_to(multipliers.reshape(drift.shape)[:, None, :, :, None], constants.shape)
            return weights * self.in_any_order(spread)

        shape = drift.size, drift.size
        normal = LinearOperator(shape, lambda multipliers: _drift(change(multipliers)).ravel(), dtype=float)
        scaling = LinearOperator(shape, lambda residual: residual / scales, dtype=float)
        constants -= change(cg(normal, drift.ravel(), rtol=1e-4, maxiter=_SUM_RULE_ITERATIONS, M=scaling)[0])
        return self._without_translations(constants), float(np.abs(drift).max() / largest)

    def _without_translations(self, constants: np.ndarray) -> np.ndarray:
        """The orthogonal projection, for one displacement after the other. It spreads its change over all atoms."""
        for _ in range(3):
            constants = constants - constants.mean(axis=(1, 4), keepdims=True)
            constants = _last_two_swapped(self._first_two_swapped(constants))
        return constants

    def spans(self, lattice: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """[R, R', a, b, c]: the longest of the three distances, each to the nearest image."""
        near = np.indices((5, 5, 5)).reshape(3, -1).T - 2
        vectors = (np.indices(self.mesh.sizes).reshape(3, -1).T + (near * self.mesh.sizes)[:, None]).reshape(-1, 3)
        lengths = np.linalg.norm((vectors[:, None, None] + positions - positions[:, None]) @ lattice, axis=3)
        nearest = np.full((len(self), *lengths.shape[1:]), np.inf)
        np.minimum.at(nearest, self.places(vectors), lengths)
        from_first = np.maximum(nearest[:, None, :, :, None], nearest[None, :, :, None, :])
        return np.maximum(from_first, nearest[self.places(self.cells - self.cells[:, None])][:, :, None])


def _drift(constants: np.ndarray) -> np.ndarray:
    """[R, a, b, i, j, k]: the sums over the third atom."""
    return constants.sum(axis=(1, 4))


def _last_two_swapped(constants: np.ndarray) -> np.ndarray:
    return constants.transpose(1, 0, 2, 4, 3, 5, 7, 6)
