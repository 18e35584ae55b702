"""Fields and strains, with self-consistency on a few k-points and one application of chi0 on the whole mesh.

The few points give the density response x. The whole mesh gives its residual r, and the few points then give what x
lacks, d = r + chi0 K d. A second derivative within the block gains <d|K|r>. Any other sum over the response, such as a
Born charge, gains that sum over the few points' response to K d. Either way the error is of second order in that of
the few points.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..errors import NotConvergedError, StalledError
from .dyson import DysonSolver, Guess, Solution
from .orbital_responses import WarmStart
from .perturbations import Perturbations
from .problem import DysonProblem, Evaluation, OuterStep

_MOST_PASSES = 3
_BOUND_PER_TOLERANCE = 3.0
"""For the bound B of a pass, which overstates the error about tenfold."""
_CORRECTION_PER_TOLERANCE = 1.0
"""A pass is repeated if the root of <d|K|r> per volume is larger."""
_CORRECTION_ACCURACY = 0.02


class _InducedPotential(Perturbations):
    """K r, for the residuals r of a block."""

    def __init__(self, problem: DysonProblem, block: Perturbations, joined: np.ndarray) -> None:
        unknowns, self.representation = problem.system.unknowns, block.representation
        self.potential, self.site_potential = unknowns.fields(joined), unknowns.matrices(joined)


def solve_on_two_levels(
    solver: DysonSolver, block_of: Callable[[DysonProblem], Perturbations], guess: Guess | None = None
) -> Solution:
    """A mesh that is hardly larger than its subset is solved alone. So is one whose subset proves a poor model."""
    problem, block = solver.problem, block_of(solver.problem)
    if (
        (guess and guess.memory)
        or not (few := solver.few_points())
        or not (guess := guess or solver.coarse_start(block_of))
    ):
        return solver.solve(block, guess)
    chi0, basis, tolerance, kernel = problem.chi0, problem.basis, problem.settings.tolerance, problem.kernel_on(block)
    density, orbitals = chi0.symmetrizer(guess.density, block.representation), WarmStart()
    for _ in range(min(_MOST_PASSES, problem.settings.max_iterations - 1)):
        potential, tolerances = kernel(density), chi0.tolerances_for(_BOUND_PER_TOLERANCE * tolerance)
        output = chi0.apply(potential, block, tolerances, with_bare=True, warm=orbitals)
        residual = output.density - density
        size, induced, correction = float(basis.grid_norms(residual).max()), kernel(residual), None
        guess = Guess(density, size, None, orbitals)
        with suppress(NotConvergedError, StalledError):  # So few k-points can make a metal or a magnet unstable.
            loose = DysonSolver(few.with_tolerance(_CORRECTION_ACCURACY * max(size, tolerance)))
            start = Guess(solver.precondition(residual) - residual, size)
            correction = loose.solve(_InducedPotential(problem, block, induced), start)
        if correction is None:
            break
        step = residual + correction.density
        energy = np.abs(np.einsum("psg,psg->p", step.conj(), induced)).max()
        settled, norm = bool(energy <= (_CORRECTION_PER_TOLERANCE * tolerance) ** 2), basis.grid_norms(potential).max()
        solver.note("estimated_residual", settled * (size + output.error_bound))
        solver.observe(
            block, OuterStep(density, size + output.error_bound, output.effort, norm, settled, None, density + step)
        )
        if settled:
            return Solution(block, density, Evaluation(output, orbitals), (few, correction))
        density = density + step
        guess = guess._replace(density=density)
    return solver.solve(block, guess)
