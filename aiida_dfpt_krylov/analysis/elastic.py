"""Relaxed elastic and piezoelectric tensors, and the moduli that follow from them.

The atoms' relaxation is that of Wu, Vanderbilt and Hamann, Phys. Rev. B 72, 035105 (2005). Tensors are in Voigt
notation, xx yy zz yz xz xy, with engineering shear strains.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aiida_dfpt_krylov.engine.units import (
    ANGSTROM_PER_BOHR,
    COULOMB_M2_PER_E_BOHR2,
    GPA_PER_HARTREE_PER_BOHR3,
)
from aiida_dfpt_krylov.notices import Notice, notice_keys
from aiida_dfpt_krylov.structures.structure import Structure

from .phonons.force_constants import with_sum_rule
from .standard_axes import standard_frames

_PLACES = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_KG_PER_AMU = 1.66053906660e-27
_HBAR_OVER_BOLTZMANN_K_S = 7.638232578e-12
_SOFT_HA_BOHR2 = 1e-6
"""A displacement with a smaller force constant does not hold the atoms in place."""
_COUPLED_HA_BOHR = 1e-4
"""A strain that pushes less than this along a displacement is taken not to couple to it."""


class AtomicRelaxation(NamedTuple):
    displacements: np.ndarray
    """[3N, strain], in bohr."""
    stable: bool
    """False if a strain pushes the atoms along a displacement that lowers the energy."""
    notices: list[Notice]


def full_tensor(voigt: ArrayLike) -> np.ndarray:
    """A 6 x 6 elastic or a 3 x 6 piezoelectric tensor with every Cartesian index written out."""
    expanded = np.asarray(voigt)[:, _PLACES]
    return expanded[_PLACES] if len(expanded) == 6 else expanded


def sound_velocities(elastic_gpa: ArrayLike, density_kg_m3: float, direction: ArrayLike) -> np.ndarray:
    """The three velocities of Christoffel's equation along a Cartesian direction, ascending, in m/s."""
    unit = np.asarray(direction) / np.linalg.norm(direction)
    stiffness = np.einsum("ijkl,j,l->ik", full_tensor(elastic_gpa), unit, unit)
    return np.sqrt(1e9 * np.linalg.eigvalsh(stiffness) / density_kg_m3)


def relax_atoms(internal_strain: np.ndarray, gamma_force_constants: np.ndarray | None) -> AtomicRelaxation:
    """Where the forces `internal_strain` move the atoms. A cell with one atom needs no force constants."""
    count = len(internal_strain) // 3
    if gamma_force_constants is None:
        return AtomicRelaxation(np.zeros_like(internal_strain), True, [])
    constants = with_sum_rule(np.reshape(gamma_force_constants, (1, count, 3, count, 3))).real
    optical = np.linalg.svd(np.tile(np.eye(3), (count, 1)))[0][:, 3:]
    springs, modes = np.linalg.eigh(optical.T @ constants.reshape(3 * count, -1) @ optical)
    modes = optical @ modes
    pushes, soft = modes.T @ internal_strain, springs < _SOFT_HA_BOHR2
    displacements = modes[:, ~soft] @ (pushes[~soft] / springs[~soft, None])
    if not soft.any():
        return AtomicRelaxation(displacements, True, [])
    stable = bool(np.abs(pushes[soft]).max() < _COUPLED_HA_BOHR)
    consequence = (
        "No strain couples to it, so the tensors hold for this structure, which is a saddle point"
        if stable
        else "A strain couples to it, so the crystal counts as mechanically unstable, and the relaxed tensors leave "
        "that mode out"
    )
    warning = f"An optical mode at Gamma is unstable. {consequence}. Relax the structure along that mode."
    return AtomicRelaxation(displacements, stable, [Notice("soft_mode_at_gamma", warning)])


