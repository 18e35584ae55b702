"""Finds the runs that a report is about, and loads them."""

from collections.abc import Iterable
from difflib import get_close_matches
from functools import cache
from typing import Any, get_args

from ase.data import atomic_numbers
from ase.formula import Formula

from aiida_dfpt_krylov.data.process_types import STEP_TYPES
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.settings.sections import Strategy
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.reports import queries
from aiida_dfpt_krylov.reports.comparisons import rate_against_baseline
from aiida_dfpt_krylov.reports.conditions import filtered_and_sorted
from aiida_dfpt_krylov.reports.older_runs import add_missing_scalars
from aiida_dfpt_krylov.reports.runs import Campaign, LinkedNode, Run

_NEWEST_FORMAT = 1
_REFUSED, _SKIPPED = 330, 340
_LARGEST_PK = 2**31 - 1


def find_runs(
    pks: Iterable[int] = (),
    *,
    formula: str | None = None,
    group: str | None = None,
    task: str | None = None,
    strategy: str | None = None,
    where: str | Iterable[str] = (),
    sort: str | Iterable[str] = (),
    replaced: bool = False,
) -> list[Run]:
    """The runs of the loaded profile that pass every filter, in the order of their launches unless `sort` is given.

    :param pks: runs, single steps, or campaigns and other work chains, which stand for their runs. Default: all runs.
    :param formula: matches by composition, so `Si` finds Si2 and Si8.
    :param group: the label of a group of runs or campaigns.
    :param where: conditions that must all hold, such as `stable and epsilon_static_mean > 10`.
    :param sort: keys to order by. A leading minus sign puts the largest first.
    :param replaced: also list the runs that a rerun has replaced. One that is named by its pk always is.
    :raises InputError: for a pk or a filter that cannot match anything.
    """
    task = _choice("task", task, tuple(TASKS))
    strategy = _choice("strategy", strategy, get_args(Strategy))
    composition = None if formula is None else _composition(formula)
    runs = _with_reruns(_load(_select(named := set(pks), group)), named, replaced)
    # Before filtering, so that a filter on the strategy does not take the baseline away.
    rate_against_baseline(runs)
    chosen = [
        run
        for run in runs
        if task in (None, run.task)
        and strategy in (None, run.response.get("strategy"))
        and (composition is None or (run.formula is not None and _composition(run.formula) == composition))
    ]
    return filtered_and_sorted(chosen, where, sort) if where or sort else chosen


def _choice(name: str, value: str | None, choices: tuple[str, ...]) -> str | None:
    spellings = {choice.lower(): choice for choice in choices}
    if value is not None and value.lower() not in spellings:
        raise InputError(f"there is no {name} {value!r}; choose one of {', '.join(choices)}")
    return value and spellings[value.lower()]


@cache
def _composition(formula: str) -> dict[str, int]:
    try:
        counts = Formula("".join(formula.split())).reduce()[0].count()
    except (ValueError, ZeroDivisionError):
        counts = {}
    if not counts or not counts.keys() <= atomic_numbers.keys():
        raise InputError(f"{formula!r} is not a chemical formula; write it like MgO or Fe2MnAl")
    return counts


def _select(pks: set[int], group: str | None) -> set[int]:
    known = {row["id"] for row in queries.processes([pk for pk in pks if 0 < pk <= _LARGEST_PK])}
    if unknown := sorted(pks - known):
        raise InputError(
            f"this profile has no process with pk {', '.join(map(str, unknown))}; "
            "`aiida-dfpt-krylov report` without a pk lists every run"
        )
    if group is None:
        return queries.runs_under(pks) if pks else queries.all_runs()
    members = queries.group_members(group)
    if members is None:
        nearest = get_close_matches(group, queries.group_labels(), n=1)
        advice = f"did you mean {nearest[0]!r}?" if nearest else "`verdi group list` shows the groups"
        raise InputError(f"this profile has no group {group!r}; {advice}")
    in_group = queries.runs_under(members)
    return in_group & queries.runs_under(pks) if pks else in_group


