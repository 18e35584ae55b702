"""The errors that a plain `balanced` run states, against the true ones from runs on far finer settings.

    python benchmarks/stated_errors.py WORK_FOLDER [CRYSTAL...]

PseudoDojo must be installed for PBEsol. Run again in the same folder, it goes on, and it keeps the references that the
results hold. A reference has 1.35 times the cutoff, k meshes with at least 1.4 times the range, a tenth of the field's
k error and a tighter solver. It computes Gamma and the two q of its k mesh that are farthest from the plain run's q
mesh, so the true error includes that of the interpolation.
"""

import sys
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from common import RESULTS, load_rows, save_row

from aiida_dfpt_krylov.analysis.elastic import elastic_analysis
from aiida_dfpt_krylov.analysis.phonons import dielectric_analysis
from aiida_dfpt_krylov.analysis.phonons.interpolation import Interpolation
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.job.accuracy.changes import relative_change
from aiida_dfpt_krylov.job.accuracy.estimates import error_parts
from aiida_dfpt_krylov.job.accuracy.ladders import k_mesh_on
from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import Plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.protocol.superlattices import range_of, shifted, smallest_mesh
from aiida_dfpt_krylov.job.pseudos import cutoffs
from aiida_dfpt_krylov.job.steps import run_step
from aiida_dfpt_krylov.job.steps.qmesh import Grid
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.symmetry import rotations

FILE = RESULTS / "stated_errors.json"
JOB = {"model": {"functional": "pbesol", "pseudos": "PseudoDojo"}, "resources": {"cores": 1}}
CUTOFF, RANGE, PERIODIC = 1.35, 1.4, [True] * 3
TENSORS = {"epsilon_relative": "epsilon_infinity", "epsilon_static_relative": "epsilon_static"}


def perovskite(formula: str, a: float) -> Atoms:
    sites = [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]
    return Atoms(formula, scaled_positions=sites, cell=[a] * 3, pbc=True)


CALIBRATION = {
    "Si": bulk("Si", a=5.43),
    "AlAs": bulk("AlAs", "zincblende", a=5.68),
    "MgO": bulk("MgO", "rocksalt", a=4.21),
    "NaCl": bulk("NaCl", "rocksalt", a=5.6),
    "CaF2": bulk("CaF2", "fluorite", a=5.41),
    "SiC": bulk("SiC", "zincblende", a=4.36),
    "BN": bulk("BN", "zincblende", a=3.61),
    "Al": bulk("Al", a=4.01),
    "Nb": bulk("Nb", a=3.27),
    "Cu": bulk("Cu", a=3.56),
    "SrTiO3": perovskite("SrTiO3", 3.89),
    "BaZrO3": perovskite("BaZrO3", 4.19),
}
"""The estimator's factors were set with these in view."""
HELD_OUT = {
    "GaP": bulk("GaP", "zincblende", a=5.44),
    "LiF": bulk("LiF", "rocksalt", a=4.0),
    "CaS": bulk("CaS", "rocksalt", a=5.63),
    "Mg2Si": bulk("SiMg2", "fluorite", a=6.32),
    "Li": bulk("Li", a=3.44),
    "Pd": bulk("Pd", a=3.88),
    "KTaO3": perovskite("KTaO3", 3.99),
    "LaAlO3": perovskite("LaAlO3", 3.78),
    "SrHfO3": perovskite("SrHfO3", 4.1),
    "BP": bulk("BP", "zincblende", a=4.52),
}
"""These were run after that."""
WITH_ELASTIC = {"Si", "NaCl", "Al", "SiC", "BN", "CaS", "Li", "LiF", "MgO", "CaF2", "BP"}


def plain_run(atoms: Atoms, task: str, folder: Path):
    """The result, and the run with its steps."""
    job = make_job(JOB | {"task": task, "structure": atoms})
    found = run(job, folder)
    assert found.results["converged"], found.results["error"]
    stored = [StepOutcome.read(file.parent) for file in folder.glob(f"*/{OUTCOME_FILE}")]
    outcomes = {}
    while not (planned := Plan(resolve(job), outcomes)).main.is_done:
        outcomes |= {step.name: one for step in planned.steps for one in stored if step.is_served_by(one.results)}
    return found, planned.main


