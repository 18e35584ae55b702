"""What a step will cost, before it runs. The times are those of an AMD EPYC core in `benchmarks/whole_crystals.py`."""

from math import prod
from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.scf.bands import with_extra_bands
from aiida_dfpt_krylov.engine.system import System

_START_SECONDS = 0.4
_SECONDS_PER_APPLICATION = 5.5e-5
_SECONDS_PER_GRID_POINT = 2.6e-9
_SECONDS_PER_MATRIX_ELEMENT = 1.1e-9


class Cost(NamedTuple):
    cpu_seconds: float
    memory_bytes: float
    disk_bytes: float
    scratch_bytes: float = 0.0
    """More disk, only while the step runs."""


class Sizes(NamedTuple):
    """The dimensions of the problem at one k-point and spin. `waves` counts all `components` of an orbital."""

    waves: float
    occupied: float
    bands: int
    projectors: int
    grid_points: int
    components: int

    @classmethod
    def of(cls, system: System) -> "Sizes":
        crystal, components = system.crystal, system.components
        channels = [channel for pseudo in crystal.pseudos for channel in pseudo.channels]
        return cls(
            components * crystal.volume * (2 * system.ecut) ** 1.5 / (6 * np.pi**2),
            components * crystal.n_electrons / 2,
            with_extra_bands(components * int(np.ceil(crystal.n_electrons / 2))),
            sum(len(channel.coupling) * (2 * channel.angular_momentum + 1) for channel in channels),
            prod(system.shape),
            components,
        )

    def seconds(self, applications: float) -> float:
        """The time for this many products of H and one orbital, with the linear algebra that goes with them."""
        each = _SECONDS_PER_APPLICATION + _SECONDS_PER_GRID_POINT * self.components * self.grid_points
        each += _SECONDS_PER_MATRIX_ELEMENT * self.waves * (self.projectors + 4 * self.bands)
        return _START_SECONDS + applications * each
