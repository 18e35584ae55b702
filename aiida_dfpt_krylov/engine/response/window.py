"""The part of <W|chi0|W> that comes from transitions near the gap or the Fermi level, as a sum over those bands.

Only this part converges slowly in k. So a dense mesh needs no Sternheimer equation: its sum, less the same sum on the
mesh of those equations, corrects them (Calandra, Profeta and Mauri, Phys. Rev. B 82, 165111). A transition's weight
fades with the distance of its levels from the Fermi level. A sharp edge would itself need a dense mesh.
"""

from typing import NamedTuple

import numpy as np

from ..basis.fields import FieldBasis
from ..basis.symmetrizer import symmetrize_block
from ..basis.symmetry import Symmetry
from ..scf.filling import RequiredBands
from ..scf.library import BandLibrary
from .matrix_elements import DTYPE, MatrixElements, wanted_span
from .mixtures import Mixtures, stabilizer_classes
from .perturbations import Displacements
from .screened import MixedResponse, ScreenedPotential

BAND_RESIDUAL = 4e-4
_EMPTY_BELOW = 1e-5
_SEMICORE_DEPTH_HA, _GAP_BETWEEN_GROUPS_HA = 0.35, 0.08
_BATCH_BYTES = 2**22


class Window(NamedTuple):
    """Levels count fully at the `centre`, and not at all beyond `reach` from it. In Hartree."""

    centre: float
    reach: float
    floor: float = -np.inf
    """Nor do those below this, which must lie between two groups of bands."""

    def without_semicore(self, levels: np.ndarray) -> "Window":
        """Deep bands that a gap parts from the rest converge fast in k. `levels` are those of all meshes."""
        levels = np.sort(levels)
        is_top = (np.diff(levels) > _GAP_BETWEEN_GROUPS_HA) & (levels[:-1] < self.centre - _SEMICORE_DEPTH_HA)
        return self._replace(floor=float(((levels[:-1] + levels[1:]) / 2)[is_top].max(initial=-np.inf)))

    @property
    def need(self) -> RequiredBands:
        return RequiredBands(below=self.centre + self.reach)

    def weights(self, energies: np.ndarray) -> np.ndarray:
        x = np.clip(1 - np.abs(energies - self.centre) / self.reach, 0, 1)
        return x**3 * (10 - 15 * x + 6 * x * x) * (energies > self.floor)


class WindowSum:
    """On the mesh and with the filling of the library's state, whose bands must reach to the top of the window."""

    def __init__(self, library: BandLibrary, window: Window, sign: float = 1.0) -> None:
        self.system, self.filling, self.window, self.sign = library.system, library.state.filling, window, sign
        self.elements = MatrixElements(library)

    def __call__(
        self, basis: FieldBasis, group: Symmetry, block: Displacements, potential: np.ndarray, density: np.ndarray
    ) -> np.ndarray:
        """Between the perturbations of the block, times `sign`. `potential` is as for `single_pass`.

        This process's share of the response at a fixed Fermi level is added to `density`, and is not symmetrised.
        """
        system, team, size = self.system, self.system.team, len(block)
        basis = basis.in_precision(DTYPE)
        points, weights = system.mesh.irreducible(group)
        stabilizers, kinds = stabilizer_classes(group, points)
        total, charges, states = np.zeros((size, size), complex), np.zeros(size), 0.0
        order = np.argsort(kinds, kind="stable")
        costs = np.minimum(stabilizers.sum(axis=1), 4)[kinds[order]] ** -0.5
        mine = order[next((share for _, share in team.share([costs])), slice(0))]
        for kind in np.unique(kinds[mine]):
            mixtures = Mixtures.under(group.subset(stabilizers[kind]), block.representation[stabilizers[kind]])
            screened = ScreenedPotential(basis, system.unknowns, potential, mixtures)
            response = MixedResponse(basis, screened)
            members = mine[kinds[mine] == kind]
            at_once = max(1, _BATCH_BYTES // (32 * size * self.elements.energies.shape[1] ** 2))
            for batch in np.array_split(members, -(-len(members) // at_once)):
                for spin in range(system.n_spins):
                    where = points[batch], weights[batch], basis.q, spin
                    sums = self._sums(*where, block.patterns, mixtures, screened, response)
                    total, charges, states = total + sums[0], charges + sums[1], states + sums[2]
            del screened
            response.add_to(density, system.unknowns, mixtures, self.sign)
            del response
        total = symmetrize_block(group, team.sum(total), block.representation)
        if basis.at_gamma and abs(states := team.sum(states)) > 1e-200:  # The Fermi level shifts to keep the charge.
            charges = (team.sum(charges) @ block.representation).real.mean(axis=0)
            total += np.outer(charges, charges) / states
        return self.sign * total

    def _sums(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        q: np.ndarray,
        spin: int,
        patterns: np.ndarray,
        mixtures: Mixtures,
        screened: ScreenedPotential,
        response: MixedResponse,
    ) -> tuple[np.ndarray | float, np.ndarray | float, float]:
        """One batch's share of the energy and, at q = 0, of the charge and of the density of states."""
        filling, levels = self.filling, [self.elements.levels(at, spin) for at in (points, points + q)]
        fading = [self.window.weights(energies) for energies in levels]
        full = [
            np.broadcast_to(filling.occupations(spin, row[0] if filling.counts else row), row.shape) for row in levels
        ]
        givers = (fading[0] > 0) & (levels[0] < filling.need(spin, _EMPTY_BELOW).below)
        takers = fading[1] > 0
        if filling.counts:
            givers, takers = (fading[0] > 0) & (full[0] > 0), takers & (full[1] == 0)
        if not (used := givers.any(axis=1) & takers.any(axis=1)).any():
            return 0.0, 0.0, 0.0
        marks = givers[used], takers[used]
        n, m = map(wanted_span, marks)
        lower, upper, electrons = levels[0][used, n], levels[1][used, m], self.system.capacity * weights[used]
        factors = (fading[0] * givers)[used, n, None] * (fading[1] * takers)[used, None, m]
        if filling.counts:
            factors /= lower[:, :, None] - upper[:, None]
        else:  # The minimal gauge, as in `sternheimer`.
            squares = full[0][used, n, None] ** 2
            factors *= squares / (squares + full[1][used, None, m] ** 2 + 1e-300)
            factors *= filling.divided_differences(lower, upper)
        factors *= 2 * electrons[:, None, None]
        elements = self.elements.between(
            points[used], q, spin, marks, patterns, mixtures, screened, (factors, response)
        )
        rows = elements.swapaxes(0, 1).reshape(elements.shape[1], -1).astype(complex)
        total = rows.conj() @ (rows * factors.ravel()).T
        if q.any() or filling.counts:
            return total, 0.0, 0.0
        slopes = electrons[:, None] * filling.slopes(lower) * marks[0][:, n]
        diagonal = np.diagonal(elements, n.start - m.start, axis1=2, axis2=3).real
        return total, np.einsum("kn,kjn->j", slopes, diagonal), -slopes.sum()
