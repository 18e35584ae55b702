"""The steps of a run that have ended, read from the database once each."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common.links import LinkType

from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.steps import STEP_KINDS
from aiida_dfpt_krylov.workflows.collect import outcomes_of
from aiida_dfpt_krylov.workflows.restart import cause_of


class FinishedSteps:
    def __init__(self) -> None:
        self.outcomes: dict[str, StepOutcome] = {}
        self.outputs: dict[str, dict[str, Any]] = defaultdict(dict)
        """For each port, its node from every step that has one."""
        self._failures: dict[str, str] = {}

    def update(self, steps: Mapping[str, orm.ProcessNode]) -> None:
        new = [name for name in steps if name not in self.outcomes]
        for name in new:
            for link in steps[name].base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN)).all():
                self.outputs[link.link_label][name] = link.node
            if not steps[name].is_finished_ok:
                self._failures[name] = cause_of(steps[name])
        self.outcomes |= outcomes_of(self.nodes(new))

    def nodes(self, names: list[str] | None = None) -> dict[str, Any]:
        """Of these steps, or of all, in the form that the calcfunctions take."""
        names = list(self.outcomes) if names is None else names
        parameters, arrays = self.outputs["output_parameters"], self.outputs["output_arrays"]
        results = {name: parameters[name] for name in names if name in parameters}
        wanted = [name for name, node in results.items() if not STEP_KINDS[node["kind"]].arrays_are_fields]
        failures = {name: self._failures[name] for name in names if name in self._failures}
        nodes = {"results": results, "arrays": {name: arrays[name] for name in wanted if name in arrays}}
        return {key: value for key, value in nodes.items() if value} | (
            {"failures": orm.Dict(failures)} if failures else {}
        )
