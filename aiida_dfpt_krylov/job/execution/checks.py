"""What can be refused before any work."""

from math import prod

import numpy as np

from aiida_dfpt_krylov.engine.basis.fields import fast_size, smallest_grid
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.memory import footprint, plan_memory
from aiida_dfpt_krylov.job.execution.model_checks import check_model
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.system import final_system, input_crystal
from aiida_dfpt_krylov.job.pseudos.tables import gth_cost_advice
from aiida_dfpt_krylov.parsing.limits import MAX_GRID_POINTS


def checked_system(request: Request, team: Team) -> System:
    """The system of a step. Raises InputError if it cannot give a right answer, or cannot fit into memory."""
    crystal, ecut = input_crystal(request).repeated(request.supercell), request.basis.ecut_ha
    check_model(request, input_crystal(request))
    least = smallest_grid(crystal, ecut)
    if prod(least) > MAX_GRID_POINTS:
        advice = gth_cost_advice(request.model.pseudos, request.model.functional, ecut)
        raise InputError(
            f"this cell and cutoff need a grid of {' x '.join(map(str, least))}, past the limit of "
            f"{MAX_GRID_POINTS:,} points; lower basis.ecut_ha, or choose a smaller or less skewed cell"
            f"{advice and '. '}{advice}"
        )
    electrons = crystal.n_electrons
    if request.model.smearing == "none" and abs(electrons * crystal.n_spins / 2 % 1) > 1e-8:
        raise InputError(
            f"{electrons:g} electrons cannot fill whole bands, so this is a metal or a magnet; "
            "set model.smearing, or give model.magnetic_moments"
        )
    waves = crystal.volume * (2 * ecut) ** 1.5 / (6 * np.pi**2)
    bands = max(with_extra_bands(int(np.ceil(electrons / 2))), request.scf.n_bands or 0)
    if waves < 2 * bands:
        raise InputError(
            f"basis.ecut_ha = {ecut:g} gives about {waves:.0f} plane waves, too few for {bands} bands; raise it"
        )
    if request.basis.fft_size and any(np.less(request.basis.fft_size, least)):
        raise InputError(
            f"basis.fft_size {list(request.basis.fft_size)} cannot hold the density at {ecut:g} Ha; "
            f"use at least {[fast_size(size) for size in least]}, or leave it out"
        )
    # With the fewest k-points that symmetry could leave, because finding the symmetry of a huge cell is slow itself.
    fewest = -(-prod(request.final_kpoints()) // 48)
    plan_memory(request, footprint(request, crystal, tuple(request.basis.fft_size or least), (fewest, 0), 8))
    return final_system(request, team)


def refuse_broken_symmetry(
    name: str, mesh: Mesh, system: System, way_out: str = "give equivalent axes one size"
) -> None:
    if len(mesh.compatible(system.symmetry)) < len(system.symmetry):
        raise InputError(f"{name} {list(mesh.sizes)} breaks the crystal's symmetry; {way_out}")
