"""How a task declares a plot of its arrays. The image files and the report's page are drawn from these records."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Series:
    """One of a result's arrays, with what a reader calls it."""

    array: str
    label: str
    unit: str = ""
    names: str | None = None
    """The array with a name for each of its curves, which then get colours of their own."""

    def parts(self, arrays: Mapping[str, np.ndarray]) -> list[tuple[str, np.ndarray]]:
        """What gets an entry in the legend, with its values: each named curve, or else the whole array."""
        if self.names is None:
            return [(self.label, arrays[self.array])]
        labels = [", ".join(filter(None, [name, self.label])) for name in arrays[self.names].tolist()]
        return list(zip(labels, arrays[self.array].T, strict=True))

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


@dataclass(frozen=True)
class Figure:
    """Curves against `x`. The first axis of each array runs along `x`; a second one holds several curves.

    A band structure has `ticks`, and its curves break wherever `x` repeats a value.
    """

    name: str
    """Unique among all tasks, and the stem of its image file."""
    title: str
    x: Series
    curves: tuple[Series, ...]
    """All in one unit. Those whose arrays a result lacks, such as a second spin's, are left out."""
    y_label: str
    ticks: tuple[str, str] | None = None
    """The arrays with the positions and the labels of the special points along `x`."""
    beside: "Figure | None" = None
    """A density of states, drawn on its side: its `x` is this figure's vertical axis."""
    logarithmic: bool = False
    saved: bool = False
    """Whether the commands write it as an image at the end of a run."""
    points: bool = False
    """Whether each value gets a marker, as suits a few computed samples."""
    note: str = ""
    """A sentence under the plot on the report's page."""
    kpoints: str | None = None
    """For a band structure, the array with the wave vector of each point, in reciprocal lattice vectors.

    AiiDA stores such a figure as BandsData, and one that is `saved` or stands `beside` another as XyData.
    """
    y_range: tuple[float, float] | None = None
    """For a band structure, the part of the vertical axis to show. Default: all bands."""
    error: str | None = None
    """The key of the result `errors` that holds the absolute error of its curves."""
    magnifies: bool = False
    """Whether a curve that is far lower than the first is drawn larger, by a factor that its label gives."""
    widths: Series | None = None
    """For a band structure, a value at each point of the first curve. It is drawn as a thickness, on its own scale."""
    logarithmic_x: bool = False

    def arrays(self) -> Iterator[str]:
        yield from (series.array for series in (self.x, *self.curves))
        yield from dict.fromkeys(curve.names for curve in self.curves if curve.names)
        yield from self.ticks or ()
        yield from filter(None, [self.kpoints, self.widths and self.widths.array])
        yield from self.beside.arrays() if self.beside else ()

    def special_points(self, arrays: Mapping[str, np.ndarray]) -> dict[int, str]:
        """The labels along a band structure, by the index of their point. Each side of a jump, U|K, has its own."""
        assert self.ticks is not None
        labels: dict[int, str] = {}
        for position, label in zip(*(arrays[name].tolist() for name in self.ticks), strict=True):
            indices = np.flatnonzero(np.abs(arrays[self.x.array] - position) < 1e-9).tolist()
            labels |= {index: label.split("|")[-1 if place else 0] for place, index in enumerate(indices)}
        return labels

    def can_be_drawn(self, arrays: Collection[str]) -> bool:
        needed = [series.array for series in (self.x, self.widths) if series]
        return all(name in arrays for name in needed) and any(curve.array in arrays for curve in self.curves)
