"""Provides the panels, curves and axes that a sweep's figures share."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from capmin_compiler.reports.pages import GREY, colour_of, new_figure
from capmin_compiler.sweeps.points import Point, Study

_POINTS_SHOWN = 10
_MARKERS = {"capmin": "o", "capmin-v": "^", "codesign": "s"}
_LINES = ("-", "--", ":", "-.")


def of_size(study: Study, size: int) -> list[Point]:
    """Return the points that have this array size."""
    return [point for point in study.points if point.options.array_size == size]


def main_points(study: Study, size: int) -> list[Point]:
    """Return the points of this array size whose offset current does not vary."""
    return [point for point in of_size(study, size) if not point.options.method.offset_sigma]


def panels_by_size(study: Study, width: float = 9.0) -> tuple[Figure, list[tuple[int, Any]]]:
    """Return a figure with one panel for each array size, and its (array size, axes) pairs."""
    figure, axes = new_figure(1, len(study.models), width=width, height=3.8)
    for size, one in zip(study.models, axes, strict=True):
        one.set_title(f"array size {size}", fontsize=10)
    return figure, list(zip(study.models, axes, strict=True))


def add_legend(axes: Any) -> None:
    """Add a legend to the right, if anything is labelled. A "$" in a label is not read as maths."""
    if not axes.get_legend_handles_labels()[0]:
        return
    for text in axes.legend(
        frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5)
    ).get_texts():
        text.set_parse_math(False)


def curve_style(study: Study, point: Point) -> dict[str, Any]:
    """Return the style of the curve that this point lies on.

    Colour and marker show the method, the line style shows σ, and the marker's fill the drive.
    """
    method = point.options.method
    drive = method.chosen_drive
    sigmas = sorted({other.options.method.sigma for other in study.points})
    return {
        "label": study.with_drive(method.title, point),
        "color": colour_of(method.name),
        "marker": _MARKERS.get(method.name, "D"),
        "markersize": 5,
        "fillstyle": {"paper": "none", "offset": "left", "direct": "full"}[drive],
        "linestyle": _LINES[sigmas.index(method.sigma) % len(_LINES)],
        "linewidth": 1.1,
    }


def series(
    study: Study, points: Sequence[Point], x: Callable[[Point], float | None]
) -> list[tuple[list[Point], dict[str, Any]]]:
    """Group the points into one curve for each method, drive and σ, and return each with its style.

    A curve's points are sorted by `x`.
    """
    curves: dict[tuple[str, str, float], list[Point]] = defaultdict(list)
    for point in sorted(points, key=lambda point: x(point) or 0):
        if not point.is_exact and x(point) is not None:  # a cost may not be known
            method = point.options.method
            curves[method.name, method.chosen_drive, method.sigma].append(point)
    return [(curves[key], curve_style(study, curves[key][0])) for key in sorted(curves)]


def plot_accuracy(
    axes: Any, study: Study, points: Sequence[Point], x: Callable[[Point], float | None]
) -> None:
    """Plot accuracy against `x`. Error bars reach from the worst repeat to the best."""
    unclipped = 100 * study.points[0].accuracy
    axes.axhline(unclipped, color=GREY, linestyle="--", linewidth=1, label="exact")
    for curve, style in series(study, points, x):
        spans = [[p.accuracy - min(p.accuracies), max(p.accuracies) - p.accuracy] for p in curve]
        heights = [100 * p.accuracy for p in curve]
        axes.errorbar(list(map(x, curve)), heights, 100 * np.abs(spans).T, **style)
    axes.set_ylabel("test accuracy (%)")
    axes.grid(color="#eef1f4")


def log_axis(axes: Any, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    if not np.isfinite(axes.dataLim.minposx):  # no design's cost is known
        axes.set_xlim(1, 10)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def show_the_best(axes: Any, points: Sequence[Point]) -> None:
    """Limit the accuracy axis to the top 10 points, or as many more as show the best design."""
    best = 100 * max(point.accuracy for point in points)
    designs = [100 * x.accuracy for x in points if not x.is_exact]
    lowest = min(best - _POINTS_SHOWN, max(designs, default=best) - 1)
    axes.set_ylim(max(axes.get_ylim()[0], lowest), best + 1)
