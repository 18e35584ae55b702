"""Where a ground state starts when an earlier step has solved the same atoms in a nearby geometry or another basis."""

import numpy as np

from aiida_dfpt_krylov.engine.scf import nearby
from aiida_dfpt_krylov.engine.scf.loop import Start
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.signature import stored_system

RESIDUAL_OF_ANOTHER_BASIS = 1e-2
_FARTHEST = 0.2


def start_from_earlier_step(session: Session, system: System) -> Start | None:
    """A first guess from the density and the orbitals in `start_folder`, or None if they are of no use."""
    folder = session.request.start_folder
    stored = storage.read(folder / storage.GROUND_STATE_FILE, session.team) if folder else None
    if not all(session.team.gather(stored is not None)) or stored is None:
        return None
    if (earlier := stored_system(stored, system)) is None:
        return None
    strain = np.linalg.solve(earlier.crystal.lattice, system.crystal.lattice) - np.eye(3)
    moves = (system.crystal.positions - earlier.crystal.positions) @ system.crystal.lattice
    if (distance := float(np.linalg.norm(nearby.as_distance(strain, moves)))) > _FARTHEST:
        return None
    state, results = storage.unpack_ground_state(stored, earlier)
    residual = results["residual"] + distance
    if (earlier.ecut, earlier.shape, earlier.mesh) != (system.ecut, system.shape, system.mesh):
        residual = max(residual, RESIDUAL_OF_ANOTHER_BASIS)
    session.results["started_from"] = "earlier_step"
    density = nearby.density_from(system, [nearby.Bonding.of(earlier, state.density)], [1.0])
    return nearby.start_from(state, density, residual)
