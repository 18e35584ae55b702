"""The jobs of the speed benchmark. Their frequencies are Quantum ESPRESSO 6.7's, converged tightly."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

FCC = (1 - np.eye(3)) / 2
GAMMA, X, L, W = [0, 0, 0], [0.5, 0.5, 0], [0.5, 0.5, 0.5], [0.25, 0.5, 0.75]
MASSES = {"Al": 26.9815385, "C": 12.011, "Mg": 24.305, "O": 15.999, "Si": 28.085}


class Case(NamedTuple):
    cell: np.ndarray
    symbols: list[str]
    positions: list | np.ndarray
    ecut_ha: float
    mesh: int
    grid: int
    qpoints: list
    tr2_ph: float
    """The loosest of 1e-10, 1e-12 and 1e-14 at which ph.x is within 0.02 THz (MgO: 0.06)."""
    frequencies_thz: list
    """None for the acoustic modes at Gamma, which are grid noise."""
    cold_smearing_ha: float = 0.0

    def job(self, pseudos: Path) -> dict:
        smearing = {"smearing": "cold", "temperature_ha": self.cold_smearing_ha}
        return {
            "task": "phonons",
            "structure": {
                "cell_angstrom": self.cell.tolist(),
                "symbols": self.symbols,
                "scaled_positions": np.array(self.positions).tolist(),
                "masses_amu": [MASSES[symbol] for symbol in self.symbols],
            },
            "model": {"pseudos": {symbol: str(pseudos.resolve() / f"{symbol}.upf") for symbol in self.symbols}}
            | (smearing if self.cold_smearing_ha else {"smearing": "none"}),
            "basis": {"ecut_ha": self.ecut_ha, "kpoints": [self.mesh] * 3, "fft_size": [self.grid] * 3},
            "phonons": {"qpoints": self.qpoints},
        }


RATTLED = np.array([
    [-2, 5, -2], [3, 504, 499], [499, -1, 496], [500, 497, -2],
    [247, 247, 253], [249, 748, 751], [751, 251, 754], [747, 749, 248],
]) / 1000  # fmt: skip

CASES = {
    "al": Case(
        4.04 * FCC, ["Al"], [[0, 0, 0]], 20, 12, 24, [X, W], 1e-12,
        [[5.8519, 5.8519, 10.2304], [6.444, 8.0205, 8.0205]], cold_smearing_ha=0.01,
    ),
    "si": Case(
        5.47 * FCC, ["Si", "Si"], [[0, 0, 0], [0.25] * 3], 18, 8, 32, [GAMMA, X, L], 1e-14,
        [[None, None, None, 15.092, 15.092, 15.092], [4.3835, 4.3835, 12.0108, 12.0108, 13.4018, 13.4018],
         [3.3287, 3.3287, 11.109, 11.9748, 14.313, 14.313]],
    ),
    "mgo": Case(
        4.25 * FCC, ["Mg", "O"], [[0, 0, 0], [0.5] * 3], 42, 6, 36, [X, L], 1e-12,
        [[8.6724, 8.6724, 12.3014, 12.6664, 12.6664, 15.8533], [8.111, 8.111, 10.2191, 10.2191, 16.0118, 16.5123]],
    ),
    "si8": Case(
        5.47 * np.eye(3), ["Si"] * 8, RATTLED, 18, 2, 40, [GAMMA], 1e-12,
        [[None, None, None, 3.5512, 3.6568, 3.7696, 4.0364, 4.112, 4.2207, 11.5183, 11.6239, 11.6764, 11.8222,
          11.9413, 12.0065, 12.8598, 13.0785, 13.3134, 13.5347, 13.706, 13.9564, 14.9866, 15.6912, 15.978]],
    ),
    "sic": Case(
        4.38 * FCC, ["Si", "C"], [[0, 0, 0], [0.25] * 3], 30, 3, 30, [[0.25, 0.25, 0]], 1e-12,
        [[8.5879, 8.5879, 12.9302, 22.6957, 22.6957, 27.2879]],
    ),
}  # fmt: skip
