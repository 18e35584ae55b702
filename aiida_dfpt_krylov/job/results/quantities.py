"""How a result is declared. The summary, the report's tables and the reference page are all made from these records."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from aiida_dfpt_krylov.job.settings.sections import Accuracy

Results = Mapping[str, Any]


@dataclass(frozen=True)
class Quantity:
    """One key of a result."""

    key: str
    label: str
    """What a person calls it, in lower case and without the unit."""
    meaning: str
    """Its entry on the reference page."""
    unit: str = ""
    format: str = ""
    """A format specification for each of its numbers."""
    headline: bool = False
    """Whether a run's summary shows it."""
    column: str | None = None
    """The short title, without the unit, of its column in a table of runs. Only for a scalar."""
    rows: Callable[[Results], Sequence[str]] | None = None
    """Formats an array as lines of the summary."""
    rows_note: str = ""
    """A remark in the heading of those lines."""
    combine: Callable[[list[Any]], Any] | None = None
    """Makes a run's value from those of its steps, such as `sum` for a time."""
    axes: tuple[str, ...] = ()
    """What each index of an array runs over: `atom`, `q`, `mode`, `branch`, or a direction such as `field` or `strain`.

    The report labels a direction x, y, z; in Voigt order if it has six entries; and xx, yy, xy for `in-plane
    stress` or `in-plane strain`. It joins the results with the single axis `mode` into one table of modes at Gamma.
    """
    error: str | None = None
    """The key of the result `errors` that holds its error."""
    verdict: Literal["stability", "target"] | None = None
    """Marks a yes or no whose no is bad news: whether the crystal is stable, or whether a target was met."""
    subject: str = ""
    """What a verdict on a target is about, such as `accuracy`."""

    @property
    def error_is_relative(self) -> bool:
        return self.error in Accuracy.RELATIVE

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def text(self, value: Any) -> str:
        """A scalar or a vector, without the unit."""
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, list | tuple):
            return " ".join(map(self.text, value))
        return "" if value is None else format(value, self.format)


@dataclass(frozen=True)
class QuantityGroup:
    """Results that come together. The title says when, and heads their table on the reference page."""

    title: str
    quantities: tuple[Quantity, ...]


def numbers(values: Sequence[float], digits: int, width: int = 0) -> str:
    """A row of numbers that lines up with others like it."""
    return " ".join(f"{value:z{width or digits + 4}.{digits}f}" for value in values)


def matrix_rows(key: str, digits: int, width: int = 0) -> Callable[[Results], Sequence[str]]:
    return lambda results: [numbers(row, digits, width) for row in results[key]]


def mode_rows(key: str) -> Callable[[Results], Sequence[str]]:
    """A line for each computed q."""

    def shown(modes: Sequence[float]) -> str:
        return numbers(modes, 3) if len(modes) <= 9 else f"{numbers(modes[:4], 3)}  ... {numbers(modes[-4:], 3)}"

    return lambda results: [
        f"q {numbers(q, 3)} : {shown(modes)}" for q, modes in zip(results["qpoints"], results[key], strict=True)
    ]


def by_key(groups: Iterable[QuantityGroup]) -> dict[str, Quantity]:
    return {quantity.key: quantity for group in groups for quantity in group.quantities}
