"""Whether a phase of task `distortions` is stable, from its phonons and its elastic tensor together."""

from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aiida_dfpt_krylov.job.protocol.values import Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.steps import StepRequest
from aiida_dfpt_krylov.job.tasks.phonons import PhononsTask, PhononSteps, interpolation_of, solved_qpoints
from aiida_dfpt_krylov.job.tasks.relax import relax_first
from aiida_dfpt_krylov.job.tasks.step import Pending, Step, response_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.notices import Notice, notice_keys, notices_in
from aiida_dfpt_krylov.structures.structure import Structure

_OF_THE_VERDICT = ("dynamically_unstable", "stability_undecided")


class Check(NamedTuple):
    """The steps that tell whether a phase is stable."""

    phonons: Run[PhononSteps]
    strain: Step

    def elastic(self) -> dict[str, Any]:
        from aiida_dfpt_krylov.analysis.elastic import elastic_analysis

        gamma = solved_qpoints(self.phonons.held.responses[0])[0][1]
        tensors = self.strain.results["elastic_clamped_gpa"], self.strain.arrays["internal_strain_ha_bohr"]
        return elastic_analysis(self.phonons.settings.structure, *tensors, gamma, None)

    def dynamics(self) -> dict[str, Any]:
        """The phonons' results with their errors. A dip that the elastic tensor disproves does not count."""
        from aiida_dfpt_krylov.analysis.phonons.doubts import UNSTABLE_BELOW_THZ, stability_within_error

        phonons = self.phonons.judge(self.phonons).results
        if phonons["dynamically_stable"] or np.min(phonons["frequencies_corrected_thz"]) <= UNSTABLE_BELOW_THZ:
            return phonons
        if not (elastic := self.elastic())["mechanically_stable"]:
            return phonons
        result, (route, scf, *_) = self.phonons.result, self.phonons.held
        stiffness = tuple(np.ravel(elastic["elastic_gpa"]))
        found = _with_elastic_slopes(result, scf.request.model_dump_json(), route.qmesh, stiffness)
        found = found | {"dynamically_stable": found["lowest_frequency_thz"] > UNSTABLE_BELOW_THZ}
        if error := phonons.get("errors", {}).get("frequency_thz"):
            found |= stability_within_error(self.phonons.settings.structure, result.arrays | found, error)
        if not found["dynamically_stable"]:
            return phonons
        text = (
            f"Near Gamma an interpolated acoustic branch reaches {phonons['lowest_frequency_thz']:z.2f} THz, so task "
            "phonons alone will not call it stable. With the slopes that the elastic tensor gives, it is."
        )
        kept = [notice for notice in notices_in(phonons) if notice.code not in _OF_THE_VERDICT]
        return phonons | found | notice_keys([*kept, Notice("acoustic_dip", text)])


@lru_cache(maxsize=8)  # The plan is made again whenever a step has finished.
def _with_elastic_slopes(
    phonons: TaskResult, scf_json: str, mesh: tuple[int, ...], elastic_gpa: tuple[float, ...]
) -> dict[str, Any]:
    from aiida_dfpt_krylov.analysis.phonons.long_waves import with_elastic_slopes

    scf = StepRequest.model_validate_json(scf_json)
    model, path = interpolation_of(phonons, scf, mesh), phonons.arrays["band_qpoints"]
    computed, everywhere = np.array(phonons.results["qpoints"]), np.vstack([path, model.zone_points()[0]])
    found = with_elastic_slopes(scf.structure, model.matrices, computed, np.reshape(elastic_gpa, (6, 6)), everywhere)
    return {"band_frequencies_thz": found[: len(path)], "lowest_frequency_thz": float(found.min())}


class Checking(Task[Check]):
    """A phase that the search found comes to rest on its own meshes first, as the crystal given has."""

    name = "checking"
    builds_on: ClassVar[PhononsTask] = PhononsTask()

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        return self.builds_on.choose(job, structure, protocol)

    def plan(self, run: Run[Check]) -> Check:
        settings = relax_first(run)
        if run.relaxations[-1].outcome is None:
            raise Pending
        return check_of(run, settings, run.relaxations[-1])


def check_of(run: Run[Any], settings: Settings, start: Step | None = None) -> Check:
    phonons = run.subrun(Checking.builds_on, settings, start=start)
    scf, tolerance = phonons.held.scf, getattr(settings, settings.task).strain_tolerance
    return Check(
        phonons, run.step("strain", response_request(settings, scf.request, "strain", tolerance=tolerance), scf)
    )