def solved(request, folder: Path, ground_state: Path | None = None) -> StepOutcome:
    if not (folder / OUTCOME_FILE).exists():
        run_step(request.changed(ground_state_folder=ground_state), folder)
    found = StepOutcome.read(folder)
    assert found.status == "converged", found.message
    return found


def farthest_from(qmesh: CentredMesh, points: np.ndarray, structure) -> list:
    """Of the `points` off the mesh, the farthest one beside Gamma and the farthest one elsewhere."""
    reciprocal = np.linalg.inv(structure.cell_bohr).T
    short, steps = short_cell(reciprocal), np.indices((3, 3, 3)).reshape(3, -1).T - 1
    apart = (points[:, None] - qmesh.points()) @ reciprocal @ np.linalg.inv(short)
    distances = np.linalg.norm(((apart - np.rint(apart))[:, :, None] + steps) @ short, axis=3).min(axis=2).round(8)
    turns = rotations(structure)
    symmetry = [np.all(np.abs((q @ turns - q + 0.5) % 1 - 0.5) < 1e-6, axis=1).sum() for q in points]
    # Among q that are about as far, one of more symmetry costs less.
    score, beside_gamma = distances.min(axis=1) * np.power(symmetry, 0.2), distances.argmin(axis=1) == 0
    return [points[np.argmax(score * side)].tolist() for side in (beside_gamma, ~beside_gamma) if score @ side]


def finer_ground_state(main, folder: Path, rungs: int):
    scf = main.ground_state.request
    kpoints = k_mesh_on(main.settings.changed(basis=scf.basis), rungs)
    scf = scf.changed(basis=scf.basis.changed(ecut_ha=round(CUTOFF * scf.basis.ecut_ha), kpoints=kpoints))
    solved(scf, folder / "scf")
    return scf


def phonon_reference(main, folder: Path) -> dict:
    route, _, field, (step,) = main.held
    scf = finer_ground_state(main, folder, 1)
    structure, own, is_metal = scf.structure, step.request.step_kind.own(step.request), not (field and field.outcome)
    cell, turns, (mesh, dense) = structure.cell_bohr, rotations(structure), own.meshes()
    reach = RANGE * max(range_of(mesh, cell, PERIODIC), range_of(route.mesh, cell, PERIODIC))
    medium = smallest_mesh(cell, turns, PERIODIC, reach, np.zeros((1, 3)))
    qpoints = [[0, 0, 0], *farthest_from(route.mesh, medium.points(), structure)]
    grids = {"kpoints": Grid.of(shifted(medium, cell, turns, PERIODIC)).plain(), "dense_kpoints": None}
    if dense and (reach := RANGE * range_of(dense, cell, PERIODIC)) > range_of(medium, cell, PERIODIC):
        finer = smallest_mesh(cell, turns, PERIODIC, reach, np.array(qpoints))
        grids["dense_kpoints"] = Grid.of(finer if is_metal else shifted(finer, cell, turns, PERIODIC)).plain()
    tighter = {"qpoints": qpoints, "largest_correction_thz": 0.1, "coarse_error": 0.7 * own.coarse_error}
    response = step.request.response.changed(tolerance=step.request.response.tolerance / 2)
    request = scf.changed(kind="qmesh", response=response, own_settings=own.plain() | grids | tighter)
    exact = solved(request, folder / "qmesh", folder / "scf")
    found = {"qpoints": qpoints[1:], "frequencies_thz": np.round(exact.results["frequencies_thz"], 4).tolist()}
    if is_metal:
        return found
    response = field.request.response.changed(field_k_error=field.request.response.field_k_error / 10)
    tensors = solved(scf.changed(kind="dielectric", response=response), folder / "field", folder / "scf").results
    tensors = dielectric_analysis(structure, tensors, exact.arrays["force_constants"][0])
    return found | {name: np.round(tensors[name], 5).tolist() for name in TENSORS.values() if name in tensors}


