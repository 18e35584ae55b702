"""What we ask of phono3py. Conductivities are in W/(m K) and in Voigt order, and widths are half widths in THz."""

from collections.abc import Sequence

import numpy as np

from .model import AnharmonicModel

ROOM_TEMPERATURE_K = 300.0
_COHERENCES = "NJC23"
_SELF_ENERGY_POINTS = 600


def relaxation_times(
    model: AnharmonicModel, points: np.ndarray, temperatures: Sequence[float], isotopes: bool
) -> dict[str, np.ndarray]:
    """At some of the irreducible points, which are the first axis of each array. Their conductivities add up."""
    phono3py = model.phono3py
    phono3py.run_thermal_conductivity(
        temperatures=temperatures, grid_points=points, transport_type=_COHERENCES, **_isotopes(isotopes)
    )
    found, room = phono3py.thermal_conductivity, list(temperatures).index(ROOM_TEMPERATURE_K)
    pairs = found.mode_kappa_matrix[0].swapaxes(0, 1) / np.prod(phono3py.grid.D_diag)
    # Between degenerate modes the velocity is a matrix of no preferred basis, and no coherence.
    is_degenerate = np.abs(found.frequencies[:, :, None] - found.frequencies[:, None]) < 1e-4
    particles = np.einsum("qtmnv,qmn->qtmv", pairs, is_degenerate)
    return {
        "qpoints": model.in_given_cell(found.qpoints),
        "frequencies": found.frequencies,
        "speeds": np.linalg.norm(found.group_velocities, axis=2),
        "widths": found.gamma[0, room] + (found.gamma_isotope[0] if isotopes else 0),
        "by_mode": particles[:, room, :, :3].mean(axis=2),
        "particles": particles.sum(axis=2),
        "coherences": pairs.sum(axis=(2, 3)) - particles.sum(axis=2),
    }


def gain_of_the_full_solution(model: AnharmonicModel, temperature: float, isotopes: bool) -> np.ndarray:
    """What the scattering into each mode adds to the conductivity of the relaxation times."""
    model.phono3py.run_thermal_conductivity(is_LBTE=True, temperatures=[temperature], **_isotopes(isotopes))
    found = model.phono3py.thermal_conductivity
    return np.array(found.kappa[0, 0] - found.kappa_RTA[0, 0])


def widths_at_gamma(model: AnharmonicModel, temperature: float, isotopes: bool) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the width [frequency, mode] that each transverse mode would have there."""
    phono3py = model.phono3py
    gamma = np.array([phono3py.grid.gp_Gamma])
    phono3py.run_thermal_conductivity(temperatures=[ROOM_TEMPERATURE_K], grid_points=gamma, **_isotopes(isotopes))
    found = phono3py.thermal_conductivity
    frequencies = np.linspace(0, 1.1 * phono3py.get_phonon_data()[0].max(), _SELF_ENERGY_POINTS)
    widths = phono3py.run_imag_self_energy(gamma, [temperature], frequency_points=frequencies).gammas
    return frequencies, np.reshape(widths, (-1, len(frequencies))).T + (found.gamma_isotope[0] if isotopes else 0)


def _isotopes(scatter: bool) -> dict[str, bool]:
    """Each mode lies exactly on a corner of its tetrahedra, so a one-sided weight would depend on round-off."""
    return {"is_isotope": scatter, "use_isotope_two_sided_weights": True}
