"""Where a screening stands, from a few queries whatever its size."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

from aiida import orm

from aiida_dfpt_krylov.data.process_types import PROGRESS_EXTRA, SCREENING_TYPE
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.session import duration
from aiida_dfpt_krylov.parsing.text import printable
from aiida_dfpt_krylov.reports import queries

_OUTCOMES = ("converged", "skipped", "failed")
_LONGEST_NAME = 40


def find_screenings(pks: Iterable[int] = ()) -> list[orm.WorkChainNode]:
    """These; or by default the active ones, else the latest. Raises InputError if there is none."""

    def found(**filters: Any) -> orm.QueryBuilder:
        query = orm.QueryBuilder().append(
            orm.WorkChainNode, filters={"process_type": SCREENING_TYPE} | filters, tag="s"
        )
        return query.order_by({"s": {"id": "desc"}})

    wanted = set(pks)
    if wanted:
        nodes = found(id={"in": [pk for pk in wanted if 0 < pk < 2**31] or [0]}).all(flat=True)
    else:
        nodes = found(**queries.ACTIVE).all(flat=True) or found().limit(1).all(flat=True)
    if missing := wanted - {node.pk for node in nodes}:
        raise InputError(f"{min(missing)} is not the pk of a screening; without a pk, the active ones are shown")
    if not nodes:
        raise InputError("this profile has no screening; `aiida-dfpt-krylov run FOLDER --task TASK` starts one")
    return nodes


def status_of(screening: orm.ProcessNode) -> dict[str, Any]:
    """Plain data: the counts, each running crystal with its step, and `seconds_left` once that can be told."""
    progress = screening.base.extras.get(PROGRESS_EXTRA, None) or _from_links(screening)
    is_active, counts = not screening.is_terminated, {key: progress["counts"].get(key, 0) for key in _OUTCOMES}
    running = queries.processes(progress["running"] if is_active else [])
    steps, now = queries.running_steps([row["id"] for row in running]), time.time()
    ends_at = progress.get("ends_at") if is_active else None
    return {
        "pk": screening.pk,
        "label": screening.label,
        "state": "paused" if screening.paused and is_active else getattr(screening.process_state, "value", "created"),
        "total": progress["total"],
        **counts,
        "waiting": progress["total"] - sum(counts.values()) - len(running),
        "running": [
            {
                "name": row["label"],
                "pk": row["id"],
                "step": steps.get(row["id"]),
                "seconds": now - row["ctime"].timestamp(),
            }
            for row in running
        ],
        "seconds_left": ends_at - now if ends_at and ends_at > now else None,
    }


def _from_links(screening: Any) -> dict[str, Any]:
    """For a screening that has not started, or whose version kept no count."""
    total = len(screening.inputs.sources.value if "sources" in screening.inputs else list(screening.inputs.structures))
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"id": screening.pk}, tag="screening")
    project = ["id", "attributes.process_state", "attributes.exit_status"]
    children = query.append(orm.WorkChainNode, with_incoming="screening", project=project).all()
    running = [pk for pk, state, _ in children if state in ("created", "waiting", "running")]
    failed = sum(code != 0 for pk, _, code in children if pk not in running)
    converged = total - failed if screening.is_finished else len(children) - len(running) - failed
    return {"total": total, "counts": Counter(converged=converged, failed=failed), "running": running}


def status_lines(status: dict[str, Any], most_rows: int = 50) -> list[str]:
    state, running = status["state"], status["running"]
    is_active = state in ("created", "waiting", "running", "paused")
    counts = {"done": status["converged"], "skipped": status["skipped"], "failed": status["failed"]}
    counts |= {"running": len(running), "waiting": status["waiting"]} if is_active else {"not done": status["waiting"]}
    shown = (f"{count:,} {name}" for name, count in counts.items() if count or name in ("done", "failed", "running"))
    left = f"; about {duration(status['seconds_left'])} left" if status["seconds_left"] else ""
    title = f"{status['label']} (pk {status['pk']}{'' if state in ('waiting', 'running') else f', {state}'})"
    rows = [(printable(run["name"])[:_LONGEST_NAME], run["step"] or "-", duration(run["seconds"])) for run in running]
    widths = [max((len(row[column]) for row in rows[:most_rows]), default=0) for column in (0, 1)]
    lines = [f"  {name:{widths[0]}}  {step:{widths[1]}}  {since}" for name, step, since in rows[:most_rows]]
    more = [f"  ... and {len(rows) - most_rows} more"] * (len(rows) > most_rows)
    return [printable(f"{title}: {', '.join(shown)}{left}"), *lines, *more]
