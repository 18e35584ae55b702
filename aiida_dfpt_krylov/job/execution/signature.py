"""The numbers that define a Hamiltonian. Checkpoints and orbitals carry them, so none is read for another problem."""

from dataclasses import replace

import numpy as np

from aiida_dfpt_krylov.engine.basis.crystal import Crystal
from aiida_dfpt_krylov.engine.pseudos.base import Pseudopotential
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.identity import as_stored
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.storage import Stored

_PROBES_PER_BOHR = np.linspace(0.1, 12, 18)
_IN_THE_NUMBERS = {
    "model": {"functional", "smearing", "temperature_ha", "smear_only_metals", "magnetic_moments"},
    "basis": {"ecut_ha", "kpoints", "kshift", "fft_size", "symmetry"},
}
"""These are compared by what they come to for the final cell, so a supercell equals the same cell given whole."""


def signature(request: Request, system: System) -> Stored:
    """Any key of `model` or `basis` that is not listed above counts as it is written."""
    crystal, model, settings = system.crystal, request.model, request.ground_state_settings()
    atoms = [crystal.lattice.ravel(), crystal.positions.ravel(), _atoms(crystal)]
    basis = [system.ecut, *system.shape, *system.mesh.sizes, *system.mesh.shift, model.temperature_ha]
    others = {
        f"{section}.{key}": value
        for section, listed in _IN_THE_NUMBERS.items()
        for key, value in settings[section].items()
        if key not in listed
    }
    shells = [
        shell.form_factor(_PROBES_PER_BOHR)[0]
        for shell in dict.fromkeys(system.hubbard.shells if system.hubbard else ())
    ]
    return {
        "signature": np.concatenate([*atoms, basis]),
        "model": f"{system.functional} {model.smearing} {model.smear_only_metals} {request.basis.symmetry}",
        "other_settings": as_stored(others),
        "form_factors": np.concatenate([*map(_form_factors, crystal.species), *shells]),
    }


def stored_system(stored: Stored, like: System) -> System | None:
    """The system that a stored signature is of, if it has the same atoms as `like`, in any geometry and basis."""
    crystal, numbers = like.crystal, stored["signature"]
    atoms = _atoms(crystal)
    lattice, positions, found, basis = np.split(numbers, np.cumsum([9, 3 * len(crystal), len(atoms)]))
    if len(basis) != 11 or not np.allclose(found, atoms):
        return None
    shape, sizes = (tuple(part.astype(int).tolist()) for part in (basis[1:4], basis[4:7]))
    mesh = replace(like.mesh, sizes=sizes, shift=tuple(basis[7:10].tolist()))
    discretization = replace(like.discretization, ecut=float(basis[0]), shape=shape, mesh=mesh)
    moved = replace(crystal, lattice=lattice.reshape(3, 3), positions=positions.reshape(-1, 3))
    return System(moved, like.model, discretization, like.team)


def _atoms(crystal: Crystal) -> np.ndarray:
    probe = np.array([0.7, 2.3])
    species = [np.r_[pseudo.valence, pseudo.local(probe), pseudo.projectors(probe).sum()] for pseudo in crystal.species]
    return np.concatenate([crystal.kinds, crystal.moments, *species])


def _form_factors(pseudo: Pseudopotential) -> np.ndarray:
    """All of a pseudopotential that enters the energy, wherever its file lies and however it is written."""
    core = pseudo.core_density(_PROBES_PER_BOHR)
    parts = [pseudo.local(_PROBES_PER_BOHR), pseudo.projectors(_PROBES_PER_BOHR), () if core is None else core]
    parts += [np.r_[channel.angular_momentum, channel.coupling.ravel()] for channel in pseudo.channels]
    parts += [channel.spin_orbit for channel in pseudo.channels if channel.spin_orbit is not None]
    return np.concatenate([np.ravel(part) for part in parts])
