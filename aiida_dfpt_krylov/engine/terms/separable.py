"""Terms whose operator is the sum over p, p' of |beta_p> D_pp' <beta_p'|, with projectors centred on the atoms.

At K = k + G a projector of the atom at r is beta(K) = shape(K) exp(-i K.r) / sqrt(volume). So moving the atom
multiplies it by -i K, while a strain leaves the phase as it is and changes the shape and the volume.

Each component of a spinor has its own overlap with each projector. Arrays of such *projections* end in an axis that
runs over the components and, faster, over the projectors.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..basis.real_form import RealForm
from ..basis.spinors import spin_turned
from ..basis.symmetry import Symmetry
from ..basis.waves import Waves
from ..linalg.blocks import add_combinations, overlaps
from .base import DisplacedOperator, Electrons, Operator, OrbitalTerm, SpinChannel
from .projectors import ProjectorShapes

_PATTERNS_WORTH_SINGLE_ATOMS = 4
_ACTION_BYTES = 2**25


def project(orbitals: np.ndarray, projectors: np.ndarray) -> np.ndarray:
    """<beta | orbital>, as [orbital, projection]."""
    components = orbitals.shape[1] // projectors.shape[1]
    found = overlaps(orbitals.reshape(-1, projectors.shape[1]), projectors)
    return found.reshape(len(orbitals), components * len(projectors))


def add_projectors(target: np.ndarray, amplitudes: np.ndarray, projectors: np.ndarray) -> None:
    """The adjoint of `project`, added to a contiguous `target`."""
    if not target.flags.c_contiguous:
        raise ValueError("The components of a target that is not contiguous would be copies.")
    rows = target.reshape(-1, projectors.shape[1])
    add_combinations(rows, amplitudes.reshape(len(rows), len(projectors)), projectors)


def moving_overlaps(orbitals: np.ndarray, projectors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """[0, orbital, projection] is <beta | orbital>; [1:] are its derivatives as the atom moves along x, y and z."""
    factors = (1j * vectors).astype(orbitals.dtype)
    return np.array([project(orbitals, projectors), *(project(factor * orbitals, projectors) for factor in factors)])


class SeparableTerm(OrbitalTerm):
    @property
    @abstractmethod
    def shapes(self) -> list[ProjectorShapes]:
        """The projectors of each atom. Atoms of one species share one object."""

    @abstractmethod
    def couple(self, projections: np.ndarray, channel: SpinChannel) -> np.ndarray:
        """D times `projections` [..., projection]. D is Hermitian, and couples no two atoms."""

    def channels(self, electrons: Electrons) -> list[SpinChannel]:
        """For each spin, what `couple` needs in the state `electrons`."""
        return [SpinChannel(spin) for spin in range(len(electrons.density))]

    @cached_property
    def atoms(self) -> np.ndarray:
        """The atom of each projection."""
        return np.tile(self.centres, self.model.components)

    @cached_property
    def centres(self) -> np.ndarray:
        """The atom of each projector."""
        return np.repeat(np.arange(len(self.crystal)), [len(shapes) for shapes in self.shapes])

    @cached_property
    def _places(self) -> list[tuple[ProjectorShapes, np.ndarray, slice]]:
        """For each atom that has projectors: their shapes, its position, and their rows."""
        ends = np.cumsum([len(shapes) for shapes in self.shapes])
        atoms = zip(self.shapes, self.crystal.positions, ends, strict=True)
        return [(shapes, position, slice(end - len(shapes), end)) for shapes, position, end in atoms if len(shapes)]

    def _placed(self, waves: Waves, values: dict[ProjectorShapes, np.ndarray], dtype: type) -> np.ndarray:
        """The rows `values` of each species, put on each of its atoms."""
        result: np.ndarray = np.empty((len(self.centres), len(waves)), dtype)
        for shapes, position, rows in self._places:
            phases = waves.phases(position) / np.sqrt(self.crystal.volume)
            np.multiply(values[shapes], phases, out=result[rows], casting="same_kind")
        return result

    def projectors(self, waves: Waves, dtype: type = np.complex128) -> np.ndarray:
        """[projector, wave of one component]"""
        vectors = waves.scalar.vectors
        return self._placed(waves.scalar, {shapes: shapes.at(vectors) for shapes in set(self.shapes)}, dtype)

    def projector_slopes(self, waves: Waves, dtype: type = np.complex128) -> Iterator[np.ndarray]:
        """The projectors with each shape replaced by its derivative by K_x, then by K_y, then by K_z."""
        gradients = {shapes: shapes.gradients(waves.scalar.vectors) for shapes in set(self.shapes)}
        for axis in range(3):
            yield self._placed(waves.scalar, {shapes: values[axis] for shapes, values in gradients.items()}, dtype)

    def rotations(self, group: Symmetry, dtype: type = np.float32) -> np.ndarray:
        """[operation, projector, projector]: from the overlaps of an orbital to those of its image, but for the phase
        of the cell that each atom lands in and, under time reversal, for a conjugation."""
        turns = np.where(group.reverses_time[:, None, None], -group.cartesian, group.cartesian)
        starts = np.searchsorted(self.centres, np.arange(len(self.crystal)))
        blocks = {shapes: shapes.rotations(turns) for shapes in set(self.shapes) if len(shapes)}
        result: np.ndarray = np.zeros((len(group), len(self.centres), len(self.centres)), dtype)
        for operation, images in enumerate(starts[group.atom_images]):
            for shapes, source, target in zip(self.shapes, starts, images, strict=True):
                if size := len(shapes):
                    result[operation, source : source + size, target : target + size] = blocks[shapes][operation].T
        return result

    def moved_overlaps(
        self, group: Symmetry, rotations: np.ndarray, values: np.ndarray, operations: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """The `moving_overlaps` [point, 4, orbital, projection] of the orbitals' images, which lie at `points`."""
        values = np.where(group.reverses_time[operations, None, None, None], values.conj(), values)
        shifts = (group.cell_shifts[operations] @ points[:, :, None])[:, self.atoms, 0]
        values *= np.exp(-2j * np.pi * shifts)[:, None, None]
        values[:, 1:] = np.einsum("kij,kjnp->kinp", group.cartesian[operations].astype(np.float32), values[:, 1:])
        if self.model.spin_orbit:
            values = spin_turned(group.spin_rotations[operations, None, None], values)
        rows = values.reshape(len(points), 4 * self.model.components * values.shape[2], -1) @ rotations[
            operations
        ].astype(values.dtype)
        return rows.reshape(values.shape)

    def real_projectors(self, waves: Waves, form: RealForm) -> np.ndarray:
        """Real rows in the coordinates of `form` that make the same operator, with the same D.

        Its operation mixes the projectors by a phase times a symmetric orthogonal matrix Q, and (1 + i) (1 - i Q) / 2
        is a square root of Q.
        """
        operation, dtype = form.operation, form.phases.dtype
        first_of_pair = np.minimum(self.atoms, operation.atom_images[0, self.atoms])
        roots = (0.5 + 0.5j) * np.exp(-1j * np.pi * operation.cell_shifts[0, first_of_pair] @ waves.point)
        rows = form.coordinates(self.projectors(waves, dtype.type))
        rows *= roots.astype(dtype)[:, None]
        key = operation.rotations.tobytes() + operation.translations.tobytes()
        if key not in self._exchanges:
            matrix = self.rotations(operation, np.float64)[0]
            self._exchanges[key] = csr_array(np.where(np.abs(matrix) > 1e-12, matrix, 0))
        return rows.real + self._exchanges[key].astype(rows.real.dtype) @ rows.imag

    @cached_property
    def _exchanges(self) -> dict[bytes, csr_array]:
        return {}

    def by_atom(self, values: np.ndarray) -> np.ndarray:
        """Sum [projection, ...] within each atom."""
        return np.tensordot(self.atoms == np.arange(len(self.crystal))[:, None], values, 1)

    def _each(self, electrons: Electrons) -> Iterator[tuple[Waves, np.ndarray, np.ndarray, np.ndarray, SpinChannel]]:
        channels = self.channels(electrons)
        for entry, (waves, orbitals, weights) in enumerate(electrons.orbitals):
            yield waves, self.projectors(waves), orbitals, weights, channels[electrons.spin_of(entry)]

    def energy(self, electrons: Electrons) -> float:
        energy = 0.0
        for _, projectors, orbitals, weights, channel in self._each(electrons):
            projections = project(orbitals, projectors)
            energy += weights @ np.vecdot(projections, self.couple(projections, channel)).real
        return float(self.team.sum(energy))

    def gradient(self, electrons: Electrons) -> np.ndarray:
        total = np.zeros((3, len(self.atoms)))
        for waves, projectors, orbitals, weights, channel in self._each(electrons):
            first = moving_overlaps(orbitals, projectors, waves.vectors.T)
            total += 2 * weights @ (self.couple(first[0], channel).conj() * first[1:]).real
        return self.by_atom(self.team.sum(total).T)

    def site_hessians(self, electrons: Electrons) -> np.ndarray:
        total = np.zeros((len(self.atoms), 3, 3))
        for waves, projectors, orbitals, weights, channel in self._each(electrons):
            vectors = waves.vectors.T
            first = moving_overlaps(orbitals, projectors, vectors)
            coupled = self.couple(first, channel).conj()
            for axis, component in enumerate(vectors):
                second = moving_overlaps(1j * component * orbitals, projectors, vectors)[1:]
                total[:, axis] += 2 * (weights @ (coupled[0] * second + coupled[axis + 1] * first[1:]).real).T
        return self.by_atom(self.team.sum(total))

    def strain_derivative(self, electrons: Electrons) -> np.ndarray:
        """By the chain rule through the shapes, whose change is -K_a d shape / dK_b."""
        total = np.zeros((3, 3))
        for waves, projectors, orbitals, weights, channel in self._each(electrons):
            projections = project(orbitals, projectors)
            coupled = weights[:, None] * self.couple(projections, channel).conj()
            total -= (coupled * projections).real.sum() * np.eye(3)
            waves = waves.scalar
            orbitals = orbitals.reshape(-1, len(waves))
            coupled = coupled.reshape(len(orbitals), len(projectors))
            # The energy's derivative by each value of a shape, summed over the atoms of the species.
            by_shape = {shapes: np.zeros((len(shapes), len(waves))) for shapes in set(self.shapes)}
            for shapes, position, rows in self._places:
                by_shape[shapes] += ((coupled[:, rows].T @ orbitals) * waves.phases(position).conj()).real
            vectors = waves.vectors
            for shapes in dict.fromkeys(self.shapes):
                pulls = np.einsum("ipg,pg->ig", shapes.gradients(vectors), by_shape[shapes])
                total -= 2 / np.sqrt(self.crystal.volume) * pulls @ vectors
        return self.team.sum(total)

    def operator(self, waves: Waves, dtype: type = np.complex128) -> "SeparableOperator":
        return SeparableOperator(self, waves, dtype)


