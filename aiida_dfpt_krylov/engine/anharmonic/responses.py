"""The responses of the orbitals and of the density to all displacements, at every k and q of two meshes.

Only the pairs (k, q) that symmetry leaves inequivalent are solved and kept. The others are rotated when asked for.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..basis.kpoints import Mesh, centred
from ..basis.waves import Waves
from ..hamiltonian import Keep
from ..linalg.blocks import add_combinations, overlaps
from ..response.orbital_responses import Chunk
from ..response.perturbations import Displacements
from ..response.problem import DysonProblem, ResponseSettings, precision
from ..response.responding_bands import RespondingBands
from ..response.screened import StoredPotentials, moved_responses
from ..response.single_pass import single_pass
from ..scf.filling import RequiredBands

_NO_BANDS = RequiredBands()


class SolvedFields(NamedTuple):
    """At one irreducible q, each as [3N, spin, wave]."""

    potential: np.ndarray
    """W, less a metal's shift of the Fermi level."""
    density: np.ndarray
    """chi0 W"""
    mismatch: np.ndarray
    """The potential that this density makes, less W."""


class _Pair(NamedTuple):
    changes: np.ndarray
    """z, as [orbital at k, 3N, wave at k + q]."""
    elements: np.ndarray
    """<m|W|n>, as [orbital n at k, 3N, orbital m at k + q]."""


