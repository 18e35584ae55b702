"""Groups the Dyson solves that can be compared: those that differ only in their solver, or in their supercell."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence

from aiida_dfpt_krylov.analysis.comparison import compare_strategies
from aiida_dfpt_krylov.reports.runs import Run

_DO_NOT_CHANGE_THE_EQUATION = {
    "protocol",
    "audit",
    "audit_every_step",
    "max_iterations",
    "scf_max_iterations",
    "scf_n_bands",
}
_SOLVER = {"strategy", "preconditioner"}


def strategy_comparisons(runs: Sequence[Run]) -> list[list[Run]]:
    """Solves of one Dyson equation, to one tolerance, by more than one solver."""
    return [group for group in _alike(runs, _SOLVER) if len(set(map(solver_name, group))) > 1]


def size_comparisons(runs: Sequence[Run]) -> list[list[Run]]:
    """Converged solves of one displacement of one crystal, in more than one supercell."""
    groups = _alike([run for run in runs if run.converged], _SOLVER | {"supercell", "fft_size"})
    return [group for group in groups if len({run.n_atoms for run in group}) > 1]


def rate_against_baseline(runs: Sequence[Run]) -> None:
    """Set the relative efficiency of every run that has a D10 solve of the same equation among `runs`."""
    for group in _alike(runs, _SOLVER):
        measures = compare_strategies([run.results | run.response for run in group])
        for run, measure in zip(group, measures, strict=True):
            run.relative_efficiency = measure.get("relative_efficiency")


def solver_name(run: Run) -> str:
    strategy, preconditioner = run.response["strategy"], run.response["preconditioner"]
    return strategy if preconditioner == "auto" else f"{strategy}, {preconditioner}"


def crystal_and_pseudos(run: Run) -> str:
    """Their content, as text: two launches store one structure twice, and two UPF files may share a name."""
    crystal = [run.nodes["structure"].attributes[key] for key in ("cell", "kinds", "sites")]
    pseudos = {label: node.files for label, node in run.nodes.items() if label.startswith("pseudos__")}
    return json.dumps([crystal, pseudos], sort_keys=True)


def _alike(runs: Sequence[Run], but_for: Collection[str]) -> list[list[Run]]:
    groups = defaultdict(list)
    ignored = _DO_NOT_CHANGE_THE_EQUATION.union(but_for)
    for run in runs:
        if run.is_one_solve and "hamiltonian_applications" in run.results:
            settings = {key: value for key, value in run.flat_settings().items() if key not in ignored}
            groups[crystal_and_pseudos(run), json.dumps(settings, sort_keys=True)].append(run)
    return list(groups.values())
