"""What a running step keeps track of: results so far, history, checkpoints and the clock."""

import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError, NotConvergedError, StalledError
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution import storage
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.memory import Footprint, MemoryPlan, plan_memory
from aiida_dfpt_krylov.job.execution.memory_queue import RESERVATION
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.notices import Notice

_CHECKPOINT_SECONDS = 5.0
_WORK_PER_WRITING = 50  # A solver's history can be large. Writing it may take 2% of the time.
_FORECAST_SECONDS = 30.0
_SURE_SHARE_OF_SCRATCH = 0.6  # The estimate does not count what symmetry saves at each k-point.
_HISTORY = "history."


def duration(seconds: float) -> str:
    """Roughly, as suits an estimate."""
    for unit, length, most in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds < most * length:
            return f"{max(seconds / length, 1):.{1 if unit == 'h' else 0}f} {unit}"
    return f"{seconds / 86400:,.1f} days"


class Stop(Exception):
    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


_STATUS = {InputError: Status.refused, NotConvergedError: Status.not_converged, StalledError: Status.stalled}
TEAM_ERRORS: tuple[type[Exception], ...] = (Stop, *_STATUS)
"""Every member raises these at the same place. Any other error may be that of one member, whom the rest would await."""


def status_after(error: Exception) -> Status:
    """Of a step that one of the `TEAM_ERRORS` ended."""
    if isinstance(error, Stop):
        return error.status
    return next(status for cause, status in _STATUS.items() if isinstance(error, cause))


