"""The self-consistent responses to all displacements at one q, found on a few k-points and judged on many."""

from collections.abc import Callable

import numpy as np

from ..linalg.anderson import Anderson
from ..scf.screening import Preconditioner
from .dyson import DysonSolver
from .perturbations import Displacements, Modes
from .problem import DysonProblem, OuterStep, ResponseSettings
from .single_pass import single_pass


class Screening:
    """The density responses x and the screened potentials W of all displacements at one q.

    Fields are large, so they are kept in the solver's precision and worked on a few perturbations at a time.
    """

    def __init__(self, problem: DysonProblem, block_size: int) -> None:
        self.problem, basis, system = problem, problem.basis, problem.system
        modes = Modes.of(problem.group, basis.q)
        self.block, self.parts = (
            Displacements(problem.state, basis, problem.group, modes.patterns),
            modes.blocks(block_size),
        )
        shape = len(self.block), system.n_spins, len(basis) + system.unknowns.n_elements
        self.density: np.ndarray = np.zeros(shape, problem.chi0.dtype)
        self.potential = np.zeros_like(self.density)
        self._residual = self.density[:0]
        self._frozen, self._counted_twice = np.zeros((2, len(self.block), len(self.block)), complex)
        self._mixers = [Anderson(8, basis.at_gamma, 1e-2, problem.chi0.dtype) for _ in self.parts]

    def cartesian(self, matrix: np.ndarray) -> np.ndarray:
        return self.block.patterns @ (matrix + matrix.conj().T) @ self.block.patterns.conj().T / 2

    def solve_on_few_points(
        self, error: float, settings: ResponseSettings, observe: Callable[[OuterStep], None]
    ) -> Preconditioner:
        solver = DysonSolver(
            self.problem.on_few_points(error, settings), lambda _, step: observe(step._replace(converged=False))
        )
        for part in self.parts:
            block = self._displacements(part)
            self._take(part, block, solver.solve(block).density)
            self._frozen[:, part] = self.block.patterns.conj().T @ _frozen_terms(self.problem, block)
        return solver.precondition

    def pass_over_mesh(self) -> tuple[OuterStep, np.ndarray]:
        """The second derivatives between the patterns, at the present x."""
        problem, self._residual = self.problem, self.density[:0]
        output, energies = single_pass(problem.chi0, self.block, self.potential, problem.settings.tolerance)
        self._residual = np.subtract(output.density, self.density, out=output.density)
        residual, size = (float(problem.basis.grid_norms(fields).max()) for fields in (self._residual, self.potential))
        step = OuterStep(self.density, residual + output.error_bound, output.effort, size, False)
        return step, self._frozen + energies - self._counted_twice

    def correction(self, precondition: Preconditioner) -> np.ndarray:
        """<r|K|d>, where d is what x lacks. The preconditioner's model of the screening gives d from the residual r."""
        changes = (
            self.problem.kernel_on(self._displacements(part))(precondition(self._residual[part])) for part in self.parts
        )
        return np.hstack([self._between(self._residual, change) for change in changes])

    def improve(self, precondition: Preconditioner) -> None:
        for part, mixer in zip(self.parts, self._mixers, strict=True):
            block, (density, residual) = (
                self._displacements(part),
                (x[part].astype(complex) for x in (self.density, self._residual)),
            )
            following = mixer.advance(density, residual, precondition)
            self._take(part, block, self.problem.chi0.symmetrizer(following, block.representation))

    def _displacements(self, part: slice) -> Displacements:
        return Displacements(self.problem.state, self.problem.basis, self.problem.group, self.block.patterns[:, part])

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
        columns = potentials.reshape(len(potentials), -1)
        return self.problem.basis.volume * np.array([columns @ row.ravel().conj().astype(complex) for row in densities])


def _frozen_terms(problem: DysonProblem, block: Displacements) -> np.ndarray:
    """The second derivatives [3N, pattern] at a fixed density, without those that do not depend on q."""
    state, system, patterns = problem.state, problem.system, block.patterns
    change, nothing = np.zeros(patterns.shape, complex), np.zeros_like(block.potential)
    for term in system.density_terms:
        change += term.gradient_change(state.density, problem.basis, patterns, nothing)
    if system.hubbard and block.site_potential is not None:
        change += system.hubbard.gradient_change(state.site_matrix_gradients, patterns, 0 * block.site_potential)
    return change
