"""The peak memory of default phonons with PseudoDojo on one core, beside the estimate that each step states.

It runs the ground state, the field response and the q with the least symmetry, each in a process of its own.
A response stops after its first steps, by which it has allocated all but a few fields. Needs `pseudos install`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from ase.build import bulk
from common import RESULTS, save_row

from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.execution.system import final_system
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import StepRequest

CRYSTALS = {"MgO": bulk("MgO", "rocksalt", a=4.25), "NaCl": bulk("NaCl", "rocksalt", a=5.69), "Cu": bulk("Cu", a=3.63)}


def measure(request: StepRequest, folder: Path, ground_state: Path | None = None) -> dict:
    folder.mkdir()
    keys = request.plain() | {"ground_state_folder": ground_state and str(ground_state)}
    if keys["response"]:
        keys["response"]["max_iterations"] = 2
    (folder / "request.json").write_text(json.dumps(keys))
    engine = Path(sys.executable).with_name("dfpt-krylov-engine")
    subprocess.run([engine, "request.json", "--step"], cwd=folder, capture_output=True, check=False)
    results = StepOutcome.read(folder).results
    return {key: round(results[key]) for key in ("peak_memory_mib", "memory_estimate_mib", "cpu_seconds")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CRYSTALS))
    for name in parser.parse_args().names:
        keys = {"structure": CRYSTALS[name], "model": {"pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
        scf, field, *qpoints = (step.request for step in plan(resolve(make_job({"task": "phonons"} | keys))))
        system = final_system(scf, Team())
        worst = max(qpoints, key=lambda q: len(system.mesh.irreducible(q.step_kind.group(q, system))[0]))
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            row = {"kpoints": scf.basis.kpoints, "scf": measure(scf, folder / "scf")}
            if not StepOutcome.read(folder / "scf").results["is_metal"]:
                row["dielectric"] = measure(field, folder / "dielectric", folder / "scf")
            row["qpoint"] = measure(worst, folder / "qpoint", folder / "scf")
        print(name, row, flush=True)
        save_row(RESULTS / "default_memory.json", name, row)


if __name__ == "__main__":
    main()
