"""How the time of a report grows with the number of runs.

Computes ten tiny runs in a temporary profile, then copies their whole provenance graph up to 1,000 and then
10,000 runs. Each copy has its own structures and its own array files, so nothing is read once for many.

Targets: the whole command takes under 5 s for 1,000 runs, and ten times the runs cost at most 12 times as much.
The ratio is taken without the start of Python and AiiDA, which would flatter it.
"""

import argparse
import copy
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np

FORMATS = ("table", "csv", "json", "html", "status")
COMMAND = Path(sys.executable).with_name("aiida-dfpt-krylov")
RESULTS = Path(__file__).parent / "results" / "report_scaling.json"
SILICON = {
    "structure": {
        "cell_angstrom": [[0, 2.7, 2.7], [2.7, 0, 2.7], [2.7, 2.7, 0]],
        "symbols": ["Si", "Si"],
        "scaled_positions": [[0, 0, 0], [0.25, 0.25, 0.25]],
    },
    "protocol": "fast",
    "model": {"functional": "lda"},
    "basis": {"ecut_ha": 5, "kpoints": [2, 2, 2]},
}
JOBS = (
    {
        "task": "dyson",
        "response": {"audit": True, "tolerance": 1e-6},
        "sweep": {
            "supercell": [[1, 1, 1], [2, 1, 1]],
            "displacement_bohr": [{"atom": 0, "vector": [1, 0, 0]}, {"seed": 1}],
            "strategy": ["auto", "D10"],
        },
    },
    {"task": "phonons", "phonons": {"qmesh": [2, 2, 2]}},
    {"task": "dielectric", "structure": None, "sweep": {"structure": [SILICON["structure"]]}},
)
NODE_FIELDS = [
    "id",
    "uuid",
    "node_type",
    "process_type",
    "label",
    "description",
    "attributes",
    "extras",
    "repository_metadata",
    "user_id",
    "dbcomputer_id",
]


class Graph:
    """All nodes and links of the loaded profile, ready to be stored again."""

    def __init__(self):
        from aiida import orm
        from aiida.manage import get_manager
        from disk_objectstore import Container

        self.storage = get_manager().get_profile_storage()
        self.container = Container(Path(self.storage.profile.storage_config["filepath"]) / "container")
        rows = orm.QueryBuilder().append(orm.Node, project=NODE_FIELDS).all()
        self.nodes = [dict(zip(NODE_FIELDS, row, strict=True)) for row in rows]
        query = orm.QueryBuilder().append(orm.Node, project="id", tag="source")
        self.links = query.append(orm.Node, with_incoming="source", project="id", edge_project=["label", "type"]).all()

        from aiida_dfpt_krylov.reports import find_runs

        runs = find_runs()
        self.n_runs = len(runs)
        self.reported = {node.uuid for run in runs for node in run.nodes.values()}

    def store_copy(self, number):
        from aiida.orm.entities import EntityTypes

        factor = 1 + 1e-7 * number
        rows = [self._copy_of(node, factor) for node in self.nodes]
        pks = self.storage.bulk_insert(EntityTypes.NODE, rows, allow_defaults=True)
        new = {node["id"]: pk for node, pk in zip(self.nodes, pks, strict=True)}
        links = [
            {"input_id": new[source], "output_id": new[target], "label": label, "type": kind}
            for source, target, label, kind in self.links
        ]
        self.storage.bulk_insert(EntityTypes.LINK, links)

    def _copy_of(self, node, factor):
        row = copy.deepcopy(node) | {"uuid": str(uuid.uuid4())}
        del row["id"]
        if "cell" in row["attributes"]:
            row["attributes"]["cell"] = (np.array(row["attributes"]["cell"]) * factor).tolist()
        if node["uuid"] in self.reported and "ArrayData" in row["node_type"]:
            for file in row["repository_metadata"].get("o", {}).values():
                # NumPy ignores what follows the data; it makes the file one of its own in the repository.
                content = self.container.get_object_content(file["k"]) + row["uuid"].encode()
                file["k"] = self.container.add_object(content)
        return row


def best_of(repeats, work):
    """The least wall time and the least CPU time, of this process and its children."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), sum(os.times()[:4])
        work()
        times.append((time.perf_counter() - wall, sum(os.times()[:4]) - cpu))
    return [round(min(column), 3) for column in zip(*times, strict=True)]


def measure(n_runs, format, folder, repeats):
    from aiida_dfpt_krylov.reports import find_runs, render
    from aiida_dfpt_krylov.reports.status import find_screenings, status_of

    output = folder / f"report.{format}"
    command = [COMMAND, "status"] if format == "status" else [COMMAND, "report", "--format", format, "--output", output]
    wall, cpu = best_of(repeats, lambda: subprocess.run(command, check=True, capture_output=True))
    gc.disable()  # as the command does
    if format == "status":
        work = best_of(repeats, lambda: [status_of(*find_screenings()) for _ in range(20)])[1] / 20
    else:
        _, work = best_of(repeats, lambda: render(find_runs(), format))
    gc.enable()
    if format == "json" and len(json.loads(output.read_text())) != n_runs:
        sys.exit(f"the report does not hold {n_runs} runs")
    return {
        "runs": n_runs,
        "format": format,
        "command_seconds": wall,
        "command_cpu_seconds": cpu,
        "report_cpu_seconds": work,
        "megabytes": round(output.stat().st_size / 1e6, 2) if output.exists() else 0,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, nargs="+", default=[1000, 10_000], help="multiples of 10, ascending")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    RESULTS.parent.mkdir(exist_ok=True)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ |= {"AIIDA_PATH": str(folder / ".aiida"), "OMP_NUM_THREADS": "1"}
        for job in JOBS:
            (folder / "job.json").write_text(json.dumps(SILICON | job))
            subprocess.run([COMMAND, "run", folder / "job.json"], check=True, capture_output=True, cwd=folder)

        from aiida import load_profile

        load_profile()
        graph, copies, rows = Graph(), 1, []
        for n_runs in arguments.runs:
            for number in range(copies, n_runs // graph.n_runs):
                graph.store_copy(number)
            copies = n_runs // graph.n_runs
            for format in FORMATS:
                rows.append(measure(n_runs, format, folder, arguments.repeats))
                print(rows[-1], flush=True)
                RESULTS.write_text(json.dumps(rows, indent=1) + "\n")

    met = True
    by_size = {(row["runs"], row["format"]): row for row in rows}
    for (n_runs, format), row in by_size.items():
        if n_runs == 1000:
            met &= row["command_seconds"] < 5
            print(f"{format}: {row['command_seconds']:.1f} s for 1,000 runs (target: under 5)")
        if larger := by_size.get((10 * n_runs, format)):
            ratio = larger["report_cpu_seconds"] / row["report_cpu_seconds"]
            met &= ratio <= 12
            print(f"{format}: {10 * n_runs:,} runs cost {ratio:.1f} times {n_runs:,} (target: at most 12)")
    sys.exit(0 if met else "a target was missed")


if __name__ == "__main__":
    main()
