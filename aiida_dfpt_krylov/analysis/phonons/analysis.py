"""Bands, thermal properties and the verdict on stability, from the force constants of a q mesh or a supercell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.scalars import thermal_scalars
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.notices import notice_keys, notices_in
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import contacts

from .dielectric import dielectric_analysis
from .doubts import UNSTABLE_BELOW_THZ, flexural_notices, mesh_notices, stability_notices, sum_rule_notices
from .force_constants import (
    frequencies_thz,
    hermitian,
    in_real_space,
    unfold_displacements,
    unfold_qpoints,
    with_sum_rule,
)
from .interpolation import Interpolation
from .irreducible import irreducible_qpoints
from .rigid_motions import rotation_notices, without_rotations
from .sheet_constants import SheetConstants
from .sheet_interpolation import SheetInterpolation
from .symmetry import Centrings, Moments, StructureLike, flat_index, mesh_points, operations, parsed


@dataclass(frozen=True, eq=False)
class PhononAnalysis:
    results: dict[str, Any]
    arrays: dict[str, np.ndarray]
    phonopy_yaml: str


def from_qmesh(
    structure: StructureLike,
    moments: Moments,
    qmesh: Sequence[int],
    qpoints: Sequence[Sequence[float]],
    force_constants: Sequence[np.ndarray],
    dielectric: Mapping[str, Any] | None,
    symmetry: bool = True,
    grid_pinning: np.ndarray | None = None,
    centrings: Centrings = (),
) -> PhononAnalysis:
    """From the 3N by 3N force constants at the irreducible q of a mesh.

    `grid_pinning` is the 3 x 3 stiffness with which the FFT grid alone holds the cell in place, in Ha/bohr^2.
    With `centrings` the q are those of a smaller supercell. Its force constants then give the rest of the mesh, whose
    own interpolation reproduces them, as its supercell contains the smaller one.
    """
    crystal, computed_q = parsed(structure), np.array(qpoints, dtype=float)
    computed = np.reshape(force_constants, (len(qpoints), len(crystal.symbols), 3, len(crystal.symbols), 3))
    group, all_q = operations(crystal, moments, qmesh, symmetry), mesh_points(qmesh) / qmesh
    held = CentredMesh(tuple(qmesh), centrings=tuple(map(tuple, centrings))).holds(all_q)
    constants = unfold_qpoints(group, qmesh, computed_q, computed, held)
    if centrings:
        polar = (
            dielectric_analysis(crystal, dielectric, constants[0])
            if dielectric and contacts(crystal).dimensionality > 1
            else None
        )
        periodic = in_real_space(hermitian(constants), qmesh) * (len(centrings) + 1)
        model = Interpolation(crystal, moments, qmesh, periodic, polar, symmetry, centrings)
        constants[~held] = model.constants(crystal, all_q[~held])
    rest = dielectric, symmetry, grid_pinning, model if centrings else None
    return _analyse(crystal, moments, qmesh, constants, computed_q, computed, *rest)


def from_supercell(
    structure: StructureLike,
    moments: Moments,
    supercell: Sequence[int],
    displacements: Sequence[Mapping[str, Any]],
    delta_forces: Sequence[Any],
    dielectric: Mapping[str, Any] | None,
    symmetry: bool = True,
    grid_pinning: np.ndarray | None = None,
) -> PhononAnalysis:
    """From the derivatives of a supercell's forces along its irreducible displacements."""
    crystal = parsed(structure)
    forces = np.reshape(delta_forces, (len(displacements), prod(supercell), len(crystal.symbols), 3))
    constants = unfold_displacements(
        operations(crystal, moments, supercell, symmetry), supercell, displacements, forces
    )
    qpoints = np.array(irreducible_qpoints(crystal, moments, supercell, symmetry))
    computed = constants[flat_index(qpoints * supercell, supercell)]
    return _analyse(crystal, moments, supercell, constants, qpoints, computed, dielectric, symmetry, grid_pinning)


def _analyse(
    structure: Structure,
    moments: Moments,
    mesh: Sequence[int],
    constants: np.ndarray,
    qpoints: np.ndarray,
    computed: np.ndarray,
    dielectric: Mapping[str, Any] | None,
    symmetry: bool,
    grid_pinning: np.ndarray | None,
    of_computed: Interpolation | None = None,
) -> PhononAnalysis:
    """`constants` cover the whole mesh. `computed` are the raw ones at the irreducible `qpoints`.

    `of_computed` is the model on the supercell that was computed, if that is smaller than the mesh's.
    """
    masses, linked, all_points = structure.masses_amu, contacts(structure), mesh_points(mesh) / mesh
    at_computed = flat_index(qpoints * mesh, mesh)
    polar = dielectric_analysis(structure, dielectric, constants[0]) if dielectric else {}
    corrected = with_sum_rule(constants)
    raw_thz, summed_thz = frequencies_thz(computed, masses), frequencies_thz(corrected[at_computed], masses)
    notices = notices_in(polar) + rotation_notices(structure, linked, constants[0])
    notices += sum_rule_notices(structure, linked, qpoints, constants[0], raw_thz, summed_thz, grid_pinning)
    notices += mesh_notices(structure, moments, mesh, linked)

    sheet = SheetConstants(structure, mesh, constants, polar) if structure.is_sheet else None
    corrected = sheet.at(all_points) if sheet else without_rotations(structure, linked, all_points, corrected)
    corrected_thz = frequencies_thz(corrected[at_computed], masses)
    if sheet:
        notices += flexural_notices(summed_thz, corrected_thz)
    arrays = {
        "force_constants_raw_ha_bohr2": in_real_space(constants, mesh),
        "force_constants_ha_bohr2": in_real_space(corrected, mesh),
    }
    # Phonopy's long-range term is that of a bulk crystal, which nothing in vacuum has.
    bulk_polar = polar if not sheet and linked.dimensionality > 1 else None
    phonopy = Interpolation(structure, moments, mesh, arrays["force_constants_ha_bohr2"], bulk_polar, symmetry)
    model = SheetInterpolation(structure, sheet) if sheet else phonopy
    zone_arrays, zone_q, zone_thz = model.sample_zone()
    arrays |= model.bands() | zone_arrays
    if linked.dimensionality:
        arrays["band_outer_shell_thz"] = (of_computed or phonopy).outer_shell_shifts(arrays["band_qpoints"])
    all_q = np.vstack([qpoints, arrays["band_qpoints"], zone_q])
    all_thz = np.vstack([corrected_thz, arrays["band_frequencies_thz"], zone_thz])
    # The rounding lets a computed q win over the same q on the interpolated path.
    softest, lowest = all_q[all_thz[:, 0].round(4).argmin()], float(all_thz.min())

    notices += stability_notices(float(corrected_thz.min()), lowest, softest)
    results = polar | {
        "qpoints": qpoints.tolist(),
        "frequencies_thz": raw_thz.tolist(),
        "frequencies_corrected_thz": corrected_thz.tolist(),
        "acoustic_sum_rule_violation_thz": float(np.abs(summed_thz - raw_thz).max()),
        "dynamically_stable": lowest > UNSTABLE_BELOW_THZ,
        "lowest_frequency_thz": lowest,
        "highest_frequency_thz": float(all_thz.max()),
        "softest_qpoint": (softest.round(12) + 0).tolist(),
        "zero_point_energy_kj_mol": float(arrays["free_energy_kj_mol"][0]),
        **thermal_scalars(arrays),
        **notice_keys(notices),
    }
    return PhononAnalysis(results, arrays, phonopy.yaml())
