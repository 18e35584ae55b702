"""Task `hubbard`: U from linear response, once or until the U put in is the U that comes out."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.analysis.hubbard import SiteSymmetry
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.system import hubbard_u_by_atom
from aiida_dfpt_krylov.job.protocol.meshes import q_mesh
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.pseudos.lanthanides import frozen_ions
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, Results
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.settings.sections import QMesh
from aiida_dfpt_krylov.job.tasks.phonons import unfolds_by_symmetry
from aiida_dfpt_krylov.job.tasks.relax import relaxed
from aiida_dfpt_krylov.job.tasks.scf import ScfTask
from aiida_dfpt_krylov.job.tasks.step import Step, ground_state_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.parsing.validation import Count, Positive, Section, up_to, within
from aiida_dfpt_krylov.structures.structure import Structure

OPEN_SHELL_ELEMENTS = frozenset(
    "Ti V Cr Mn Fe Co Ni Cu Zr Nb Mo Tc Ru Rh Pd Ag Hf Ta W Re Os Ir Pt Au "  # noqa: SIM905
    "Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Th Pa U Np Pu Am".split()
)
"""These get a U when the job names no element."""
_LARGEST_U_EV = 30.0


class Hubbard(Section):
    """How U is computed. The elements, and the U to start from, are those of `model.hubbard_u_ev`; without it, the
    transition metals and f elements, from zero."""

    qmesh: QMesh | None = Field(
        None, description="The q mesh, which stands for a supercell with one shifted site. Default: the protocol's."
    )
    self_consistent: bool = Field(
        False, description="Repeat with the U just found until it no longer changes; with `relax`, relax in each cycle."
    )
    tolerance_ev: Annotated[Positive, within(1e-6, 2)] = Field(
        0.05, description="The change of U on every site below which the cycles end."
    )
    max_cycles: Annotated[Count, up_to(50)] = Field(10, description="The run fails if U needs more cycles.")


def _rows(results: Results) -> Sequence[str]:
    return [f"{site:4} {value:7.3f}" for site, value in results["hubbard_u_ev"].items()]


RESULTS = QuantityGroup(
    "Task `hubbard`",
    (
        Quantity(
            "hubbard_u_ev",
            "computed U",
            "For each inequivalent site. A site is named by its element, and numbered if the element has several.",
            "eV",
            ".3f",
            headline=True,
            rows=_rows,
        ),
        Quantity("hubbard_u_mean_ev", "mean U", "Over all atoms that have a U.", "eV", ".3f", column="U"),
        Quantity("hubbard_atoms", "atoms of each site", "For each name in `hubbard_u_ev`, its atoms, counted from 0."),
        Quantity(
            "hubbard_u_setting", "U as a setting", "What to put under `model.hubbard_u_ev` to use it.", "eV", ".3f"
        ),
        Quantity("hubbard_cycles", "cycles of U", "How often U was computed.", headline=True),
        Quantity(
            "hubbard_u_change_ev",
            "last change of U",
            "The largest difference between the U computed and the U put in, in the last cycle.",
            "eV",
            ".3f",
            headline=True,
        ),
    ),
)
CYCLES = Figure(
    "hubbard_cycles",
    "Self-consistency of U",
    Series("cycle", "cycle"),
    (Series("mean_u_in_ev", "put in"), Series("mean_u_out_ev", "computed")),
    "mean U (eV)",
    points=True,
)


class _Cycle(NamedTuple):
    """The U that linear response gives in one ground state."""

    scf: Step
    sites: SiteSymmetry
    given: np.ndarray
    """The U of each site in the ground state."""
    found: np.ndarray

    @property
    def change(self) -> float:
        return float(np.abs(self.found - self.given).max())

    def setting(self) -> dict[str, float | list[float]]:
        """The U found, as `model.hubbard_u_ev` takes it."""
        symbols = np.array(self.scf.request.structure.symbols)[self.sites.atoms]
        by_element = {str(element): self.found[symbols == element].tolist() for element in dict.fromkeys(symbols)}
        return {element: values[0] if len(set(values)) == 1 else values for element, values in by_element.items()}

    def site_names(self) -> dict[int, str]:
        """For the first site of each class: its element, with a number if the element has several classes."""
        symbols = self.scf.request.structure.symbols
        elements = {site: symbols[self.sites.atoms[site]] for site in np.unique(self.sites.classes)}
        names = {}
        for site, element in elements.items():
            others = [other for other in elements if elements[other] == element]
            names[site] = f"{element}{others.index(site) + 1}" if len(others) > 1 else element
        return names


class _OneCycle(Task[_Cycle]):
    name = "hubbard_cycle"

    def plan(self, run: Run[_Cycle]) -> _Cycle:
        scf = run.step("scf", request := ground_state_request(run.settings))
        moments, by_atom = request.model.magnetic_moments, hubbard_u_by_atom(request)
        # The operations that exchange the spins count too.
        unsigned = request.changed(model=request.model.changed(magnetic_moments=moments and np.abs(moments)))
        occupations = scf.results["hubbard_occupations"] if scf.outcome else None
        qmesh, symmetry = HubbardTask().own(run.settings).qmesh, unfolds_by_symmetry(unsigned)
        sites = SiteSymmetry(request.structure, moments, by_atom, occupations, qmesh, symmetry)
        keys = {
            "kind": "hubbard",
            "response": run.settings.response,
            "own_settings": {"atoms": sites.perturbed_atoms()},
        }
        at_q = [run.step(f"hubbard_{n}", request.changed(qpoint=q, **keys), scf) for n, q in enumerate(sites.qpoints())]
        kinds = ("bare_response_per_ev", "screened_response_per_ev")
        found = sites.hubbard_u(*([step.arrays[kind] for step in at_q] for kind in kinds)).round(6)
        if not (found >= 0).all() or found.max() > _LARGEST_U_EV:
            raise InputError(
                f"Linear response gives U = {found.round(1).tolist()} eV, which is unphysical. A full or empty shell "
                "hardly responds, so that this method fails for it: leave its element out of model.hubbard_u_ev. "
                "Otherwise the ground state may be unstable; check model.magnetic_moments"
            )
        return _Cycle(scf, sites, np.array(by_atom, float)[sites.atoms], found)


class HubbardTask(Task[tuple[Hubbard, list[_Cycle]]]):
    name = "hubbard"
    summary = "The Hubbard U of each inequivalent site, from linear response on a q mesh; on request self-consistent."
    section = Hubbard
    protocol = {"hubbard_tolerance": ProtocolValue("`response.tolerance`, shift of a Hubbard shell", 0.3, 0.1, 0.01)}
    outputs = (RESULTS, CYCLES)

    def takes(self, key: str) -> bool:
        return key in (self.name, "response")

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        own = self.own(job) or Hubbard.parse({})
        return {
            self.name: own.changed(qmesh=own.qmesh or q_mesh(job, structure, protocol)),
            "response": job.response | {"tolerance": response_tolerance(job, protocol, "hubbard")},
        }

    def plan(self, run: Run[Any]) -> tuple[Hubbard, list[_Cycle]]:
        """`scf` is the ground state that responds; with self-consistency it comes last instead, at the final U."""
        own, settings, start, cycles = self.own(run.settings), _with_first_u(run.settings), None, []
        if not own.self_consistent:
            return own, [run.subrun(_OneCycle(), settings).held]
        for number in range(1, own.max_cycles + 1):
            cycles.append(cycle := run.subrun(_OneCycle(), settings, f"cycle_{number}_{{}}", start).held)
            start, settings = cycle.scf, settings.changed(model=settings.model.changed(hubbard_u_ev=cycle.setting()))
            is_last = cycle.change < own.tolerance_ev
            if settings.relax and (is_last or number < own.max_cycles):
                start, settings = relaxed(run, settings, "final_{}" if is_last else f"cycle_{number + 1}_{{}}", start)
                run.relaxations.append(start)
            if is_last:
                run.subrun(ScfTask(), settings, start=start)
                return own, cycles
        raise InputError(
            f"U is not self-consistent after {own.max_cycles} cycles: it still changes by {cycle.change:.2f} eV, to "
            f"{cycle.setting()}. Start from those values in model.hubbard_u_ev, or raise hubbard.max_cycles. If U "
            "jumps back and forth, the ground state switches between two states; raise hubbard.tolerance_ev"
        )

    def analyse(self, held: tuple[Hubbard, list[_Cycle]]) -> TaskResult:
        own, cycles = held
        last, names, sites = cycles[-1], cycles[-1].site_names(), cycles[-1].sites
        results = {
            "hubbard_u_ev": {name: float(last.found[site]) for site, name in names.items()},
            "hubbard_u_mean_ev": float(last.found.mean()),
            "hubbard_atoms": {name: sites.atoms[sites.classes == site].tolist() for site, name in names.items()},
            "hubbard_u_setting": last.setting(),
            "hubbard_cycles": len(cycles),
            "hubbard_u_change_ev": last.change,
        }
        given, found = np.transpose([(cycle.given.mean(), cycle.found.mean()) for cycle in cycles])
        history = {"cycle": np.arange(1, len(cycles) + 1), "mean_u_in_ev": given, "mean_u_out_ev": found}
        return TaskResult(results, history if own.self_consistent else {})


def _with_first_u(settings: Settings) -> Settings:
    elements = settings.structure.elements
    open_shells = OPEN_SHELL_ELEMENTS - frozen_ions(settings.model.pseudos).keys()
    values = settings.model.hubbard_u_ev or dict.fromkeys((one for one in elements if one in open_shells), 0.0)
    if not values:
        raise InputError(
            f"{settings.structure.formula} has no transition metal or f element to compute a U for; name the elements "
            f"in model.hubbard_u_ev, with the U to start from, such as {{{elements[-1]}: 0}}"
        )
    return settings.changed(model=settings.model.changed(hubbard_u_ev=values))
