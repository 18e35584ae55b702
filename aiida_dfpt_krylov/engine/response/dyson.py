"""Solving the Dyson equation for blocks of perturbations, under any strategy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import NotConvergedError, StalledError
from ..linalg.anderson import Memory
from ..scf.screening import Preconditioner, kerker, model_screening
from .auto import solve_auto
from .gmres_strategies import GmresSolver
from .orbital_responses import WarmStart
from .perturbations import Perturbations
from .problem import DysonProblem, Evaluation, OuterStep

_COARSE_ERROR = 0.1
_COARSE_TOLERANCE_PER_SIZE = 3e-3
_COARSE_RESIDUAL_PER_SIZE = 1e-2
_MOST_COARSE_SHARE = 0.35


class Guess(NamedTuple):
    density: np.ndarray
    residual: float | None = None
    memory: Memory | None = None
    """From the `OuterStep` that gave `density`. It is only valid for the same block and settings."""
    orbitals: WarmStart | None = None
    """Orbital responses to the same block, which `auto` continues from, and overwrites."""


class Solution(NamedTuple):
    block: Perturbations
    density: np.ndarray
    evaluation: Evaluation | None
    correction: "tuple[DysonProblem, Solution] | None" = None
    """On two levels: a few of the k-points, and their response to the potential of the residual."""
    following: np.ndarray | None = None
    """After a rough solve: a better density than `density`, which no application of chi0 has checked."""

    @property
    def best(self) -> np.ndarray:
        return self.density if self.following is None else self.following

    def inputs_and_outputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The best density that is known, and that plus the residual of `density`."""
        assert self.evaluation is not None
        output = self.evaluation.output.density
        if self.correction is None:
            return self.density, output
        best = output + self.correction[1].density
        return best, best + output - self.density

    def summed(self, problem: DysonProblem, linear: Callable[[DysonProblem, "Solution"], np.ndarray]) -> np.ndarray:
        """A function that is linear in the response, with its `correction`."""
        return linear(problem, self) + (linear(*self.correction) if self.correction else 0.0)


class FinishedBlock(NamedTuple):
    """All that a matrix of second derivatives still needs of a solved block."""

    columns: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


@dataclass(eq=False)
class DysonSolver:
    """Solves one block of perturbations after another, and sums up their costs. `residuals` are the largest so far."""

    problem: DysonProblem
    observe: Callable[[Perturbations, OuterStep], None] = lambda block, step: None
    audit: bool = False
    rhs_applications: int = 0
    derivative_applications: int = 0
    residuals: dict[str, float] = field(default_factory=dict)
    finished: dict[tuple[int, int], FinishedBlock] | None = None
    """If given, blocks are entered here by their first and last pattern, and those found here are not solved again."""
    starts_coarsely: bool = False
    """Whether it may use `few_points`."""
    _few: DysonProblem | None = field(default=None, init=False)

    @property
    def preconditioner(self) -> str:
        problem = self.problem
        if problem.settings.preconditioner != "auto":
            return problem.settings.preconditioner
        if problem.settings.strategy != "auto":
            return "none" if problem.gap else "kerker"  # their error bound needs a norm of at most 1
        return "penn" if problem.gap else "lindhard"

    @property
    def precondition(self) -> Preconditioner:
        return self.problem.system.unknowns.on_fields(self._on_fields())

    def _on_fields(self) -> Preconditioner:
        problem = self.problem
        if self.preconditioner == "none":
            return lambda density: density
        if self.preconditioner == "kerker":
            return kerker(problem.basis, problem.system.n_spins)
        return model_screening(problem.basis, problem.state.electrons_by_spin(), problem.gap)

    def note(self, name: str, value: float) -> None:
        self.residuals[name] = max(self.residuals.get(name, 0.0), value)

    def few_points(self) -> DysonProblem | None:
        """The problem on a few of its k-points. None where that would save nothing."""
        problem = self.problem
        if self._few is None and self.starts_coarsely and problem.settings.strategy == "auto":
            self._few = problem.on_few_points(_COARSE_ERROR, problem.settings)
        return (
            self._few if self._few and len(self._few.wedge[0]) <= _MOST_COARSE_SHARE * len(problem.wedge[0]) else None
        )

    def coarse_start(self, block_of: Callable[[DysonProblem], Perturbations]) -> Guess | None:
        """The loose solution on `few_points`."""
        if (few := self.few_points()) is None:
            return None
        few = few.with_tolerance(max(few.settings.tolerance, _COARSE_TOLERANCE_PER_SIZE * few.size))
        try:
            density = DysonSolver(few).solve(block_of(few)).best
        except (NotConvergedError, StalledError):  # So few k-points can make a metal or a magnet unstable.
            return None
        return Guess(density, _COARSE_RESIDUAL_PER_SIZE * float(few.basis.grid_norms(density).max()))

    def solve(self, block: Perturbations, guess: Guess | None = None, with_orbitals: bool = True) -> Solution:
        """Solve for one block. Raises NotConvergedError or StalledError.

        `with_orbitals` also keeps the orbitals' responses, which derivatives of the energy need.
        """
        problem, settings, precondition = self.problem, self.problem.settings, self.precondition
        if settings.strategy == "auto":
            steps = solve_auto(problem, block, precondition, *(guess or ()))
        else:
            solver = GmresSolver(problem, block, precondition, guess.memory if guess else None)
            self.rhs_applications += solver.rhs_applications
            self.note("initial_residual", solver.rhs_norm)
            steps = solver.solve(guess.density if guess else None)
        for count, step in enumerate(steps, 1):
            self.observe(block, step)
            if count >= settings.max_iterations and not step.converged:
                raise NotConvergedError(
                    f"The response did not converge in {count} steps: its residual is {step.estimated_residual:.1e}, "
                    f"above {settings.tolerance:.1e}. Raise response.max_iterations."
                )
        self.note("estimated_residual", step.estimated_residual)
        if self.audit:
            self.note("true_residual", problem.true_residual(block, step.density))
            if settings.strategy == "auto":
                rough = 1e-2 * problem.basis.grid_norms(step.density).max()
                self.note("initial_residual", problem.true_residual(block, np.zeros_like(step.density), rough))
        evaluation = step.evaluation
        if evaluation is None and with_orbitals:
            before = problem.applications
            evaluation = problem.evaluate(block, step.density, settings.tolerance)
            self.derivative_applications += problem.applications - before
        return Solution(block, step.density, evaluation, following=step.following)
