"""From a step's settings to the engine's objects."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.basis.fields import Shape
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh, centred
from aiida_dfpt_krylov.engine.basis.symmetry import default_grid
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.system import Discretization, System
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE
from aiida_dfpt_krylov.job.execution.request import Request


def input_crystal(request: Request) -> Crystal:
    structure, model = request.structure, request.model
    pseudos = {
        element: load_pseudopotential(element, model.pseudos[element], model.radial_cutoff_of(element))
        for element in structure.elements
    }
    moments = np.array(request.model.magnetic_moments or [0.0] * len(structure.symbols), float)
    atoms = tuple(pseudos[symbol] for symbol in structure.symbols)
    return Crystal(structure.cell_bohr, np.array(structure.scaled_positions, float), atoms, moments)


def hubbard_u_by_atom(request: Request) -> list[float | None]:
    """In eV, for each atom of the input cell; None where it has no U."""
    symbols = request.structure.symbols
    by_atom: list[float | None] = [None] * len(symbols)
    for element, given in request.model.hubbard_u_ev.items():
        atoms = [atom for atom, symbol in enumerate(symbols) if symbol == element]
        values = given if isinstance(given, list) else [given] * len(atoms)
        if len(values) != len(atoms):
            raise InputError(
                f"model.hubbard_u_ev has {len(values)} values for the {len(atoms)} {element} atoms of the input cell; "
                "give one for each, or a single number"
            )
        for atom, value in zip(atoms, values, strict=True):
            by_atom[atom] = value
    return by_atom


def engine_model(request: Request) -> Model:
    model = request.model
    hubbard_u = tuple(None if value is None else value / EV_PER_HARTREE for value in hubbard_u_by_atom(request))
    hubbard_u = hubbard_u if model.hubbard_u_ev else ()
    return Model(model.functional, model.dispersion != "none", model.two_dimensional, hubbard_u, model.spin_orbit)


def _final_grid(request: Request, crystal: Crystal) -> Shape:
    """By default a supercell repeats the input cell's grid, so that both are the same discrete problem."""
    if request.basis.fft_size:
        return tuple(request.basis.fft_size)
    return tuple(np.multiply(default_grid(crystal, request.basis.ecut_ha), request.supercell).tolist())


def final_system(request: Request, team: Team) -> System:
    crystal, basis = input_crystal(request), request.basis
    mesh = Mesh(request.final_kpoints(), tuple(basis.kshift))
    grid = _final_grid(request, crystal)
    discretization = Discretization(basis.ecut_ha, grid, mesh, basis.symmetry, basis.symmetry_beyond_grid)
    return System(crystal.repeated(request.supercell), engine_model(request), discretization, team)


def unit_cell_system(request: Request, final: System) -> System:
    """The input cell on the mesh that folds onto the supercell's. It only gives a start, so it uses symmetry."""
    crystal = input_crystal(request)
    quotients, remainders = np.divmod(final.shape, request.supercell)
    shape = default_grid(crystal, final.ecut) if remainders.any() else tuple(quotients.tolist())
    mesh = Mesh(tuple(np.multiply(final.mesh.sizes, request.supercell).tolist()), final.mesh.shift)
    discretization = replace(final.discretization, shape=shape, mesh=mesh, use_symmetry=True)
    return System(crystal, final.model, discretization, final.team)


def wave_vector(request: Request) -> np.ndarray:
    return exact_wave_vector(request.qpoint or (0, 0, 0))


def exact_wave_vector(given: Sequence[float]) -> np.ndarray:
    """The q in the first cell, with fractions such as 0.33333333 made exact."""
    q = np.array(given, float)
    nearest = np.array([float(Fraction(value).limit_denominator(120)) for value in q])
    return centred(np.where(np.abs(q - nearest) < 1e-7, nearest, q))
