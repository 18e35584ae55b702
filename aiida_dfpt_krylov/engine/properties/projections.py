"""How much of an orbital lies in each element's s, p, d and f shells."""

import numpy as np

from ..basis.crystal import Crystal
from ..basis.waves import Waves
from ..linalg.blocks import overlaps
from ..pseudos.neutral import neutral_atom
from ..terms.projectors import ProjectorShapes

_LEAST_OVERLAP = 1e-8


class AtomicProjections:
    """Onto the free pseudo-atoms' orbitals, made orthonormal by Löwdin's rule.

    A channel sums over all atoms of an element and all m, so it is the same at k-points that symmetry relates.
    """

    def __init__(self, crystal: Crystal, ecut_ha: float) -> None:
        shells = {pseudo: pseudo.orbitals or neutral_atom(pseudo, 2 * ecut_ha).orbitals() for pseudo in crystal.species}
        self._shapes = {
            pseudo: [ProjectorShapes(shell.form_factor, [shell.angular_momentum]) for shell in own]
            for pseudo, own in shells.items()
        }
        self._crystal = crystal
        rows = [
            (pseudo.element, shapes.degrees[0])
            for pseudo in crystal.pseudos
            for shapes in self._shapes[pseudo]
            for _ in range(len(shapes))
        ]
        channels = sorted(set(rows), key=lambda row: ([element for element, _ in rows].index(row[0]), row[1]))
        self.labels = [f"{element} {'spdf'[degree]}" for element, degree in channels]
        self._members = np.array([[row == channel for channel in channels] for row in rows], float)

    def shares(self, waves: Waves, orbitals: np.ndarray) -> np.ndarray:
        """[orbital, channel]. What a row lacks of 1 lies outside the atoms' shells."""
        count, waves = len(orbitals), waves.scalar
        values = {pseudo: np.vstack([one.at(waves.vectors) for one in own]) for pseudo, own in self._shapes.items()}
        atoms = zip(self._crystal.pseudos, self._crystal.positions, strict=True)
        atomic = np.vstack([values[pseudo] * waves.phases(position) for pseudo, position in atoms])
        sizes, vectors = np.linalg.eigh(atomic @ atomic.conj().T)
        kept = sizes > _LEAST_OVERLAP * sizes.max()
        orthonormal = (vectors[:, kept] / np.sqrt(sizes[kept])) @ vectors[:, kept].conj().T @ atomic
        squares = np.abs(overlaps(orbitals.astype(complex).reshape(-1, len(waves)), orthonormal)) ** 2
        return squares.reshape(count, -1, len(atomic)).sum(axis=1) @ self._members
