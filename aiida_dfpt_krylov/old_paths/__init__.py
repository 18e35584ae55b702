"""Import paths of earlier releases. Users' scripts name them, and so do AiiDA's checkpoints of running processes."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]
MOVED = {
    "calculations.broker": "runtime.broker",
    "calculations.knock": "runtime.knock",
    "calculations.recovery": "runtime.foreground",
    "cli.daemon": "runtime.daemon",
    "cli.garbage": "cli.fast_imports",
    "job.boundaries": "job.planning.cell",
    "job.comparison": "analysis.comparison",
    "job.cutoffs": "job.pseudos.cutoffs",
    "job.documents": "parsing.documents",
    "job.estimate": "job.planning.estimate",
    "job.figures": "job.results.figures",
    "job.files": "job.planning.files",
    "job.geometry": "structures.geometry",
    "job.images": "job.results.images",
    "job.limits": "parsing.limits",
    "job.meshes": "job.protocol.meshes",
    "job.outcome": "job.execution.outcome",
    "job.phonons": "analysis.phonons",
    "job.plan": "old_paths.plan",
    "job.process_types": "data.process_types",
    "job.protocols": "job.planning.resolve",
    "job.pseudo_dojo": "job.pseudos.dojo",
    "job.pseudo_install": "job.pseudos.installation",
    "job.pseudo_tables": "job.pseudos.tables",
    "job.quantities": "job.results.quantities",
    "job.request": "job.steps",
    "job.response_scale": "job.protocol.tolerances",
    "job.result_groups": "job.results.groups",
    "job.result_keys": "job.planning.result_keys",
    "job.run": "job.planning.runner",
    "job.sampling": "job.protocol.sampling",
    "job.schema": "old_paths.schema",
    "job.sections": "job.settings.sections",
    "job.steps.base": "job.execution.kind",
    "job.steps.checks": "job.execution.checks",
    "job.steps.cost": "job.execution.cost",
    "job.steps.execute": "job.execution.execute",
    "job.steps.field_mesh": "job.execution.field_mesh",
    "job.steps.identity": "job.execution.signature",
    "job.steps.memory": "job.execution.memory",
    "job.steps.memory_queue": "job.execution.memory_queue",
    "job.steps.model_checks": "job.execution.model_checks",
    "job.steps.orbital_file": "job.execution.orbital_file",
    "job.steps.response": "job.execution.response",
    "job.steps.response_log": "job.execution.response_log",
    "job.steps.semimetals": "engine.scf.semimetals",
    "job.steps.session": "job.execution.session",
    "job.steps.starts": "job.execution.starts",
    "job.steps.storage": "job.execution.storage",
    "job.steps.system": "job.execution.system",
    "job.steps.trajectory": "engine.relaxation.trajectory",
    "job.structures": "structures",
    "job.sweep": "job.planning.sweep",
    "job.tasks.base": "old_paths.task_base",
    "job.text": "parsing.text",
    "job.validation": "parsing.validation",
    "workflows.base": "workflows.steps",
    "workflows.base_restart": "workflows.restart",
    "workflows.children": "runtime.children",
}
"""The modules of a moved package have moved with it."""


class OldPathFinder(MetaPathFinder, Loader):
    """Makes an old path another name of the module's new one, so that both give the very same classes."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{fullname}.".startswith(f"{_PACKAGE}.{old}."):
                return ModuleSpec(fullname, self, loader_state=fullname.replace(old, new, 1))
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


def install() -> None:
    sys.meta_path.insert(0, OldPathFinder())
