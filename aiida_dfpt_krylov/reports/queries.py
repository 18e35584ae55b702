"""The database queries of a report. Their number does not depend on the number of runs."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from aiida import orm
from aiida.common.links import LinkType

from aiida_dfpt_krylov.data.process_types import CAMPAIGN_TYPES, RUN_TYPES, SCREENING_TYPE, STEP_TYPES
from aiida_dfpt_krylov.reports.runs import Campaign, LinkedNode

_CALLS = {"type": {"in": [LinkType.CALL_WORK.value, LinkType.CALL_CALC.value]}}
ACTIVE = {"attributes.process_state": {"in": ["created", "waiting", "running"]}}
_PROCESS_FIELDS = ["id", "uuid", "label", "ctime", "process_type", "attributes"]


def processes(pks: Collection[int]) -> list[dict[str, Any]]:
    """The fields of those of `pks` that are processes, oldest first."""
    if not pks:
        return []
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": list(pks)}}, project=_PROCESS_FIELDS)
    rows = [dict(zip(_PROCESS_FIELDS, row, strict=True)) for row in query.all()]
    return sorted(rows, key=lambda row: (row["ctime"], row["uuid"]))


def all_runs() -> set[int]:
    """Every run, and every step that was launched on its own rather than by a work chain of this plugin."""
    steps = {"process_type": {"in": list(STEP_TYPES)}}
    ours = {"process_type": {"in": [*RUN_TYPES, *CAMPAIGN_TYPES, *STEP_TYPES]}}
    inner = orm.QueryBuilder().append(orm.WorkflowNode, filters=ours, tag="by")
    inner.append(orm.ProcessNode, with_incoming="by", filters=steps, project="id")
    wanted = {"process_type": {"in": [*RUN_TYPES, *STEP_TYPES]}}
    found = orm.QueryBuilder().append(orm.ProcessNode, filters=wanted, project="id")
    return set(found.all(flat=True)) - set(inner.all(flat=True))


def runs_under(pks: Collection[int]) -> set[int]:
    """The runs and steps among `pks`, and the runs that the other processes among them called or reused."""
    found: set[int] = set()
    level = processes(pks)
    while level:
        ends = {row["id"] for row in level if row["process_type"] in RUN_TYPES or row["process_type"] in STEP_TYPES}
        campaigns = {row["id"] for row in level if row["process_type"] in CAMPAIGN_TYPES}
        found |= ends | _reused_runs(campaigns)
        # The steps that a campaign calls itself are shared ground states, which are parts of its runs.
        called = {pk for pk, kind in _called(campaigns) if kind not in STEP_TYPES}
        called |= {pk for pk, _ in _called({row["id"] for row in level} - ends - campaigns)}
        level = processes(called)
    return found


def _called(pks: Collection[int]) -> list[list[Any]]:
    if not pks:
        return []
    query = orm.QueryBuilder().append(orm.WorkflowNode, filters={"id": {"in": list(pks)}}, tag="by")
    return query.append(orm.ProcessNode, with_incoming="by", edge_filters=_CALLS, project=["id", "process_type"]).all()


def _reused_runs(campaigns: Collection[int]) -> set[int]:
    """A screening launched again lists the runs of earlier launches in its output without calling them."""
    if not campaigns:
        return set()
    query = orm.QueryBuilder().append(orm.WorkflowNode, filters={"id": {"in": list(campaigns)}}, tag="campaign")
    query.append(
        orm.Dict, with_incoming="campaign", edge_filters={"label": "output_parameters"}, project="attributes.runs"
    )
    uuids = [run["uuid"] for runs in query.all(flat=True) for run in runs or [] if run.get("uuid")]
    if not uuids:
        return set()
    return set(orm.QueryBuilder().append(orm.ProcessNode, filters={"uuid": {"in": uuids}}, project="id").all(flat=True))


def group_members(label: str) -> set[int] | None:
    """The pks in the groups with this label; None if there is no such group."""
    query = orm.QueryBuilder().append(orm.Group, filters={"label": label}, tag="group")
    if not query.count():
        return None
    return set(query.append(orm.Node, with_group="group", project="id").all(flat=True))


def group_labels() -> list[str]:
    return orm.QueryBuilder().append(orm.Group, project="label").all(flat=True)


def linked_nodes(pks: Collection[int]) -> dict[int, dict[str, LinkedNode]]:
    """The data going in and out of each process, by link label. A node that runs share is read once."""
    links: list[list[Any]] = []
    for direction in ("with_outgoing", "with_incoming"):
        query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": list(pks)}}, project="id", tag="run")
        relation: dict[str, Any] = {direction: "run"}
        query.append(
            orm.Data, project="id", edge_project="label", edge_filters={"label": {"!like": "%folder%"}}, **relation
        )
        links += query.all()
    query = orm.QueryBuilder().append(
        orm.Data,
        filters={"id": {"in": list({data for _, data, _ in links})}},
        project=["id", "uuid", "attributes", "repository_metadata"],
    )
    nodes = {
        pk: LinkedNode(uuid, attributes, {name: entry.get("k") for name, entry in repository.get("o", {}).items()})
        for pk, uuid, attributes, repository in query.all()
    }
    linked: dict[int, dict[str, LinkedNode]] = defaultdict(dict)
    for process, data, label in links:
        # A restart work chain keeps its calculation's inputs in a namespace.
        namespace, _, rest = label.partition("__")
        linked[process][rest if rest and namespace in STEP_TYPES.values() else label] = nodes[data]
    return linked


def campaigns_of(pks: Collection[int]) -> dict[int, Campaign]:
    """The outermost campaign that launched each run."""
    callers = _calling_campaigns(pks)
    outer = _calling_campaigns(set(callers.values()))
    callers = {run: outer.get(campaign, campaign) for run, campaign in callers.items()}
    campaigns = {
        row["id"]: Campaign(
            row["id"],
            row["uuid"],
            row["process_type"].rpartition(".")[2],
            row["label"],
            row["attributes"].get("process_state", "created"),
        )
        for row in processes(set(callers.values()))
    }
    return {run: campaigns[campaign] for run, campaign in callers.items()}


def _calling_campaigns(pks: Collection[int]) -> dict[int, int]:
    if not pks:
        return {}
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": list(pks)}}, project="id", tag="called")
    query.append(orm.WorkflowNode, with_outgoing="called", edge_filters=_CALLS, project=["id", "process_type"])
    return {called: caller for called, caller, process_type in query.all() if process_type in CAMPAIGN_TYPES}


def replacements(uuids: Collection[str]) -> set[int]:
    """The runs that were launched in place of any of these."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, project="id", tag="run")
    query.append(orm.Str, with_outgoing="run", edge_filters={"label": "replaces"}, project="attributes.value")
    return {pk for pk, replaced in query.all() if replaced in uuids}


