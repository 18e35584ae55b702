"""The plan of a run with `accuracy`.

Each source of error is measured apart, by a pair of probes that differ in that source alone. A probe is the ground
state and a few of the task's steps, and the other sources are kept cheap in it, as errors from different sources add
and hardly depend on each other. The sources that matter are refined until the sum is within the target. Only then does
the whole task run, and it takes over every probe that it shares.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

from aiida_dfpt_krylov.job.accuracy.ladders import Rungs, k_mesh_on, on_rungs, open_sources, tolerance_on
from aiida_dfpt_krylov.job.settings.job import Settings
from aiida_dfpt_krylov.job.tasks.measures import Ladder, Measure
from aiida_dfpt_krylov.job.tasks.step import Pending, Step
from aiida_dfpt_krylov.job.tasks.task import Run

Parts = dict[str, dict[str, float]]
"""By source, then by key of `accuracy`."""

_FROM_A_COARSER_INSULATOR = 0.6
"""An insulator's error falls three- to fourfold with each rung, so about a third of the last change is left."""
_FROM_A_COARSER_METAL = 1.0
"""A metal's error oscillates with the mesh, so the last change is all that is known of it."""
_FROM_A_FINER = {"k_mesh": 1.5, "cutoff": 1.5, "solver": 1.1}
"""The change to the next rung, and what remains beyond it."""
_SHARE_OF_THE_Q_MESH = 0.4
"""The share of a target that is kept for the error of the q mesh, which shows only once the whole task has run."""


