"""Timed runs of `balanced` phonons with PseudoDojo and PBEsol through AiiDA, by any installation, on one core.

    python benchmarks/crystal_runs.py BIN FOLDER FILE.cif...

BIN holds the installation's commands, and PseudoDojo must be installed. Each crystal gets FOLDER/NAME, with a profile
of its own. A crystal that has its `run.json` is not repeated, and one that was interrupted starts afresh, so that its
time is that of a whole run. The machine's speed drifts, so a small job (the yardstick) is timed before each crystal.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

OPTIONS = ["--task", "phonons", "--functional", "pbesol", "--pseudos", "PseudoDojo", "--json"]
YARDSTICK = {
    "task": "phonons",
    "structure": {
        "cell_angstrom": [[0, 2.1, 2.1], [2.1, 0, 2.1], [2.1, 2.1, 0]],
        "symbols": ["Mg", "O"],
        "scaled_positions": [[0, 0, 0], [0.5, 0.5, 0.5]],
    },
    "model": {"functional": "pbesol", "pseudos": "PseudoDojo", "smearing": "none"},
    "basis": {"ecut_ha": 42, "kpoints": [6, 6, 6]},
    "phonons": {"qpoints": [[0.5, 0.5, 0], [1 / 6, 1 / 3, 0]]},
}
EXPORT = """
import sys
from aiida import orm
for node in orm.QueryBuilder().append(orm.SinglefileData).all(flat=True):
    if "phonopy" in node.filename:
        open(sys.argv[1], "wb").write(node.get_content("rb"))
"""


def measured(command: list, folder: Path) -> tuple[dict, str]:
    """What the command used, and what it printed. Its progress goes to `log.txt`."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "AIIDA_PATH": str(folder / ".aiida")}
    wrapped = [sys.executable, "-S", Path(__file__).with_name("usage.py").resolve(), "usage.json", *command]
    with (folder / "log.txt").open("a") as log:
        done = subprocess.run(wrapped, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{(folder / 'log.txt').read_text()[-2000:]}")
    cpu, wall, peak = json.loads((folder / "usage.json").read_text())
    return {"cpu_s": round(cpu, 1), "wall_s": round(wall, 1), "peak_mib": peak}, done.stdout


def yardstick_seconds(commands: Path) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "job.json").write_text(json.dumps(YARDSTICK))
        return measured([commands / "dfpt-krylov-engine", "job.json", "--json"], Path(scratch))[0]["cpu_s"]


def disk_mib(folder: Path) -> float:
    """Files that are hard links to each other count once."""
    files = {found.st_ino: found.st_size for found in (path.lstat() for path in folder.rglob("*") if path.is_file())}
    return round(sum(files.values()) / 2**20, 1)


def run_once(commands: Path, yardstick_commands: Path, crystal: Path, folder: Path) -> dict:
    """The record in `folder`, made if it is not there. The force constants go to `phonopy.yaml` beside it."""
    folder, record = folder.resolve(), folder / "run.json"
    if not record.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        yardstick = yardstick_seconds(yardstick_commands)
        used, printed = measured([commands / "aiida-dfpt-krylov", "run", crystal.resolve(), *OPTIONS], folder)
        used |= {"disk_mib": disk_mib(folder / ".aiida"), "yardstick_s": yardstick}
        (folder / "export.py").write_text(EXPORT)
        measured([commands / "verdi", "run", "export.py", "phonopy.yaml"], folder)
        record.write_text(json.dumps({"used": used, "results": json.loads(printed)}))
    return json.loads(record.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commands", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("crystals", type=Path, nargs="+")
    arguments = parser.parse_args()
    commands = arguments.commands.resolve()
    for crystal in arguments.crystals:
        found = run_once(commands, commands, crystal, arguments.folder / crystal.stem)
        print(crystal.stem, found["used"], flush=True)


if __name__ == "__main__":
    main()
