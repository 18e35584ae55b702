"""Form factors of a pseudopotential given on a radial mesh."""

import numpy as np
from scipy.special import erf

from ..errors import InputError
from .base import AtomicOrbital, Channel, Pseudopotential
from .radial import ZERO_WAVE_NUMBER, BesselTransform, screened_coulomb, simpson_weights
from .upf_format import RadialData

INTEGRATION_RADIUS = 10.0
"""In bohr. Further out a file holds only noise about -Z/r, which r^2 would amplify. Quantum ESPRESSO stops here too."""
_LARGEST_CHARGE_CUT_OFF = 0.01


class Upf(Pseudopotential):
    def __init__(self, name: str, data: RadialData, local_radius: float = INTEGRATION_RADIUS) -> None:
        """The integrals of the local potential end at `local_radius`, beyond which it is taken to be -Z/r."""
        self.name, self.element, self.valence, self.functional = name, data.element, data.valence, data.functional

        near, r, weights = _mesh_within(data, local_radius)
        r_times_local = r * data.local[near]
        if local_radius < INTEGRATION_RADIUS and abs(r_times_local[-1] + data.valence) > _LARGEST_CHARGE_CUT_OFF:
            raise InputError(
                f"At {local_radius:g} bohr the local potential of '{name}' is not yet that of a point charge. "
                "Raise model.radial_cutoff_bohr."
            )
        short_range = 4 * np.pi * r * (r_times_local + data.valence * erf(r))
        self._short_range = BesselTransform(r, (weights * short_range)[None], [0])
        self._local_at_zero = 4 * np.pi * weights @ (r * (r_times_local + data.valence))

        inside, r, weights = _mesh_within(data, INTEGRATION_RADIUS)

        def spherical(shell_values: np.ndarray) -> BesselTransform:
            return BesselTransform(r, (weights * shell_values)[None], [0])

        self._core = None if data.core is None else spherical(4 * np.pi * r**2 * data.core[inside])
        self._atom = spherical(data.shell_density[inside]) if data.shell_density.any() else None

        def orbital(label: str, ell: int, occupation: float, r_times_orbital: np.ndarray) -> AtomicOrbital:
            norm = np.sqrt(simpson_weights(data.jacobian) @ r_times_orbital**2)
            weighted = 4 * np.pi * weights * r * r_times_orbital[inside] / norm
            return AtomicOrbital(label, ell, occupation, BesselTransform(r, weighted[None], [ell]))

        self.orbitals = tuple(orbital(*shell) for shell in data.orbitals)

        momenta = np.array(data.angular_momenta, dtype=int)
        self.channels = tuple(_channel(data, ell) for ell in sorted(set(data.angular_momenta)))
        order, reach = np.argsort(momenta, kind="stable"), slice(data.r_times_projectors.shape[1])
        weighted = 4 * np.pi * simpson_weights(data.jacobian[reach]) * data.r[reach] * data.r_times_projectors[order]
        self._projectors = BesselTransform(data.r[reach], weighted, sorted(data.angular_momenta))

    def local(self, q: np.ndarray) -> np.ndarray:
        values = self._short_range(q)[0] - self.valence * screened_coulomb(q, 0.25)
        return np.where(q < ZERO_WAVE_NUMBER, self._local_at_zero, values)

    def projectors(self, q: np.ndarray) -> np.ndarray:
        return self._projectors(q)

    def core_density(self, q: np.ndarray) -> np.ndarray | None:
        return None if self._core is None else self._core(q)[0]

    def valence_density(self, q: np.ndarray) -> np.ndarray | None:
        return None if self._atom is None else self._atom(q)[0]


def _channel(data: RadialData, ell: int) -> Channel:
    """The projector onto j = l + 1/2 or l - 1/2 is (j + 1/2 + 2 L.S) / (2 l + 1) or (j + 1/2 - 2 L.S) / (2 l + 1)."""
    own = np.equal(data.angular_momenta, ell)
    coupling = data.coupling[np.ix_(own, own)]
    if data.total_momenta is None:
        return Channel(ell, coupling)
    j, per_state = np.array(data.total_momenta)[own], coupling / (2 * ell + 1)
    return Channel(ell, (j + 0.5) * per_state, spin_orbit=4 * (j - ell) * per_state)


def _mesh_within(data: RadialData, radius: float) -> tuple[slice, np.ndarray, np.ndarray]:
    """The points up to the first past `radius`, their radii and their weights."""
    inside = slice(int(np.searchsorted(data.r, radius, side="right")) + 1)
    return inside, data.r[inside], simpson_weights(data.jacobian[inside])
