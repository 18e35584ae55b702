"""The systems of Herbst and Sun at a tolerance of 1e-9: our counts and true residuals beside theirs.

    python benchmarks/paper.py [SYSTEM...] [--reduced] [--only STRATEGY...] [--work DIR] [--print]

Rows already in the results file are not run again, and ground states are kept in the work folder, so an interrupted
run goes on with the row it was in. Times are CPU seconds of the response step on one core, without the audit.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from common import RESULTS, load_rows, save_row, solve_dyson

from aiida_dfpt_krylov.job.planning.files import load_job

JOBS = Path(__file__).parents[1] / "examples" / "paper"

# (system, m, preconditioner): {strategy: (applications, true residual)}, from arXiv 2505.02319 and its authors'
# repository bonans/inexact_Krylov_response.
PUBLISHED = {
    ("al1", 10, "kerker"): {
        "bal": (19088, 2.96e-10), "agr": (17125, 1.37e-9), "D10": (25351, 1.43e-8), "D100": (28261, 1.19e-9),
    },
    ("al1", 10, "none"): {
        "bal": (20888, 1.90e-10), "agr": (18705, 2.22e-9), "D10": (26019, 1.59e-8), "D100": (28834, 1.58e-9),
    },
    ("al3", 10, "kerker"): {
        "bal": (40682, 7.73e-10), "grt": (47206, 3.27e-10), "agr": (34872, 1.08e-8),
        "D10": (48826, 2.46e-7), "D100": (54645, 2.06e-8), "D10n": (62516, 6.92e-10),
    },
    ("al3", 10, "none"): {
        "bal": (64129, 2.27e-9), "agr": (55447, 3.27e-9), "D10": (83453, 2.41e-7), "D100": (86834, 2.08e-8),
    },
    ("si", 20, "none"): {
        "bal": (301000, 3e-10), "grt": (300000, 2e-10), "agr": (263000, 8e-10),
        "D10": (340000, 3e-8), "D100": (379000, 3e-9), "D10n": (436000, 2e-10),
    },
    ("al5", 10, "kerker"): {"bal": (86283, 5.99e-10)},
    ("al10", 20, "kerker"): {"bal": (196463, 7.17e-10)},
    ("fe2mnal", 10, "kerker"): {"bal": (12290504, 7.45e-10)},
}  # fmt: skip
FE2MNAL_EQUATIONS = 24612  # on the paper's 13 x 13 x 13 mesh; ours is 5 x 5 x 5, so it is compared per equation


def cases(system: str) -> list[tuple[str, str, int, tuple[int, float] | None]]:
    """(strategy, preconditioner, m, published); `auto` comes just before `bal`, with whose time it is compared."""
    rows = [
        (strategy, preconditioner, m, published)
        for (name, m, preconditioner), strategies in PUBLISHED.items()
        if name == system
        for strategy, published in strategies.items()
    ]
    return [("auto", "auto", rows[0][2], None), *rows]


def measure(system: str, strategy: str, preconditioner: str, m: int, reduced: bool, work: Path) -> dict:
    overrides = {
        "response": {"strategy": strategy, "preconditioner": preconditioner, "restart": m},
        "resources": {"cores": 1},
    }
    if system == "fe2mnal" and not reduced:
        overrides["basis"] = {"kpoints": [5, 5, 5]}
    job = load_job(JOBS / ("reduced" if reduced else "") / f"{system}.yaml", overrides)
    folder = work / f"{system}-{strategy}-{preconditioner}"
    shutil.rmtree(folder, ignore_errors=True)  # going on from a checkpoint would change the count
    outcome = solve_dyson(
        job, work / f"{system}-scf", folder, lambda line: print(system, strategy, line, file=sys.stderr)
    )
    results = outcome.results
    if "true_residual" not in results:
        sys.exit(f"{system} {strategy}: {outcome.message}")
    return {
        "equations": results["n_occupied"],
        "applications": results["hamiltonian_applications"] - results["hamiltonian_applications_rhs"],
        "rhs_applications": results["hamiltonian_applications_rhs"],
        "steps": results["iterations"],
        "true_residual": float(f"{results['true_residual']:.3g}"),
        "cpu_seconds": round(results["cpu_seconds"] - results["audit_cpu_seconds"], 1),
        "peak_mib": round(results["peak_memory_mib"]),
    }


def print_table(rows: dict[str, dict], systems: list[str], reduced: bool) -> None:
    print(
        "| system | strategy | preconditioner | applications | per equation | over published | true residual ", end=""
    )
    print("| published | CPU s |\n" + "|---" * 9 + "|")
    for system in systems:
        balanced = cases(system)[1][3]
        for strategy, preconditioner, _, published in cases(system):
            if row := rows.get(f"{system} {strategy} {preconditioner}"):
                count = (published or balanced)[0] * (
                    row["equations"] / FE2MNAL_EQUATIONS if system == "fe2mnal" else 1
                )
                ratio = "" if reduced else f"{row['applications'] / count:.2f}{'' if published else ' of bal'}"
                theirs = f"{published[1]:.1e}" if published and not reduced else ""
                print(
                    f"| {system} | {strategy} | {preconditioner} | {row['applications']:,} "
                    f"| {row['applications'] / row['equations']:.1f} | {ratio} | {row['true_residual']:.1e} "
                    f"| {theirs} | {row['cpu_seconds']:.0f} |"
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="*", default=list(dict.fromkeys(name for name, *_ in PUBLISHED)))
    parser.add_argument("--reduced", action="store_true", help="the small versions, which take minutes")
    parser.add_argument("--only", nargs="+", help="these strategies")
    parser.add_argument("--again", action="store_true", help="replace rows that are there")
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "dfpt-krylov-paper")
    parser.add_argument("--print", action="store_true", help="run nothing")
    arguments = parser.parse_args()
    size = "paper_reduced" if arguments.reduced else "paper"
    path = RESULTS / f"{size}.json"
    for system in [] if arguments.print else arguments.systems:
        for strategy, preconditioner, m, _ in cases(system):
            name = f"{system} {strategy} {preconditioner}"
            if strategy in (arguments.only or [strategy]) and (arguments.again or name not in load_rows(path)):
                save_row(
                    path, name, measure(system, strategy, preconditioner, m, arguments.reduced, arguments.work / size)
                )
    print_table(load_rows(path), arguments.systems, arguments.reduced)


if __name__ == "__main__":
    main()
