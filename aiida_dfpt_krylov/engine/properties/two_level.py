"""Force constants on a grid of q, with self-consistency on a few k-points and one pass over many.

For any density response x, with the screened potential W = bare + K x,

    C = frozen + <W|chi0|W> - <x|K|x>

has an error of second order in that of x. So x comes from a few k-points and a loose solve, and only <W|chi0|W> needs
the whole mesh: one `single_pass`, and for a small gap or a metal a `WindowSum` on a denser mesh still. These also
give the true residual of x, which estimates the remaining error and removes most of it.

The ground state has another mesh, so its terms that do not depend on q would not cancel against these sums. They are
left out: `on_site_terms` takes them from the acoustic sum rule. All meshes must hold k + q with k, or the errors that
the cutoff leaves at k and at k + q would not cancel either.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..basis.kpoints import Mesh
from ..errors import InputError, StalledError
from ..hamiltonian import Keep
from ..response.neighbours import Neighbour, Neighbours
from ..response.problem import (
    DysonProblem,
    OuterStep,
    ResponseSettings,
    precision,
    responding_bands,
)
from ..response.responding_bands import RespondingBands
from ..response.screened import CompactPotential
from ..response.screening import Screening
from ..response.window import BAND_RESIDUAL, Window, WindowSum
from ..scf.filling import Filling, padded_levels, smeared_filling
from ..scf.ground_state import GroundState
from ..scf.library import BandLibrary
from ..scf.resample import solved_on
from .phonons import vibrations

WINDOW_HA = 0.8
"""How far from the Fermi level the bands are known."""
_MOST_PASSES = 20
_ROUGH_SHARE = 0.15
"""A correction below this share of the largest need not be accurate."""
_SOFTEST_HA = 3e-4  # 2 THz. A softer mode is judged by the change of its square, as if it had this frequency.


@dataclass(frozen=True)
class TwoLevelSettings:
    mesh: Mesh
    """Of the Sternheimer equations."""
    dense_mesh: Mesh | None
    """Of the sum over the window, if there is one."""
    wide_temperature: float
    """With `dense_mesh`: the width of the cold smearing that a metal has on `mesh`."""
    coarse_error: float
    """Allowed for the sums over the k-points that self-consistency uses, relative to those over `mesh`."""
    largest_correction: float
    """In Hartree. The pass is repeated if the correction for its residual moves a frequency by more."""
    block_size: int
    """The most perturbations that are made self-consistent together."""
    space_size: int = 0
    """That of `RespondingBands`."""


class SolvedQ(NamedTuple):
    constants: np.ndarray
    """As `force_constants` has them, less the terms that do not depend on q."""
    potential: CompactPotential
    correction: float
    """The most that the correction for the residual moved a frequency, in Hartree."""
    neighbour: Neighbour
    window_change: np.ndarray
    """The part of `constants` that the dense mesh adds to that of the Sternheimer equations."""


class TwoLevelPhonons:
    """It solves for the bands once, in the potential of `state`, whose own orbitals it does not use.

    `response.tolerance` bounds both the residual on the few k-points and the Sternheimer error of the pass.
    """

    def __init__(
        self, state: GroundState, gap: float, response: ResponseSettings, size: float, settings: TwoLevelSettings
    ) -> None:
        self.gap, self.response, self.size, self.settings = gap, response, size, settings
        system, window, dense = state.system, Window(state.filling.fermi_level, WINDOW_HA), None
        filling, applications = state.filling, 0
        if settings.dense_mesh:
            solved, applications = _window_on(state, settings.dense_mesh, filling, np.complex64)
            dense = BandLibrary(solved)
            dense.replicate(np.complex64)
            filling = filling if gap else widened(filling, settings.wide_temperature)
        bands, more = bands_on_mesh(state, settings.mesh, filling, response, size)
        self.state, self.bands = bands.library.state, replace(bands, space_size=settings.space_size)
        self._windows = []
        if dense:
            entries = dense.entries + self.bands.library.entries
            window = window.without_semicore(np.concatenate([entry.bands.energies for entry in entries]))
            self._windows = [WindowSum(dense, window), WindowSum(self.bands.library, window, -1.0)]
        self._problem: DysonProblem | None = None
        self.neighbours = Neighbours(system)
        self._earlier_applications = int(system.team.sum(applications + more))

    @property
    def applications(self) -> int:
        """The products of H with one orbital so far, on all processes."""
        return self._earlier_applications + (self._problem.applications if self._problem else 0)

    def solve(
        self,
        q: np.ndarray,
        masses: np.ndarray,
        on_site: np.ndarray | None,
        observe: Callable[[OuterStep], None] = lambda step: None,
    ) -> SolvedQ:
        """`on_site` comes from `on_site_terms`; at Gamma, which is solved first, it is None."""
        group, streamed = self.state.system.symmetry.keeping_point(q), replace(self.response, keep=Keep.nothing)
        self._earlier_applications, self._problem = self.applications, None
        problem = self._problem = DysonProblem(self.state, self.gap, q, group, streamed, self.size, self.bands)
        few = problem.on_few_points(self.settings.coarse_error, self.response)
        screening = Screening(problem, few, self.settings.block_size)
        neighbour = screening.solve_on_few_points(self.neighbours, observe)
        self.neighbours.add(neighbour)
        for _ in range(_MOST_PASSES):
            step, energies = screening.pass_over_mesh(self._windows)
            for estimate in (screening.rough_correction, screening.correction):
                correction = estimate()
                constants = screening.cartesian(energies + correction)
                whole = constants + (on_site_terms(constants) if on_site is None else on_site)
                moved = _largest_shift(whole, screening.cartesian(correction), masses)
                if moved <= _ROUGH_SHARE * self.settings.largest_correction:
                    break
            observe(step._replace(converged=moved <= self.settings.largest_correction))
            if moved <= self.settings.largest_correction:
                break
            screening.improve()
        else:
            raise StalledError(
                f"The response at q = {q.round(4).tolist()} did not settle in {_MOST_PASSES} passes over its k mesh. "
                "Set response.two_level to false, which solves it on the ground state's mesh alone."
            )
        potential = CompactPotential.of(problem, screening.block, screening.corrected_potential())
        return SolvedQ(constants, potential, moved, neighbour, screening.cartesian(screening.window_change))


def widened(filling: Filling, temperature: float) -> Filling:
    """A metal's, with a cold smearing of at least this width."""
    return replace(filling, smearing="cold", temperature=temperature) if temperature > filling.temperature else filling


