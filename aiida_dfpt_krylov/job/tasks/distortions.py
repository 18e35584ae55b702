"""Task `distortions`: follow a crystal's instabilities to a stable phase. `phase_search.py` holds the search."""

from math import prod
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.analysis.magnetism import order_notices
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.protocol.tolerances import response_tolerance
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import PHASES, TaskResult
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, Results
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.settings.sections import ResponseTolerance
from aiida_dfpt_krylov.job.tasks.phase_search import Phase, Search
from aiida_dfpt_krylov.job.tasks.phonons import PhononsTask
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice, notices_in
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import Positive, Section
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import space_group_results
from aiida_dfpt_krylov.structures.vacuum import contacts

_MOST_MODES_NAMED = 4


class Distortions(Section):
    """Task `distortions`. It also takes `phonons.qmesh`."""

    max_atoms: Annotated[int, Field(ge=1, le=limits.MAX_ATOMS)] | None = Field(
        None, description="The largest supercell that a mode is frozen into. A mode at Gamma needs none."
    )
    max_depth: Annotated[int, Field(ge=0, le=20)] = Field(
        4, description="How many distortions may follow each other. With 0, the instabilities are only named."
    )
    max_cpu_hours: Positive | None = Field(
        None, description="No further phase is relaxed or checked once the search has taken this long."
    )
    strain_tolerance: ResponseTolerance | None = Field(None, description="As `elastic.tolerance`.")


def mode_text(mode: Results) -> str:
    if "frequency_thz" not in mode:
        return f"a strain of {mode['elastic_eigenvalue_gpa']:.1f} GPa"
    return f"{-mode['frequency_thz']:.2f}i THz at q = ({', '.join(f'{entry:z.3g}' for entry in mode['qpoint'])})"


def _tree_rows(results: Results) -> list[str]:
    def rows(phase: Results) -> list[str]:
        name = f"{'  ' * phase['depth']}{phase['number']} {phase['space_group']}"
        state = phase["stability"] if phase["same_as"] is None else f"same as {phase['same_as']}"
        origin = f"from {mode_text(phase['mode'])}" if phase["mode"] else ""
        energy = f"{'~' * phase['coarse_mesh']}{phase['energy_mev_per_atom']:z.2f}"
        line = f"{name:18} {phase['atoms']:3} atoms {energy:>9}  {state:11} {origin}"
        children = [other for other in results["distortions"] if other["parent"] == phase["number"]]
        return [line.rstrip(), *(row for child in children for row in rows(child))]

    return rows(results["distortions"][0])


RESULTS = QuantityGroup(
    "Task `distortions`, beside the results of `phonons` for the relaxed crystal given",
    (
        Quantity(
            "stable_structure",
            "stable structure",
            "The lowest phase found, as an inline structure, if its phonons and its elastic tensor show that it is "
            "stable. Otherwise this and the next two are null, and a warning says why.",
        ),
        Quantity("stable_space_group", "stable phase", "Its space group.", headline=True, column="stable phase"),
        Quantity("stable_space_group_number", "number of the stable phase's group", "Likewise.", format="d"),
        Quantity(
            "energy_gain_mev_per_atom",
            "energy gain",
            "How far the lowest phase found lies below the crystal given. Under pressure, in enthalpy.",
            "meV/atom",
            "z.2f",
            headline=True,
            column="gain",
        ),
        Quantity("lowest_phase", "lowest phase", "Its `number` in `distortions`.", format="d"),
        Quantity(
            "distortions",
            "phases",
            "All that were tried, the crystal given first; [Distortions](distortions.md#results) has their keys.",
            headline=True,
            rows=_tree_rows,
            rows_note="energies in meV/atom; ~ on a coarse k mesh",
        ),
    ),
)


