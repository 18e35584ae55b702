"""Density mixing: the next input density of the SCF, from the inputs and outputs so far."""

import numpy as np

from ..linalg.anderson import Anderson
from ..system import System
from .screening import model_screening

HISTORY = 20
_DAMPING = 0.8
# A magnet's d and f shells screen more than the model knows, and charge that overshoots can quench their moments.
_MAGNET_DAMPING = 0.4
_LINEAR_BELOW = 1e-3
# An empty d shell screens more than the model knows. A whole first step closes the gap of a titanate, and the
# iteration then needs twice as long. So no step is longer than the larger of these two.
_LONGEST_STEP_PER_ROOT_ATOM = 0.09
_LONGEST_STEP_PER_RESIDUAL = 0.3


class DensityMixer:
    def __init__(self, system: System) -> None:
        self.system, self.anderson = system, Anderson(HISTORY, real=True)

    def advance(self, density: np.ndarray, output: np.ndarray, gap: float) -> np.ndarray:
        """Takes and returns densities joined with their occupation matrices, as `Unknowns` has them."""
        system, residual = self.system, output - density
        volume, magnetic = system.crystal.volume, system.n_spins == 2
        electrons = np.abs(output[:, system.fields.origin]) * volume
        screen = system.unknowns.on_fields(model_screening(system.fields, electrons, gap))
        damping = _MAGNET_DAMPING if magnetic else _DAMPING
        step = self.anderson.advance(density[None], residual[None], lambda left: damping * screen(left))[0] - density
        if magnetic and np.sqrt(volume) * np.linalg.norm(residual) > _LINEAR_BELOW:
            # Anderson's method is drawn to any stationary point, an unstable non-magnetic one too. It gets there by
            # moving the magnetisation against its residual, which is uphill in energy; then follow the residual.
            taken, wanted = step[0] - step[1], residual[0] - residual[1]
            if np.vdot(taken, wanted).real < 0:
                step += np.outer([0.5, -0.5], wanted - taken)
        if not magnetic:
            of_atoms = _LONGEST_STEP_PER_ROOT_ATOM * np.sqrt(len(system.crystal) / volume)
            longest = max(of_atoms, _LONGEST_STEP_PER_RESIDUAL * np.linalg.norm(residual))
            step *= longest / max(longest, np.linalg.norm(step))
        return system.unknowns.on_fields(system.symmetrizer.scalar)(density + step)