def bands_on_mesh(
    state: GroundState, mesh: Mesh, filling: Filling, response: ResponseSettings, size: float
) -> tuple[RespondingBands, int]:
    """In every process, and this one's applications of H for them. With the whole window known, the Sternheimer
    equations need half the iterations."""
    dtype, hamiltonian = precision(response, size), state.hamiltonian()
    solved, applications = _window_on(state, mesh, filling, dtype)
    bands = responding_bands(solved, hamiltonian, np.zeros((0, 3)), response, size)
    bands.library.replicate(dtype)
    return bands, applications + hamiltonian.applications


def _window_on(state: GroundState, mesh: Mesh, filling: Filling, dtype: type) -> tuple[GroundState, int]:
    needs = [Window(state.filling.fermi_level, WINDOW_HA).need] * state.system.n_spins
    solved, applications = solved_on(state, mesh, needs, BAND_RESIDUAL, dtype)
    return _filled(solved, filling), applications


def _filled(state: GroundState, filling: Filling) -> GroundState:
    """With the Fermi level that holds the electrons on the state's mesh. Whole bands must still have a gap."""
    system = state.system
    if not filling.counts:
        levels = padded_levels([bands.energies for spins in state.bands for bands in spins], system.n_spins)
        smearing = filling.smearing, filling.temperature
        filling = smeared_filling(levels, state.weights, system.crystal.n_electrons, *smearing, system.components)
    for spin, count in enumerate(filling.counts):
        levels = np.array([np.r_[-np.inf, spins[spin].energies, np.inf][count : count + 2] for spins in state.bands])
        if levels[:, 0].max() >= levels[:, 1].min():
            raise InputError(
                "This crystal has a gap on the k mesh of its ground state, but its bands overlap on that of the "
                "phonons. It is a semimetal: set model.smearing, for example to cold with a temperature_ha of 0.01."
            )
    return replace(state, filling=filling)


def _largest_shift(constants: np.ndarray, change: np.ndarray, masses: np.ndarray) -> float:
    """Of a frequency, to first order in `change`."""
    frequencies, modes = vibrations(constants, masses)
    moves = modes / np.sqrt(np.repeat(masses, 3))[:, None]
    squares = np.abs(np.einsum("im,ij,jm->m", moves.conj(), change, moves))
    return float((squares / (2 * np.maximum(np.abs(frequencies), _SOFTEST_HA))).max())


def on_site_terms(at_gamma: np.ndarray) -> np.ndarray:
    """What must be added to `SolvedQ.constants` at every q for a rigid translation to cost no energy."""
    n_atoms = len(at_gamma) // 3
    excess = at_gamma.real.reshape(n_atoms, 3, n_atoms, 3).sum(axis=2)
    return -np.einsum("ab,aij->aibj", np.eye(n_atoms), (excess + excess.mT) / 2).reshape(at_gamma.shape)
