"""The self-consistent responses to all displacements at one q, found on a few k-points and judged on many."""

from collections.abc import Callable, Sequence

import numpy as np

from ..linalg.anderson import Anderson
from .auto import FIRST_RESIDUAL_PER_SIZE
from .dyson import DysonSolver, Guess
from .neighbours import Neighbour, Neighbours
from .orbital_responses import WarmStart
from .perturbations import Displacements, Modes
from .problem import DysonProblem, OuterStep
from .single_pass import single_pass
from .window import WindowSum

_STEP_ERROR_PER_SIZE = 1.0
"""For the bound B, which overstates the error about tenfold."""
_RESIDUAL_WITH_NEIGHBOURS = 0.5
_WAVES_AT_ONCE = 8192


class Screening:
    """The density responses x and the screened potentials W of all displacements at one q.

    `few` is `problem` on a subset of its k-points. Fields are large, so they are kept in the solver's precision
    and worked on a few perturbations at a time.
    """

    def __init__(self, problem: DysonProblem, few: DysonProblem, block_size: int) -> None:
        self.problem, basis, system = problem, problem.chi0.basis, problem.system
        self._few, self._model = few, DysonSolver(few).precondition
        modes = Modes.of(problem.group, basis.q)
        self.block = Displacements(problem.state, basis, problem.group, modes.patterns)
        self.parts = modes.blocks(block_size)
        shape = len(self.block), system.n_spins, len(basis) + system.unknowns.n_elements
        self.density: np.ndarray = np.zeros(shape, problem.chi0.dtype)
        self.potential = np.zeros_like(self.density)
        self._residual = self._lacking = self.density[:0]
        self._frozen, self._counted_twice = np.zeros((2, len(self.block), len(self.block)), complex)
        self.window_change = np.zeros_like(self._frozen)
        """What the windows added to the second derivatives in the last pass."""
        self._mixers = [Anderson(8, basis.at_gamma, 1e-2, problem.chi0.dtype) for _ in self.parts]

    def cartesian(self, matrix: np.ndarray) -> np.ndarray:
        return self.block.patterns @ (matrix + matrix.conj().T) @ self.block.patterns.conj().T / 2

    def solve_on_few_points(self, neighbours: Neighbours, observe: Callable[[OuterStep], None]) -> Neighbour:
        """It starts from `neighbours`, and returns a new one."""
        problem, patterns = self.problem, self.block.patterns
        solver = DysonSolver(self._few, lambda _, step: observe(step._replace(converged=False)))
        waves, places = neighbours.long_waves(problem.basis.waves)
        remainders, share = neighbours.interpolated(waves, patterns), _RESIDUAL_WITH_NEIGHBOURS if neighbours else 1
        for part in self.parts:
            block = self._displacements(part)
            start = problem.system.unknowns.join(block.guess(), block.site_guess)
            rigid = start[..., places]
            start[..., places] += remainders[part]
            residual = share * FIRST_RESIDUAL_PER_SIZE * float(problem.basis.grid_norms(start).max())
            self._take(part, block, solver.solve(block, Guess(start, residual)).best)
            remainders[part] = self.density[part][..., places] - rigid
            self._frozen[:, part] = patterns.conj().T @ _frozen_terms(problem, block)
        return Neighbour(waves.point, waves.miller.astype(np.int16), patterns, remainders)

    def pass_over_mesh(self, windows: Sequence[WindowSum]) -> tuple[OuterStep, np.ndarray]:
        """The second derivatives between the patterns, at the present x, with `windows` added to chi0."""
        problem = self.problem
        self._residual = self._lacking = self.density[:0]
        tolerances = problem.chi0.tolerances_for(problem.settings.tolerance)
        output, energies = single_pass(problem.chi0, self.block, self.potential, tolerances)
        self._residual = np.subtract(output.density, self.density, out=output.density)
        if windows:
            chi0, added = problem.chi0, np.zeros_like(self.density)
            sums = [one(chi0.basis, problem.group, self.block, self.potential, added) for one in windows]
            self.window_change = np.sum(sums, axis=0)
            energies += self.window_change
            added = chi0.symmetrizer(problem.system.team.sum(added), self.block.representation)
            self._residual += chi0.conserve_charge(added)[0]
        residual, size = (float(problem.basis.grid_norms(fields).max()) for fields in (self._residual, self.potential))
        step = OuterStep(self.density, residual + output.error_bound, output.effort, size, False)
        return step, self._frozen + energies - self._counted_twice

    def rough_correction(self) -> np.ndarray:
        """<r|K|d>, with r the residual and d what x lacks, from the preconditioner's model of the screening.

        An oxide's anions screen more than that model, so this can be twice too large.
        """
        self._lacking = np.empty_like(self.density)
        for part in self.parts:
            self._lacking[part] = self.problem.kernel_on(self._displacements(part))(self._model(self._residual[part]))
        return self._between(self._residual, self._lacking)

    def correction(self) -> np.ndarray:
        """The same from the screening of the few k-points, in a form whose error is of second order in that of d."""
        potentials = self._lacking = np.empty_like(self.density)
        images = np.empty_like(self.density)
        for part in self.parts:
            _, potentials[part], images[part] = self._step(part, self._residual[part])
        first = self._between(self._residual, potentials)
        return first + first.conj().T - self._between(images, potentials)

    def corrected_potential(self) -> np.ndarray:
        """W + K d, with the d of the last correction. A matrix element is not variational, so it needs that."""
        return self.potential + self._lacking

    def improve(self) -> None:
        for part, mixer in zip(self.parts, self._mixers, strict=True):

            def precondition(residual: np.ndarray, part: slice = part) -> np.ndarray:
                step, _, image = self._step(part, residual)
                return step + self._model(residual - image)

            block = self._displacements(part)
            density, residual = (fields[part].astype(complex) for fields in (self.density, self._residual))
            following = mixer.advance(density, residual, precondition)
            self._take(part, block, self.problem.chi0.symmetrizer(following, block.representation))

    def _step(self, part: slice, residual: np.ndarray) -> tuple[np.ndarray, ...]:
        """d, K d and (1 - chi0 K) d on the few k-points. Among the combinations of the model's steps, d is the one that
        leaves the least Hartree energy in the residual."""
        few, block, step = self._few, self._displacements(part), self._model(residual.astype(complex))
        potential, size = few.kernel_on(block)(step), float(few.basis.grid_norms(step).max())
        tolerances = few.chi0.tolerances_for(_STEP_ERROR_PER_SIZE * size)
        image = step - few.chi0.apply(potential, block, tolerances, with_bare=False, warm=WarmStart()).density
        lowered, wanted = few.system.unknowns.fields(np.array([image, residual])).sum(axis=2) * few.basis.coulomb**0.5
        mixing = np.linalg.lstsq(lowered.T, wanted.T, rcond=1e-3)[0].T
        return tuple(np.tensordot(mixing, fields, 1) for fields in (step, potential, image))

    def _displacements(self, part: slice) -> Displacements:
        return Displacements(self.problem.state, self.block.basis, self.problem.group, self.block.patterns[:, part])

    def _take(self, part: slice, block: Displacements, density: np.ndarray) -> None:
        """The parts must come in order, as each completes <x|K|x> with those before it."""
        problem, self.density[part] = self.problem, density
        induced = problem.kernel_on(block)(self.density[part].astype(complex))
        bare = problem.system.unknowns.join(block.potential, block.site_potential)
        self.potential[part] = problem.chi0.symmetrizer(bare + induced, block.representation)
        column = self._between(self.density[: part.stop], induced)
        self._counted_twice[part, : part.stop], self._counted_twice[: part.stop, part] = column.conj().T, column

    def _between(self, densities: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """[density, potential], summed in double precision."""
        rows, columns = (fields.reshape(len(fields), -1) for fields in (densities, potentials))
        pieces = (slice(start, start + _WAVES_AT_ONCE) for start in range(0, rows.shape[1], _WAVES_AT_ONCE))
        sums = [rows[:, piece].astype(complex).conj() @ columns[:, piece].astype(complex).T for piece in pieces]
        return self.problem.basis.volume * np.sum(sums, axis=0)


def _frozen_terms(problem: DysonProblem, block: Displacements) -> np.ndarray:
    """The second derivatives [3N, pattern] at a fixed density, without those that do not depend on q."""
    state, system, patterns = problem.state, problem.system, block.patterns
    change, nothing = np.zeros(patterns.shape, complex), np.zeros_like(block.potential)
    for term in system.density_terms:
        change += term.gradient_change(state.density, block.basis, patterns, nothing)
    if system.hubbard and block.site_potential is not None:
        change += system.hubbard.gradient_change(state.site_matrix_gradients, patterns, 0 * block.site_potential)
    return change
