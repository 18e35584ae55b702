"""Raman tensors of the modes at Gamma, and Raman and infrared spectra of a powder.

Raman scattering is in Placzek's approximation, for a laser well below the gap. The macroscopic field of a polar mode
shifts its frequency and adds to its Raman tensor: Veithen, Gonze and Ghosez, Phys. Rev. B 71, 125107 (2005).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.units import (
    ANGSTROM_PER_BOHR,
    ELECTRON_MASSES_PER_AMU,
    PER_CM_PER_HARTREE,
    VOLTS_PER_PM_PER_ATOMIC_FIELD,
)
from aiida_dfpt_krylov.notices import Notice, notice_keys
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.vacuum import contacts

from .mode_labels import mode_labels
from .phonons.force_constants import dynamical_matrices, to_thz, with_sum_rule
from .phonons.rigid_motions import rigid_motions
from .phonons.symmetry import Moments

LOWEST_LINE_PER_CM = 10.0
"""Modes below this, the imaginary ones included, are left out of the spectra."""
_DIRECTIONS = 1000
_POINTS_PER_LINEWIDTH = 5
_KELVIN_PER_WAVE_NUMBER = 1.438776877
_SILENT_A4_AMU = 1e-4
_NARROWEST_PER_CM = 0.5
"""No line is drawn narrower, or the axis would need too many points."""
_WIDTH_STEP = 1.05
"""Lines whose widths differ by less are drawn together."""


class Damping(NamedTuple):
    """The full width that each transverse mode but the translations would have at each frequency."""

    per_cm: np.ndarray
    widths: np.ndarray
    """[frequency, mode]"""

    def at(self, per_cm: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(per_cm, self.per_cm, column) for column in self.widths.T])

    def of(self, modes: "Vibrations") -> np.ndarray:
        """A mode that the macroscopic field mixes has the mean width of its parts, at its own frequency."""
        widths = self.at(modes.per_cm)
        return np.diag(widths) if modes.mixing is None else (modes.mixing.T**2 * widths).sum(axis=1)


class Experiment(NamedTuple):
    laser_nm: float
    temperature_k: float
    linewidth_per_cm: float | Damping
    """The full width at half maximum of each Lorentzian line."""

    def drawn_widths(self, modes: "Vibrations") -> np.ndarray:
        given = self.linewidth_per_cm
        if isinstance(given, Damping):
            return np.maximum(given.of(modes), _NARROWEST_PER_CM)
        return np.full(len(modes.squares), given)


@dataclass(frozen=True, eq=False)
class Vibrations:
    """Modes with their couplings to light, in atomic units and per mass-weighted amplitude."""

    squares: np.ndarray
    """Of the frequencies."""
    dipoles: np.ndarray
    """[mode, direction]"""
    polarizabilities: np.ndarray
    """The Raman tensors, [mode, 3, 3]."""
    mixing: np.ndarray | None = None
    """With a macroscopic field, [transverse mode, mode]."""

    @property
    def per_cm(self) -> np.ndarray:
        return np.sign(self.squares) * np.sqrt(np.abs(self.squares)) * PER_CM_PER_HARTREE


@dataclass(frozen=True, eq=False)
class Medium:
    """The electrons' response to a macroscopic field, in atomic units."""

    volume: float
    epsilon: np.ndarray
    epsilon_by_field: np.ndarray

    def along(self, modes: Vibrations, direction: np.ndarray) -> Vibrations:
        """The modes for q towards zero along a unit vector."""
        charges = modes.dipoles @ direction
        fields = -4 * np.pi * charges / (self.volume * direction @ self.epsilon @ direction)
        squares, mixing = np.linalg.eigh(np.diag(modes.squares) - np.outer(charges, fields))
        electro_optic = self.volume / (4 * np.pi) * fields[:, None, None] * (self.epsilon_by_field @ direction)
        tensors = np.tensordot(mixing.T, modes.polarizabilities + electro_optic, 1)
        return Vibrations(squares, mixing.T @ modes.dipoles, tensors, mixing)


