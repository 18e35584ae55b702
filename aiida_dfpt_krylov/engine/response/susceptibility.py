"""The independent-particle susceptibility chi0 at one q, and a bound on the error of its inexact applications.

For a potential W of wave vector q, with k-point weights w and occupations f,

    chi0 W = 2 sum_k w sum_n conj(psi_n) (f_n z_n + sum_m c_nm <psi_m|W|psi_n> psi_m),
    Q (H - e_n) Q z_n = -Q W psi_n,

where m runs over the occupied bands at k + q, Q projects them out, and `sternheimer` gives c_nm. At q = 0 a metal's
Fermi level also shifts, so as to keep the charge.

If the equation for z_n is left with a residual r_n, then z_n is wrong by at most |r_n| / g_n, with g_n the smallest
eigenvalue of its operator. By Cauchy-Schwarz at each of the N grid points, the error of chi0 W is then at most

    B = 2 sqrt(P N / volume) sqrt(sum w f_n^2 |r_n|^2 / g_n^2),    P = max over r of sum w |psi_n(r)|^2,

in the l2 norm over the grid. With a Hubbard U, potentials and densities here are joined with matrices on its sites
(see `Unknowns`). The same argument for those adds to P the largest eigenvalue of sum w <phi|psi_n> <psi_n|phi>,
times that of the overlap of the phi.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from ..basis.fields import FieldBasis
from ..basis.subset import Wedge
from ..basis.symmetrizer import FieldSymmetrizer
from ..basis.symmetry import Symmetry
from ..errors import StalledError
from ..hamiltonian import Keep
from ..linalg.cg import BreakdownError
from ..transforms.orbitals import field_transform
from .mixtures import Mixtures, level_ends, stabilizer_classes
from .orbital_responses import ROWS_AT_ONCE, Chunk, OrbitalResponses, WarmStart, solved
from .perturbations import Perturbations
from .products import ComplexProducts, RealProducts, real_products_pay
from .resolvent import Resolvent
from .responding_bands import RespondingBands
from .sternheimer import SternheimerEquations

Tolerances = Callable[[SternheimerEquations], np.ndarray]
"""Gives the residual norm allowed for each orbital of a set of equations."""


class Effort(NamedTuple):
    tolerance_min: float
    tolerance_mean: float
    tolerance_max: float
    cg_iterations_mean: float
    cg_iterations_max: float


class Application(NamedTuple):
    density: np.ndarray
    fermi_shifts: np.ndarray
    error_bound: float
    """B, for the perturbation where it is largest."""
    effort: Effort


class MixedPotential(NamedTuple):
    """What acts on one class of k-points, for each of its mixtures."""

    on_grid: np.ndarray
    """[spin, mixture], packed."""
    on_sites: np.ndarray | None
    """[mixture, spin, site, m, m']"""
    products: type[ComplexProducts] | type[RealProducts] = ComplexProducts


class _Part(NamedTuple):
    """One process's share of the orbitals at one k-point and spin."""

    stabilizer: int
    source: int
    """The library's entry that gives the bands at k + q."""
    point: np.ndarray
    weight: float
    spin: int
    bands: slice


class Susceptibility:
    """Sums over the k-points that `group` leaves inequivalent. `bands` must be prepared for them and for k + q.

    It works in the precision of `basis`. With `use_mixtures`, warm-started applications also save equations by the
    operations that keep a k-point.
    """

    def __init__(
        self,
        bands: RespondingBands,
        basis: FieldBasis,
        group: Symmetry,
        wedge: Wedge,
        keep: Keep = Keep.projectors,
        use_mixtures: bool = False,
    ) -> None:
        self.system, self.basis, self.group, self.dtype = bands.library.system, basis, group, basis.precision
        self.bands, self.hamiltonian, self._use_mixtures = (
            bands,
            bands.library.state.hamiltonian(self.dtype),
            use_mixtures,
        )
        self._field_symmetrizer = FieldSymmetrizer(group, basis.waves)
        self._is_rough = False
        self._share_out(wedge, keep)
        system, coverage = self.system, bands.sums[0]
        peak = system.fields.to_grid(system.unknowns.fields(coverage), np.float64).max()
        if (on_sites := system.unknowns.matrices(coverage)) is not None:
            peak += np.linalg.eigvalsh(on_sites).max() * max(system.team.gather(self._largest_site_overlap()))
        self._error_scale = 2 * np.sqrt(peak * basis.grid_size / basis.volume)

    def on_wedge(self, wedge: Wedge, keep: Keep) -> "Susceptibility":
        """A rough model of it, from some of its points with other weights. Both count into one Hamiltonian."""
        other = copy(self)
        other._is_rough = True
        other._share_out(wedge, keep)
        return other

    def _share_out(self, wedge: Wedge, keep: Keep) -> None:
        (points, weights), (library, needs) = wedge, (self.bands.library, self.bands.needs)
        stabilizers, kinds = stabilizer_classes(self.group, points, self._use_mixtures)
        places = [(k, spin) for k in range(len(kinds)) for spin in range(len(needs))]
        levels = [library.entry(points[k], spin).bands.energies for k, spin in places]
        ends = [level_ends(row[: needs[spin].of(row)]) for row, (_, spin) in zip(levels, places, strict=True)]
        self.n_equations = int(sum(row[-1] for row in ends))
        # Mixtures save about this much, so that the processes get equal work.
        savings = np.minimum(stabilizers.sum(axis=1), 8) ** 0.7
        costs = [np.diff(row) / savings[kinds[k]] for row, (k, _) in zip(ends, places, strict=True)]
        sources, parts = library.sources(points + self.basis.q, 0)[0], []
        # Equations that have one resolvent stay in one process, which alone sets it up and learns its solutions.
        by_source = np.argsort([sources[k] + spin for k, spin in places], kind="stable").tolist()
        for index, share in self.system.team.share(
            costs, by_source if library.is_replicated or self.basis.q.any() else None
        ):
            (k, spin), mine = places[index], slice(*ends[index][[share.start, share.stop]].tolist())
            parts.append(_Part(kinds[k], sources[k] + spin, points[k], weights[k], spin, mine))
        self._parts, self._keep = sorted(parts, key=attrgetter("stabilizer", "source")), keep
        self.stabilizers = stabilizers[np.unique([part.stabilizer for part in parts]).astype(int)]
        """For each class of this process's k-points, which operations of `group` keep them."""
        self._kept = None if keep == Keep.nothing else list(self._made())

    def _made(self) -> Iterator[tuple[int, SternheimerEquations]]:
        library, needs, q = self.bands.library, self.bands.needs, self.basis.q
        resolvents: dict[int, Resolvent] = {}
        for part in library.visit(self._parts, lambda part: [(part.point, part.spin), (part.point + q, part.spin)]):
            if part.source not in resolvents:
                if self._keep == Keep.nothing:
                    resolvents.clear()
                use = self._keep == Keep.projectors, self._is_rough
                resolvents[part.source] = self.bands.resolvent(self.hamiltonian, part.point + q, part.spin, *use)
            where = part.point, q, part.weight, needs[part.spin], part.bands
            yield part.stabilizer, SternheimerEquations(library, resolvents[part.source], *where)

    def classes(self) -> Iterator[tuple[int, Iterator[SternheimerEquations]]]:
        """This process's equations, with the index of their class in `stabilizers`. Unless they are kept, each is made
        for this pass and dropped after it, and then all processes must run the pass to its end."""
        made = self._made() if self._kept is None else self._kept
        for number, (_, members) in enumerate(groupby(made, itemgetter(0))):
            yield number, self.system.team.shelf.each(map(itemgetter(1), members))

    @property
    def pairs(self) -> Iterator[SternheimerEquations]:
        return (pair for _, members in self.classes() for pair in members)

    def with_responses(self, orbitals: WarmStart) -> Iterator[tuple[SternheimerEquations, OrbitalResponses]]:
        return ((pair, orbitals.pairs[pair.key]) for pair in self.pairs)

    def _largest_site_overlap(self) -> float:
        largest = 0.0
        for pair in self.pairs:
            largest = max(largest, pair.site_transitions.largest_overlap())
            pair.block.release()
        return largest

    def symmetrizer(self, densities: np.ndarray, representation: np.ndarray) -> np.ndarray:
        """The average over the group, for a block of perturbations that it mixes by `representation`.

        All processes call it with the same block, and share out the sets of perturbations that the group keeps apart.
        """
        if len(self.group) == 1:
            return densities.copy()
        team, mixes = self.system.team, np.abs(representation).max(axis=0) > 1e-8
        ends = [end for end in range(len(mixes) + 1) if not mixes[:end, end:].any()]
        parts, result = list(map(slice, ends, ends[1:])), np.empty_like(densities)

        def of(part: slice) -> np.ndarray:
            block = densities[part], representation[:, part, part]
            return self.system.unknowns.symmetrized(self._field_symmetrizer, *block).astype(result.dtype, copy=False)

        if len(parts) == 1:
            return of(parts[0])
        for first in range(0, len(parts), team.size):
            some = parts[first : first + team.size]
            for part, found in zip(some, team.merge({i: of(some[i]) for i in team.mine(len(some))}), strict=True):
                result[part] = found
        return result

    def tolerances_for(self, error: float) -> Tolerances:
        """Sternheimer tolerances that keep the bound B below `error`, with an equal share for each orbital."""
        share = error / (self._error_scale * np.sqrt(self.n_equations))
        return lambda pair: share * pair.gaps / (pair.occupations * np.sqrt(pair.weight))

    def mixtures(self, representation: np.ndarray) -> list[Mixtures]:
        """For each of `stabilizers`."""
        return [Mixtures.under(self.group.subset(kept), representation[kept]) for kept in self.stabilizers]

    def apply(
        self,
        potential: np.ndarray,
        block: Perturbations,
        tolerances: Tolerances,
        *,
        with_bare: bool,
        warm: WarmStart | None = None,
        min_iterations: int = 0,
    ) -> Application:
        """The response to `potential` [perturbation, spin, wave], plus the block itself if `with_bare`."""
        basis, unknowns = self.basis, self.system.unknowns
        if warm is not None and warm.potential is not None:
            change, with_bare = potential - warm.potential, False
        else:
            change = potential + unknowns.join(block.potential, block.site_potential) if with_bare else potential
        if self.system.discretization.symmetry_beyond_grid:  # The grid leaves the functional's part slightly off.
            change = self.symmetrizer(change, block.representation)
        all_mixtures = [Mixtures(len(block))] * len(self.stabilizers)
        if warm is not None:
            warm.potential, warm.mixtures = potential, warm.mixtures or self.mixtures(block.representation)
            all_mixtures = warm.mixtures
        transform, real = field_transform(basis), real_products_pay(basis, len(block), self.dtype)
        grid = transform.grid
        on_sites = unknowns.matrices(change)
        matrices = None if on_sites is None else np.zeros(on_sites.shape, complex)
        change = unknowns.fields(change).swapaxes(0, 1) / basis.grid_size
        if real:
            on_grid = grid.pack(basis.to_grid(change, grid.real.type))
        else:
            on_grid = transform.to_grid(change.reshape(-1, len(basis)))
            on_grid = on_grid.reshape(*change.shape[:2], *on_grid.shape[1:])
        values = grid.zeros(on_grid.shape[:2], parts=1 if real else 2)
        errors, allowed, iterations = np.zeros(len(block)), [np.zeros(0)], [np.zeros(0)]
        with self.one_pass() as classes:
            for number, pairs in classes:
                mixtures = all_mixtures[number]
                coefficients, potentials, densities = mixtures.coefficients, on_grid, values
                if is_mixed := mixtures.count < len(block):
                    potentials, densities = grid.zeros((2, len(values), mixtures.count))
                    for mixed, of_spin in zip(potentials, on_grid, strict=True):
                        grid.add_combinations(mixed, coefficients.T, of_spin)
                shifts = None if on_sites is None else np.tensordot(coefficients.T, on_sites, 1)
                fields = MixedPotential(potentials, shifts, RealProducts if real else ComplexProducts)
                chunk_of = partial(self.chunk, fields, block if with_bare else None, mixtures, tolerances, warm)
                for chunk, counts in solved(
                    _even_slices(pairs, mixtures.count), mixtures.count, chunk_of, min_iterations
                ):
                    pair, bands, responses, orbitals, _, limits = chunk
                    iterations.append(counts)
                    rows = responses.weighted(pair, bands)
                    orbitals.add_products(densities[pair.spin], rows)
                    if matrices is not None:
                        changes = pair.site_transitions.matrix_responses(rows, bands)
                        matrices[:, pair.spin] += np.tensordot(coefficients.conj(), changes, 1)
                    left = mixtures.squared_norms(responses.residuals)
                    errors += pair.weight * (pair.occupations / pair.gaps)[bands] ** 2 @ left
                    allowed.append(limits)
                if is_mixed:
                    for total, of_spin in zip(values, densities, strict=True):
                        grid.add_combinations(total, coefficients.conj(), of_spin)
        by_spin = [
            basis.from_grid(grid.unpack(of_spin)) if real else transform.from_grid(of_spin) for of_spin in values
        ]
        density = np.stack(by_spin, axis=1, dtype=complex) / basis.volume
        return self.completed(unknowns.join(density, matrices), block, errors, allowed, iterations)

    @contextmanager
    def one_pass(self) -> Iterator[Iterator[tuple[int, Iterator[SternheimerEquations]]]]:
        """Gives `classes`. If a solve breaks down in any process, all of them raise StalledError."""
        classes, failure = self.classes(), None
        try:
            yield classes
        except BreakdownError as error:
            failure = f"{error} The ground state may be too loose, or the tolerance near round-off."
            deque(classes, maxlen=0)
        if failure := next(filter(None, self.system.team.gather(failure)), None):
            raise StalledError(failure)

    def completed(
        self,
        density: np.ndarray,
        block: Perturbations,
        errors: np.ndarray,
        allowed: list[np.ndarray],
        iterations: list[np.ndarray],
    ) -> Application:
        """From this process's share of a pass: its density, its sum in B, and its equations' tolerances and costs."""
        team = self.system.team
        reports = team.gather((errors, np.concatenate(allowed), np.concatenate(iterations)))
        all_errors, all_allowed, all_iterations = zip(*reports, strict=True)
        limits, counts = np.concatenate(all_allowed), np.concatenate(all_iterations)
        effort = Effort(limits.min(), np.exp(np.log(limits).mean()), limits.max(), counts.mean(), counts.max())
        bound = self._error_scale * np.sqrt(np.sum(all_errors, axis=0).max())
        return Application(
            *self.conserve_charge(self.symmetrizer(team.sum(density), block.representation)), float(bound), effort
        )

    def chunk(
        self,
        fields: MixedPotential,
        bare: Perturbations | None,
        mixtures: Mixtures,
        tolerances: Tolerances,
        warm: WarmStart | None,
        pair: SternheimerEquations,
        bands: slice,
    ) -> Chunk:
        """The orbitals `bands` under `fields`, and under the nonlocal part of `bare`."""
        if warm is None:
            responses = OrbitalResponses.zeros(pair, bands.stop - bands.start, mixtures)
        else:
            if pair.key not in warm.pairs:
                count, make = len(pair.orbitals), self.system.team.shelf.zeros
                warm.pairs[pair.key] = OrbitalResponses.zeros(pair, count, mixtures, make)
            responses = warm.pairs[pair.key].of(bands)
        products = fields.products(pair, bands)
        actions = products.times(fields.on_grid[pair.spin])
        if bare is not None:
            bare.add_action(actions, pair, bands, mixtures)
        if fields.on_sites is not None:
            pair.site_transitions.add_action(actions, bands, fields.on_sites[:, pair.spin])
        return Chunk(pair, bands, responses, products, actions, tolerances(pair)[bands])

    def conserve_charge(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At q = 0 a metal's Fermi level shifts to keep the charge. Returns the densities and the shifts."""
        origin, states = self.system.fields.origin, self.bands.states_at_fermi_level / self.basis.volume
        if not self.basis.at_gamma or abs(states) < 1e-200:
            return density, np.zeros(len(density))
        shifts = -density[:, :, origin].real.sum(axis=1) / states
        density += shifts[:, None, None] * self.bands.sums[1]
        return density, shifts


def _even_slices(
    pairs: Iterable[SternheimerEquations], n_mixtures: int
) -> Iterator[tuple[SternheimerEquations, slice]]:
    """The orbitals of each set of equations, in slices that keep the work arrays small."""
    for pair in pairs:
        total = len(pair.orbitals)
        pieces = -(-total // max(1, ROWS_AT_ONCE // n_mixtures))
        for piece in range(pieces):
            yield pair, slice(total * piece // pieces, total * (piece + 1) // pieces)
