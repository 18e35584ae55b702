"""The errors that `accuracy` states, against the true ones from runs that are converged far beyond the target.

    python benchmarks/stated_errors.py WORK_FOLDER [CRYSTAL...]

Run again in the same folder, it goes on. Each crystal's phonons start from `fast`. The reference has 1.5 times the
final cutoff and k mesh, and at most an eighth of the field's k error. It computes Gamma and three q of the band path
directly, so the true error includes that of the interpolation. The softest GTH potentials, in the LDA, keep the
references affordable.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import phonopy
from ase import Atoms
from ase.build import bulk
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.analysis.phonons.force_constants import frequencies_thz, with_sum_rule
from aiida_dfpt_krylov.engine.basis.symmetry import is_integer
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import Plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run

FILE = RESULTS / "stated_errors.json"
KEYS = ("frequency_thz", "epsilon_relative")
EPSILON_TARGET = 0.03
FINER = 1.5
ALONG_THE_PATH = (0.08, 0.45, 0.66)


def caesium_chloride(formula: str, a: float) -> Atoms:
    return bulk(formula, "cesiumchloride", a=a)


def ferromagnet(atoms: Atoms, moments: list[float]) -> Atoms:
    atoms.set_initial_magnetic_moments(moments)
    return atoms


CALIBRATION = {
    "Si": (bulk("Si", a=5.38), 0.3),
    "AlP": (bulk("AlP", "zincblende", a=5.41), 0.6),
    "GaAs": (bulk("GaAs", "zincblende", a=5.55), 0.2),
    "InP": (bulk("InP", "zincblende", a=5.78), 0.4),
    "NaI": (bulk("NaI", "rocksalt", a=5.9), 0.2),
    "PbTe": (bulk("PbTe", "rocksalt", a=6.3), 0.5),
    "Al": (bulk("Al", a=3.97), 0.8),
    "Na": (bulk("Na", a=4.05), 0.2),
    "W": (bulk("W", a=3.16), 1.0),
    "LiTl": (caesium_chloride("LiTl", 3.3), 0.5),
}
"""With their targets in THz. The estimator's factors were set with these in view."""
HELD_OUT = {
    "MgS": (bulk("MgS", "rocksalt", a=5.05), 0.5),
    "KBr": (bulk("KBr", "rocksalt", a=6.1), 0.25),
    "AlAs": (bulk("AlAs", "zincblende", a=5.61), 0.5),
    "AlSb": (bulk("AlSb", "zincblende", a=6.08), 0.4),
    "GeTe": (bulk("GeTe", "rocksalt", a=5.87), 0.8),
    "K": (bulk("K", a=5.0), 0.15),
    "Pb": (bulk("Pb", a=4.85), 0.5),
    "Ta": (bulk("Ta", a=3.27), 1.0),
    "CaAs": (ferromagnet(bulk("CaAs", "zincblende", a=6.5), [0, 1]), 0.6),
    "MgTl": (caesium_chloride("MgTl", 3.55), 0.6),
}
"""These were chosen after that."""
ONLY_ESTIMATED = {"GeTe"}
"""Four refinements take it to 18^3 k-points, beyond which a reference costs too much. So it is not refined."""
SEMIMETALS = {
    "graphite": Atoms("C4", scaled_positions=[[0, 0, 0.25], [0, 0, 0.75], [1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]],
                      cell=[2.46, 2.46, 6.7, 90, 90, 120], pbc=True),
    "graphene": Atoms("C2", scaled_positions=[[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]],
                      cell=[2.46, 2.46, 10, 90, 90, 120], pbc=[True, True, False]),
    "bismuth": Atoms("Bi2", scaled_positions=[[0.234] * 3, [0.766] * 3], cell=[4.72] * 3 + [57.35] * 3, pbc=True),
}  # fmt: skip


def softest(element: str) -> str:
    for valence in range(1, 19):
        try:
            return load_pseudopotential(element, f"GTH-PADE-q{valence}").name
        except ValueError:
            continue
    raise LookupError(element)


def job_for(atoms: Atoms, **keys):
    model = {"functional": "lda", "pseudos": {element: softest(element) for element in set(atoms.symbols)}}
    return make_job({"structure": atoms, "model": model} | keys)


def computed(atoms: Atoms, folder: Path, **keys):
    found = run(job_for(atoms, **keys), folder)
    assert found.results["converged"], found.results["error"]
    return found


def relative(found: list, exact: list) -> float:
    return float(np.abs(np.subtract(found, exact)).max() / np.abs(exact).max())


def cost_in_plain_runs(atoms: Atoms, keys: dict, folder: Path) -> float:
    """The steps of the last level are those of a plain run, whose ground state would start cold and cost more."""
    finished = (file.parent for file in folder.glob(f"*/{OUTCOME_FILE}"))
    outcomes = {step.name.rpartition("-")[0]: StepOutcome.read(step) for step in finished}
    planned = Plan(resolve(job_for(atoms, **keys)), outcomes)
    whole = sum(outcomes[step.name].results["cpu_seconds"] for step in planned.steps)
    return whole / sum(step.results["cpu_seconds"] for step in planned.main.steps.values())