def _load(pks: set[int]) -> list[Run]:
    if not pks:
        return []
    nodes, campaigns = queries.linked_nodes(pks), queries.campaigns_of(pks)
    runs = [_run(row, nodes[row["id"]], campaigns.get(row["id"])) for row in queries.processes(pks)]
    places = queries.places_in_screenings(pks)  # It starts the cheap ones first, and they are listed as given.
    runs.sort(key=lambda run: places.get(run.pk, (run.created, "")))
    add_missing_scalars(runs)
    steps = queries.running_steps([run.pk for run in runs if run.status == "running"])
    twins = queries.by_uuid({uuid for run in runs if (uuid := run.linked("same_as"))})
    for run in runs:
        run.step, twin = steps.get(run.pk), twins.get(run.linked("same_as"))
        if twin and twin["attributes"].get("process_state") not in ("killed", "excepted"):
            run.same_as = twin["label"] or f"run {twin['id']}"
    return runs


def _with_reruns(runs: list[Run], named: set[int], keeps_replaced: bool) -> list[Run]:
    """A rerun takes the place of its run, unless it has no answer where that has one."""
    known, new = {run.uuid: run for run in runs}, [run for run in runs if run.pk not in named]
    while new := _load(queries.replacements({run.uuid for run in new}) - {run.pk for run in known.values()}):
        known |= {run.uuid: run for run in new}
    listed = list(known.values())
    outside = queries.by_uuid({uuid for run in listed if (uuid := run.linked("replaces"))} - known.keys())
    known |= {run.uuid: run for run in _load({row["id"] for row in outside.values()})}
    for run in listed:
        run.replaces = old = known.get(run.linked("replaces"))
        while old and not old.replaced_by:  # back through the reruns that hid nothing
            old.replaced_by = run.pk if run.converged or not old.converged else None
            old = known.get(old.linked("replaces"))
    return [run for run in listed if keeps_replaced or not run.replaced_by or run.pk in named]


def _run(process: dict[str, Any], nodes: dict[str, LinkedNode], campaign: Campaign | None) -> Run:
    settings = nodes["parameters"].attributes if "parameters" in nodes else {}
    results = nodes["output_parameters"].attributes if "output_parameters" in nodes else {}
    task = settings.get("task") or STEP_TYPES.get(process["process_type"], "unknown")
    status, error = _status(process["attributes"])
    version = max(stored.get("format_version", 1) for stored in (settings, results))
    if version > _NEWEST_FORMAT:
        status, error = "unreadable", f"stored in format {version}; upgrade aiida-dfpt-krylov to read it"
        settings, results, nodes = {}, {}, {}
    pseudos = {
        label.removeprefix("pseudos__"): node.attributes.get("name") or node.attributes.get("filename")
        for label, node in sorted(nodes.items())
        if label.startswith("pseudos__")
    }
    if pseudos:
        settings = settings | {"model": settings.get("model", {}) | {"pseudos": pseudos}}
    return Run(
        pk=process["id"],
        uuid=process["uuid"],
        label=process["label"],
        created=process["ctime"],
        task=task,
        status=status,
        error=error,
        settings=settings,
        results=results,
        nodes=nodes,
        campaign=campaign,
    )


def _status(process: dict[str, Any]) -> tuple[str, str | None]:
    """What became of a process, and the cause if it did not succeed."""
    match process.get("process_state"), process.get("exit_status"):
        case "finished", 0:
            return "converged", None
        case "finished", code if code == _SKIPPED:
            return "skipped", None
        case "finished", code:
            return "refused" if code == _REFUSED else "failed", process.get("exit_message") or f"exit status {code}"
        case "killed", _:
            return "killed", process.get("process_status") or "the process was killed"
        case "excepted", _:
            return "excepted", (process.get("exception", "").strip() or "an exception").splitlines()[-1]
    return "running", None
