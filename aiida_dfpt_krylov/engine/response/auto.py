"""The strategy `auto`: Anderson acceleration on the density response, with warm-started Sternheimer solves.

Each step computes y = chi0 (bare + K x) with inexact Sternheimer solves, whose error in y is at most B (see
`susceptibility`). So the true residual of x is at most |y - x| + B, and the iteration stops when that sum, with an
allowance for round-off, is within the tolerance. Until then B may be about as large as the residual expected next.
"""

from collections.abc import Iterator

import numpy as np

from ..errors import StalledError
from ..linalg.anderson import Anderson, Memory
from ..scf.screening import Preconditioner
from .orbital_responses import WarmStart
from .perturbations import Perturbations
from .problem import DysonProblem, Evaluation, OuterStep

HISTORY = 20
_NOISE = 1e-2
# The range of B divided by the residual expected next. It may exceed 1, as B overstates the error about tenfold.
_LOOSEST, _TIGHTEST = 2.0, 0.1
_LOOSEST_AFTER_A_RESTART = 0.3
FIRST_RESIDUAL_PER_SIZE = 0.1
_FINAL_ERROR_SHARE = 0.8
_ROUND_OFF_PER_SIZE = 20
_ROUGH_WEIGHT = 0.25
"""A rough solve stops when the outer residual and this share of B are each within the tolerance."""
_PATIENCE = 2 * HISTORY


def solve_auto(
    problem: DysonProblem,
    block: Perturbations,
    precondition: Preconditioner,
    guess: np.ndarray | None = None,
    guess_residual: float | None = None,
    memory: Memory | None = None,
    orbitals: WarmStart | None = None,
) -> Iterator[OuterStep]:
    """Yield each step, up to the one that has converged."""
    chi0, basis, tolerance = problem.chi0, problem.basis, problem.settings.tolerance
    if guess is None:
        guess = problem.system.unknowns.join(block.guess(), block.site_guess)
    density, kernel = chi0.symmetrizer(guess, block.representation), problem.kernel_on(block)
    mixer, orbitals = Anderson(HISTORY, real=basis.at_gamma, noise=_NOISE, storage=chi0.dtype), orbitals or WarmStart()
    expected = guess_residual or FIRST_RESIDUAL_PER_SIZE * (float(basis.grid_norms(density).max()) or problem.size)
    best, steps_since_best, last = np.inf, 0, np.inf
    is_rough = problem.settings.is_rough
    weight = _ROUGH_WEIGHT if is_rough else 1.0
    looseness, final_error = _LOOSEST, _FINAL_ERROR_SHARE * tolerance
    if memory:
        mixer.recall(memory)
        expected, last, looseness, final_error = memory["controls"].tolist()
        # The orbitals' responses are too large for a checkpoint. Solved afresh, their errors are unrelated to those
        # in the history instead of largely cancelling, so they must be smaller.
        looseness = min(looseness, _LOOSEST_AFTER_A_RESTART)
        final_error = min(final_error, _LOOSEST_AFTER_A_RESTART * tolerance)
    while steps_since_best < _PATIENCE:
        potential = kernel(density)
        error = max(looseness * expected, final_error / weight)
        output = chi0.apply(potential, block, chi0.tolerances_for(error), with_bare=True, warm=orbitals)
        residual = output.density - density
        outer = float(basis.grid_norms(residual).max())
        round_off = float(_ROUND_OFF_PER_SIZE * np.finfo(chi0.dtype).eps * basis.grid_norms(output.density).max())
        estimate = (
            float(max(outer, weight * output.error_bound) if is_rough else outer + output.error_bound) + round_off
        )
        if not np.isfinite(estimate):
            raise StalledError("The response is no longer finite. The ground state may be unstable or too loose.")
        kv_norm = float(basis.grid_norms(potential).max())
        following, converged = None, estimate <= tolerance
        if is_rough or not converged:
            following = chi0.symmetrizer(mixer.advance(density, residual, precondition), block.representation)
        if converged:
            yield OuterStep(density, estimate, output.effort, kv_norm, True, Evaluation(output, orbitals), following)
            return
        assert following is not None
        best, steps_since_best = (estimate, 0) if estimate < 0.9 * best else (best, steps_since_best + 1)
        rate, last = outer / last, outer
        expected = outer * float(np.clip(rate, 0.1, 0.5))
        # Slow progress may be the fault of Sternheimer errors in the history.
        looseness = float(np.clip(looseness * (0.5 if rate > 0.6 else 1.3), _TIGHTEST, _LOOSEST))
        if rate > 0.6 and looseness == _TIGHTEST:
            final_error = min(final_error, max(weight * looseness * expected, 1e-2 * tolerance))
        if outer < tolerance / 2:
            final_error = min(final_error, (tolerance - round_off) / 2)
        kept = mixer.memory() | {"controls": np.array([expected, last, looseness, final_error])}
        yield OuterStep(density, estimate, output.effort, kv_norm, False, following=following, memory=kept)
        if round_off > tolerance / 2 and outer < 100 * round_off:
            raise StalledError(
                f"A tolerance of {tolerance:.0e} is lost in the round-off of a response this large. "
                f"Set response.tolerance above {4 * round_off:.0e}."
            )
        density = following
    raise StalledError(
        f"The response stalled at a residual of {best:.1e}, above {tolerance:.1e}. "
        "Tighten scf.tolerance, or loosen response.tolerance if it is near round-off."
    )
