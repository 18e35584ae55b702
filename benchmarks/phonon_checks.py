"""Phonons against what must hold, against experiment, and each protocol's cutoff against a higher one.

    python benchmarks/phonon_checks.py --pseudos FOLDER [CHECK ...]

FOLDER holds PseudoDojo's Mg.upf and O.upf. Results go to results/phonon_checks.json as they come. Started again with
the same --work folder, it goes on from where it was.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from aiida_dfpt_krylov.analysis.phonons.force_constants import frequencies_thz, with_sum_rule
from aiida_dfpt_krylov.job.planning.assemble import TaskResult
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import protocol_names, resolve
from aiida_dfpt_krylov.job.planning.runner import run

RESULTS = Path(__file__).parent / "results" / "phonon_checks.json"
MEASURED_SILICON_THZ = 15.5
X, N = [0.5, 0.0, 0.5], [0.0, 0.0, 0.5]
LDA = {"functional": "lda", "pseudos": "GTH"}
SILICON, ALUMINIUM, MAGNESIA = bulk("Si", a=5.43), bulk("Al", a=4.05), bulk("MgO", "rocksalt", a=4.25)

Rows = Iterator[tuple[str, dict[str, Any]]]


class Checks:
    """Each public method yields named rows of results. A row with `passed` is a check that can fail."""

    def __init__(self, work: Path, pseudos: Path | None) -> None:
        self._work, self._pseudos = work, pseudos

    def routes(self) -> Rows:
        """The supercell route against DFPT on the matching mesh."""
        for name, atoms, kpoints, points in (("Si", SILICON, 4, 20), ("Al", ALUMINIUM, 6, 16)):
            job = {"model": LDA, "basis": {"ecut_ha": 8, "kpoints": [kpoints] * 3, "fft_size": [points] * 3}}
            dfpt, supercell = (
                self._run("phonons", atoms, **job, phonons={route: [2, 2, 2]}) for route in ("qmesh", "supercell")
            )
            # Raw acoustic frequencies at Gamma are square roots of noise, so the verdict is taken with the sum rule.
            difference = _largest_difference(dfpt, supercell, "frequencies_corrected_thz")
            yield (
                name,
                {
                    "qpoints": dfpt["qpoints"],
                    "dfpt_thz": dfpt["frequencies_thz"],
                    "supercell_thz": supercell["frequencies_thz"],
                    "largest_difference_thz": difference,
                    "largest_raw_difference_thz": _largest_difference(dfpt, supercell),
                    "passed": difference < 0.02,
                },
            )

    def lyddane_sachs_teller(self) -> Rows:
        """The splitting from DFPT at a small q, which knows nothing of electric fields, against the two tensors."""
        job = {"model": self._magnesia(), "basis": {"ecut_ha": 38, "kpoints": [6, 6, 6]}}
        field = self._run("dielectric", MAGNESIA, **job)
        waves = self._run("phonons", MAGNESIA, **job, phonons={"qpoints": [[0.01, 0, 0.01]]})
        transverse, longitudinal = waves["frequencies_thz"][0][-2:]
        # The tensors come with the sum rule imposed, which shifts both squared frequencies alike.
        ratio = 1 + (longitudinal**2 - transverse**2) / field["gamma_frequencies_thz"][-1] ** 2
        static, high = field["epsilon_static"][0][0], field["epsilon_infinity"][0][0]
        yield (
            "MgO",
            {
                "raw_transverse_thz": transverse,
                "raw_longitudinal_thz": longitudinal,
                "epsilon_static": static,
                "epsilon_infinity": high,
                "born_charges": [charge[0][0] for charge in field["born_charges"]],
                "squared_frequency_ratio": ratio,
                "epsilon_ratio": static / high,
                "passed": abs(ratio * high / static - 1) < 0.002,
            },
        )

    def silicon(self) -> Rows:
        """LDA at its own lattice constant, and at the measured one."""
        lengths, basis = np.linspace(5.32, 5.44, 4), {"ecut_ha": 25, "kpoints": [8, 8, 8]}
        energies = [self._run("scf", bulk("Si", a=a), model=LDA, basis=basis)["energy_ha"] for a in lengths]
        trial = np.linspace(lengths[0], lengths[-1], 121)
        relaxed = round(float(trial[np.polynomial.Polynomial.fit(lengths, energies, 3)(trial).argmin()]), 3)
        for name, a in (("relaxed", relaxed), ("measured", 5.43)):
            results = self._run("dielectric", bulk("Si", a=a), model=LDA, basis={"ecut_ha": 20, "kpoints": [16] * 3})
            optical, epsilon = results["gamma_frequencies_thz"][-1], results["epsilon_infinity"][0][0]
            row = {"a_angstrom": a, "optical_thz": optical, "epsilon_infinity": epsilon}
            if name == "relaxed":
                row["passed"] = abs(optical / MEASURED_SILICON_THZ - 1) < 0.02 and abs(epsilon - 13) < 0.5
            yield name, row

    def unstable(self) -> Rows:
        """bcc zirconium, which only heat keeps from turning hexagonal."""
        job = {"protocol": "fast", "model": {"pseudos": "GTH"}, "phonons": {"qmesh": [2, 2, 2]}}
        results = self._run("phonons", bulk("Zr", "bcc", a=3.57), **job)
        at_n = results["frequencies_thz"][results["qpoints"].index(N)]
        row = {key: results[key] for key in ("dynamically_stable", "softest_qpoint", "warnings")}
        yield "Zr", row | {"at_n_thz": at_n, "passed": at_n[0] < -1 and not results["dynamically_stable"]}

    def cutoffs(self) -> Rows:
        """MgO's frequencies at X with each protocol's cutoff, raw and with the sum rule, against a far higher one."""
        model = self._magnesia()

        def at_x(protocol: str, ecut_ha: float) -> dict[str, list[float]]:
            job = {"protocol": protocol, "model": model, "basis": {"ecut_ha": ecut_ha, "kpoints": [6] * 3}}
            result = self._result("phonons", MAGNESIA, **job, phonons={"qpoints": [X, [0.0] * 3]})
            gamma_first = result.arrays["force_constants"][::-1].reshape(2, 2, 3, 2, 3)
            corrected = frequencies_thz(with_sum_rule(gamma_first), MAGNESIA.get_masses())[1].tolist()
            return {"raw": result.results["frequencies_thz"][0], "corrected": corrected}

        reference = at_x("stringent", 70)
        for protocol in protocol_names():
            job = make_job({"task": "phonons", "structure": MAGNESIA, "model": model, "protocol": protocol})
            found = at_x(protocol, ecut_ha := resolve(job).basis.ecut_ha)
            errors = {key: _largest_difference(found, reference, key) for key in found}
            yield protocol, {"ecut_ha": ecut_ha, "error_thz": errors}

    def _magnesia(self) -> dict[str, Any]:
        if self._pseudos is None:
            sys.exit("MgO needs --pseudos, a folder with PseudoDojo's Mg.upf and O.upf.")
        return {"pseudos": {element: str(self._pseudos / f"{element}.upf") for element in ("Mg", "O")}}

    def _run(self, task: str, atoms: Atoms, **keys: Any) -> dict[str, Any]:
        return self._result(task, atoms, **keys).results

    def _result(self, task: str, atoms: Atoms, **keys: Any) -> TaskResult:
        result = run(make_job({"task": task, "structure": atoms, **keys}), self._work)
        if not result.results["converged"]:
            sys.exit(f"{task} of {result.results['formula']} failed: {result.results['error']}")
        return result


def _largest_difference(first: dict[str, Any], second: dict[str, Any], key: str = "frequencies_thz") -> float:
    return float(np.abs(np.subtract(first[key], second[key])).max())


def main() -> int:
    names = [name for name in vars(Checks) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"any of {', '.join(names)}; default: all")
    parser.add_argument("--pseudos", type=Path)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "phonon-checks")
    arguments = parser.parse_args()
    if unknown := set(arguments.checks) - set(names):
        parser.error(f"unknown check {unknown.pop()}; choose from {', '.join(names)}")
    checks, passed = Checks(arguments.work, arguments.pseudos), True
    RESULTS.parent.mkdir(exist_ok=True)
    for check in arguments.checks or names:
        for name, row in getattr(checks, check)():
            print(check, name, json.dumps(row), flush=True)
            stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
            stored.setdefault(check, {})[name] = row
            RESULTS.write_text(json.dumps(stored, indent=1) + "\n")
            passed &= row.get("passed", True)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
