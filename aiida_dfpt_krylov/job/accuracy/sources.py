"""How large each source of error is in a finished step. The factors are set by benchmarks/stated_errors.py."""

from collections.abc import Sequence

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.accuracy.modes import Modes
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.protocol.field_meshes import aliases
from aiida_dfpt_krylov.job.protocol.meshes import found_direct_gap_ha, has_free_electrons
from aiida_dfpt_krylov.job.protocol.sampling import decay_rate, field_decay_rate
from aiida_dfpt_krylov.job.protocol.superlattices import range_of, supercell_lattice
from aiida_dfpt_krylov.job.protocol.tolerances import displacement_response_norm
from aiida_dfpt_krylov.job.pseudos.cutoffs import excess_stiffness_ha, missing_energy_ha
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

_SPRINGS_PER_ALIAS = 0.06
"""An insulator's springs are off by this share of the sum of exp(-kappa R) over its k mesh's supercell."""
_FASTEST_DECAY_PER_BOHR = 0.19
_METAL_SPRINGS = 0.015
"""A metal's are off by this share on a mesh of the range below, and less as the square of the range."""
_METAL_RANGE_ANGSTROM_HA = {True: 0.66, False: 0.46}
"""Times the smearing; for free electrons, and for others."""
_SHARE_OF_THE_WINDOW = 0.05
"""In a metal, this share of what the dense mesh changed is still missing."""
_SPRING_PER_MISSING_ENERGY = 1.0
"""In 1/bohr^2."""
_SPRING_PER_OUTER_ENERGY = 30.0
_STIFFNESS_MARGIN, _STIFFNESS_PER_MISSING_ENERGY = 1.5, 15.0
_SPRINGS_PER_SQUARED_RESIDUAL = 3.0
_SHARE_OF_THE_CORRECTION = 0.05


def periodic_axes(request: Request) -> list[bool]:
    return list((~vacuum_axes(request.structure)).tolist())


def alias_sum(request: Request, mesh: CentredMesh, gap_ha: float) -> float:
    """The sum of exp(-kappa R) over the lattice vectors R of the mesh's supercell."""
    cell = request.final_structure().cell_bohr
    lengths = np.linalg.norm(supercell_lattice(mesh, cell, periodic_axes(request)) @ cell, axis=1)
    return float(np.exp(-min(decay_rate(gap_ha), _FASTEST_DECAY_PER_BOHR) * lengths).sum())


def k_mesh_share(ground_state: Step, mesh: CentredMesh | None = None) -> float:
    """The relative error that a k mesh, by default the ground state's, leaves in the springs between the atoms."""
    request, gap = ground_state.request, found_direct_gap_ha(ground_state.results)
    mesh = mesh or CentredMesh(request.final_kpoints())
    if gap:
        return _SPRINGS_PER_ALIAS * alias_sum(request, mesh, gap)
    reach = ANGSTROM_PER_BOHR * range_of(mesh, request.final_structure().cell_bohr, periodic_axes(request))
    needed = _METAL_RANGE_ANGSTROM_HA[has_free_electrons(request.structure)] / max(request.model.temperature_ha, 1e-3)
    return _METAL_SPRINGS * (needed / reach) ** 2


def k_mesh_errors(modes: Modes, ground_state: Step, response: Step) -> np.ndarray:
    """Of the squared frequencies. On two levels, what the dense mesh changed tells what is still missing."""
    request, gap = response.request, found_direct_gap_ha(ground_state.results)
    if request.kind != "qmesh":
        return modes.of_relative_error(k_mesh_share(ground_state))
    mesh, dense = request.step_kind.own(request).meshes()
    if dense is None:
        return modes.of_relative_error(k_mesh_share(ground_state, mesh))
    left = alias_sum(request, dense, gap) / alias_sum(request, mesh, gap) if gap else _SHARE_OF_THE_WINDOW
    measured = left * modes.of_change(response.arrays["window_change"])
    # The two meshes may agree by chance.
    return np.maximum(measured, modes.of_relative_error(k_mesh_share(ground_state, dense)))


def field_mesh_share(field: Step) -> float:
    """The relative error that its k mesh leaves in the dielectric constant, by the model that chose the mesh."""
    request, results = field.request, field.results
    sizes, centrings = results.get("field_kpoints") or request.final_kpoints(), results.get("field_centrings", ())
    mesh, cell = CentredMesh(tuple(sizes), centrings=tuple(map(tuple, centrings))), request.final_structure().cell_bohr
    shifts = np.array(results.get("field_kshifts") or [request.basis.kshift])
    rate = field_decay_rate(results["direct_gap_ha"], abs(np.linalg.det(cell)) / request.n_atoms)
    return aliases(cell, mesh, shifts, periodic_axes(request), rate)


def missing_energies_ha(request: Request, share: float = 1.0) -> np.ndarray:
    """What this share of the cutoff leaves out of each atom's energy, as a free pseudo-atom has it."""
    pseudos, cutoff = request.model.pseudos, share * request.basis.ecut_ha
    return np.array([missing_energy_ha(name, pseudos[name], cutoff) for name in request.final_structure().symbols])


def cutoff_stiffness_ha(request: Request) -> float:
    """The error that the cutoff leaves in the elastic tensor times the volume."""
    pseudos, cutoff, symbols = request.model.pseudos, request.basis.ecut_ha, request.final_structure().symbols
    curvature = sum(abs(excess_stiffness_ha(name, pseudos[name], cutoff)) for name in symbols)
    # The curvature changes sign as the cutoff grows, so the energy itself sets a floor.
    return float(max(_STIFFNESS_MARGIN * curvature, _STIFFNESS_PER_MISSING_ENERGY * missing_energies_ha(request).sum()))


def cutoff_errors(modes: Modes, request: Request, on_stated_mesh: bool) -> np.ndarray:
    """On a few k-points, it also matters which of the plane waves near the cutoff each of them happens to have."""
    springs = _SPRING_PER_MISSING_ENERGY * missing_energies_ha(request)
    if on_stated_mesh:
        springs += _SPRING_PER_OUTER_ENERGY * missing_energies_ha(request, 0.8) / np.prod(request.basis.kpoints)
    return modes.of_springs(springs)


def solver_errors(modes: Modes, responses: Sequence[Step]) -> np.ndarray:
    """Force constants are variational, so their error goes with the square of the bound on the residual."""
    request = responses[0].request
    assert request.response is not None
    size = displacement_response_norm(request.final_structure(), request.model.pseudos, request.basis.ecut_ha)
    bound = request.response.tolerance / max(size, 1.0)
    errors = modes.of_relative_error(bound if request.kind == "dyson" else _SPRINGS_PER_SQUARED_RESIDUAL * bound**2)
    correction = responses[0].results.get("residual_correction_thz", 0.0)
    return errors + 2 * _SHARE_OF_THE_CORRECTION * correction * np.abs(modes.frequencies)