def elastic_reference(main, folder: Path) -> list:
    strain, (_, gamma) = main.held
    scf = finer_ground_state(main, folder, 1 if main.ground_state.results["is_metal"] else 2)
    exact = solved(scf.changed(kind="strain", response=strain.request.response), folder / "strain", folder / "scf")
    constants = None
    if gamma.outcome:
        request = scf.changed(kind="qpoint", qpoint=(0, 0, 0), response=gamma.request.response)
        constants = solved(request, folder / "gamma", folder / "scf").arrays["force_constants"]
    tensors = exact.results["elastic_clamped_gpa"], exact.arrays["internal_strain_ha_bohr"], constants
    return np.round(elastic_analysis(scf.structure, *tensors, None)["elastic_gpa"], 3).tolist()


def interpolation(found, main) -> Interpolation:
    polar = found.results if "born_charges" in found.results else None
    constants = found.arrays["force_constants_ha_bohr2"]
    return Interpolation(main.settings.structure, None, main.held.route.qmesh, constants, polar, True)


def true_frequency_error(found, main, reference: dict) -> np.ndarray:
    results, model, points = found.results, interpolation(found, main), np.array(reference["qpoints"])
    squares = np.linalg.eigvalsh(model.matrices(points - np.rint(points)))
    ours = [results["frequencies_corrected_thz"][0], *np.sign(squares) * np.sqrt(np.abs(squares))]
    return np.abs(np.subtract(ours, reference["frequencies_thz"])).max(axis=1)


def estimate_seconds(found, main) -> float:
    """What the errors add to a run: the outer shell of the force constants, the pseudo-atoms and the rest."""
    model, _ = interpolation(found, main), main.result
    cutoffs._missing_energies_ha.cache_clear()
    started = time.process_time()
    model.outer_shell_shifts(found.arrays["band_qpoints"])
    error_parts(main)
    return time.process_time() - started


def measure(name: str, atoms: Atoms, folder: Path) -> dict:
    reference = load_rows(FILE).get(name, {}).get("reference", {})
    found, main = plain_run(atoms, "phonons", folder / "plain")
    results = found.results
    row = {"cpu_seconds": round(results["cpu_seconds"]), "estimate_seconds": round(estimate_seconds(found, main), 2)}
    reference = reference or phonon_reference(main, folder / "reference")
    by_q, parts = true_frequency_error(found, main, reference), dict(results["error_parts"])
    true = {
        key: relative_change(reference[tensor], results[tensor])
        for key, tensor in TENSORS.items()
        if tensor in reference and tensor in results
    }
    true["frequency_thz"] = by_q.max()
    if name in WITH_ELASTIC:
        elastic, main = plain_run(atoms, "elastic", folder / "plain")
        reference["elastic_gpa"] = reference.get("elastic_gpa") or elastic_reference(main, folder / "elastic")
        true["elastic_relative"] = relative_change(reference["elastic_gpa"], elastic.results["elastic_gpa"])
        parts["elastic_relative"] = elastic.results["error_parts"]["elastic_relative"]
    row["stated_and_true"] = {
        key: [float(f"{one:.3g}") for one in (sum(parts[key].values()), true[key])] for key in true
    }
    row["parts"] = {key: {source: round(part, 5) for source, part in own.items()} for key, own in parts.items()}
    return row | {"true_by_q_thz": by_q.round(3).tolist(), "stability": results["stability"], "reference": reference}


def report(title: str, rows: list[dict]) -> None:
    print(f"{title}: {len(rows)} crystals, {sum(row['stability'] == 'undecided' for row in rows)} undecided")
    for key in sorted({key for row in rows for key in row["stated_and_true"]}):
        stated, true = np.transpose([row["stated_and_true"][key] for row in rows if key in row["stated_and_true"]])
        print(
            f"  {key}: {(true <= stated).sum()} of {len(true)} within; true over stated at most "
            f"{(true / stated).max():.2f}; stated over true {np.median(stated / true):.1f} at the median; "
            f"stated {np.median(stated):.3g} at the median and {stated.max():.3g} at most"
        )


if __name__ == "__main__":
    crystals = CALIBRATION | HELD_OUT
    for name in sys.argv[2:] or crystals:
        save_row(FILE, name, row := measure(name, crystals[name], Path(sys.argv[1]).absolute() / name))
        print(name, {key: value for key, value in row.items() if key != "reference"}, flush=True)
    rows = load_rows(FILE)
    for title, names in (("calibration", CALIBRATION), ("held out", HELD_OUT), ("all", crystals)):
        report(title, [rows[name] for name in names if name in rows])
