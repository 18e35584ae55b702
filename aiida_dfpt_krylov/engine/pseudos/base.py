"""What the engine needs to know of a norm-conserving pseudopotential: radial form factors, in Hartree and bohr."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Channel:
    """The projectors of one angular momentum: the sum over m, i, j of |p_i Y_lm> coupling_ij <p_j Y_lm|."""

    angular_momentum: int
    coupling: np.ndarray
    spin_orbit: np.ndarray | None = field(default=None, kw_only=True)
    """In a fully relativistic potential, the same matrix for the part that L.S multiplies."""


@dataclass(frozen=True, eq=False)
class AtomicOrbital:
    """A normalised shell of the free pseudo-atom."""

    label: str
    angular_momentum: int
    occupation: float
    form_factor: Callable[[np.ndarray], np.ndarray]
    """One row, defined as for `Pseudopotential.projectors`."""


class Pseudopotential(ABC):
    """Every method takes a one-dimensional array of wave numbers q >= 0."""

    element: str
    name: str
    valence: float
    functional: str | None
    """`lda`, `pbe`, `pbesol`, the file's own words for any other, or None when it does not say."""
    channels: tuple[Channel, ...]
    orbitals: tuple[AtomicOrbital, ...] = ()
    """From the innermost outwards; empty if the pseudopotential does not come with them."""

    @property
    def has_spin_orbit(self) -> bool:
        return any(channel.spin_orbit is not None for channel in self.channels)

    @abstractmethod
    def local(self, q: np.ndarray) -> np.ndarray:
        """The integral of V(r) exp(-i q.r) over space. At q = 0, that of V(r) + valence / r."""

    @abstractmethod
    def projectors(self, q: np.ndarray) -> np.ndarray:
        """[projector, q]: 4 pi times the integral of r^2 p(r) j_l(q r), divided by q^l to be smooth at q = 0."""

    def core_density(self, q: np.ndarray) -> np.ndarray | None:
        """The Fourier transform of the model core charge, if there is one."""
        return None

    def valence_density(self, q: np.ndarray) -> np.ndarray | None:
        """The Fourier transform of the pseudo-atom's density, if it is known."""
        return None
