"""How the forces change under a block of perturbations."""

import numpy as np

from ..basis.symmetrizer import symmetrize_block, symmetrize_couplings
from ..linalg.blocks import overlaps
from ..response.dyson import Solution
from ..response.perturbations import Displacements
from ..response.problem import DysonProblem


def gradient_change(problem: DysonProblem, solution: Solution) -> np.ndarray:
    """Minus the change of the forces, [3N, perturbation]. Its error is of first order in the residuals."""
    state, system, block = problem.state, problem.system, solution.block
    assert solution.evaluation is not None
    output, orbitals = solution.evaluation
    change = np.zeros((3 * len(system.crystal), len(block)), complex)
    for pair, responses in problem.chi0.with_responses(orbitals):
        rows = responses.weighted(pair).reshape(responses.solutions.shape)
        for operator in pair.displaced_operators:
            change += responses.mixtures.spread(operator.matrix_elements(rows).T).T
            if output.fermi_shifts.any():
                change -= np.outer(operator.expectation(pair.weight * pair.slopes), output.fermi_shifts)
        pair.block.release()
    change = symmetrize_couplings(problem.group, problem.basis.q, system.team.sum(change), block.representation)

    patterns = block.patterns if isinstance(block, Displacements) else np.zeros(change.shape)
    for term in system.density_terms:
        change += term.gradient_change(state.density, problem.basis, patterns, system.unknowns.fields(output.density))
    if system.hubbard and (matrices := system.unknowns.matrices(output.density)) is not None:
        change += system.hubbard.gradient_change(state.site_matrix_gradients, patterns, matrices)
    if patterns.any():
        change += (state.site_hessians @ patterns.reshape(-1, 3, len(block))).reshape(change.shape)
    return change


def sternheimer_correction(problem: DysonProblem, solution: Solution) -> np.ndarray:
    """-2 sum of w f_n <z_n|r_n>. Added to a block's second derivatives, it cancels their error of first order in the
    Sternheimer residuals r_n."""
    assert solution.evaluation is not None
    total = np.zeros((len(solution.block),) * 2, complex)
    for pair, responses in problem.chi0.with_responses(solution.evaluation.orbitals):
        solutions = responses.mixtures.unfolded(pair, responses.solutions)
        products = np.tensordot(pair.occupations, responses.residuals.conj() @ solutions.mT, 1).conj()
        total -= 2 * pair.weight * responses.mixtures.spread(products).T
    return symmetrize_block(problem.group, problem.system.team.sum(total), solution.block.representation)


def dyson_correction(problem: DysonProblem, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """<x|K|y - x> between any perturbations, with y the output of chi0 for the input x. Added to second derivatives,
    it cancels their error of first order in the residual y - x of the Dyson equation."""
    potentials = problem.kernel(outputs - inputs).reshape(len(inputs), -1)
    return problem.basis.volume * overlaps(potentials, inputs.reshape(len(inputs), -1)).T
