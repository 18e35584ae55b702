"""Tiny crystals, and answers for them that share no algorithm with the engine's iterative ones."""

from functools import cache

import numpy as np

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.basis.symmetry import default_grid
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.response.dyson import DysonSolver
from aiida_dfpt_krylov.engine.response.perturbations import Displacements
from aiida_dfpt_krylov.engine.response.problem import DysonProblem, ResponseSettings, response_size
from aiida_dfpt_krylov.engine.scf.loop import ScfSettings, solve_ground_state
from aiida_dfpt_krylov.engine.system import Discretization, System

FCC = (1 - np.eye(3)) / 2
GAMMA = np.zeros(3)


def crystal(lattice, atoms, positions, moments=None, table="GTH-PBE"):
    pseudos = tuple(load_pseudopotential(atom, table) if isinstance(atom, str) else atom for atom in atoms)
    return Crystal(
        np.array(lattice, float), np.array(positions, float), pseudos, np.array(moments or [0.0] * len(atoms))
    )


def system(of, functional="pbe", ecut=4.0, mesh=(2, 2, 2), symmetry=True, shape=None, shift=(0, 0, 0)):
    discretization = Discretization(ecut, shape or default_grid(of, ecut), Mesh(mesh, shift), symmetry)
    return System(of, functional, discretization, Team())


CASES = {
    "insulator": (
        lambda: system(crystal(10.3 * FCC, ["Al", "P"], [[0, 0, 0], [0.26, 0.245, 0.253]]), mesh=(2, 1, 2)),
        ScfSettings(tolerance=1e-11),
    ),
    "metal": (
        lambda: system(
            crystal(np.diag([5.4, 5.5, 7.6]), ["Al", "Al"], [[0, 0, 0], [0.47, 0.52, 0.44]]), mesh=(3, 2, 1)
        ),
        ScfSettings("fermi-dirac", 0.01, tolerance=1e-11),
    ),
    "magnet": (
        lambda: system(
            crystal(np.diag([6.0, 6.5, 8.0]), ["P", "H"], [[0, 0, 0], [0.05, 0.1, 0.33]], [2.0, 0.0]), mesh=(2, 1, 1)
        ),
        ScfSettings("gaussian", 0.02, tolerance=1e-11),
    ),
}


@cache
def ground_state(name):
    build, settings = CASES[name]
    return solve_ground_state(build(), settings)


def dyson_setup(result, displacement, local_only=False, q=GAMMA, **settings):
    """The solver and the block for one displacement."""
    state, symmetry = result.state, result.state.system.symmetry
    group = symmetry.subset([0]) if q.any() else symmetry.keeping_displacement(displacement)
    size = response_size(state, np.abs(displacement).max())
    problem = DysonProblem(state, result.gap, q, group, ResponseSettings(**settings), size)
    block = Displacements(state, problem.basis, problem.group, displacement.reshape(-1, 1) + 0j, local_only)
    return DysonSolver(problem, audit=True), block


def matrix_of(field, basis, rows, columns):
    """<row wave | field | column wave>."""
    places = basis.waves.find(rows.scalar.miller[:, None] - columns.scalar.miller)
    return np.kron(np.eye(rows.components), np.where(places >= 0, field[places], 0))


def dense_hamiltonian(of, waves, potential):
    projectors = of.nonlocal_.projectors(waves)
    nonlocal_part = (projectors.T * of.nonlocal_.strengths) @ projectors.conj()
    return np.diag(waves.squares / 2) + matrix_of(potential, of.fields, waves, waves) + nonlocal_part


def sum_over_states(state, basis, potential):
    """chi0 times a local potential [spin, wave], from all eigenpairs at every k and k + q of the mesh."""
    of, filling = state.system, state.filling
    response, at_fermi_level = np.zeros((2, of.n_spins, len(basis)), complex)
    points = of.mesh.points()
    for point in points:
        here, there = of.waves_at(point), of.waves_at(point + basis.q)
        places = basis.waves.find(there.miller[:, None] - here.miller)
        for spin in range(of.n_spins):
            (low, left), (high, right) = (
                np.linalg.eigh(dense_hamiltonian(of, w, state.potential[spin])) for w in (here, there)
            )
            apart = high[:, None] - low
            change = filling.occupations(spin, high)[:, None] - filling.occupations(spin, low)
            quotients = np.where(
                abs(apart) > 1e-7, change / np.where(apart == 0, 1, apart), filling.slopes(low + apart / 2)
            )
            elements = right.conj().T @ matrix_of(potential[spin], basis, there, here) @ left
            np.add.at(
                response[spin], places[places >= 0], (right @ (quotients * elements) @ left.conj().T)[places >= 0]
            )
            if basis.at_gamma:
                np.add.at(at_fermi_level[spin], places, (left * filling.slopes(low)) @ left.conj().T)
    if at_fermi_level.any():
        response -= at_fermi_level * response[:, basis.origin].sum() / at_fermi_level[:, basis.origin].sum()
    return response * of.capacity / (len(points) * of.crystal.volume)