def by_uuid(uuids: Collection[str]) -> dict[str, dict[str, Any]]:
    if not uuids:
        return {}
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"uuid": {"in": list(uuids)}}, project=_PROCESS_FIELDS)
    return {row[1]: dict(zip(_PROCESS_FIELDS, row, strict=True)) for row in query.all()}


def running_steps(pks: Collection[int]) -> dict[int, str]:
    """For each of these processes that has active children, their names."""
    if not pks:
        return {}
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": list(pks)}}, project="id", tag="run")
    query.append(
        orm.ProcessNode, with_incoming="run", filters=ACTIVE, edge_filters=_CALLS, edge_project="label", project=[]
    )
    steps = defaultdict(list)
    for pk, label in query.all():
        steps[pk].append(label)
    return {pk: ", ".join(sorted(names)[:3]) + ", ..." * (len(names) > 3) for pk, names in steps.items()}


def places_in_screenings(pks: Collection[int]) -> dict[int, tuple[Any, str]]:
    """For each run that a screening launched: when the screening began, and the key of the run's structure."""
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={"id": {"in": list(pks)}}, project="id", tag="run")
    screenings = {"process_type": SCREENING_TYPE}
    query.append(orm.WorkflowNode, with_outgoing="run", filters=screenings, project="ctime", edge_project="label")
    return {pk: (began, key) for pk, began, key in query.all()}
