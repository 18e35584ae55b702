"""What dispersion, the Coulomb cutoff of a sheet, a Hubbard U and spin-orbit coupling ask of a step."""

from importlib.util import find_spec

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.terms.dispersion import DAMPED_FUNCTIONALS
from aiida_dfpt_krylov.engine.terms.hubbard import hubbard_shell
from aiida_dfpt_krylov.engine.terms.sheet import cell_height, sheet_thickness
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.system import wave_vector

_ELECTRON_REACH_ANGSTROM = 2.0
"""How far the density of a sheet is taken to reach beyond its outermost nuclei."""


def check_model(request: Request, crystal: Crystal) -> None:
    """`crystal` is the input cell."""
    model = request.model
    if model.dispersion != "none" and model.functional not in DAMPED_FUNCTIONALS:
        raise InputError(
            f"model.dispersion {model.dispersion} has no parameters for the functional {model.functional}; "
            f"use {' or '.join(DAMPED_FUNCTIONALS)}, or leave dispersion out"
        )
    if model.dispersion != "none" and find_spec("dftd3") is None:
        raise InputError(
            f"model.dispersion {model.dispersion} needs the dftd3 library, which pip installs only on x86-64; get it "
            "from conda-forge (dftd3-python) or build it with `pip install dftd3`, or set dispersion to none"
        )
    if model.two_dimensional:
        _check_sheet(request, crystal)
    if model.spin_orbit:
        _check_spin_orbit(request, crystal)
    for pseudo in crystal.species:
        if pseudo.element in model.hubbard_u_ev:
            hubbard_shell(pseudo)


def _check_spin_orbit(request: Request, crystal: Crystal) -> None:
    if crystal.n_spins > 1:
        raise InputError(
            "model.spin_orbit does not work with magnetic moments; turn it off, or set model.magnetic_moments to zeros"
        )
    if request.model.hubbard_u_ev:
        raise InputError("model.spin_orbit does not work with model.hubbard_u_ev; remove one of them")
    if not any(pseudo.has_spin_orbit for pseudo in crystal.species):
        raise InputError(
            "model.spin_orbit needs fully relativistic pseudopotentials, and none of "
            f"{', '.join(pseudo.name for pseudo in crystal.species)} is one; give such UPF files in model.pseudos, "
            "or leave them out to use PseudoDojo's"
        )


def _check_sheet(request: Request, crystal: Crystal) -> None:
    height, thickness = (ANGSTROM_PER_BOHR * length(crystal) for length in (cell_height, sheet_thickness))
    # The interaction is cut at half the height, and must still reach from one side of the density to the other.
    least = 2 * (thickness + 2 * _ELECTRON_REACH_ANGSTROM)
    if height < least - 1e-6:
        raise InputError(
            f"model.two_dimensional needs more vacuum: the sheet is {thickness:.1f} angstrom thick, so the cell must "
            f"be at least {least + 0.05:.1f} angstrom high along the third lattice vector, and it is {height:.1f}; "
            "lengthen that vector, or set model.two_dimensional to false for a bulk crystal"
        )
    if request.supercell[2] != 1:
        raise InputError("with model.two_dimensional a supercell cannot repeat the sheet; make its third entry 1")
    if wave_vector(request)[2]:
        raise InputError("with model.two_dimensional q lies in the plane; make the third entry of q 0, or of qmesh 1")
