"""Tiny calculations, and ways to find the engines that run them."""

import contextlib
from pathlib import Path

import psutil
from ase.build import bulk

from aiida_dfpt_krylov.job.planning.files import merge

PSEUDOS = {"Si": "GTH-PADE-q4"}
GROUND_STATE = {
    "model": {"functional": "lda", "smearing": "none"},
    "basis": {"ecut_ha": 4, "kpoints": [2, 2, 2]},
    "scf": {"tolerance": 1e-9},
}
RESPONSES = {
    "scf": {},
    "dyson": {"response": {"displacement_bohr": {"atom": 0, "vector": [1, 0, 0]}, "tolerance": 1e-6}},
    "qpoint": {"response": {"tolerance": 1e-3}, "qpoint": [0.5, 0, 0]},
    "dielectric": {"response": {"tolerance": 1e-3}},
}
ENDLESS = {"basis": {"ecut_ha": 20, "kpoints": [11, 12, 13]}}
"""A mesh that symmetry cannot reduce takes a minute or more, so a test can interrupt it at leisure."""


def silicon():
    return bulk("Si", "diamond", 5.43)


def parameters(kind, **changes):
    return merge(GROUND_STATE | RESPONSES[kind], changes)


def chain(kind, changes=None, **ports):
    from aiida_dfpt_krylov.workflows.steps import step_builder

    return step_builder(kind, silicon(), PSEUDOS, parameters(kind, **(changes or {})), **ports)


def calculation(process_class, changes=None, options=None, **ports):
    builder = process_class.get_builder()
    inputs = {"structure": silicon(), "pseudos": PSEUDOS, "parameters": parameters(process_class.kind, **changes or {})}
    for name, value in (inputs | ports).items():
        builder[name] = value
    for name, value in (options or {}).items():
        builder.metadata.options[name] = value
    return builder


def attempts(chain_node):
    """The calculations that a restart work chain called, in order."""
    links = chain_node.base.links.get_outgoing(link_label_filter="iteration_%").all()
    return [link.node for link in sorted(links, key=lambda link: link.link_label)]


def folder_of(node):
    return Path(node.outputs.remote_folder.get_remote_path())


def engines_under(folder):
    """The live engines, and workers of engines, whose work folder is `folder` or lies under it."""
    found = []
    for process in psutil.process_iter(["cmdline"]):
        with contextlib.suppress(psutil.Error):
            if "--step" in (process.info["cmdline"] or []) and Path(process.cwd()).is_relative_to(folder):
                found.append(process)
    return found


def engines_of(node):
    return engines_under(folder_of(node)) if "remote_folder" in node.outputs else []
