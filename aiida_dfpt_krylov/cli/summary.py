"""A few readable lines for the result of any task. What they show is declared with each result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from aiida_dfpt_krylov.parsing.text import printable
from aiida_dfpt_krylov.progress import tally

if TYPE_CHECKING:
    from aiida_dfpt_krylov.job.results.quantities import Quantity

MAX_ROWS = 8
MAX_RUNS = 40
MAX_COLUMNS = 6


def summary(results: Mapping[str, Any]) -> str:
    title = " of ".join(str(results[key]) for key in ("task", "formula") if key in results) or "run"
    lines = [f"{title}: {'converged' if results.get('converged') else 'NOT converged'}"]
    if "pk" in results:
        lines[0] += f" (pk {results['pk']})"
    quantities = _declared(results.get("task"))
    lines += _sweep(results["runs"], quantities) if "runs" in results else _headlines(results, quantities)
    lines += [f"Warning: {warning}" for warning in results.get("warnings", [])]
    if results.get("skipped"):
        lines.append(f"Skipped: {results['skipped']}")
    if results.get("error"):
        lines.append(f"Error: {results['error']}")
    return "\n".join(map(printable, lines))


def _declared(task: str | None) -> list["Quantity"]:
    """Every result, the task's own first. The import waits until here, so that `--help` stays quick."""
    from aiida_dfpt_krylov.job.planning.result_keys import GROUPS
    from aiida_dfpt_krylov.job.results.groups import EVERY_RESPONSE
    from aiida_dfpt_krylov.job.results.quantities import QuantityGroup, by_key
    from aiida_dfpt_krylov.job.tasks import TASKS

    own = (
        [group for group in TASKS[task].declared(QuantityGroup) if group is not EVERY_RESPONSE] if task in TASKS else []
    )
    return list(by_key([*own, *GROUPS]).values())


def _headlines(results: Mapping[str, Any], quantities: Sequence["Quantity"]) -> Iterator[str]:
    shown = [quantity for quantity in quantities if quantity.headline and results.get(quantity.key) is not None]
    scalars = [quantity for quantity in shown if not quantity.rows]
    width = max((len(quantity.label) for quantity in scalars), default=0) + 2
    for quantity in scalars:
        text = quantity.text(value := results[quantity.key])
        if quantity.error and (error := results.get("errors", {}).get(quantity.error)) is not None:
            text += f" ± {error * abs(value) if quantity.error_is_relative else error:.2g}"
        yield f"  {quantity.label:<{width}}{text} {quantity.unit}".rstrip()
    for quantity in shown:
        if quantity.rows and (rows := quantity.rows(results)):
            note = ", ".join(filter(None, [quantity.unit, quantity.rows_note]))
            yield f"  {quantity.label} ({note})" if note else f"  {quantity.label}"
            yield from (f"    {row}" for row in rows[:MAX_ROWS])
            if len(rows) > MAX_ROWS:
                yield f"    ... and {len(rows) - MAX_ROWS} more; --json has them all"


def _sweep(runs: Sequence[Mapping[str, Any]], quantities: Sequence["Quantity"]) -> Iterator[str]:
    from aiida_dfpt_krylov.job.settings.sections import Sweep

    swept = [key for key in Sweep.model_fields if any(key in run for run in runs)]
    known = [quantity for quantity in quantities if any(run.get(quantity.key) is not None for run in runs)]
    columns = [quantity for quantity in known if quantity.column][:MAX_COLUMNS]
    columns = [*(one for one in known if one.key == "pk"), *columns]
    columns += [one for one in known if one.key in ("relative_efficiency", "converged")]
    table = [[*swept, *(quantity.key for quantity in columns)]]
    for run in runs[:MAX_RUNS]:
        names = [_cell(key, printable(run.get(key, ""))) for key in swept]
        table.append([*names, *(quantity.text(run.get(quantity.key)) for quantity in columns)])
    yield from aligned(table)
    if len(runs) > MAX_RUNS:
        yield f"  ... and {len(runs) - MAX_RUNS} more; `aiida-dfpt-krylov report` has them all"
    failed = [run for run in runs if not run.get("converged") and "skipped" not in run]
    yield f"  {tally(runs)}"
    for run in [run for run in runs if "skipped" in run][:MAX_RUNS]:
        yield f"  skipped: {', '.join(str(run[key]) for key in swept if key in run)}: {run['skipped']}"
    for run in failed[:MAX_RUNS]:
        name = ", ".join(str(run[key]) for key in swept if key in run)
        yield f"  failed: {name}: {run.get('error', 'no cause was recorded')}"


def aligned(table: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _cell(key: str, text: str) -> str:
    text = text.rsplit("/", 1)[-1] if key == "structure" else text.replace("'", "")
    return text if len(text) <= 40 else f"{text[:37]}..."
