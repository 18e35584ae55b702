"""Force constants and vibrational modes at one q."""

from collections.abc import Callable

import numpy as np

from ..response.dyson import DysonSolver, Guess
from ..response.perturbations import Displacements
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
    matrix = np.zeros(patterns.shape, complex)
    inputs, outputs = [], []
    for block in blocks:
        solution = solver.solve(
            Displacements(problem.state, problem.basis, problem.group, patterns[:, block]), guess(block)
        )
        assert solution.evaluation is not None
        matrix[:, block] = patterns.conj().T @ gradient_change(problem, solution)
        matrix[block, block] += sternheimer_correction(problem, solution)
        inputs.append(solution.density)
        outputs.append(solution.evaluation.output.density)
        solution.evaluation.orbitals.pairs.clear()  # the next block needs the memory
    matrix += dyson_correction(problem, np.concatenate(inputs), np.concatenate(outputs))
    matrix = patterns @ matrix @ patterns.conj().T
    return (matrix + matrix.conj().T) / 2


def vibrations(constants: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending frequencies, the imaginary ones negative, and the mass-weighted eigenvectors as columns."""
    scales = np.repeat(masses, 3) ** -0.5
    squares, modes = np.linalg.eigh(constants * scales * scales[:, None])
    return np.sign(squares) * np.sqrt(np.abs(squares)), modes
