"""How a task tells `accuracy` which of its numbers have errors, and how to compare two runs' values of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.structures.symmetry import rotations


def relative_change(one: np.ndarray, other: np.ndarray, best: np.ndarray) -> float:
    """The largest difference of any entry, over the tensor's largest entry."""
    return float(np.abs(other - one).max() / np.abs(one).max())


class Measure(NamedTuple):
    """The numbers that one key of `accuracy` is about."""

    key: str
    probes: Callable[[Sequence[Step]], list[Step]]
    """Picks, from the task's steps, the few that are enough to see the numbers change."""
    value: Callable[[Sequence[Step]], np.ndarray | None]
    """The numbers, from those steps. None if the crystal has none, as a metal has no dielectric tensor."""
    distance: Callable[[np.ndarray, np.ndarray, np.ndarray], float] = relative_change
    """How far two values lie apart. The third argument is the best value known."""
    judge: Callable[[Settings, TaskResult, float], TaskResult] = lambda settings, result, error: result
    """Adds to the result what follows from the error, such as a verdict that it leaves open."""


class Ladder(ABC):
    """A task's q mesh as a source of error. No probe shows that error: the whole task must have run."""

    key: ClassVar[str]
    """The key of `accuracy` that it adds to."""

    @abstractmethod
    def mesh(self, settings: Settings) -> dict[str, Any]:
        """The keys that give the run's q mesh. Empty if it has none."""

    @abstractmethod
    def is_stated(self, settings: Settings) -> bool: ...

    @abstractmethod
    def finer(self, settings: Settings) -> Settings: ...

    @abstractmethod
    def error(self, settings: Settings, result: TaskResult, run_again: Callable[[Settings], Any]) -> float:
        """The error of this result. `run_again` runs the task with other settings, and returns its `Run`."""


def of_kind(steps: Sequence[Step], kind: str) -> list[Step]:
    return [step for step in steps if step.request.kind == kind]


def _telling_qpoints(steps: Sequence[Step]) -> list[Step]:
    """Gamma; the next shortest q, whose acoustic modes are the most sensitive; and the q with the most symmetry."""
    structure = steps[0].request.structure
    reciprocal, turns = np.linalg.inv(structure.cell_bohr).T, rotations(structure)

    def length(step: Step) -> float:
        return round(float(np.linalg.norm(np.array(step.request.qpoint) @ reciprocal)), 8)

    def symmetry(step: Step) -> int:
        return int(is_integer(np.array(step.request.qpoint) @ (turns - np.eye(3))).all(axis=1).sum())

    at_q = sorted(of_kind(steps, "qpoint"), key=length)
    return at_q[:2] + sorted(at_q[2:], key=symmetry)[-1:]


def dynamical_matrices(steps: Sequence[Step]) -> np.ndarray | None:
    """Those of the q-points among `steps`, with the acoustic sum rule if the first is Gamma, as the results have it."""
    from aiida_dfpt_krylov.analysis.phonons import force_constants

    if not (at_q := of_kind(steps, "qpoint")):
        return None
    masses = at_q[0].request.final_structure().masses_amu
    constants = np.reshape([step.arrays["force_constants"] for step in at_q], (-1, len(masses), 3, len(masses), 3))
    constants = constants if np.any(at_q[0].request.qpoint or ()) else force_constants.with_sum_rule(constants)
    return force_constants.dynamical_matrices(constants, masses)


def frequencies_thz(matrices: Any) -> np.ndarray:
    from aiida_dfpt_krylov.analysis.phonons.force_constants import to_thz

    return to_thz(np.linalg.eigvalsh(matrices))


def _frequency_change(one: np.ndarray, other: np.ndarray, best: np.ndarray) -> float:
    """A soft mode feels a change most, and a coarse mesh may hide how soft it is. So the change is added to `best`."""
    return float(np.abs(frequencies_thz(best + other - one) - frequencies_thz(best)).max())


FREQUENCIES = Measure("frequency_thz", _telling_qpoints, dynamical_matrices, _frequency_change)
EPSILON = Measure(
    "epsilon_relative",
    lambda steps: of_kind(steps, "dielectric"),
    lambda steps: next((np.array(step.results["epsilon_infinity"]) for step in of_kind(steps, "dielectric")), None),
)