class Refinement:
    """Runs the task of `whole` on finer and finer settings. `final` is its last run, and None until all is done."""

    def __init__(self, whole: Run[Any], settings: Settings, start: Step | None) -> None:
        assert settings.accuracy is not None
        self.whole, self.wanted, self.targets = whole, settings.accuracy, settings.accuracy.targets()
        self.measures = {one.key: one for one in whole.task.measures() if isinstance(one, Measure)}
        self.ladder = next((one for one in whole.task.measures() if isinstance(one, Ladder)), None)
        self.final: Run[Any] | None = None
        self.parts: Parts = {}
        self.smearing_effect: dict[str, float] = {}
        self.refinements = 0
        self._probes: dict[tuple[Rungs, tuple[str, ...]], Run[Any]] = {}
        self.first = whole.subrun(whole.task, settings, "{}", start, lambda step: None if step.ground_state else step)
        """The ground state alone, which settles the k mesh to start from."""
        assert self.first.ground_state is not None
        with suppress(Pending):
            self.is_metal = self.first.ground_state.results["is_metal"]
            self.base = settings.changed(basis=self.first.ground_state.request.basis, k_mesh_follows_bands=False)
            self.sources = open_sources(self.base, self.ladder)
            steps = Run(whole.task, self.base, whole.protocol, {}).subrun(whole.task, self.base).steps
            # A coarse mesh may show a gap in a metal, which must not get a field response for that.
            steps = {name: step for name, step in steps.items() if not (step.needs_gap and self.is_metal)}
            self._probe_names = {
                key: [step.name for step in self.measures[key].probes(list(steps.values()))] for key in self.targets
            }
            self._refine()

    def errors(self) -> dict[str, float]:
        keys = [key for key in self.targets if any(key in part for part in self.parts.values())]
        return {key: sum(part.get(key, 0.0) for part in self.parts.values()) for key in keys}

    def _refine(self) -> None:
        rungs = Rungs()
        while True:
            self.parts = self._probed(rungs)
            kept_free = _SHARE_OF_THE_Q_MESH * ("q_mesh" in self.sources and self._q_key in self.targets)
            if not (worst := self._worst(kept_free)):
                run = self._run(rungs)
                if not run.is_done:
                    raise Pending
                if self.ladder and kept_free:
                    again = partial(self._run, rungs, None, "between_{}")
                    self.parts["q_mesh"] = {self._q_key: self.ladder.error(run.settings, run.result, again)}
                if not (worst := self._worst(0.0)):
                    break
                if kept_free and self.parts["q_mesh"][self._q_key] > kept_free * self.targets[self._q_key]:
                    worst = ["q_mesh"]
            self.refinements += 1
            for source in worst:
                rungs = rungs.raised(source)
        if self.is_metal:
            self.smearing_effect = self._smearing_effect(rungs)
        self.final = run

    @property
    def _q_key(self) -> str:
        return self.ladder.key if self.ladder else ""

    def _worst(self, kept_free: float) -> list[str]:
        """The sources to refine now: the largest, and as many more as could not otherwise meet the target."""
        if self.refinements >= self.wanted.max_refinements:
            return []
        worst = []
        for key, error in self.errors().items():
            target = self.targets[key] * (1 - kept_free * (key == self._q_key))
            for source in sorted(self.parts, key=lambda source: -self.parts[source].get(key, 0.0)):
                if error > target:
                    worst.append(source)
                    error -= self.parts[source].get(key, 0.0)
        return list(dict.fromkeys(worst))

    # The probes

    def _probed(self, rungs: Rungs) -> Parts:
        """The error from each source. All pairs are listed before any is read, so that they can run side by side."""
        estimates = {source: self._estimate(source, rungs) for source in self.sources if source != "q_mesh"}
        return {source: part for source, estimate in estimates.items() if (part := estimate())}

    def _estimate(self, source: str, rungs: Rungs) -> Callable[[], dict[str, float]]:
        cheap = self._cheap._replace(**{source: getattr(rungs, source)})
        if source == "field_k_mesh":
            return self._field_estimate(Rungs(k_mesh=rungs.k_mesh, field_k_mesh=rungs.field_k_mesh))
        if source == "k_mesh" and k_mesh_on(self.base, rungs.k_mesh - 1) != k_mesh_on(self.base, rungs.k_mesh):
            factor = _FROM_A_COARSER_METAL if self.is_metal else _FROM_A_COARSER_INSULATOR
            return self._difference(cheap, cheap.raised(source, -1), rungs, factor)
        return self._difference(cheap, cheap.raised(source), rungs, _FROM_A_FINER[source])

    @property
    def _cheap(self) -> Rungs:
        """The rungs with an eighth of the k-points, which is enough to see what the cutoff and the solver do."""
        return Rungs(k_mesh=-3 * ("k_mesh" in self.sources), field_k_mesh=-3 * ("field_k_mesh" in self.sources))

    def _smearing_effect(self, rungs: Rungs) -> dict[str, float]:
        """The change with twice the smearing, which needs only half the range of the k mesh."""
        here = self._cheap._replace(k_mesh=rungs.k_mesh)
        return self._difference(here, here.raised("smearing").raised("k_mesh", -("k_mesh" in self.sources)), rungs)()

    def _field_estimate(self, here: Rungs) -> Callable[[], dict[str, float]]:
        if self.is_metal or "epsilon_relative" not in self.targets:
            return dict
        keys = ["epsilon_relative"]
        pair = [self._probe(rungs, keys) for rungs in (here, here.raised("field_k_mesh", -1))]

        def estimate() -> dict[str, float]:
            # The signs of these errors alternate, so two meshes may agree by chance, or even be the same one.
            assert pair[0].settings.response is not None
            expected = (pair[0].settings.response.field_k_error or 0.0) / 2
            return {
                key: max(_FROM_A_COARSER_INSULATOR * apart, expected)
                for key, apart in self._apart([*pair, pair[0]], keys).items()
            }

        return estimate

    def _difference(
        self, one: Rungs, other: Rungs, rungs: Rungs, factor: float = 1.0
    ) -> Callable[[], dict[str, float]]:
        keys, best = list(self.targets), self._cheap._replace(k_mesh=rungs.k_mesh)
        probes = [self._probe(place, keys) for place in (one, other, best)]
        return lambda: {key: factor * apart for key, apart in self._apart(probes, keys).items()}

    def _probe(self, rungs: Rungs, keys: Sequence[str]) -> Run[Any]:
        place = rungs._replace(q_mesh=0), tuple(keys)
        if place not in self._probes:
            self._probes[place] = self._run(place[0], {name for key in keys for name in self._probe_names[key]})
        return self._probes[place]

    def _apart(self, probes: Sequence[Run[Any]], keys: Sequence[str]) -> dict[str, float]:
        """How far the first two probes lie apart. The third is the best that is known."""
        if not all(probe.is_done for probe in probes):
            raise Pending
        found = {}
        for key in keys:
            names, measure = self._probe_names[key], self.measures[key]
            values: Any = [measure.value([run.steps[name] for name in names if name in run.steps]) for run in probes]
            if all(value is not None for value in values):
                found[key] = measure.distance(*values)
        return found

    def _run(
        self, rungs: Rungs, only: set[str] | None = None, name: str = "{}", settings: Settings | None = None
    ) -> Run[Any]:
        """The task on these rungs, or `only` some of its responses."""

        def adapt(step: Step) -> Step | None:
            if (response := step.request.response) is None:
                return step
            if only is not None and step.name not in only:
                return None
            tighter = step.request.changed(response=response.changed(tolerance=tolerance_on(response.tolerance, rungs)))
            return replace(step, request=tighter, start_from=self._nearest_finished(step))

        settings = settings or on_rungs(self.base, rungs, self.ladder)
        return self.whole.subrun(self.whole.task, settings, name + rungs.suffix, self.first.ground_state, adapt)

    def _nearest_finished(self, wanted: Step) -> str | None:
        """The finished step with the same perturbations whose answer should lie nearest: that of the densest mesh."""
        perturbations = wanted.request.kind, wanted.request.qpoint
        finished = [step for step in self.whole.steps.values() if step.outcome]
        same = [step for step in finished if (step.request.kind, step.request.qpoint) == perturbations]
        return max(same, key=lambda step: prod(step.request.basis.kpoints)).name if same else None
