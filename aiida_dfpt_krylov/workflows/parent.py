"""What the work chains that run others side by side have in common."""

from collections.abc import Mapping
from typing import Any

from aiida import engine, orm
from aiida.common import timezone
from aiida.common.links import LinkType
from aiida.engine import ProcessBuilder

from aiida_dfpt_krylov.runtime.children import called_before, submitted_before
from aiida_dfpt_krylov.runtime.process import PluginProcess, process_class_of
from aiida_dfpt_krylov.runtime.work_chains import ResumesOnAnyChild

while_: Any = engine.while_
"""Untyped, because AiiDA's annotation of it rejects the methods of every subclass of WorkChain."""

_CONCURRENT = 8
LONGEST_LABEL = 200


def _positive(value: orm.Int | None, _: Any) -> str | None:
    return f"must be at least 1, not {value.value}" if value is not None and value.value < 1 else None


def builder_with(chain: Any, inputs: Mapping[str, Any], label: str) -> ProcessBuilder:
    builder = chain.get_builder()
    for name, value in inputs.items():
        if isinstance(value, Mapping | list) and not value:
            continue
        builder[name] = dict(value) if isinstance(value, Mapping) else value
    builder.metadata.label = label[:LONGEST_LABEL]
    return builder


class ParentWorkChain(PluginProcess, ResumesOnAnyChild):
    """Keeps a bounded number of children running, and takes its next step as soon as any of them ends."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "code",
            valid_type=orm.AbstractCode,
            required=False,
            help="A `dfpt-krylov-engine` executable. Given one, the calculations are scheduler jobs.",
        )
        spec.input("options", valid_type=dict, required=False, is_metadata=True, help="Options of scheduler jobs.")
        spec.input("resources", valid_type=dict, required=False, is_metadata=True, help="The `resources` of a job.")
        spec.input(
            "max_concurrent",
            valid_type=orm.Int,
            required=False,
            validator=_positive,
            help=f"The most children that run at once. Default: {_CONCURRENT}.",
        )
        spec.input(
            "clean_workdir",
            valid_type=orm.Bool,
            required=False,
            help="Delete the work folders, which hold the wavefunctions, after a success.",
        )

    @property
    def running(self) -> dict[str, int]:
        """The pk of each child by its label, from its launch until `take_finished` has returned it."""
        return self.ctx.setdefault("running", {})

    def value_of(self, port: str, default: Any = None) -> Any:
        node = self.inputs.get(port)
        return default if node is None else node.value

    def seconds_running(self) -> float:
        return (timezone.now() - self.node.ctime).total_seconds()

    def has_room(self) -> bool:
        return len(self.running) < self.value_of("max_concurrent", _CONCURRENT)

    def passed_on(self, *names: str) -> dict[str, Any]:
        """The inputs that say where and how calculations run, and those of `names` that were given."""
        inputs = {name: self.inputs.get(name) for name in ("code", "options", "resources", *names)}
        return {name: value for name, value in inputs.items() if value is not None}

    def submit_once(self, label: str, builder: ProcessBuilder) -> orm.ProcessNode:
        """Submit a child, unless this step already did so before its worker died."""
        node = submitted_before(self, label)
        if node is None:
            builder.metadata.call_link_label = label  # type: ignore[attr-defined]
            node = self.submit(builder)  # type: ignore[arg-type]
        self.running[label] = node.pk  # type: ignore[assignment]
        return node

    def call_once(self, label: str, function: Any, **inputs: Any) -> dict[str, Any]:
        """The outputs of a calcfunction, which is not run again if this step is repeated after a crash."""
        node = called_before(self, label)
        if node is None:
            # Called as a plain function, it would catch Ctrl-C itself, and the rest of a campaign would go on.
            process = process_class_of(function)(
                inputs=inputs | {"metadata": {"call_link_label": label}}, runner=self.runner
            )
            process.execute()
            node = process.node
        return node.base.links.get_outgoing(link_type=LinkType.CREATE).nested()

    def _running_nodes(self) -> dict[str, orm.ProcessNode]:
        if not self.running:
            return {}
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": list(self.running.values())}})
        by_pk = {node.pk: node for node in query.all(flat=True)}
        return {label: by_pk[pk] for label, pk in self.running.items()}

    def take_finished(self) -> dict[str, orm.ProcessNode]:
        """The children that have ended since the last call."""
        finished = {label: node for label, node in self._running_nodes().items() if node.is_terminated}
        for label in finished:
            del self.running[label]
        return finished

    def wait_for_any(self) -> None:
        """Put off the next step until one of the running children has ended."""
        for child in self._running_nodes().values():
            self.wait_for_one(child)

    def wait_for_one(self, child: Any) -> None:
        self.to_context(awaited=child)