class SeparableOperator(Operator):
    def __init__(self, term: SeparableTerm, waves: Waves, dtype: type) -> None:
        self.term, self.waves, self.dtype = term, waves, dtype

    @cached_property
    def projectors(self) -> np.ndarray:
        return self.term.projectors(self.waves, self.dtype)

    def projectors_at(self, waves: Waves) -> np.ndarray:
        return self.projectors if waves is self.waves else self.term.projectors(waves, self.dtype)

    def release(self) -> None:
        vars(self).pop("projectors", None)

    def add_product(self, target: np.ndarray, orbitals: np.ndarray, channel: SpinChannel) -> None:
        add_projectors(target, self.term.couple(project(orbitals, self.projectors), channel), self.projectors)

    def velocity(self, orbitals: np.ndarray, channel: SpinChannel) -> np.ndarray:
        """Only the shapes are differentiated: the derivatives of the phases cancel between bra and ket."""
        coupled = self.term.couple(project(orbitals, self.projectors), channel)
        result = np.zeros((3, *orbitals.shape), orbitals.dtype)
        for target, slopes in zip(result, self.term.projector_slopes(self.waves, self.dtype), strict=True):
            add_projectors(target, coupled, slopes)
            add_projectors(target, self.term.couple(project(orbitals, slopes), channel), self.projectors)
        return result.swapaxes(0, 1)

    def displaced(self, waves: Waves, orbitals: np.ndarray, channel: SpinChannel) -> DisplacedOperator | None:
        return _MovingProjectors(self, waves, orbitals, channel) if len(self.term.atoms) else None

    def in_real_form(self, form: RealForm) -> Operator | None:
        """The coupling of spinors is complex, so their projectors act on the orbitals."""
        return _RealProjectors(self, form) if self.waves.components == 1 else None


