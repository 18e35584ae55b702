"""The Dyson equation x = chi0 (bare + K x) at one q, set up for an accuracy.

x is the density response. With a Hubbard U it is joined with that of the occupation matrices, and so is every array
of this package that is called a density, unless it says otherwise: `system.unknowns.fields` takes the density out.
"""

import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..basis.fields import FieldBasis
from ..basis.subset import representative_subset
from ..basis.symmetry import Symmetry
from ..hamiltonian import Hamiltonian, Keep
from ..linalg.anderson import Memory
from ..scf.ground_state import GroundState
from ..scf.library import BandLibrary
from ..terms.base import Kernel
from .mixtures import Mixtures
from .orbital_responses import WarmStart
from .perturbations import Perturbations
from .responding_bands import RespondingBands
from .susceptibility import Application, Effort, Susceptibility

_TIGHTEST_BANDS, _LOOSEST_BANDS = 1e-12, 2e-5
_SINGLE_PRECISION_ABOVE = 1e-4
_AUDIT_SHARE = 1e-2


@dataclass(frozen=True)
class ResponseSettings:
    tolerance: float
    """The largest l2 norm, over grid points and spins, allowed for each perturbation's unpreconditioned residual."""
    strategy: str = "auto"
    preconditioner: str = "auto"
    restart: int = 10
    max_iterations: int = 500
    occupation_threshold: float | None = None
    keep: Keep = Keep.projectors
    freeze_hubbard_potential: bool = False
    """Leave the Hubbard potential out of the kernel, as the definition of U by linear response requires."""
    is_rough: bool = False
    """For `auto` on a few k-points, whose answer the whole mesh will check: the tolerance is only an aim."""

    @property
    def threshold(self) -> float:
        """The occupation below which an orbital is left out. That changes the response by about ten times as much."""
        return self.occupation_threshold or float(np.clip(self.tolerance / 10, 1e-13, 1e-6))


class Evaluation(NamedTuple):
    """One application of chi0 to the whole perturbation, with its orbital responses."""

    output: Application
    orbitals: WarmStart


class OuterStep(NamedTuple):
    density: np.ndarray
    estimated_residual: float
    effort: Effort
    kv_norm: float
    converged: bool
    evaluation: Evaluation | None = None
    """The application of chi0 at `density`, if the solver has made one."""
    following: np.ndarray | None = None
    """A better density to go on from, if the solver has one."""
    memory: Memory | None = None
    """The solver's history, with which a `Guess` goes on from here without losing ground."""


def response_size(state: GroundState, amplitude: float) -> float:
    """The grid norm of the change of density if all of it moved by `amplitude` bohr."""
    fields = state.system.fields
    return amplitude * float(fields.grid_norms((np.sqrt(fields.waves.squares / 3) * state.density)[None])[0])


def precision(settings: ResponseSettings, size: float) -> type:
    loose = settings.strategy == "auto" and settings.tolerance > _SINGLE_PRECISION_ABOVE * size > 0
    return np.complex64 if loose else np.complex128


def band_accuracy(settings: ResponseSettings, size: float) -> float:
    return float(np.clip(0.03 * settings.tolerance / max(size, 1e-30), _TIGHTEST_BANDS, _LOOSEST_BANDS))


def responding_bands(
    state: GroundState, hamiltonian: Hamiltonian, points: np.ndarray, settings: ResponseSettings, size: float
) -> RespondingBands:
    """Those of the state's mesh and of `points`, converged as far as these settings need."""
    library = BandLibrary(state)
    needs = [state.filling.need(spin, settings.threshold) for spin in range(state.system.n_spins)]
    library.prepare(hamiltonian, points, needs, band_accuracy(settings, size))
    return RespondingBands(library, needs)