def on_mesh(q: np.ndarray, sizes: np.ndarray, qmesh: list[int]) -> np.ndarray:
    """A point of the k mesh near q, and if it can on the same line from Gamma and between the points of `qmesh`."""
    steps = q * sizes
    least = np.abs(steps[np.abs(steps) > 1e-6]).min()
    multiples = sorted(range(1, int(least) + 3), key=lambda multiple: abs(multiple - least))
    points = [np.rint(steps * multiple / least) / sizes for multiple in multiples]
    return next((point for point in points if not is_integer(point * qmesh).all()), points[0])


def measure(atoms: Atoms, target_thz: float, folder: Path) -> dict:
    keys = {
        "task": "phonons",
        "protocol": "fast",
        "accuracy": dict(zip(KEYS, (target_thz, EPSILON_TARGET), strict=True)),
    }
    if only_estimated := folder.name in ONLY_ESTIMATED:
        keys["accuracy"]["max_refinements"] = 0
    found = computed(atoms, folder / "accuracy", **keys)
    results, settings = found.results, found.results["settings"]
    kept = ("accuracy_met", "stability", "is_metal", "magnetization_mub")
    row = {key: results[key] for key in kept if key in results} | results["refined_settings"]
    row |= {"cpu_seconds": round(results["cpu_seconds"])}
    row["parts"] = {
        key: {name: round(part, 4) for name, part in parts.items()} for key, parts in results["error_parts"].items()
    }
    row["cost_in_plain_runs"] = round(cost_in_plain_runs(atoms, keys, folder / "accuracy"), 2)

    sizes, path = np.ceil(FINER ** (1 + only_estimated) * np.array(row["kpoints"])), found.arrays["band_qpoints"]
    path = path[path.any(axis=1)]
    qpoints = [[0, 0, 0], *(on_mesh(path[round(place * len(path))], sizes, row["qmesh"]) for place in ALONG_THE_PATH)]
    finer = {"basis": {"ecut_ha": round(FINER * row["ecut_ha"]), "kpoints": sizes.astype(int).tolist()}}
    finer |= {"protocol": "fast"} if results["is_metal"] else {}  # The smearing is part of the model.
    finer["response"] = {"tolerance": 1e-2, "field_k_error": min(settings["response"]["field_k_error"] / 8, 1.5e-3)}
    exact = computed(atoms, folder / "exact", task="phonons", phonons={"qpoints": np.array(qpoints).tolist()}, **finer)
    constants = exact.arrays["force_constants"].reshape(-1, len(atoms), 3, len(atoms), 3)
    (folder / "phonopy.yaml").write_text(found.phonopy_yaml)
    bands = phonopy.load(folder / "phonopy.yaml", primitive_matrix=np.eye(3), symmetrize_fc=False)
    bands.run_qpoints(qpoints)
    direct = frequencies_thz(with_sum_rule(constants), bands.primitive.masses)
    true = {"frequency_thz": np.abs(bands.qpoints.frequencies - direct).max()}
    if "epsilon_infinity" in results:
        epsilon = computed(atoms, folder / "exact", task="dielectric", **finer).results["epsilon_infinity"]
        true["epsilon_relative"] = relative(results["epsilon_infinity"], epsilon)
        plain = computed(atoms, folder / "balanced", task="dielectric").results["epsilon_infinity"]
        row |= {"epsilon": round(epsilon[0][0], 3), "balanced_epsilon_error": round(relative(plain, epsilon), 4)}
    return row | {key: [float(f"{results['errors'][key]:.3g}"), float(f"{error:.3g}")] for key, error in true.items()}


def semimetal(atoms: Atoms, folder: Path) -> dict:
    results = computed(atoms, folder, task="scf").results
    noticed = results["is_metal"] or any("semimetal" in warning for warning in results["warnings"])
    return {"is_metal": results["is_metal"], "gap_closes_at": results.get("gap_closes_at"), "noticed": noticed}


def verdict(rows: dict[str, dict], names: Iterable[str]) -> dict:
    chosen = [rows[name] for name in names if name in rows]
    shares = np.array([row[key][1] / row[key][0] for row in chosen for key in KEYS if key in row])
    costs = [row["cost_in_plain_runs"] for row in chosen]
    return {
        "crystals": len(chosen),
        "within_all_stated": sum(all(row[key][1] <= row[key][0] for key in KEYS if key in row) for row in chosen),
        "largest_true_over_stated": round(shares.max(), 2),
        "median_stated_over_true": round(np.median(1 / shares), 2),
        "median_cost": np.median(costs),
        "largest_cost": max(costs),
        "largest_balanced_epsilon_error": max(row.get("balanced_epsilon_error", 0) for row in chosen),
    }


if __name__ == "__main__":
    crystals = CALIBRATION | HELD_OUT
    for name in sys.argv[2:] or crystals | SEMIMETALS:
        if name not in load_rows(FILE):
            folder = Path(sys.argv[1]) / name
            save_row(
                FILE,
                name,
                measure(*crystals[name], folder) if name in crystals else semimetal(SEMIMETALS[name], folder),
            )
        print(name, "[stated, true]:", load_rows(FILE)[name], flush=True)
    for title, names in (("calibration", CALIBRATION), ("held out", HELD_OUT), ("all", crystals)):
        if names.keys() & load_rows(FILE).keys():
            print(title, verdict(load_rows(FILE), names))