class _RealProjectors(SeparableOperator):
    def __init__(self, operator: SeparableOperator, form: RealForm) -> None:
        super().__init__(operator.term, operator.waves, operator.dtype)
        self.form = form

    @cached_property
    def projectors(self) -> np.ndarray:
        return self.term.real_projectors(self.waves, self.form)

    def add_product(self, target: np.ndarray, orbitals: np.ndarray, channel: SpinChannel) -> None:
        add_combinations(target, self.term.couple(overlaps(orbitals, self.projectors), channel).real, self.projectors)


class _MovingProjectors(DisplacedOperator):
    """dH/du = |d beta/du> D <beta| + |beta> D <d beta/du|, with the kets at k + q and the bras at k."""

    def __init__(self, operator: SeparableOperator, waves: Waves, orbitals: np.ndarray, channel: SpinChannel) -> None:
        self.operator, self.term = operator, operator.term
        self.projections = moving_overlaps(orbitals, operator.projectors_at(waves), waves.vectors.T)
        self.coupled = self.term.couple(self.projections, channel)

    def add_action(self, target: np.ndarray, bands: slice, patterns: np.ndarray) -> None:
        projectors, dtype = self.operator.projectors, target.dtype
        coupled, slopes = self.coupled[:, bands], (-1j * self.operator.waves.vectors.T).astype(dtype)
        if patterns.shape[1] >= _PATTERNS_WORTH_SINGLE_ATOMS and len(patterns) > 3:
            return self._add_by_atom(target, coupled.astype(dtype), slopes, patterns.astype(dtype))
        coupled = coupled[:, :, None]
        moves = patterns.reshape(-1, 3, patterns.shape[1])[self.term.atoms].transpose(1, 2, 0)[:, None]
        add_projectors(target, (coupled[1:] * moves).sum(axis=0), projectors)
        for move, slope in zip(moves, slopes, strict=True):
            if move.any():
                moved = ((coupled[0] * move).reshape(-1, len(projectors)).astype(dtype) @ projectors).reshape(
                    target.shape
                )
                moved *= slope
                target += moved

    def _add_by_atom(self, target: np.ndarray, coupled: np.ndarray, slopes: np.ndarray, patterns: np.ndarray) -> None:
        """Each atom's displacements involve only its own projectors. The patterns then combine those 3N actions."""
        projectors, starts = self.operator.projectors, np.searchsorted(self.term.centres, range(len(patterns) // 3 + 1))
        size, n_orbitals = target.shape[1], coupled.shape[1]
        coupled = coupled.reshape(4, n_orbitals, -1, len(projectors))
        at_once = max(1, _ACTION_BYTES // (len(patterns) * target[0].nbytes))
        for first in range(0, n_orbitals, at_once):
            amplitudes = coupled[:, first : first + at_once]
            actions = np.empty((amplitudes.shape[1], len(starts) - 1, 3, size), target.dtype)
            for atom, own in enumerate(map(slice, starts, starts[1:])):
                sums = np.tensordot(amplitudes[..., own], projectors[own], 1).reshape(4, -1, size).swapaxes(0, 1)
                np.add(sums[:, 1:], slopes * sums[:, :1], out=actions[:, atom])
            for rows, of_orbital in zip(target.reshape(n_orbitals, -1, size)[first:], actions, strict=False):
                add_combinations(rows, patterns.T, of_orbital.reshape(len(patterns), size))

    def matrix_elements(self, rows: np.ndarray) -> np.ndarray:
        moved = moving_overlaps(
            rows.reshape(-1, rows.shape[2]), self.operator.projectors, self.operator.waves.vectors.T
        )
        moved, coupled = moved.reshape(4, *rows.shape[:2], -1), self.coupled.astype(complex).conj()
        elements = np.einsum("np,injp->pij", coupled[0], moved[1:]) + np.einsum("inp,njp->pij", coupled[1:], moved[0])
        return self.term.by_atom(elements).reshape(-1, rows.shape[1])

    def expectation(self, weights: np.ndarray) -> np.ndarray:
        return self.term.by_atom(2 * (weights @ (self.coupled[0].conj() * self.projections[1:]).real).T).ravel()
