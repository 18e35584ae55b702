"""Grüneisen parameters and the quasi-harmonic approximation, from the phonons and pressures at a few volumes.

The free energy is F(V, T) = E(V) + F_vib(V, T). E is a Birch-Murnaghan equation of state that is fitted to the
pressures, and F_vib is a polynomial in V at each temperature. The volume is where -dF/dV equals the outer pressure.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, polynomial

from aiida_dfpt_krylov.notices import Notice, notice_keys
from aiida_dfpt_krylov.structures.structure import Structure

from .phonons.interpolation import Interpolation
from .scalars import ROOM_TEMPERATURE_K

FEWEST_VOLUMES = 3
EXTRAPOLATION = 0.01
"""How far, as a fraction, the equilibrium volume may lie outside those computed."""
_TEMPERATURE_STEP_K = 10.0
_SLOWEST_MODE_THZ = 0.02
_LARGE_SOFTENING = 0.25
# Energies are in GPa angstrom^3, which is 1e-21 J.
_PLANCK_PER_THZ, _BOLTZMANN_PER_K, _JOULES_PER_MOLE = 0.662607015, 0.01380649, 602.214076


class Sample(NamedTuple):
    """The crystal at one volume."""

    structure: Structure
    pressure_gpa: float
    phonons: Interpolation

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.structure.cell_angstrom)))


def expansion_analysis(
    samples: Sequence[Sample], harmonic: Mapping[str, Any], pressure_gpa: float, max_temperature_k: float
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Results and arrays. The first sample is the relaxed crystal, and `harmonic` holds its phonons' results."""
    qpoints, weights = samples[0].phonons.zone_points()
    frequencies = np.array([_modes(sample.phonons.matrices(qpoints))[0] for sample in samples])
    volumes, pressures = np.array([[sample.volume, sample.pressure_gpa] for sample in samples]).T
    temperatures = np.arange(0, max_temperature_k + _TEMPERATURE_STEP_K / 2, _TEMPERATURE_STEP_K)
    curves = quasi_harmonic(volumes, pressures - pressure_gpa, frequencies, weights, temperatures)
    results: dict[str, Any] = {
        "mode_gruneisen": mode_gruneisen(samples, np.array(harmonic["qpoints"])).tolist(),
        "sampled_volumes_angstrom3": np.sort(volumes).tolist(),
        "sampled_pressures_gpa": pressures[volumes.argsort()].tolist(),
        "static_bulk_modulus_gpa": float(-volumes[0] * _static_pressure(volumes, pressures, volumes[0])[1]),
        **notice_keys(_notices(curves, temperatures)),
    }
    arrays = {
        "band_gruneisen": mode_gruneisen(samples, _off_gamma(harmonic["band_qpoints"], harmonic["band_distances"]))
    }
    if not len(reached := curves["expansion_temperatures_k"]):
        return results, arrays
    results |= {
        "quasi_harmonic_limit_k": float(reached[-1]),
        "volume_0k_angstrom3": float(curves["volume_angstrom3"][0]),
    }
    if reached[-1] >= ROOM_TEMPERATURE_K:
        results |= {key: float(np.interp(ROOM_TEMPERATURE_K, reached, curves[name])) for key, name in _AT_300_K.items()}
    return results, arrays | curves


_AT_300_K = {
    "thermal_expansion_300k_per_k": "thermal_expansion_per_k",
    "gruneisen_300k": "gruneisen",
    "volume_300k_angstrom3": "volume_angstrom3",
    "bulk_modulus_300k_gpa": "bulk_modulus_isothermal_gpa",
    "heat_capacity_p_300k_j_k_mol": "heat_capacity_p_j_k_mol",
}


