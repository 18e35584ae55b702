"""What the tasks declare of their results and figures, in the order in which a report shows it."""

from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from aiida_dfpt_krylov.job.planning.result_keys import GROUPS, QUANTITIES
from aiida_dfpt_krylov.job.planning.schema import SECTIONS
from aiida_dfpt_krylov.job.results.figures import Figure
from aiida_dfpt_krylov.job.results.groups import EVERY_RESPONSE, EVERY_TASK
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, by_key
from aiida_dfpt_krylov.job.settings.sections import Protocol
from aiida_dfpt_krylov.job.tasks import TASKS

STATUSES = ("converged", "skipped", "failed", "refused", "killed", "excepted", "running", "unreadable")
_STABILITY = ("stable", "unstable", "undecided")
MEASURES = QuantityGroup(
    "What a report derives",
    (
        Quantity("efficiency", "efficiency", "Digits of true residual gained per counted application.", format=".2e"),
        Quantity(
            "paper_count",
            "paper's count",
            "The Hamiltonian applications without those for the right-hand side.",
            format=",",
        ),
        Quantity(
            "unaudited_cpu_seconds",
            "processor time without the audit",
            "Processor time without the audit, which can take longer than the solve that it checks.",
            "s",
            ".1f",
            column="CPU",
        ),
    ),
)


_VERDICTS = {about: [one for one in QUANTITIES.values() if one.verdict == about] for about in ("stability", "target")}


def all_quantities() -> dict[str, Quantity]:
    return QUANTITIES | by_key([MEASURES])


@cache
def setting_fields() -> dict[str, FieldInfo]:
    """The keys of a job's sections, as a run's row names them."""
    sections = {name: section for name, section in SECTIONS.items() if name not in ("sweep", "screening", "resources")}
    return {flat_key(name, key): one for name, section in sections.items() for key, one in section.model_fields.items()}


def flat_key(section: str, key: str) -> str:
    return key if section in ("model", "basis", "response") else f"{section}_{key}"


@cache
def defaults_of(section: str) -> dict[str, Any]:
    """What the keys of a section mean where stored settings leave them out."""
    fields = SECTIONS[section].model_fields if section in SECTIONS else {}
    return {key: one.default for key, one in fields.items() if isinstance(one.default, bool | int | float | str)}


def choices_of(key: str) -> list[str]:
    """The words that a key can hold. Empty if it is not such a key."""

    def words(annotation: Any) -> list[str]:
        if get_origin(annotation) is Literal:
            return [word for word in get_args(annotation) if isinstance(word, str)]
        return [word for part in get_args(annotation) for word in words(part)]

    if key in setting_fields():
        return words(setting_fields()[key].annotation)
    return list(
        {"task": TASKS, "protocol": get_args(Protocol), "status": STATUSES, "stability": _STABILITY}.get(key, ())
    )


def own_quantities(task: str) -> list[Quantity]:
    """The results that a run of this task is for, its stability first.

    Those of other tasks follow, since the run may have relaxed its crystal before.
    """
    groups = TASKS[task].declared(QuantityGroup) if task in TASKS else ()
    specific = [group for group in (*groups, *GROUPS) if group not in (EVERY_TASK, EVERY_RESPONSE)]
    if not groups:
        return list(by_key([EVERY_TASK, *specific]).values())
    # The residual and the cost are the point of a task that lists them, and a detail of any other.
    own = by_key([*specific, EVERY_RESPONSE] if EVERY_RESPONSE in groups else specific).values()
    return sorted(own, key=lambda quantity: quantity.verdict != "stability")


def other_quantities(task: str) -> list[Quantity]:
    own = {quantity.key for quantity in own_quantities(task)}
    return [quantity for key, quantity in all_quantities().items() if key not in own]


def figures_of(task: str) -> list[Figure]:
    """All figures, those of this task first."""
    owners = sorted(TASKS.values(), key=lambda owner: owner.name != task)
    return list({figure.name: figure for owner in owners for figure in owner.declared(Figure)}.values())


def verdicts(results: Mapping[str, Any], about: str) -> dict[Quantity, bool | None]:
    """The verdicts among the results on `stability`, or on a `target`. None is one that the error leaves open."""
    return {quantity: results[quantity.key] for quantity in _VERDICTS[about] if quantity.key in results}
