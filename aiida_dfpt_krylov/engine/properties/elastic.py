"""Second derivatives of the energy by a strain and by another strain, a displacement or an electric field."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..basis.symmetrizer import symmetrize_block, symmetrize_couplings
from ..linalg.blocks import overlaps, real_dots
from ..response.dyson import DysonSolver, FinishedBlock, Guess, Solution
from ..response.problem import DysonProblem
from ..response.strain import StrainDifferences, StrainedCell, Strains
from ..response.tensors import LENGTHS, components_of, tensor_representation
from ..response.two_grid import solve_on_two_levels
from ..scf.ground_state import GroundState
from .forces import dyson_correction, gradient_change, sternheimer_correction

_WIDER_SMEARING = 1.4
_FEW_STATES = 1e-3
"""In Ha/bohr^3. A smaller sum, as in a semimetal, holds too little of the stiffness for its noise to count fully."""


class StrainDerivatives(NamedTuple):
    """With the atoms clamped, by the six strains of Voigt's notation, in atomic units."""

    elastic: np.ndarray
    """The symmetric part of the derivative of the stress, 6 x 6."""
    internal_strain: np.ndarray
    """The derivative of the forces, [3N, 6]."""


class FrozenDerivatives(NamedTuple):
    """Along each of a set of strains, at fixed orbitals."""

    potential: np.ndarray
    """[strain, spin, wave]"""
    stress: np.ndarray
    """[strain, strain]"""
    gradient: np.ndarray
    """[3N, strain]"""


def frozen_derivatives(differences: StrainDifferences) -> FrozenDerivatives:
    state, system = differences.state, differences.state.system

    def measured(cell: StrainedCell) -> np.ndarray:
        density_terms, electrons = cell.density_terms(), cell.electrons
        terms = [*density_terms, *cell.orbital_terms]
        stress = np.sum([term.strain_derivative(electrons) for term in terms], axis=0) / cell.crystal.volume
        gradient = np.sum([term.gradient(electrons) for term in terms], axis=0)
        return np.concatenate([components_of(stress), gradient.ravel(), cell.potential(density_terms).ravel()])

    stress, gradient, potential = np.split(differences.of(measured), [6, 6 + 3 * len(system.crystal)], axis=1)
    stress = symmetrize_block(system.symmetry, (stress @ differences.patterns).real.T, differences.representation)
    gradient = symmetrize_couplings(system.symmetry, np.zeros(3), gradient.real.T, differences.representation)
    if system.hubbard and (matrices := differences.site_matrices) is not None:
        stress += np.einsum("isamn,jsamn->ij", matrices, system.hubbard.kernel(matrices)) / system.crystal.volume
        gradient += system.hubbard.gradient_change(state.site_matrix_gradients, np.zeros(gradient.shape), matrices)
    return FrozenDerivatives(potential.reshape(-1, *state.density.shape), stress, gradient.real)


def strain_derivatives(
    solver: DysonSolver,
    patterns: np.ndarray,
    blocks: list[slice],
    guess: Callable[[slice], Guess | None] = lambda block: None,
) -> StrainDerivatives:
    """From the responses to the orthonormal strains `patterns`. Any strain outside their span gets zeros.

    The elastic tensor is variational: within a block its error is of second order in all residuals.
    """
    problem, count = solver.problem, patterns.shape[1]
    differences = StrainDifferences(problem.state, patterns)
    frozen = frozen_derivatives(differences)
    finished = {} if solver.finished is None else solver.finished
    for block in blocks:
        if (block.start, block.stop) in finished:
            continue
        strains = partial(Strains, differences=differences, potentials=frozen.potential, block=block)
        solution = solve_on_two_levels(solver, strains, guess(block))
        assert solution.evaluation is not None
        columns = _couplings(problem, solution, differences, frozen.potential)
        columns[block] += sternheimer_correction(problem, solution).real
        columns = np.vstack([columns, solution.summed(problem, gradient_change).real])
        finished[block.start, block.stop] = FinishedBlock(columns, *solution.inputs_and_outputs())
        solution.evaluation.orbitals.pairs.clear()  # The next block needs the memory.
        del solution
    parts, inputs, outputs = zip(*(finished[block.start, block.stop] for block in blocks), strict=True)
    energy, gradient = np.split(np.hstack(parts), [count])
    energy = energy + dyson_correction(problem, np.concatenate(inputs), np.concatenate(outputs)).real
    to_voigt = patterns.real.T * LENGTHS
    elastic = to_voigt.T @ (frozen.stress + energy / problem.basis.volume) @ to_voigt
    return StrainDerivatives((elastic + elastic.T) / 2, -(frozen.gradient + gradient) @ to_voigt)