class Session:
    """Every team member has one, and takes the same decisions; rank 0 alone speaks and writes."""

    def __init__(self, request: Request, folder: Path, team: Team, progress: Callable[[str], None] | None) -> None:
        self.request, self.folder, self.team, self._progress = request, folder, team, progress
        self.results: dict[str, Any] = {"started_from": None}
        self.arrays: dict[str, np.ndarray] = {}
        self.notices: list[Notice] = []
        self.identity = Identity.recorded({})
        self.history: list[dict[str, float]] = []
        self.earlier: dict[str, float] = {}
        """The last row of the attempt that this one goes on from."""
        self._signature: storage.Stored = {}
        self._checkpoint: storage.Stored | None = None
        self._counts_work = False
        self._writing_seconds, self._cpu_started = 0.0, time.process_time()
        self._started = self._last_row = self._last_saved = self._last_forecast = time.monotonic()
        if team.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)

    def say(self, line: str) -> None:
        if self._progress and self.team.rank == 0:
            self._progress(line)

    def prepare_shelf(self, plan: MemoryPlan) -> None:
        """Refuses a step whose orbitals will surely not fit on the disk. Every member calls this."""
        self.team.shelf.allowance = plan.shelf_bytes
        if not plan.scratch_bytes:
            return
        free = self.team.broadcast(shutil.disk_usage(self.folder).free if self.team.rank == 0 else 0)
        if _SURE_SHARE_OF_SCRATCH * plan.scratch_bytes > free + self.team.sum(self.team.shelf.written):
            raise InputError(
                f"this {self.request.kind} step keeps about {plan.scratch_bytes / 2**30:,.1f} GiB of orbitals on disk "
                f"while it runs, but {self.folder} has {free / 2**30:,.1f} GiB free; free some space, work on another "
                "disk, or raise resources.memory_gib"
            )

    def plan_memory(self, system: System, needs: Footprint, n_kpoints: int = 0) -> MemoryPlan:
        plan = self.team.broadcast(plan_memory(self.request, needs))
        self.prepare_shelf(plan)
        self.results["memory_estimate_mib"] = round(plan.estimate / 2**20)
        disk = f", and {plan.scratch_bytes / 2**30:,.0f} GiB on disk" if plan.scratch_bytes > 2**30 else ""
        self.say(
            f"{len(system.crystal)} atoms, {n_kpoints or len(system.kpoints)} k-points, grid "
            f"{'x'.join(map(str, system.shape))}; about {plan.estimate / 2**20:,.0f} MiB on {self.team.size} core(s)"
            + disk
        )
        self.reserve_memory(plan.estimate)
        return plan

    def reserve_memory(self, needed: float) -> None:
        """Wait until other engines leave this many bytes free. The wait does not count against the wall time."""
        waited = self.team.broadcast(RESERVATION.reserve(needed, self.say) if self.team.rank == 0 else 0.0)
        self._started, self._last_row = self._started + waited, self._last_row + waited

    def find_start(self, signature: storage.Stored) -> tuple[storage.Stored | None, bool]:
        """A checkpoint, and whether it is of this very problem; if so the history goes on from it."""
        self._signature = signature | {"kind": self.request.kind}
        folders = [folder for folder in (self.folder, self.request.start_folder) if folder and self.team.rank == 0]
        found = [stored for folder in folders if (stored := storage.read(folder / storage.CHECKPOINT_FILE))]
        found = self.team.broadcast(
            [stored for stored in found if storage.matches(stored, {"kind": self.request.kind})]
        )
        ours = [stored for stored in found if storage.matches(stored, self._signature)]
        # A finished response would hand its answer to another strategy, and spoil the comparison of their costs.
        for stored in ours:
            if self.request.response is None or not stored["finished"]:
                columns = {name.removeprefix(_HISTORY): stored[name] for name in stored if name.startswith(_HISTORY)}
                self.history = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
                self.earlier = self.history[-1]
                self.results["started_from"] = "checkpoint"
                if self.team.rank == 0:  # or a run killed early would leave its successor nothing
                    storage.write(self.folder / storage.CHECKPOINT_FILE, stored)
                self.say(f"going on from a checkpoint after {len(self.history)} steps")
                return stored, True
        return next((stored for stored in found if not storage.matches(stored, self._signature)), None), False

    def record(
        self, row: dict[str, float], checkpoint: storage.Stored, final: bool = False, next_seconds: float = 0.0
    ) -> None:
        """One iteration. Raises Stop if another, or work that takes `next_seconds`, would overrun the wall time."""
        now = time.monotonic()
        elapsed, step_time, self._last_row = now - self._started, now - self._last_row, now
        row["seconds"] = elapsed + self.earlier.get("seconds", 0.0)
        self.history.append(row)
        self.results["iterations"] = len(self.history)
        self._checkpoint = checkpoint
        if now - self._last_saved > max(_CHECKPOINT_SECONDS, _WORK_PER_WRITING * self._writing_seconds):
            self.save_checkpoint(finished=False)
            self._writing_seconds = self._last_saved - now
        self._say_time_left(now)
        if (budget := self.request.resources.max_cpu_seconds) and not final:
            used = self.team.size * (time.process_time() - self._cpu_started + self.earlier.get("seconds", 0.0))
            if self.team.broadcast(used > budget):
                raise Stop(Status.skipped, f"it used up screening.max_cpu_hours in the step {self.request.kind}")
        limit = self.request.resources.max_wallclock_seconds
        if limit and not final and self.team.broadcast(elapsed + max(step_time, next_seconds) > limit):
            raise Stop(Status.out_of_time, f"Stopped at a checkpoint, as another step would overrun {limit:g} s.")

    def record_work(self, line: str, left: float, checkpoint: storage.Stored, applications: int | None = None) -> None:
        """A piece of a step that has no residual. Restarts judge progress by a falling one, so the share of the work
        that is `left` stands in for it. `applications` counts those of H in this attempt."""
        row, self._counts_work = {"residual": left}, True
        if applications is not None:
            row["hamiltonian_applications"] = int(applications + self.earlier.get("hamiltonian_applications", 0))
        self.results |= row
        self.say(line)
        self.record({"iteration": len(self.history) + 1, **row}, checkpoint, final=not left)

    def _say_time_left(self, now: float) -> None:
        """Extrapolate how fast the residual has fallen lately. A relaxation is many solves, so it has no such rate."""
        is_one_solve = "relaxation_step" not in self.history[-1] and not (
            self.request.response and self.request.response.two_level
        )
        if now - self._last_forecast < _FORECAST_SECONDS or len(self.history) < 3 or not is_one_solve:
            return
        first, last = self.history[-4:][0], self.history[-1]
        before, residual = (row.get("residual", row.get("estimated_residual", 0.0)) for row in (first, last))
        if before > residual > (tolerance := (self.request.response or self.request.scf).tolerance):
            if self._counts_work:  # A share of the work falls steadily, and a true residual by a steady factor.
                times = residual / (before - residual)
            else:
                times = np.log(residual / tolerance) / np.log(before / residual)
            self.say(f"about {duration(times * (last['seconds'] - first['seconds']))} left in this solve")
            self._last_forecast = now

    def history_columns(self) -> dict[str, np.ndarray]:
        return {name: np.array([row[name] for row in self.history]) for name in (self.history or [{}])[0]}

    def save_checkpoint(self, finished: bool) -> None:
        if self._checkpoint is not None and self.team.rank == 0:
            history = {_HISTORY + name: column for name, column in self.history_columns().items()}
            stored = self._checkpoint | self._signature | history | {"finished": finished}
            storage.write(self.folder / storage.CHECKPOINT_FILE, stored)
        self._last_saved = time.monotonic()
