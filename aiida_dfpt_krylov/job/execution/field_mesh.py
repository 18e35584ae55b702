"""The k mesh of the response to an electric field, which converges far more slowly than the ground state."""

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.loop import smallest_gap_ha
from aiida_dfpt_krylov.engine.scf.resample import band_edges, on_mesh
from aiida_dfpt_krylov.engine.scf.semimetals import closing_point, crystal_group, missed_special_points
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.memory import footprint, plan_memory
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.protocol.field_meshes import FieldMesh, field_mesh
from aiida_dfpt_krylov.job.protocol.meshes import NARROW_GAP_HA, likely_direct_gap_ha
from aiida_dfpt_krylov.notices import Notice

_BAND_RESIDUAL = 1e-4  # The response refines the bands as far as it needs.


def likely_field_system(request: Request, system: System) -> System:
    """For estimates of cost: the system on the mesh that a crystal of these elements usually gets."""
    gap = likely_direct_gap_ha(request.magnetic_structure())
    mesh = _mesh_for(request, system, gap) if gap else None
    return system.with_mesh(mesh) if mesh else system


def on_field_mesh(session: Session, state: GroundState) -> GroundState:
    """The bands on the mesh that `response.field_k_error` asks for, in the ground state's potential."""
    request, system = session.request, state.system
    if not (request.response and request.response.field_k_error):
        return state
    gap, edge = _checked_direct_gap(state, np.vstack([missed_special_points(system), system.kpoints]))
    if (mesh := _mesh_for(request, system, gap, edge)) is None:
        return state
    count = len(mesh.irreducible(system.symmetry)[0])
    try:
        plan = plan_memory(request, footprint(request, system.crystal, system.shape, (count, count), 8, (3, 3)))
        session.prepare_shelf(session.team.broadcast(plan))
    except InputError as error:
        raise InputError(f"{error}. A larger response.field_k_error gives the field fewer k-points.") from None
    session.results |= _described(mesh)
    session.say(f"direct gap {gap:.4f} Ha: bands on a shifted {'x'.join(map(str, mesh.sizes))} mesh, {count} k-points")
    if gap < NARROW_GAP_HA:
        text = (
            f"The direct gap is only {gap:.4f} Ha. The dielectric constant then converges very slowly in k, and may "
            "be off by 10% or more. Check it with a smaller response.field_k_error."
        )
        session.notices.append(Notice("narrow_gap", text))
    resampled = on_mesh(state, mesh, _BAND_RESIDUAL)
    _checked_direct_gap(resampled, resampled.system.kpoints)
    return resampled


def _described(mesh: FieldMesh) -> dict[str, list]:
    if isinstance(mesh, CentredMesh):
        own: dict[str, list] = {"field_kshifts": [list(mesh.shift)], "field_centrings": list(map(list, mesh.centrings))}
    else:
        own = {"field_kshifts": mesh.shifts.tolist()}
    return {"field_kpoints": list(mesh.sizes)} | own


def _mesh_for(
    request: Request, system: System, direct_gap_ha: float, edge: np.ndarray | None = None
) -> FieldMesh | None:
    if not (request.response and request.response.field_k_error):
        return None
    # An axis that one k-point serves, such as that of a sheet's vacuum, keeps its one point.
    sampled = [size > 1 for size in system.mesh.sizes]
    return field_mesh(
        system.crystal.lattice, crystal_group(system), direct_gap_ha, request.response.field_k_error, sampled, edge
    )


def _checked_direct_gap(state: GroundState, points: np.ndarray) -> tuple[float, np.ndarray]:
    """The smallest direct gap among `points`, and the k-point where it lies. A semimetal is refused."""
    full, empty = band_edges(state, points)
    if where := closing_point(points, full, empty, smallest_gap_ha(state.system)):
        raise InputError(
            f"This crystal is a semimetal: its gap closes at k = {where}, which the ground state's mesh "
            "misses. It screens a static field completely, so it has no finite dielectric tensor or Born charges."
        )
    gaps = (empty - full).min(axis=1)
    return float(gaps.min()), points[gaps.argmin()]