def elastic_analysis(
    structure: Structure,
    clamped_gpa: ArrayLike,
    internal_strain: np.ndarray,
    gamma_force_constants: np.ndarray | None,
    dielectric: Mapping[str, Any] | None,
    sheet: bool = False,
) -> dict[str, Any]:
    """`dielectric` holds the raw `born_charges` and `piezoelectric_clamped_c_m2` of an insulator."""
    volume, clamped = abs(np.linalg.det(structure.cell_bohr)), np.array(clamped_gpa)
    displacements, atoms_hold, notices = relax_atoms(internal_strain, gamma_force_constants)
    relaxed = clamped - GPA_PER_HARTREE_PER_BOHR3 / volume * internal_strain.T @ displacements
    tensors = {"elastic": relaxed, "elastic_clamped": clamped}
    if dielectric is not None:
        charges, electronic = np.array(dielectric["born_charges"]), np.array(dielectric["piezoelectric_clamped_c_m2"])
        ionic = np.hstack(charges - charges.mean(axis=0)) @ displacements * COULOMB_M2_PER_E_BOHR2 / volume
        tensors |= {"piezoelectric": electronic + ionic, "piezoelectric_clamped": electronic}
    results = (_of_sheet if sheet else _of_bulk)(structure, tensors, atoms_hold)
    if atoms_hold and not results["mechanically_stable"]:
        notices.append(
            Notice(
                "mechanically_unstable",
                "The crystal is mechanically unstable: its elastic tensor has a negative eigenvalue, so some strain "
                "lowers the energy, and there are no moduli or sound velocities. In a metal, check first with more "
                "k-points.",
            )
        )
    return results | {"internal_strain_ha_bohr": internal_strain.reshape(-1, 3, 6).tolist()} | notice_keys(notices)


def _of_bulk(structure: Structure, tensors: Mapping[str, np.ndarray], atoms_hold: bool) -> dict[str, Any]:
    elastic = tensors["elastic"]
    results: dict[str, Any] = {
        f"{name}_{'gpa' if name.startswith('elastic') else 'c_m2'}": tensor.tolist() for name, tensor in tensors.items()
    }
    results |= _in_standard_axes(structure, elastic, tensors.get("piezoelectric"))
    softest = float(np.linalg.eigvalsh(elastic)[0])
    results |= {"mechanically_stable": atoms_hold and softest > 0, "lowest_elastic_eigenvalue_gpa": softest}
    if not results["mechanically_stable"]:
        return results
    if "piezoelectric" in tensors:
        strain_per_field = 1e3 * np.linalg.solve(elastic, tensors["piezoelectric"].T).T
        results |= {
            "piezoelectric_d_pc_n": strain_per_field.tolist(),
            "piezoelectric_norm_c_m2": float(np.linalg.norm(full_tensor(tensors["piezoelectric"]))),
        }
    return results | polycrystal(structure, elastic)