def raman_analysis(
    structure: Structure,
    moments: Moments,
    dielectric: Mapping[str, Any],
    derivatives: Mapping[str, Any],
    gamma_force_constants: np.ndarray,
    experiment: Experiment,
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Results and arrays. The modes are in the order of `gamma_frequencies_thz`."""
    count, volume, linked = len(structure.symbols), abs(np.linalg.det(structure.cell_bohr)), contacts(structure)
    constants = with_sum_rule(np.reshape(gamma_force_constants, (1, count, 3, count, 3)))
    rigid = rigid_motions(structure, linked, np.zeros(3))[0].real
    others = np.linalg.svd(rigid)[0][:, rigid.shape[1] :]
    squares, vectors = np.linalg.eigh(others.T @ dynamical_matrices(constants, structure.masses_amu)[0].real @ others)
    order = np.argsort(np.r_[np.zeros(rigid.shape[1]), squares], kind="stable")
    patterns = np.hstack([rigid, others @ vectors]).reshape(count, 3, -1)

    def by_mode(per_atom: np.ndarray) -> np.ndarray:
        """From [atom, displacement, ...], with the sum rule imposed."""
        moves = patterns / np.sqrt(ELECTRON_MASSES_PER_AMU * np.array(structure.masses_amu))[:, None, None]
        return np.tensordot(moves[..., rigid.shape[1] :], per_atom - per_atom.mean(axis=0), ([0, 1], [0, 1]))

    def with_rigid(values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros((rigid.shape[1], *values.shape[1:])), values])[order]

    raw = np.array(derivatives["epsilon_derivatives_per_bohr"])
    modes = Vibrations(squares, by_mode(np.array(dielectric["born_charges"]).mT), by_mode(volume / (4 * np.pi) * raw))
    by_field = 2 * VOLTS_PER_PM_PER_ATOMIC_FIELD * np.array(derivatives["chi2_pm_v"])
    # Across vacuum a polar mode has no macroscopic field.
    is_bulk = linked.dimensionality == 3 and not structure.is_sheet
    medium = Medium(volume, np.array(dielectric["epsilon_infinity"]), by_field) if is_bulk else None

    results: dict[str, Any] = {
        "epsilon_derivatives_per_bohr": raw,
        **{key: with_rigid(values) for key, values in _lines(modes, experiment).items()},
    }
    if isinstance(damping := experiment.linewidth_per_cm, Damping):
        results["gamma_linewidths_per_cm"] = with_rigid(damping.of(modes))
    if labelled := mode_labels(structure, moments, patterns[..., order]):
        results["point_group"], results["gamma_labels"] = labelled
    if medium:
        along_axes = [medium.along(modes, axis) for axis in np.eye(3)]
        results |= {
            "chi2_pm_v": derivatives["chi2_pm_v"],
            "lo_frequencies_thz": [with_rigid(to_thz(one.squares)) for one in along_axes],
            "lo_raman_activities_a4_amu": [with_rigid(_activities(one)) for one in along_axes],
        }
    arrays = powder_spectra(modes, medium, volume, experiment)
    if arrays["raman_spectrum"].any():
        results["raman_strongest_line_per_cm"] = arrays["wave_numbers_per_cm"][arrays["raman_spectrum"].argmax()]
        if labelled:
            places = with_rigid(to_thz(squares)).round(3)
            lines = (places[:, None] == places) @ results["raman_intensities"]  # Degenerate modes make one line.
            results["raman_strongest_line_label"] = results["gamma_labels"][lines.argmax()]
    results = {key: np.asarray(value).tolist() for key, value in results.items()}
    return results | notice_keys(_notices(modes, "raman_strongest_line_per_cm" in results)), arrays


def _invariants(modes: Vibrations) -> tuple[np.ndarray, np.ndarray]:
    """The squares of each tensor's mean and of its anisotropy, in angstrom^4 / amu."""
    tensors = modes.polarizabilities * ANGSTROM_PER_BOHR**2 * np.sqrt(ELECTRON_MASSES_PER_AMU)
    means = np.trace(tensors, axis1=1, axis2=2) / 3
    return means**2, 1.5 * ((tensors - means[:, None, None] * np.eye(3)) ** 2).sum(axis=(1, 2))


def _activities(modes: Vibrations) -> np.ndarray:
    isotropic, anisotropic = _invariants(modes)
    return 45 * isotropic + 7 * anisotropic


def _lines(modes: Vibrations, experiment: Experiment) -> dict[str, np.ndarray]:
    (isotropic, anisotropic), activities = _invariants(modes), _activities(modes)
    active = activities > _SILENT_A4_AMU
    intensities = active * activities * stokes_factors(modes.per_cm, experiment)
    return {
        "raman_tensors_a2_sqrt_amu": modes.polarizabilities * ANGSTROM_PER_BOHR**2 * np.sqrt(ELECTRON_MASSES_PER_AMU),
        "raman_activities_a4_amu": activities,
        "raman_intensities": intensities / (intensities.max(initial=0) or 1),
        "depolarization_ratios": 3 * anisotropic / np.where(active, 45 * isotropic + 4 * anisotropic, np.inf),
    }


def stokes_factors(per_cm: np.ndarray, experiment: Experiment) -> np.ndarray:
    """(laser - frequency)^4 (n + 1) / frequency, by which a mode's activity becomes its scattered power."""
    shifts = np.maximum(per_cm, LOWEST_LINE_PER_CM)
    ground_share = -np.expm1(-_KELVIN_PER_WAVE_NUMBER * shifts / max(experiment.temperature_k, 1e-9))
    scattered = np.maximum(1e7 / experiment.laser_nm - shifts, 0)
    return (per_cm >= LOWEST_LINE_PER_CM) * scattered**4 / (shifts * ground_share)


def powder_spectra(
    modes: Vibrations, medium: Medium | None, volume: float, experiment: Experiment
) -> dict[str, np.ndarray]:
    """Raman back-scattering without an analyser, and the infrared absorption and loss function."""
    transverse = modes.per_cm, _activities(modes) / 45, experiment.drawn_widths(modes)
    lines, given = _powder_lines(modes, medium, experiment) if medium else transverse, experiment.linewidth_per_cm
    every = np.r_[lines[2], transverse[2]] if isinstance(given, Damping) else np.array([given])
    narrowest, step = every.min(), every.min() / _POINTS_PER_LINEWIDTH
    axis = np.arange(0, 1.05 * lines[0].max(initial=100.0) + 10 * every.max(), step)

    def broadened(per_cm: np.ndarray, strengths: np.ndarray, widths: np.ndarray) -> np.ndarray:
        weights, total = strengths * stokes_factors(per_cm, experiment), np.zeros(len(axis))
        below, share = np.divmod(np.maximum(per_cm, 0) / step, 1)
        factors = _WIDTH_STEP ** np.rint(np.log(widths / narrowest) / np.log(_WIDTH_STEP))
        for factor in np.unique(factors):
            parts = enumerate(weights * (factors == factor) * [1 - share, share])
            sticks = sum(np.bincount(below.astype(int) + up, part, len(axis)) for up, part in parts)
            lorentzian = 1 / factor / (1 + (2 * np.r_[axis, axis[-1], axis[:0:-1]] / (factor * narrowest)) ** 2)
            total += np.fft.irfft(np.fft.rfft(sticks, len(lorentzian)) * np.fft.rfft(lorentzian))[: len(axis)]
        return total

    spectrum, silent = broadened(*lines), not (_activities(modes) > _SILENT_A4_AMU).any()
    scale = 0.0 if silent or not spectrum.any() else 1 / spectrum.max()
    arrays = {"wave_numbers_per_cm": axis, "raman_spectrum": scale * spectrum}

    kept, omega = modes.per_cm >= LOWEST_LINE_PER_CM, axis[:, None] / PER_CM_PER_HARTREE
    # The self-energy is 2 i omega_0 Gamma(omega), with the half width Gamma. It also gives the two-phonon sidebands.
    if isinstance(given, Damping):
        widths = np.maximum(given.at(axis) * modes.per_cm / np.maximum(axis, step)[:, None], _NARROWEST_PER_CM)[:, kept]
    else:
        widths = np.array(given)
    oscillators = 4 * np.pi / volume / (modes.squares[kept] - omega * (omega + 1j * widths / PER_CM_PER_HARTREE))
    lattice = np.einsum("wm,ma,mb->wab", oscillators, modes.dipoles[kept], modes.dipoles[kept], optimize=True)
    arrays["infrared_absorption"] = np.trace(lattice, axis1=1, axis2=2).imag / 3
    if medium:
        epsilon = (medium.epsilon + lattice).reshape(-1, 9)
        losses = sum((-1 / (epsilon @ np.outer(unit, unit).ravel())).imag for unit in _hemisphere())
        arrays |= {"raman_spectrum_to": scale * broadened(*transverse), "infrared_loss": losses / _DIRECTIONS}
    return arrays


def _hemisphere() -> np.ndarray:
    """Evenly spread directions, on Fibonacci's spiral."""
    heights, angles = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS, np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _powder_lines(
    modes: Vibrations, medium: Medium, experiment: Experiment
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each grain q lies along the beam, and both polarisations lie across it."""
    frequencies, strengths, widths = [], [], []
    for direction in _hemisphere():
        grain, across = medium.along(modes, direction), np.eye(3) - np.outer(direction, direction)
        frequencies.append(grain.per_cm)
        widths.append(experiment.drawn_widths(grain))
        strengths.append(((across @ grain.polarizabilities @ across) ** 2).sum(axis=(1, 2)) / 2)
    unit = ANGSTROM_PER_BOHR**4 * ELECTRON_MASSES_PER_AMU / _DIRECTIONS
    return np.concatenate(frequencies), unit * np.concatenate(strengths), np.concatenate(widths)


def _notices(modes: Vibrations, has_lines: bool) -> list[Notice]:
    notices = []
    if (soft := int((modes.per_cm < LOWEST_LINE_PER_CM).sum())) > 0:
        notices.append(
            Notice(
                "modes_left_out",
                f"The spectra leave out {soft} mode(s) that are imaginary or below {LOWEST_LINE_PER_CM:g} cm⁻¹.",
            )
        )
    if not has_lines:
        notices.append(Notice("no_raman_line", "No mode is Raman active, so there is no first-order Raman spectrum."))
    return notices
