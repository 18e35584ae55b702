"""The plan of a run with `accuracy`: run, estimate the errors, refine their largest sources, and run again."""

from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

from aiida_dfpt_krylov.job.accuracy.changes import changes_between
from aiida_dfpt_krylov.job.accuracy.estimates import Parts, error_parts, totals
from aiida_dfpt_krylov.job.accuracy.ladders import Rungs, on_rungs, protocol_on, stated_sources, tolerance_on
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.tasks.step import Pending, Step
from aiida_dfpt_krylov.job.tasks.task import Run, Task


class Refinement:
    """Runs the task of `whole` on finer and finer settings. `final` is its last run, and None until all is done.

    A task that takes its errors from another, as `expansion` does from `phonons`, runs only on the last settings.
    """

    def __init__(self, whole: Run[Any], settings: Settings, start: Step | None) -> None:
        task = whole.task.judged()
        assert settings.accuracy is not None and task is not None
        self.whole, self.task, self.wanted = whole, task, settings.accuracy
        self.targets = settings.accuracy.targets()
        self.final: Run[Any] | None = None
        self.parts: Parts = {}
        self.smearing_effect: dict[str, float] = {}
        self.refinements = 0
        self.latest = whole.subrun(task, settings, "{}", start, lambda step: None if step.ground_state else step)
        """The last run that was planned. At first the ground state alone, which settles the k mesh to start from."""
        assert self.latest.ground_state is not None
        self._ground_state = self.latest.ground_state
        with suppress(Pending):
            self._is_metal = self._ground_state.results["is_metal"]
            self.base = settings.changed(basis=self._ground_state.request.basis, k_mesh_follows_bands=False)
            self._refine()

    def _refine(self) -> None:
        rungs, earlier = Rungs(), None
        scales: dict[str, float] = {}
        while True:
            run = self.latest = self._run(self.task, rungs)
            parts = error_parts(run)
            if earlier:  # An estimate that the next run proves too small is too small on every rung.
                stated, changes = totals(self.parts), changes_between(earlier.result, run.result)
                for key in (key for key in stated.keys() & changes.keys() if changes[key] > stated[key] > 0):
                    scales[key] = scales.get(key, 1.0) * changes[key] / stated[key]
            self.parts = {
                key: {source: scales.get(key, 1.0) * part for source, part in own.items()} for key, own in parts.items()
            }
            if not (worst := self._worst()):
                break
            self.refinements, earlier = self.refinements + 1, run
            for source in worst:
                rungs = rungs.raised(source)
        if self.whole.task is not self.task:
            self.latest = self._run(self.whole.task, rungs)
        if self._is_metal:
            # Twice the smearing needs only half the range of the k mesh.
            coarser = 0 if "k_mesh" in stated_sources(self.base) else -2
            wide = self._run(self.task, rungs.raised("smearing").raised("k_mesh", coarser))
            self.smearing_effect = changes_between(run.result, wide.result)
        if not self.latest.is_done:
            raise Pending
        self.final = self.latest

    def _worst(self) -> list[str]:
        """The sources to refine now: the largest, and as many more as could not otherwise meet the target."""
        if self.refinements >= self.wanted.max_refinements:
            return []
        worst = []
        for key in self.targets:
            parts = self.parts.get(key, {})
            error = sum(parts.values())
            for source in sorted(parts, key=lambda source: -parts[source]):
                if error > self.targets[key]:
                    worst.append(source)
                    error -= parts[source]
        return list(dict.fromkeys(worst))

    def _run(self, task: Task[Any], rungs: Rungs) -> Run[Any]:
        def adapt(step: Step) -> Step | None:
            if (response := step.request.response) is None:
                return step
            if step.needs_gap and self._is_metal:
                return None  # Another mesh may show a gap in a metal, which must not get a field response for that.
            tighter = step.request.changed(response=response.changed(tolerance=tolerance_on(response.tolerance, rungs)))
            return replace(step, request=tighter, start_from=self._nearest_finished(step) or step.start_from)

        settings, protocol = on_rungs(self.base, rungs), protocol_on(self.whole.protocol, rungs)
        return self.whole.subrun(task, settings, "{}" + rungs.suffix, self._ground_state, adapt, protocol)

    def _nearest_finished(self, wanted: Step) -> str | None:
        """The finished step with the same perturbations whose answer should lie nearest: that of the densest mesh."""

        def perturbations(step: Step) -> tuple[Any, ...]:
            return step.request.kind, step.request.qpoint, step.request.structure

        same = [one for one in self.whole.steps.values() if one.outcome and perturbations(one) == perturbations(wanted)]
        return max(same, key=lambda step: prod(step.request.basis.kpoints)).name if same else None
