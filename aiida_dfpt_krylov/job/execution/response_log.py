"""A response step's history, accounts and checkpoints."""

from collections.abc import Callable

import numpy as np

from aiida_dfpt_krylov.engine.response.dyson import DysonSolver, FinishedBlock, Guess
from aiida_dfpt_krylov.engine.response.enlarge import SmallerCell
from aiida_dfpt_krylov.engine.response.perturbations import Perturbations
from aiida_dfpt_krylov.engine.response.problem import OuterStep
from aiida_dfpt_krylov.engine.scf.guess import transferred
from aiida_dfpt_krylov.engine.scf.nearby import by_miller_index
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.job.execution.signature import signature

_NEARBY_STRAIN = 0.05
_NEARBY_RESIDUAL_PER_SIZE = 0.01


class ResponseLog:
    """A checkpoint holds the density response to each pattern, with its residual; NaN marks one not yet begun.

    It also holds the solver's history for the block in hand, and the results of the finished blocks. Those are used
    only by an attempt with the same patterns and solver settings; any other starts from the densities alone.
    """

    def __init__(self, session: Session, solver: DysonSolver, patterns: np.ndarray) -> None:
        self.session, self.solver, self.patterns = session, solver, patterns
        problem, given = solver.problem, session.request.response
        assert given is not None
        self.audit_every_step = given.audit_every_step
        self.rigid: Callable[[], np.ndarray] | None = None
        """For a single displacement, the density of rigidly moving atoms. A supercell starts from the remainder."""
        perturbation = {"q": problem.basis.q, "local_only": float(given.local_only)}
        if session.request.kind == "dyson":  # the other kinds solve for a complete set, and any such set will do
            perturbation["patterns"] = patterns
        self._stored, resumed = session.find_start(signature(session.request, problem.system) | perturbation)
        self._local_only, self._block, self._earlier = given.local_only, slice(0), np.zeros(2, int)
        unknowns = problem.system.unknowns
        self.densities = unknowns.join(
            np.zeros((patterns.shape[1], problem.system.n_spins, len(problem.basis)), complex)
        )
        self.residuals = np.full(patterns.shape[1], np.nan)
        self._memory: storage.Stored = {}
        solver.finished = {}
        if resumed and (stored := self._stored):
            if storage.matches(stored, self._method() | {"patterns": patterns, "miller": problem.basis.waves.miller}):
                self._recall(stored)
            fields = transferred(stored["densities"], storage.unpack_waves(stored), problem.basis.waves)
            self.densities = unknowns.join(fields, stored.get("site_matrices"))
            self.residuals, self._earlier, self._stored = stored["residuals"], stored["side_applications"], None
            if session.request.kind != "dyson":
                self._recombine(stored["patterns"])
        elif self._stored and self._is_of_nearby_problem(self._stored):
            self._start_from_nearby_problem(self._stored)
        session.results |= {
            "n_occupied": problem.chi0.n_equations,
            "occupation_threshold": problem.settings.threshold,
            "preconditioner_used": solver.preconditioner,
        }

    def _is_of_nearby_problem(self, stored: storage.Stored) -> bool:
        """Whether these are the same responses in a slightly strained cell, or with another k mesh or cutoff.

        The paper's strategies start from zero.
        """
        problem = self.solver.problem
        strain = stored["reciprocal"] @ np.linalg.inv(problem.basis.waves.reciprocal) - np.eye(3)
        return (
            problem.settings.strategy == "auto"
            and self.session.request.kind != "dyson"
            and bool(stored["finished"])
            and np.abs(strain).max() < _NEARBY_STRAIN
            and storage.matches(stored, {"q": problem.basis.q})
            and stored["patterns"].shape == self.patterns.shape
            and stored["densities"].shape[1] == problem.system.n_spins
        )

    def _start_from_nearby_problem(self, stored: storage.Stored) -> None:
        problem = self.solver.problem
        waves = problem.basis.waves
        shrinking = abs(np.linalg.det(waves.reciprocal) / np.linalg.det(stored["reciprocal"]))
        fields = shrinking * by_miller_index(stored["densities"], storage.unpack_waves(stored), waves)
        self.densities, self._stored = problem.system.unknowns.join(fields, stored.get("site_matrices")), None
        self.residuals = _NEARBY_RESIDUAL_PER_SIZE * problem.basis.grid_norms(self.densities)
        self._recombine(stored["patterns"])
        self.session.results["started_from"] = "earlier_step"

    def _method(self) -> storage.Stored:
        solver, settings = self.solver, self.solver.problem.settings
        numbers = f"{settings.tolerance:.6e} {settings.threshold:.6e} {settings.restart}"
        ground_state = self.session.request.scf.tolerance
        return {"method": f"{settings.strategy} {solver.preconditioner} {numbers} {solver.audit} {ground_state:.6e}"}

    def _recall(self, stored: storage.Stored) -> None:
        self._memory = storage.unpack_group("solver", stored)
        self.solver.residuals |= {name: float(value) for name, value in storage.unpack_group("worst", stored).items()}
        self.solver.finished = {
            (start, stop): FinishedBlock(**storage.unpack_group(f"block_{start}_{stop}", stored))
            for start, stop in stored["finished_blocks"].tolist()
        }

    def _progress(self, step: OuterStep) -> storage.Stored:
        """The solver's history and the finished blocks, as `_recall` reads them."""
        finished = self.solver.finished or {}
        memory = step.memory and step.memory | {"block": np.array([self._block.start, self._block.stop])}
        stored = (
            self._method() | storage.pack_group("solver", memory) | storage.pack_group("worst", self.solver.residuals)
        )
        for (start, stop), block in finished.items():
            stored |= storage.pack_group(f"block_{start}_{stop}", block._asdict())
        return stored | {"finished_blocks": np.array(list(finished), int)}

    def _recombine(self, earlier_patterns: np.ndarray) -> None:
        """Round-off picks the patterns within a degenerate set, so another processor has stored other ones."""
        weights = self.patterns.T @ earlier_patterns.conj()
        self.densities = np.tensordot(weights, self.densities, axes=1)
        self.residuals = np.where(np.abs(weights) > 1e-6, self.residuals, 0.0).max(axis=1)

    def guess(self, block: slice) -> Guess | None:
        """Announces the block that is solved next."""
        self._block, residual = block, self.residuals[block].max()
        memory, self._memory = self._memory, {}
        if not storage.matches(memory, {"block": [block.start, block.stop]}):
            memory = {}
        return None if np.isnan(residual) else Guess(self.densities[block].copy(), float(residual), memory)

    def smaller_cell(self) -> SmallerCell | None:
        stored = self._stored
        usable = stored and "rigid" in stored and storage.matches(stored, {"local_only": float(self._local_only)})
        if not (stored and usable and self.solver.problem.settings.strategy == "auto"):
            return None  # the paper's strategies start from zero
        remainder = stored["densities"][0] - stored["rigid"][0]
        return SmallerCell(
            storage.unpack_waves(stored), remainder, stored["sites"], stored["patterns"].real.reshape(-1, 3)
        )

    def _applications(self) -> int:
        return int(self.solver.problem.applications + self.session.earlier.get("hamiltonian_applications", 0))

    def _side_applications(self) -> np.ndarray:
        return self._earlier + [self.solver.rhs_applications, self.solver.derivative_applications]

    def observe(self, block: Perturbations, step: OuterStep) -> None:
        session, problem = self.session, self.solver.problem
        self.densities[self._block] = step.density if step.following is None else step.following
        self.residuals[self._block] = step.estimated_residual
        true_residual = problem.true_residual(block, step.density) if self.audit_every_step else np.nan
        row = history_row(session, step, self._applications(), true_residual)
        checkpoint = storage.pack_waves(problem.basis.waves) | {
            "patterns": self.patterns,
            "densities": problem.system.unknowns.fields(self.densities),
            **storage.present(site_matrices=problem.system.unknowns.matrices(self.densities)),
            "residuals": self.residuals,
            "side_applications": self._side_applications(),
        }
        checkpoint |= self._progress(step)
        if step.converged and self.rigid:
            crystal = problem.system.crystal
            checkpoint |= {"rigid": self.rigid(), "sites": crystal.positions @ crystal.lattice}
        session.record(row, checkpoint, final=step.converged)

    def settle_accounts(self) -> None:
        rhs, derivatives = self._side_applications().tolist()
        self.session.results |= {
            "hamiltonian_applications": self._applications(),
            "hamiltonian_applications_rhs": rhs,
            "hamiltonian_applications_forces": derivatives,
            "audit_cpu_seconds": self.session.team.sum(self.solver.problem.audit_cpu_seconds),
        }


def history_row(
    session: Session, step: OuterStep, applications: int, true_residual: float = np.nan
) -> dict[str, float]:
    """The row of the session's next outer step, which is also announced and becomes its residual."""
    number = len(session.history) + 1
    session.results |= dict.fromkeys(("residual", "estimated_residual"), step.estimated_residual)
    session.say(f"response {number:3}  residual {step.estimated_residual:.1e}  {applications:,} applications of H")
    return {
        "step": number,
        "estimated_residual": step.estimated_residual,
        "true_residual": true_residual,
        **step.effort._asdict(),
        "hamiltonian_applications": applications,
        "kv_norm": step.kv_norm,
    }