def fermi_surface_noise(state: GroundState) -> float:
    """How badly the k mesh samples the Fermi surface's part of a metal's shear constants, as a fraction of that part.

    A shear moves electrons between parts of the Fermi surface, which softens the crystal by the sum of f' D^2. That
    term is the slowest to converge in k, and its noise dies fast as the smearing widens. So its change with a wider
    smearing measures the noise. The kinetic energy gives the deformation potential D its shape, though not its size.
    """
    system, filling, sums = state.system, state.filling, np.zeros((2, 6, 6))
    if filling.counts:
        return 0.0
    wider = replace(filling, temperature=_WIDER_SMEARING * filling.temperature)
    for weight, _, bands in system.team.shelf.each(state.my_bands()):
        near = np.abs(bands.energies - filling.fermi_level) < 4 * wider.temperature
        vectors, energies = bands.waves.vectors, bands.energies[near]
        squares = np.einsum("ng,gi,gj->nij", np.abs(bands.orbitals[near]) ** 2, vectors, vectors)
        shears = components_of(squares - np.trace(squares, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3)
        sums += [weight * (shears * one.slopes(energies)) @ shears.T for one in (filling, wider)]
    representation = tensor_representation(system.symmetry, np.eye(6))
    own, wide = (symmetrize_block(system.symmetry, total, representation) for total in system.team.sum(sums))
    return float(np.abs(own - wide).max() / max(np.abs(wide).max(), _FEW_STATES * system.crystal.volume))


def clamped_piezoelectric(problem: DysonProblem, fields: Solution) -> np.ndarray:
    """The proper tensor [field, Voigt strain] in e/bohr^2: minus the change of the stress in an electric field."""
    representation = tensor_representation(problem.group, np.eye(6))
    if not np.any(np.abs(np.einsum("gij,gab->iajb", representation, problem.group.cartesian)) > 1e-6):
        return np.zeros((3, 6))  # Symmetry forbids it, as inversion does.
    differences = StrainDifferences(problem.state, np.eye(6))
    potentials = differences.of(StrainedCell.potential)
    couplings = fields.summed(problem, partial(_couplings, differences=differences, potentials=potentials))
    return -couplings.T * LENGTHS / problem.basis.volume


def _couplings(
    problem: DysonProblem, solution: Solution, differences: StrainDifferences, potentials: np.ndarray
) -> np.ndarray:
    """The trace of dH/d(strain) times the response of the density matrix, [strain, perturbation]."""
    assert solution.evaluation is not None
    (output, orbitals), block, system = solution.evaluation, solution.block, problem.system
    known = block.actions if isinstance(block, Strains) and len(block) == len(potentials) else {}
    total = np.zeros((len(potentials), len(block)))
    for pair, responses in problem.chi0.with_responses(orbitals):
        actions = known[pair.key] if known else differences.actions(pair)
        total += responses.couplings(pair, actions).real
        if output.fermi_shifts.any():
            levels = real_dots(pair.orbitals[:, None], actions)
            total -= np.outer(pair.weight * pair.slopes @ levels, output.fermi_shifts)
    representation = tensor_representation(problem.group, differences.patterns)
    total = (representation @ system.team.sum(total) @ block.representation.mT).mean(axis=0)
    joined = system.unknowns.join(potentials, differences.site_potentials).reshape(len(potentials), -1)
    return total + problem.basis.volume * overlaps(joined, output.density.reshape(len(block), -1)).real
