"""A task's declared figures as Matplotlib images."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_dfpt_krylov.job.results.figures import Figure

COLOURS = ("#1f5fa8", "#c2571a", "#2e7d4f", "#7a4fa3", "#b08900", "#3a9fb5", "#b23a6b", "#6b7280")
WIDEST_SHARE = 0.05
"""Of the vertical axis, on each side of a band. The page's figures.js has the same."""


def draw(figure: Figure, arrays: Mapping[str, np.ndarray], errors: Mapping[str, float] | None = None) -> Any:
    """A Matplotlib figure, which needs no display. `errors` are those that the run states."""
    import matplotlib.figure

    image = matplotlib.figure.Figure(figsize=(8, 4.5), layout="constrained")
    if figure.beside and figure.beside.can_be_drawn(arrays):
        axes, side = image.subplots(1, 2, sharey=True, width_ratios=(4, 1))
        _draw_on_its_side(side, figure.beside, arrays)
    else:
        axes = image.subplots()
    x, curves = arrays[figure.x.array], [curve for curve in figure.curves if curve.array in arrays]
    breaks: Any = np.flatnonzero(np.diff(x) < 1e-9) + 1 if figure.ticks else []
    error = (errors or {}).get(figure.error or "", 0.0)
    parts = [part for curve in curves for part in curve.parts(arrays)]
    for place, (label, values) in enumerate(parts):
        colour = COLOURS[place % len(COLOURS)]
        style = {"color": colour, "linewidth": 1.2, "marker": "o" * figure.points}
        style["linestyle"] = "--" if place // len(COLOURS) % 2 else "-"
        if figure.magnifies and values.max() > 0 and (factor := int(parts[0][1].max() / values.max())) > 1:
            label, values = f"{label}, × {factor}", factor * values
        for segment in np.split(np.arange(len(x)), breaks):
            lines = axes.plot(x[segment], values[segment], **style)
            for y in (line.get_ydata() for line in lines if error):
                axes.fill_between(x[segment], y - error, y + error, color=colour, alpha=0.2, linewidth=0)
        lines[0].set_label(label)
    if figure.widths:
        values, widths = arrays[curves[0].array], arrays[figure.widths.array]
        for y, half in zip(values.T, widths.T * WIDEST_SHARE * np.ptp(values) / (widths.max() or 1), strict=True):
            axes.fill_between(x, y - half, y + half, color=COLOURS[0], alpha=0.3, linewidth=0)
        axes.set_title(
            f"Shaded: the {figure.widths.label}, up to {float(f'{widths.max():.3g}'):g} {figure.widths.unit}"
        )
    unit = f" ({curves[0].unit})" if curves[0].unit else ""
    axes.set(ylabel=_capitalized(figure.y_label) + unit, yscale="log" if figure.logarithmic else "linear")
    if figure.logarithmic_x:
        axes.set_xscale("log")
    if error:
        axes.set_title(f"Shaded: the estimated error of ±{error:.2g} {curves[0].unit}", fontsize="medium")
    if figure.ticks:
        positions, labels = (arrays[name] for name in figure.ticks)
        axes.set_xticks(positions, labels.tolist())
        axes.set(xlim=(positions[0], positions[-1]))
        axes.set_ylim(figure.y_range)
        axes.grid(axis="x", color="0.85")
        axes.axhline(0, color="0.5", linewidth=0.6)
    else:
        axes.set(xlabel=_capitalized(figure.x.title))
    if len(parts) > 1 or curves[0].names:
        axes.legend()
    return image


def _draw_on_its_side(axes: Any, figure: Figure, arrays: Mapping[str, np.ndarray]) -> None:
    for place, curve in enumerate(curve for curve in figure.curves if curve.array in arrays):
        colour = COLOURS[place % len(COLOURS)]
        axes.fill_betweenx(arrays[figure.x.array], arrays[curve.array], color=colour, alpha=0.6, linewidth=0)
    axes.set(xlim=(0, None), xlabel=_capitalized(figure.curves[0].unit))


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]