def turned(voigt: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """An elastic or a piezoelectric tensor in the axes that are the rows of `axes`."""
    first, second = np.array([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]).T
    bond = np.einsum("vi,vj,ijw->vw", axes[first], axes[second], np.eye(6)[_PLACES])
    return (bond if len(voigt) == 6 else axes) @ voigt @ bond.T


def _in_standard_axes(structure: Structure, elastic: np.ndarray, piezoelectric: np.ndarray | None) -> dict[str, Any]:
    """Where symmetry leaves the sense of an axis open, the first of e33, e11, e22, e36, e31, e14 that counts is
    positive; then the elastic constants decide. So the tensors do not depend on how the crystal was given."""
    polar = np.zeros((3, 6)) if piezoelectric is None else piezoelectric

    def signs(axes: np.ndarray) -> list[float]:
        e, c = turned(polar, axes) / max(np.abs(polar).max(), 1e-3), turned(elastic, axes) / np.abs(elastic).max()
        entries = np.r_[e[[2, 0, 1, 2, 2, 0], [2, 0, 1, 5, 0, 3]], e.ravel(), c[np.triu_indices(6, 1)], c.diagonal()]
        return list(entries.round(4))

    axes = max(standard_frames(structure), key=signs)
    found = {"standard_axes": axes, "elastic_standard_gpa": turned(elastic, axes)}
    if piezoelectric is not None:
        found["piezoelectric_standard_c_m2"] = turned(piezoelectric, axes)
    return {key: (value.round(10) + 0.0).tolist() for key, value in found.items()}


def polycrystal(structure: Structure, elastic_gpa: np.ndarray) -> dict[str, Any]:
    """Hill's mean of the bounds of Voigt and Reuss, and the sound velocities and Debye temperature that it gives."""

    def sums(matrix: np.ndarray) -> tuple[float, float, float]:
        return matrix[:3, :3].trace(), np.triu(matrix[:3, :3], 1).sum(), matrix[3:, 3:].trace()

    (along, across, shears), (soft_along, soft_across, soft_shears) = map(
        sums, (elastic_gpa, np.linalg.inv(elastic_gpa))
    )
    bulks = [1 / (soft_along + 2 * soft_across), (along + 2 * across) / 9]
    rigidities = [15 / (4 * soft_along - 4 * soft_across + 3 * soft_shears), (along - across + 3 * shears) / 15]
    bulk, shear = np.mean(bulks), np.mean(rigidities)
    volume_m3 = 1e-30 * abs(np.linalg.det(structure.cell_angstrom))
    density = _KG_PER_AMU * sum(structure.masses_amu) / volume_m3
    longitudinal, transverse = np.sqrt(1e9 * np.array([bulk + 4 * shear / 3, shear]) / density)
    mean = ((longitudinal**-3 + 2 * transverse**-3) / 3) ** (-1 / 3)
    debye_wave_number = np.cbrt(6 * np.pi**2 * len(structure.symbols) / volume_m3)
    results = {
        "bulk_modulus_gpa": bulk,
        "shear_modulus_gpa": shear,
        "young_modulus_gpa": 9 * bulk * shear / (3 * bulk + shear),
        "poisson_ratio": (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear),
        "bulk_modulus_bounds_gpa": bulks,
        "shear_modulus_bounds_gpa": rigidities,
        "elastic_anisotropy": 5 * rigidities[1] / rigidities[0] + bulks[1] / bulks[0] - 6,
        "density_kg_m3": density,
        "sound_velocity_longitudinal_m_s": longitudinal,
        "sound_velocity_transverse_m_s": transverse,
        "sound_velocity_mean_m_s": mean,
        "sound_velocities_m_s": [sound_velocities(elastic_gpa, density, axis) for axis in np.eye(3)],
        "debye_temperature_k": _HBAR_OVER_BOLTZMANN_K_S * debye_wave_number * mean,
    }
    return {key: np.asarray(value).tolist() for key, value in results.items()}


def sheet_axes(cell: ArrayLike) -> np.ndarray:
    """Rows x and y in the plane of the first two lattice vectors, and its normal: the Cartesian axes if z is that."""
    first, second, _ = np.asarray(cell)
    normal = np.cross(first, second)
    normal /= np.linalg.norm(normal)
    if abs(normal[2]) > 1 - 1e-9:
        return np.eye(3)
    along = first / np.linalg.norm(first)
    return np.array([along, np.cross(normal, along), normal])


def _of_sheet(structure: Structure, tensors: Mapping[str, np.ndarray], atoms_hold: bool) -> dict[str, Any]:
    """Per area, for the strains xx, yy and xy in the plane."""
    axes = sheet_axes(structure.cell_angstrom)
    height_m = 1e-10 * ANGSTROM_PER_BOHR * abs(structure.cell_bohr[2] @ axes[2])
    strains = np.array([np.outer(axes[i], axes[j]) for i, j in ((0, 0), (1, 1), (0, 1))])
    to_plane = np.einsum("sij,ijv->vs", strains, np.eye(6)[_PLACES])
    per_area = {
        f"{name}_n_m": 1e9 * height_m * to_plane.T @ tensor @ to_plane
        for name, tensor in tensors.items()
        if name.startswith("elastic")
    }
    per_area |= {
        f"{name}_pc_m": 1e12 * height_m * axes @ tensor @ to_plane
        for name, tensor in tensors.items()
        if name.startswith("piezoelectric")
    }
    elastic = per_area["elastic_n_m"]
    stable = atoms_hold and bool(np.linalg.eigvalsh(elastic)[0] > 0)
    if stable:
        soft = np.linalg.inv(elastic)
        bulk = (elastic[:2, :2].sum() / 4 + 1 / soft[:2, :2].sum()) / 2
        stiffest = (elastic[0, 0] + elastic[1, 1] - 2 * elastic[0, 1] + 4 * elastic[2, 2]) / 8
        shear = (stiffest + 2 / (soft[0, 0] + soft[1, 1] - 2 * soft[0, 1] + soft[2, 2])) / 2
        per_area |= {
            "layer_modulus_n_m": bulk,
            "shear_modulus_n_m": shear,
            "young_modulus_n_m": 4 * bulk * shear / (bulk + shear),
            "poisson_ratio": (bulk - shear) / (bulk + shear),
        }
        if "piezoelectric_pc_m" in per_area:
            per_area["sheet_piezoelectric_d_pm_v"] = per_area["piezoelectric_pc_m"] @ soft
    return {key: value.tolist() for key, value in per_area.items()} | {"mechanically_stable": stable}