class MeshResponses:
    """A k-point is named by its place in `points`, and a q by its place in `qpoints`. Every process keeps all."""

    def __init__(self, bands: RespondingBands, qmesh: Mesh, settings: ResponseSettings, size: float) -> None:
        self.bands, self.library, self.system, self.qmesh = bands, bands.library, bands.library.system, qmesh
        self._settings, self._size, self.dtype = replace(settings, keep=Keep.nothing), size, precision(settings, size)
        group, mesh = self.system.symmetry, self.system.mesh
        self.points, self.qpoints = centred(mesh.points()), centred(qmesh.points())
        self.shifted = np.array([mesh.places(self.points + q) for q in self.qpoints]).T
        """[k, q]: the place of k + q."""
        self.irreducible = qmesh.stars(group)[0]
        self.solved_fields: dict[int, SolvedFields] = {}
        self.applications = 0
        self._pairs: dict[tuple[int, int, int], _Pair] = {}
        self._turns: dict[tuple[int, int, int], np.ndarray] = {}
        self._sources = np.zeros((*self.shifted.shape, 3), int)
        """[k, q]: the k and q that are solved, and the operation that leads from there."""
        for q in self.irreducible:
            wedge = mesh.stars(group.keeping_point(self.qpoints[q]))[0]
            for operation in group.cosets[::-1]:
                turn = group.reciprocal_rotations[operation]
                where = mesh.places(self.points[wedge] @ turn), qmesh.places(self.qpoints[q] @ turn)
                self._sources[where] = np.transpose(np.broadcast_arrays(wedge, q, operation))

    def solve(self, q: int, potentials: StoredPotentials, gap: float) -> None:
        """At one of the `irreducible` q."""
        system, state, vector = self.system, self.library.state, self.qpoints[q]
        group = system.symmetry.keeping_point(vector)
        problem = DysonProblem(state, gap, vector, group, self._settings, self._size, self.bands)
        block = Displacements(state, problem.chi0.basis, problem.group, np.eye(3 * len(system.crystal), dtype=complex))
        potential: np.ndarray = potentials.at(problem.basis).astype(self.dtype)
        mine, pieces = {}, []

        def keep(chunk: Chunk) -> None:
            pair, responses = chunk.pair, chunk.responses
            pieces.append(responses.solutions + responses.occupied_elements @ pair.occupied)
            if chunk.bands.stop == len(pair.orbitals):
                *point, spin, first = pair.key
                rows = responses.mixtures.unfolded(pair, np.concatenate(pieces))
                elements = overlaps(flat := rows.reshape(-1, rows.shape[2]), pair.occupied)
                add_combinations(flat, elements, pair.occupied, -1.0)
                place = int(system.mesh.places(np.array(point)))
                shelved = system.team.shelf.keep(rows)
                mine[place, spin, first or 0] = _Pair(shelved, elements.reshape(*rows.shape[:2], -1))
                pieces.clear()

        # A nearly empty orbital adds little to the density, but in a loop with a full one it counts in full.
        usual = problem.chi0.tolerances_for(self._settings.tolerance)
        output, _ = single_pass(
            problem.chi0, block, potential, lambda pair: usual(pair) * pair.occupations / system.capacity, keep
        )
        self.applications += problem.applications
        for key in sorted(key for keys in system.team.gather(list(mine)) for key in keys):
            (part,) = system.team.merge({0: mine.pop(key)} if key in mine else {})
            self._add(key[0], q, key[1], part)
        mismatch = block.potential + problem.kernel(output.density, problem.chi0.basis) - potential
        if not q:
            potential[:, :, system.fields.origin] -= output.fermi_shifts[:, None]
            for pair in self._pairs.values():  # Gamma is solved first, so these are all its own.
                bands = np.arange(len(pair.elements))
                pair.elements[bands, :, bands] -= output.fermi_shifts
        fields = potential, output.density, mismatch
        self.solved_fields[q] = SolvedFields(*(system.team.shelf.keep(one.astype(self.dtype)) for one in fields))

    def _add(self, k: int, q: int, spin: int, part: _Pair) -> None:
        """Two processes may have shared the orbitals of one k-point."""
        if before := self._pairs.get((k, q, spin)):
            part = _Pair(*map(np.concatenate, zip(before, part, strict=True)))
        if self.system.team.size > 1:
            part = part._replace(changes=self.system.team.shelf.keep(part.changes))
        self._pairs[k, q, spin] = part

    def orbitals(self, k: int, spin: int) -> tuple[Waves, np.ndarray, np.ndarray]:
        """The waves, the occupied orbitals and their levels."""
        waves, rows, energies = self.library.at(self.points[k], spin, self.bands.needs[spin])
        return waves, np.ascontiguousarray(rows, self.dtype), energies[: len(rows)]

    def _count(self, k: int, spin: int) -> int:
        return self.bands.needs[spin].of(self.library.entry(self.points[k], spin).bands.energies)

    def _moved(self, operation: int, source: int, spin: int, rows: np.ndarray) -> np.ndarray:
        """From the waves of the point `source` to those of its image."""
        group, points = self.system.symmetry, self.points
        target = points[self.system.mesh.places(points[source] @ group.reciprocal_rotations[operation])]
        before, after = (self.library.at(point, spin, _NO_BANDS)[0] for point in (points[source], target))
        waves, moved = group.move_orbitals(operation, before, rows, target)
        return moved.take(waves.find(after.miller), axis=-1)

    def _turn(self, operation: int, source: int, target: int, spin: int) -> np.ndarray:
        """The orbitals at `target`, as combinations of the images of those at `source`."""
        if (key := (operation, source, spin)) not in self._turns:
            images = self._moved(operation, source, spin, self.orbitals(source, spin)[1])
            self._turns[key] = overlaps(self.orbitals(target, spin)[1], images)
        return self._turns[key]

    def _displacements(self, operation: int, q: int) -> np.ndarray:
        """The displacements along the axes, as combinations of the images of those at the irreducible q."""
        axes = np.eye(3 * len(self.system.crystal))
        return self.system.symmetry.move_patterns(operation, self.qpoints[q], axes).conj().astype(self.dtype)

    def changes(self, k: int, q: int, spin: int) -> np.ndarray:
        """z [orbital at k, 3N, wave at k + q]"""
        source, own_q, operation = self._sources[k, q]
        if not self._count(k, spin):
            waves = self.library.entry(self.points[self.shifted[k, q]], spin).bands.waves
            return np.zeros((0, 3 * len(self.system.crystal), len(waves)), self.dtype)
        rows = self._moved(operation, self.shifted[source, own_q], spin, self._pairs[source, own_q, spin].changes)
        rows = self._displacements(operation, q) @ rows
        return (self._turn(operation, source, k, spin) @ rows.reshape(len(rows), -1)).reshape(rows.shape)

    def elements(self, k: int, q: int, spin: int) -> np.ndarray:
        """<m|W|n> [orbital n at k, 3N, orbital m at k + q]"""
        (source, own_q, operation), target = self._sources[k, q], self.shifted[k, q]
        shape = self._count(k, spin), 3 * len(self.system.crystal), self._count(target, spin)
        if 0 in shape:
            return np.zeros(shape, self.dtype)
        values = self.system.symmetry.conjugated(operation, self._pairs[source, own_q, spin].elements)
        upper = self._turn(operation, self.shifted[source, own_q], target, spin)
        values = self._displacements(operation, q) @ values @ upper.conj().T
        return (self._turn(operation, source, k, spin) @ values.reshape(len(values), -1)).reshape(shape)

    def field(self, name: str, q: int) -> np.ndarray:
        """One of the `SolvedFields` at any q, in the waves of `System.fields_at`."""
        system, (_, own_q, operation) = self.system, self._sources[0, q]
        before, after = (system.fields_at(self.qpoints[place]).waves for place in (own_q, q))
        return moved_responses(system.symmetry, operation, before, getattr(self.solved_fields[own_q], name), after)
