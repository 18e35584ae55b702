"""Fail if any modules of the package import each other in a circle, inside functions or for types too."""

import sys
from graphlib import CycleError, TopologicalSorter

import grimp


def find_circle(package: str) -> list[str]:
    graph = grimp.build_graph(package, cache_dir=None)
    try:
        TopologicalSorter({name: graph.find_modules_directly_imported_by(name) for name in graph.modules}).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


if __name__ == "__main__" and (circle := find_circle("aiida_dfpt_krylov")):
    sys.exit("A circle of imports: " + " -> ".join(circle))
