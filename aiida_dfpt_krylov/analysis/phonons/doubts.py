"""Warnings on phonons that should not be trusted."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.units import ELECTRON_MASSES_PER_AMU
from aiida_dfpt_krylov.notices import Notice, notice_keys
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import Connectivity

from .force_constants import to_thz
from .rigid_motions import rigid_motions
from .symmetry import Moments, operations

UNSTABLE_BELOW_THZ = -0.3
LARGE_CORRECTION_THZ = 0.5
_ACOUSTIC_SHARE_OF_THE_ZONE = 0.25
_ZERO_THZ = 0.01
GRID_SHARE = 0.75
"""A violated sum rule is put down to the grid if that explains this much of it."""


def sum_rule_notices(
    structure: Structure,
    linked: Connectivity,
    qpoints: np.ndarray,
    gamma_constants: np.ndarray,
    raw_thz: np.ndarray,
    corrected_thz: np.ndarray,
    grid_pinning: np.ndarray | None,
) -> list[Notice]:
    """Tells a fault from the grid's pinning of the atoms, which the correction removes and which needs no warning."""
    moved = np.abs(corrected_thz - raw_thz)
    if moved.max() <= LARGE_CORRECTION_THZ:
        return []
    start = f"Imposing the acoustic sum rule moved a frequency by {moved.max():.2f} THz"
    if grid_pinning is None:
        return [
            Notice(
                "sum_rule_violated",
                f"{start}. Raise the cutoff, tighten the tolerances, and compare the corrected frequencies.",
            )
        ]
    stiffness = gamma_constants.real.sum(axis=(0, 2))
    rest = np.linalg.norm(stiffness - grid_pinning, 2)
    rest_thz = float(to_thz(rest / (sum(structure.masses_amu) * ELECTRON_MASSES_PER_AMU)))
    if rest_thz > LARGE_CORRECTION_THZ and rest > (1 - GRID_SHARE) * np.linalg.norm(grid_pinning, 2):
        return [
            Notice(
                "sum_rule_violated",
                f"{start}, of which the FFT grid does not explain {rest_thz:.2f} THz. The run is not converged, and "
                "the correction does not mend that: tighten scf.tolerance and response.tolerance.",
            )
        ]
    # Free motions at Gamma are set to zero, however far they move. Sorting can hand their shift to a soft mode.
    free = rigid_motions(structure, linked, np.zeros(3))[0].shape[1]
    for index in np.flatnonzero(~qpoints.any(axis=1)):
        moved[index, np.argsort(np.abs(corrected_thz[index]))[:free]] = 0
    if moved.max() <= LARGE_CORRECTION_THZ:
        return []
    return [
        Notice(
            "sum_rule_violated",
            f"The FFT grid pins the atoms so strongly that imposing the acoustic sum rule moved a vibration by "
            f"{moved.max():.2f} THz. Raise the cutoff or basis.fft_size, and compare the corrected frequencies.",
        )
    ]


def mesh_notices(structure: Structure, moments: Moments, mesh: Sequence[int], linked: Connectivity) -> list[Notice]:
    if prod(mesh) == 1 and linked.dimensionality:
        return [
            Notice(
                "only_gamma",
                "Only Gamma was computed. Unless the cell is large, bands, thermal properties and the verdict on "
                "stability need a finer q mesh or a supercell.",
            )
        ]
    return uneven_mesh_notices(structure, moments, mesh)


def uneven_mesh_notices(structure: Structure, moments: Moments, mesh: Sequence[int]) -> list[Notice]:
    """Force constants from a mesh that lacks the crystal's symmetry reach further in some directions than in others."""
    if len(set(mesh)) == 1:
        return []
    turns, sizes = np.array([op.rotation for op in operations(structure, moments, (1, 1, 1), True)]), np.array(mesh)
    evened = [np.where(axes, sizes[axes].max(), sizes) for axes in [*~np.eye(3, dtype=bool), np.ones(3, dtype=bool)]]
    symmetric = [one for one in [sizes, *evened] if not (turns * one % one[:, None]).any()]
    if symmetric[0] is sizes:
        return []
    return [
        Notice(
            "q_mesh_uneven",
            f"The q mesh or supercell {sizes.tolist()} breaks the crystal's symmetry. The frequencies at the computed "
            "q are right, but those between them are not, and degenerate modes split: do not trust the bands, the "
            "density of states, the thermal properties or the verdict on stability. Use "
            f"{min(symmetric, key=prod).tolist()}.",
        )
    ]


def flexural_notices(before_thz: np.ndarray, after_thz: np.ndarray) -> list[Notice]:
    if (moved := np.abs(after_thz - before_thz).max()) <= LARGE_CORRECTION_THZ:
        return []
    return [
        Notice(
            "flexural_correction",
            f"Making the flexural branch quadratic moved a computed frequency by {moved:.2f} THz. That branch is "
            "quadratic only without stress: relax the cell, and use a finer q mesh.",
        )
    ]


def stability_notices(lowest_computed_thz: float, lowest_thz: float, softest_q: np.ndarray) -> list[Notice]:
    if lowest_thz > UNSTABLE_BELOW_THZ:
        return []
    text = (
        f"The crystal is dynamically unstable: {-lowest_thz:.2f}i THz at q = {(softest_q.round(3) + 0).tolist()}. "
        "The thermal properties leave out the imaginary modes."
    )
    if lowest_computed_thz > UNSTABLE_BELOW_THZ:
        text += " Every computed q is stable, so this may come from the interpolation: check on a finer mesh."
    return [Notice("dynamically_unstable", text)]


def stability_within_error(structure: Structure, phonons: Mapping[str, Any], error_thz: float) -> dict[str, Any]:
    """The verdict on stability, left open if the error allows both. `phonons` holds a run's results and arrays."""
    lowest, bands = phonons["lowest_frequency_thz"], phonons["band_frequencies_thz"]
    lengths = np.linalg.norm(phonons["band_qpoints"] @ np.linalg.inv(structure.cell_bohr).T, axis=1)
    # The sum rule holds the acoustic modes at zero at Gamma, so their error shrinks towards it.
    errors = np.full(bands.shape, error_thz)
    errors[:, :3] *= np.minimum(lengths / (_ACOUSTIC_SHARE_OF_THE_ZONE * lengths.max() or 1), 1)[:, None]
    is_clear = abs(lowest - UNSTABLE_BELOW_THZ) >= error_thz
    if is_clear or (lowest > -_ZERO_THZ and (bands - errors).min() > UNSTABLE_BELOW_THZ):
        return {"stability": "stable" if phonons["dynamically_stable"] else "unstable"}
    text = (
        f"Stability is undecided: the lowest frequency, {lowest:z.2f} ± {error_thz:.2f} THz, may "
        f"lie on either side of {UNSTABLE_BELOW_THZ} THz. Ask for a smaller accuracy.frequency_thz."
    )
    return {"stability": "undecided", "dynamically_stable": None} | notice_keys([Notice("stability_undecided", text)])