class DistortionsTask(Task[Search]):
    name = "distortions"
    summary = "Follows unstable phonons and strains, through their subgroups, to a stable phase."
    section = Distortions
    protocol = {"distortions_max_atoms": ProtocolValue("`distortions.max_atoms`", 12, 24, 40)}
    outputs = (RESULTS, PHASES)
    builds_on: ClassVar[PhononsTask] = PhononsTask()
    unpriced = (
        "The price is that of a stable crystal. If it is not, each way to freeze in a mode adds a relaxation, and each "
        "phase that is checked its own phonons, in a larger cell with less symmetry. distortions.max_cpu_hours bounds "
        "that."
    )

    def completed(self, job: Job, protocol: Values) -> Job:
        return job.model_copy(update={"relax": job.relax or {}})

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        self._refuse_what_cannot_follow(job, structure)
        given = self.own(job) or Distortions.parse({})
        own = given.changed(
            max_atoms=given.max_atoms or protocol["distortions_max_atoms"],
            strain_tolerance=given.strain_tolerance or response_tolerance(job, protocol, "strain"),
        )
        return self.builds_on.choose(job, structure, protocol) | {self.name: own}

    def _refuse_what_cannot_follow(self, job: Job, structure: Structure) -> None:
        route, u_values = self.builds_on.own(job), job.model.get("hubbard_u_ev", {}).values()
        of_one_cell = {
            "supercell": prod(job.supercell) > 1,
            "basis.fft_size": "fft_size" in job.basis,
            "basis.kshift": any(job.basis.get("kshift", ())),
            "scf.n_bands": "n_bands" in job.scf,
            "phonons.qpoints": route and route.qpoints,
            "phonons.supercell": route and route.supercell,
            "phonons.centrings": route and route.centrings,
            "a list in model.hubbard_u_ev": any(isinstance(u, list) for u in u_values),
            "structure.fixed": np.any(structure.fixed),
            "accuracy": job.accuracy,
        }
        if named := [name for name, is_given in of_one_cell.items() if is_given]:
            raise InputError(f"task distortions changes the cell, and {named[0]} is for one cell alone; remove it")
        if not job.basis.get("symmetry", True):
            raise InputError("task distortions relaxes each phase within its group; remove basis.symmetry")
        if job.relax and not (job.relax.get("cell", True) and job.relax.get("volume", True)):
            raise InputError("task distortions compares relaxed cells; remove relax.cell and relax.volume")
        if job.screening and "unstable" in job.screening.skip:
            raise InputError("task distortions is for unstable crystals; remove `unstable` from screening.skip")
        if job.model.get("two_dimensional") or structure.is_sheet or contacts(structure).dimensionality < 3:
            raise InputError(
                "task distortions is for bulk crystals; it does not work for a sheet (model.two_dimensional), nor for "
                "any other cell with vacuum"
            )

    def plan(self, run: Run[Search]) -> Search:
        return Search(run)

    def analyse(self, held: Search) -> TaskResult:
        records, lowest = [_record(phase) for phase in held.phases], held.lowest
        best = records[lowest.number]
        stable = best if best["stability"] == "stable" else {}
        found = {f"stable_{key}": stable.get(key) for key in ("structure", "space_group", "space_group_number")}
        found |= {"energy_gain_mev_per_atom": 0.0 - lowest.energy_mev, "lowest_phase": lowest.number}
        first = held.phases[0].check
        assert first is not None
        return first.phonons.result.extended(found | {"distortions": records}, notices=_notices(records, best))


def _record(phase: Phase) -> dict[str, Any]:
    structure = phase.check.phonons.settings.structure if phase.check else phase.structure
    record = {
        "number": phase.number,
        "parent": phase.parent and phase.parent.number,
        "depth": phase.depth,
        "mode": phase.mode,
        **space_group_results(structure),
        "atoms": len(structure.symbols),
        "energy_mev_per_atom": phase.energy_mev,
        "coarse_mesh": phase.outstanding is not None,
        "same_as": phase.same_as and phase.same_as.number,
        "stability": "not checked",
        "unfollowed": phase.unfollowed,
        "step": phase.relaxation and phase.relaxation.name,
        "structure": structure.model_dump(mode="json", exclude_none=True),
    }
    if phase.check is None:
        return record
    phonons, elastic = phase.check.dynamics(), phase.check.elastic()
    doubts = [*notices_in(phonons), *phase.check.phonons.notices]
    ground_state = phase.check.phonons.held.scf.results
    if (moments := ground_state.get("site_moments_mub")) and (started := phase.structure.magnetic_moments):
        record["site_moments_mub"] = moments
        doubts += order_notices(started, moments, ground_state["absolute_magnetization_mub"])
    verdict = elastic["mechanically_stable"] and phonons["dynamically_stable"]
    return record | {
        "stability": {True: "stable", False: "unstable", None: "undecided"}[verdict],
        "lowest_frequency_thz": phonons["lowest_frequency_thz"],
        "frequency_error_thz": phonons.get("errors", {}).get("frequency_thz"),
        "lowest_elastic_eigenvalue_gpa": elastic["lowest_elastic_eigenvalue_gpa"],
        "warnings": [notice.text for notice in doubts if notice.severity == "warning"],
    }


def _notices(records: list[dict[str, Any]], best: dict[str, Any]) -> list[Notice]:
    from aiida_dfpt_krylov.analysis.distortions.modes import SOFTER_ELSEWHERE

    notices = []
    if best["stability"] != "stable":
        cause = {
            "not checked": "was not checked, as distortions.max_cpu_hours was spent",
            "undecided": "has a lowest frequency within its error of the threshold. Check it with task phonons and "
            "`accuracy`",
            "unstable": "is unstable, and no mode that was followed leads lower",
        }[best["stability"]]
        text = f"No stable phase was found: the lowest, {best['space_group']} (phase {best['number']}), {cause}."
        notices.append(Notice("no_stable_phase", text))
    elif best["number"]:
        notices += [Notice("of_stable_phase", f"Of the stable phase: {text}") for text in best["warnings"]]
    for record in records:
        left = [mode for mode in record["unfollowed"] if mode["reason"] != SOFTER_ELSEWHERE]
        if left:
            named = "; ".join(f"{mode_text(mode)}, as {mode['reason']}" for mode in left[:_MOST_MODES_NAMED])
            more = f"; and {len(left) - _MOST_MODES_NAMED} more" * (len(left) > _MOST_MODES_NAMED)
            text = f"Not followed from {record['space_group']} (phase {record['number']}): {named}{more}."
            notices.append(Notice("modes_not_followed", f"{text} A lower phase may lie that way."))
    return notices