def _modes(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    squares, vectors = np.linalg.eigh(matrices)
    return np.sign(squares) * np.sqrt(np.abs(squares)), vectors


def _fit(volumes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients [power, ...] in V / V_0 - 1: of a parabola, or of a cubic if there are volumes to spare."""
    flat = values.reshape(len(volumes), -1)
    return polynomial.polyfit(volumes / volumes[0] - 1, flat, 2 + (len(volumes) > 4)).reshape(-1, *values.shape[1:])


def mode_gruneisen(samples: Sequence[Sample], qpoints: np.ndarray) -> np.ndarray:
    """-d ln(frequency) / d ln(V) at the first volume, [q, mode]; 0 for a mode without a frequency.

    It is the expectation value of the dynamical matrix's derivative, so bands that cross are not confused.
    """
    matrices = np.array([sample.phonons.matrices(qpoints) for sample in samples])
    slopes = _fit(np.array([sample.volume for sample in samples]), matrices)[1]
    frequencies, vectors = _modes(matrices[0])
    changes = np.einsum("qam,qab,qbm->qm", vectors.conj(), slopes, vectors, optimize=True).real
    return -changes / (2 * np.where(frequencies > _SLOWEST_MODE_THZ, frequencies, np.inf) ** 2)


def _off_gamma(path: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """At Gamma the parameters depend on the direction of q, so each such point takes its neighbour's on the path."""
    places = np.arange(len(path))
    neighbours = places + np.where(np.diff(distances, append=distances[-1]) > 1e-9, 1, -1)
    return path[np.where(np.abs(path - np.rint(path)).max(axis=1) < 1e-9, neighbours, places)]


def _static_pressure(volumes: np.ndarray, pressures: np.ndarray, at: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pressure and its slope by V. Birch and Murnaghan's P V^(5/3) is a polynomial in V^(-2/3)."""
    fitted = Polynomial.fit(volumes ** (-2 / 3), pressures * volumes ** (5 / 3), 2 + (len(volumes) > 5))
    pressure = fitted(at ** (-2 / 3)) * at ** (-5 / 3)
    return pressure, -5 / 3 * pressure / at - 2 / 3 * fitted.deriv()(at ** (-2 / 3)) * at ** (-10 / 3)


def _harmonic(quanta: np.ndarray, weights: np.ndarray, temperature: float) -> np.ndarray:
    """The free energy, entropy and heat capacity at each volume, from the energies [volume, mode] of the quanta."""
    ratios = np.minimum(quanta / (_BOLTZMANN_PER_K * max(temperature, 1e-6)), 300)
    numbers, logarithms = 1 / np.expm1(ratios), np.log(-np.expm1(-ratios))
    free = quanta / 2 + _BOLTZMANN_PER_K * temperature * logarithms
    entropy, capacity = ratios * numbers - logarithms, ratios**2 * numbers * (numbers + 1)
    return np.stack([free, _BOLTZMANN_PER_K * entropy, _BOLTZMANN_PER_K * capacity], axis=1) @ weights


def quasi_harmonic(
    volumes: np.ndarray,
    pressures: np.ndarray,
    frequencies_thz: np.ndarray,
    weights: np.ndarray,
    temperatures: np.ndarray,
) -> dict[str, np.ndarray]:
    """The curves, up to the last temperature at which the crystal is at rest among the volumes computed.

    `pressures` are the static ones less the outer one, in GPa. `frequencies_thz` is [volume, q, mode].
    """
    # A mode counts at all volumes or at none, or else the free energy would jump.
    counted = (frequencies_thz > _SLOWEST_MODE_THZ).all(axis=0)
    quanta, shares = (
        _PLANCK_PER_THZ * frequencies_thz[:, counted],
        (weights[:, None] * counted)[counted] / weights.sum(),
    )
    trial = np.linspace((1 - EXTRAPOLATION) * volumes.min(), (1 + EXTRAPOLATION) * volumes.max(), 2001)
    (static, static_slope), strains = _static_pressure(volumes, pressures, trial), trial / volumes[0] - 1
    rows = []
    for temperature in temperatures:
        free, entropy, capacity = (Polynomial(one) for one in _fit(volumes, _harmonic(quanta, shares, temperature)).T)
        excess = static - free.deriv()(strains) / volumes[0]
        crossings = np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))
        if not len(crossings):
            break
        bracket = crossings[0] + np.array([1, 0])
        volume = np.interp(0, excess[bracket], trial[bracket])
        strain = volume / volumes[0] - 1
        bulk = volume * (free.deriv(2)(strain) / volumes[0] ** 2 - np.interp(volume, trial, static_slope))
        expansion, at_constant_volume = entropy.deriv()(strain) / (volumes[0] * bulk), capacity(strain)
        gruneisen = expansion * bulk * volume / at_constant_volume if temperature else 0.0
        ratio = 1 + expansion * gruneisen * temperature
        heats = _JOULES_PER_MOLE * at_constant_volume * np.array([1, ratio])
        rows.append([temperature, volume, expansion, gruneisen, bulk, bulk * ratio, *heats])
    if len(rows) > 1:
        rows[0][3] = rows[1][3]  # At 0 K the Grüneisen parameter is 0 / 0, with a finite limit.
    names = ["expansion_temperatures_k", "volume_angstrom3", "thermal_expansion_per_k", "gruneisen"]
    names += ("bulk_modulus_isothermal_gpa", "bulk_modulus_adiabatic_gpa")
    names += ("heat_capacity_v_j_k_mol", "heat_capacity_p_j_k_mol")
    return dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))


def _notices(curves: Mapping[str, np.ndarray], wanted: np.ndarray) -> list[Notice]:
    reached, bulk = curves["expansion_temperatures_k"], curves["bulk_modulus_isothermal_gpa"]
    notices = []
    if len(reached) < len(wanted):
        notices.append(
            Notice(
                "expansion_out_of_range",
                f"From {wanted[len(reached)]:.0f} K on, the free energy has no minimum among the volumes computed, so "
                "the curves end there. Extend expansion.volume_changes, unless the crystal is near melting.",
            )
        )
    if len(reached) and (soft := reached[bulk < (1 - _LARGE_SOFTENING) * bulk[0]]).size:
        notices.append(
            Notice(
                "expansion_softening",
                f"By {soft[0]:.0f} K the bulk modulus has fallen by {_LARGE_SOFTENING:.0%}. The quasi-harmonic "
                "approximation usually overestimates the expansion of a crystal that softens this much.",
            )
        )
    return notices
