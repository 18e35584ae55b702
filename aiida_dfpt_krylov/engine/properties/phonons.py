"""Force constants and vibrational modes at one q."""

from collections.abc import Callable

import numpy as np

from ..response.dyson import DysonSolver, FinishedBlock, Guess
from ..response.perturbations import Displacements
from ..response.screened import CompactPotential
from ..scf.ground_state import GroundState
from ..terms.xc import ExchangeCorrelation
from .forces import dyson_correction, gradient_change, sternheimer_correction


def force_constants(
    solver: DysonSolver,
    patterns: np.ndarray,
    blocks: list[slice],
    guess: Callable[[slice], Guess | None] = lambda block: None,
) -> np.ndarray:
    """C[(a, i), (b, j)] = sum over R of Phi(a 0, b R) exp(i q.R), for a complete orthonormal set of `patterns`.

    Within a block this is the variational expression, whose error is of second order in all residuals.
    """
    problem = solver.problem
    finished = {} if solver.finished is None else solver.finished
    for block in blocks:
        if (block.start, block.stop) in finished:
            continue
        moves = Displacements(problem.state, problem.basis, problem.group, patterns[:, block])
        solution = solver.solve(moves, guess(block) or solver.coarse_start(lambda _, moves=moves: moves))  # type: ignore[misc]
        assert solution.evaluation is not None
        columns = patterns.conj().T @ gradient_change(problem, solution)
        columns[block] += sternheimer_correction(problem, solution)
        finished[block.start, block.stop] = FinishedBlock(columns, solution.density, solution.evaluation.output.density)
        solution.evaluation.orbitals.pairs.clear()  # the next block needs the memory
    parts, inputs, outputs = zip(*(finished[block.start, block.stop] for block in blocks), strict=True)
    matrix = np.hstack(parts) + dyson_correction(problem, np.concatenate(inputs), np.concatenate(outputs))
    matrix = patterns @ matrix @ patterns.conj().T
    return (matrix + matrix.conj().T) / 2


def screened_potential(solver: DysonSolver, patterns: np.ndarray) -> CompactPotential:
    """That of the `patterns` for which `force_constants` has just filled `solver.finished`."""
    problem, parts = solver.problem, []
    for (start, stop), finished in sorted((solver.finished or {}).items()):
        moves = Displacements(problem.state, problem.basis, problem.group, patterns[:, start:stop])
        bare = problem.system.unknowns.join(moves.potential, moves.site_potential)
        parts.append((bare + problem.kernel(finished.inputs)).astype(np.complex64))
    whole = Displacements(problem.state, problem.basis, problem.group, patterns)
    return CompactPotential.of(problem, whole, np.concatenate(parts))


def grid_pinning(state: GroundState) -> np.ndarray:
    """What the FFT grid adds to the sum of the force constants at Gamma over all atoms, 3 x 3."""
    return state.system.term(ExchangeCorrelation).grid_pinning(state.density)


def vibrations(constants: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending frequencies, the imaginary ones negative, and the mass-weighted eigenvectors as columns."""
    scales = np.repeat(masses, 3) ** -0.5
    squares, modes = np.linalg.eigh(constants * scales * scales[:, None])
    return np.sign(squares) * np.sqrt(np.abs(squares)), modes
