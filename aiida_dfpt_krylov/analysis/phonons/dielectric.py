"""The lattice's part of the dielectric response: Gonze and Lee, Phys. Rev. B 55, 10355 (1997)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.scalars import largest_born_charge
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, ELECTRON_MASSES_PER_AMU
from aiida_dfpt_krylov.notices import Notice, notice_keys
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import contacts

from .force_constants import dynamical_matrices, to_thz, with_sum_rule
from .rigid_motions import rigid_motions, rotation_notices
from .sheet_constants import sheet_polarizability
from .symmetry import StructureLike, parsed

DEBYE_PER_E_ANGSTROM = 4.803204712570263
LARGE_CHARGE_CORRECTION = 0.1
"""The sum of the cell's Born charges, in elementary charges, above which the k mesh is too coarse."""
SOFT_MODE_THZ = 0.05
"""An optical mode below this makes the static tensor meaningless."""


def dielectric_analysis(
    structure: StructureLike, dielectric: Mapping[str, Any], gamma_force_constants: np.ndarray | None
) -> dict[str, Any]:
    """Neutral Born charges beside the raw ones and, given the constants at Gamma, the static tensor and intensities."""
    crystal = parsed(structure)
    n_atoms = len(crystal.symbols)
    epsilon, raw = np.array(dielectric["epsilon_infinity"]), np.array(dielectric["born_charges"])
    charges, violation = raw - raw.mean(axis=0), float(np.abs(raw.sum(axis=0)).max())
    notices = []
    if violation > LARGE_CHARGE_CORRECTION:
        notices.append(
            Notice(
                "born_charges_not_neutral",
                f"The Born charges sum to {violation:.2f} instead of 0. Charge neutrality was imposed, but a "
                "correction this large means that they and the dielectric tensor are not converged: use more "
                "k-points.",
            )
        )
    results = {
        "epsilon_infinity": epsilon.tolist(),
        "epsilon_infinity_mean": float(epsilon.trace() / 3),
        "born_charges": raw.tolist(),
        "born_charges_corrected": charges.tolist(),
        "largest_born_charge": largest_born_charge(charges),
        "charge_neutrality_violation": violation,
    }
    if crystal.is_sheet:
        results["sheet_polarizability_angstrom"] = _per_area(crystal, epsilon)
    if gamma_force_constants is None:
        return results | notice_keys(notices)

    constants = with_sum_rule(np.reshape(gamma_force_constants, (1, n_atoms, 3, n_atoms, 3)))
    linked = contacts(crystal)
    rigid = rigid_motions(crystal, linked, np.zeros(3))[0]
    notices += rotation_notices(crystal, linked, constants[0])
    squares, modes = _vibrations(dynamical_matrices(constants, crystal.masses_amu)[0].real, rigid)
    polarities = np.einsum("afi,aim,a->mf", charges, modes, np.power(crystal.masses_amu, -0.5))
    optical = to_thz(squares)
    frequencies = np.concatenate([np.zeros(rigid.shape[1]), optical])
    intensities = np.concatenate([np.zeros(rigid.shape[1]), DEBYE_PER_E_ANGSTROM**2 * (polarities**2).sum(axis=1)])
    order = np.argsort(frequencies, kind="stable")
    results["gamma_frequencies_thz"] = frequencies[order].tolist()
    results["infrared_intensities_d2_a2_amu"] = intensities[order].tolist()
    if (optical < SOFT_MODE_THZ).any():
        notices.append(
            Notice(
                "soft_mode_at_gamma",
                f"An optical mode at Gamma is unstable or soft ({optical[0]:.2f} THz), so there is no static "
                "dielectric tensor. Relax the structure along that mode.",
            )
        )
        return results | notice_keys(notices)
    volume = abs(np.linalg.det(crystal.cell_bohr))
    ionic = 4 * np.pi / (volume * ELECTRON_MASSES_PER_AMU) * (polarities.T / squares) @ polarities
    if crystal.is_sheet:
        results["sheet_polarizability_static_angstrom"] = _per_area(crystal, epsilon + ionic)
    return results | {
        "epsilon_ionic": ionic.tolist(),
        "epsilon_static": (epsilon + ionic).tolist(),
        "epsilon_static_mean": float((epsilon + ionic).trace() / 3),
        **notice_keys(notices),
    }


def _per_area(sheet: Structure, epsilon: np.ndarray) -> list[list[float]]:
    return (sheet_polarizability(sheet, epsilon) * ANGSTROM_PER_BOHR).tolist()


def _vibrations(matrix: np.ndarray, rigid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and modes [atom, axis, mode] orthogonal to the rigid motions, for which a soft mode could pass."""
    rest = np.linalg.svd(rigid)[0][:, rigid.shape[1] :]
    squares, vectors = np.linalg.eigh(rest.T @ matrix @ rest)
    return squares, (rest @ vectors).reshape(len(matrix) // 3, 3, len(squares))
