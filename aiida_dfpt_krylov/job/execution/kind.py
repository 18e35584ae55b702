"""What a kind of step is. Its calculation, scheduler job and restart work chain are all made from this one class."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution.cost import Cost, Sizes
from aiida_dfpt_krylov.job.execution.identity import Identity
from aiida_dfpt_krylov.job.execution.memory import Footprint, MemoryPlan, footprint, plan_memory
from aiida_dfpt_krylov.job.execution.potentials import potential_file
from aiida_dfpt_krylov.job.execution.request import Request
from aiida_dfpt_krylov.job.execution.session import Session
from aiida_dfpt_krylov.parsing.validation import Section

_APPLICATIONS_PER_BAND = 30


class StepKind(ABC):
    name: ClassVar[str]
    version: ClassVar[int] = 1
    """Raise it with any change that moves the step's results, so that stored steps are not reused."""
    summary: ClassVar[str]
    """What one such step computes, as a phrase that starts with a capital."""
    task: ClassVar[str]
    """The task whose protocol fills in the builder of a single such step."""
    section: ClassVar[type[Section] | None] = None
    """What a request holds under `own_settings`."""
    needs_ground_state: ClassVar[bool] = False
    """Whether it reads the ground state in `ground_state_folder`."""
    needs_responses: ClassVar[bool] = False
    """Whether it reads the potentials or force constants in `response_folders`."""
    file_for_readers: ClassVar[Path] = potential_file(Path(), 0)
    """What must still be in its folder if that is to be one of another step's `response_folders`."""
    solves_dyson_equation: ClassVar[bool] = False
    """Whether its request has `response` settings."""
    takes_qpoint: ClassVar[bool] = False
    stores_ground_state: ClassVar[bool] = False
    """Whether later steps read a ground state from its folder."""
    arrays_are_fields: ClassVar[bool] = False
    """Whether its arrays are fields on the grid. Those are large, and no task computes anything from them."""
    structure_key: ClassVar[str | None] = None
    """The result that holds the structure which the step makes, if it makes one."""

    def own(self, request: Request) -> Any:
        assert self.section is not None
        return self.section.parse(request.own_settings)

    def identity(self, request: Request) -> Identity:
        """The identity of such a step, without that of the ground state under it."""
        return Identity.of(request, self.version)

    def validate(self, request: Request) -> None:  # noqa: B027
        """Raises ValueError for a request that contradicts itself. It reads no pseudopotential."""

    def footprint(self, request: Request, system: System) -> Footprint:
        """The memory that it needs. By default, that of a ground state."""
        return footprint(request, system.crystal, system.shape, (len(system.kpoints), 0))

    def memory(self, request: Request, system: System) -> MemoryPlan:
        """The one figure of the dry run, the queue and the refusal. Raises MemoryRefusal."""
        return plan_memory(request, self.footprint(request, system))

    def check(self, request: Request, system: System) -> None:
        """Raises InputError for a step that cannot give a right answer, or cannot run on this machine."""
        self.memory(request, system)

    def cost(self, request: Request, system: System) -> Cost:
        """For dry runs. By default, that of a ground state from scratch."""
        sizes, channels = Sizes.of(system), len(system.kpoints) * system.n_spins
        applications = _APPLICATIONS_PER_BAND * channels * sizes.bands * (1 + (system.n_spins == 2))
        orbitals = 16 * channels * sizes.waves * (sizes.bands + 1)
        disk = (
            orbitals * (self.stores_ground_state and not request.scf.two_level)
            + 40 * system.n_spins * sizes.grid_points
        )
        return self.cost_of(request, system, sizes.seconds(applications), disk)

    def cost_of(self, request: Request, system: System, cpu_seconds: float, disk_bytes: float) -> Cost:
        """This time and stored size, with the memory and the scratch space of the step's plan."""
        plan = self.memory(request, system)
        return Cost(cpu_seconds, plan.estimate, disk_bytes, plan.scratch_bytes)

    def iteration_budget(self, request: Request) -> int:
        """The most iterations that restarts may add up to without a better residual."""
        return (request.response or request.scf).max_iterations

    @abstractmethod
    def run(self, session: Session) -> None:
        """Fill the session's results and arrays. Raises InputError, NotConvergedError, StalledError or Stop."""
