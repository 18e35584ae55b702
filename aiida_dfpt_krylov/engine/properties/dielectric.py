"""The high-frequency dielectric tensor and the Born effective charges of an insulator."""

import numpy as np

from ..basis.symmetrizer import symmetrize_block
from ..response.dyson import DysonSolver, Guess, Solution
from ..response.perturbations import ElectricFields
from ..response.problem import DysonProblem
from ..response.two_grid import solve_on_two_levels
from .forces import dyson_correction, gradient_change, sternheimer_correction


def dielectric_tensors(solver: DysonSolver, guess: Guess | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Epsilon [3, 3], from the variational expression, and the Born charges [atom, field, force]."""
    return tensors_from(solver.problem, solve_on_two_levels(solver, unit_fields, guess))


def solve_fields(solver: DysonSolver, guess: Guess | None = None) -> Solution:
    """The responses to a unit field along x, y and z, with every k-point's orbitals self-consistent."""
    guess = guess or solver.coarse_start(unit_fields)
    return solver.solve(unit_fields(solver.problem), guess)


def unit_fields(problem: DysonProblem) -> ElectricFields:
    # The residual allowed in the equations for d/dk. A loose response has no use for a tight right-hand side.
    tolerance = problem.settings.tolerance
    accuracy = max(float(np.clip(tolerance, 1e-10, 1e-4)), min(tolerance / 20, 3e-3))
    mixtures = problem.chi0.mixtures(problem.group.cartesian)
    pairs = ((pair, mixtures[number]) for number, members in problem.chi0.classes() for pair in members)
    return ElectricFields(problem.system, problem.group, pairs, accuracy)


def tensors_from(problem: DysonProblem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """What `dielectric_tensors` returns, from the responses to `unit_fields`."""
    system, fields = problem.system, solution.block
    assert isinstance(fields, ElectricFields) and solution.evaluation is not None
    dipoles = np.zeros((3, 3), complex)
    for pair, responses in problem.chi0.with_responses(solution.evaluation.orbitals):
        dipoles += responses.couplings(pair, fields.actions[pair.key])
    dipoles = symmetrize_block(problem.group, system.team.sum(dipoles), fields.representation)
    dipoles += sternheimer_correction(problem, solution) + dyson_correction(problem, *solution.inputs_and_outputs())
    epsilon = np.eye(3) - 2 * np.pi / system.crystal.volume * (dipoles + dipoles.T).real
    electronic = solution.summed(problem, gradient_change).real.reshape(-1, 3, 3).mT
    return epsilon, system.crystal.charges[:, None, None] * np.eye(3) - electronic