class DysonProblem:
    """`size` is the rough norm of the responses: it turns the tolerance into the digits that the bands need.

    Problems whose k + q all lie on the state's mesh can share their `bands`.
    """

    def __init__(
        self,
        state: GroundState,
        gap: float,
        q: np.ndarray,
        group: Symmetry,
        settings: ResponseSettings,
        size: float,
        bands: RespondingBands | None = None,
    ) -> None:
        self.state, self.gap, self.settings, self.size = state, gap, settings, size
        self.system = system = state.system
        self.basis, self.audit_cpu_seconds = system.fields_at(q), 0.0
        self.wedge = system.mesh.irreducible(group)
        self.group = group if q.any() else group.with_time_reversal()
        self._refining = state.hamiltonian()
        self.bands = bands or responding_bands(state, self._refining, self.wedge[0] + q, settings, size)
        self.library, self.needs = self.bands.library, self.bands.needs
        self.chi0 = self._susceptibility(precision(settings, size))
        self._kernels: dict[FieldBasis, list[Kernel]] = {}

    def _susceptibility(self, dtype: type) -> Susceptibility:
        use_mixtures = self.settings.strategy == "auto"
        basis = self.basis.in_precision(dtype)
        return Susceptibility(self.bands, basis, self.group, self.wedge, self.settings.keep, use_mixtures)

    def _kernels_on(self, basis: FieldBasis) -> list[Kernel]:
        if basis not in self._kernels:
            found = (term.kernel(self.state.density, basis) for term in self.system.density_terms)
            self._kernels[basis] = [kernel for kernel in found if kernel]
        return self._kernels[basis]

    def on_few_points(self, error: float, settings: ResponseSettings) -> "DysonProblem":
        """The same equation on a subset of its k-points, whose sums are off by about `error`.

        Its applications of H count here too.
        """
        other = copy(self)
        other.wedge = representative_subset(self.wedge, self.group, self.system.crystal.lattice, error)
        other.settings, other.chi0 = replace(settings, is_rough=True), self.chi0.on_wedge(other.wedge, settings.keep)
        return other

    def with_tolerance(self, tolerance: float) -> "DysonProblem":
        other = copy(self)
        other.settings = replace(self.settings, tolerance=tolerance)
        return other

    @property
    def applications(self) -> int:
        """The products of H with one orbital since the ground state, on all processes, without those of audits."""
        return int(self.system.team.sum(self._refining.applications + self.chi0.hamiltonian.applications))

    def kernel(self, densities: np.ndarray, basis: FieldBasis | None = None) -> np.ndarray:
        """The changes of the self-consistent potential for changes of density, both joined with their site matrices.

        It is in double precision, unless `basis` is that of chi0.
        """
        system, unknowns, kernels = self.system, self.system.unknowns, self._kernels_on(basis or self.basis)
        fields = system.team.map(
            lambda density: np.sum([kernel(density) for kernel in kernels], axis=0, dtype=complex),
            unknowns.fields(densities),
        )
        matrices = unknowns.matrices(densities)
        if system.hubbard and matrices is not None and not self.settings.freeze_hubbard_potential:
            return unknowns.join(fields, system.hubbard.kernel(matrices))
        return unknowns.join(fields)

    def kernel_on(self, block: Perturbations) -> Callable[[np.ndarray], np.ndarray]:
        """The same for the symmetric responses to one block, from a few mixtures and in the precision of chi0."""
        kept = self.group.keeps_grid(self.basis.shape)
        mixtures = Mixtures.under(self.group.subset(kept), block.representation[kept])
        if mixtures.count == len(block):
            return partial(self.kernel, basis=self.chi0.basis)

        def apply(densities: np.ndarray) -> np.ndarray:
            potentials = self.kernel(np.tensordot(mixtures.coefficients.T, densities, 1), self.chi0.basis)
            return self.chi0.symmetrizer(
                np.tensordot(mixtures.coefficients.conj(), potentials, 1), block.representation
            )

        return apply

    def evaluate(self, block: Perturbations, density: np.ndarray, error: float) -> Evaluation:
        orbitals = WarmStart()
        tolerances = self.chi0.tolerances_for(error)
        return Evaluation(
            self.chi0.apply(self.kernel(density), block, tolerances, with_bare=True, warm=orbitals), orbitals
        )

    def true_residual(self, block: Perturbations, density: np.ndarray, error: float | None = None) -> float:
        """The block's largest residual, from fresh, tight solves in double precision, which are not counted."""
        started = time.process_time()
        chi0 = self.chi0 if self.chi0.dtype == np.complex128 else self._susceptibility(np.complex128)
        counted = chi0.hamiltonian.applications
        tolerances = chi0.tolerances_for(error or _AUDIT_SHARE * self.settings.tolerance)
        output = chi0.apply(self.kernel(density), block, tolerances, with_bare=True)
        chi0.hamiltonian.applications = counted
        self.audit_cpu_seconds += time.process_time() - started
        return float(self.basis.grid_norms(output.density - density).max())
