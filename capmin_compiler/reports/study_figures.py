"""The figures of a sweep: counterparts of the paper's, and accuracy over capacitance."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from capmin_compiler.common.records import to_json
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import METHODS
from capmin_compiler.reports.pages import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, new_figure
from capmin_compiler.reports.text import percent, printable, quantity
from capmin_compiler.studies.grid import Grid
from capmin_compiler.studies.points import Point, Study

_MAX_NAMED_LAYERS = 8
_POINTS_SHOWN = 10


def _of_size(study: Study, size: int) -> list[Point]:
    return [point for point in study.points if point.options.array_size == size]


def _panels(study: Study, width: float = 8.0) -> tuple[Figure, list[tuple[int, Any]]]:
    figure, axes = new_figure(1, len(study.models), width=width, height=3.8)
    for size, one in zip(study.models, axes, strict=True):
        one.set_title(f"array size {size}", fontsize=10)
    return figure, list(zip(study.models, axes, strict=True))


def _legend(axes: Any) -> None:
    for text in axes.legend(
        frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5)
    ).get_texts():
        text.set_parse_math(False)


def histograms(study: Study) -> Figure:
    figure, panels = _panels(study)
    for size, axes in panels:
        model = study.models[size]
        axes.bar(range(size + 1), model.summed_histogram(), color="#d5dbe2", label="all layers")
        for layer, record in zip(model.layers, model.design.layers, strict=True):
            named = len(model.layers) <= _MAX_NAMED_LAYERS
            label = f" {printable(layer.name)[-30:]}" if named else None
            shares = np.where(record.histogram, record.histogram, np.nan)
            axes.plot(shares, linewidth=1, label=label)
        if study.pooled is not None:
            axes.plot(study.pooled, "k--", label="pooled over models")
        axes.set(yscale="log", xlabel="level", ylabel="share of sub-MACs")
        _legend(axes)
    return figure


def _curves(axes: Any, points: Sequence[Point], x: Callable[[Point], float | None]) -> None:
    """One curve per method, drive and sigma. Bars span the repeats."""
    curves: dict[tuple[str, str, float], list[Point]] = defaultdict(list)
    for point in points:
        if isinstance(point.options, Exact):
            axes.axhline(
                100 * point.accuracy, color=GREY, linestyle="--", linewidth=1, label="unclipped"
            )
        else:
            curves[point.options.method, point.options.chosen_drive, point.options.sigma].append(
                point
            )
    for ((method, drive, sigma), curve), colour in zip(
        curves.items(), cycle((BLUE, ORANGE, GREEN, PURPLE, RED, "k"))
    ):
        curve.sort(key=lambda point: x(point) or 0)
        spans = [[p.accuracy - min(p.accuracies), max(p.accuracies) - p.accuracy] for p in curve]
        label = f"{METHODS[method].title}, {drive} drive, σ = {sigma:g}"
        style = {
            "color": colour,
            "marker": METHODS[method].marker,
            "markersize": 4,
            "linewidth": 1.2,
        }
        heights = [100 * p.accuracy for p in curve]
        axes.errorbar(list(map(x, curve)), heights, 100 * np.abs(spans).T, label=label, **style)
    axes.set_ylabel("test accuracy (%)")
    axes.grid(color="#eef1f4")
    _legend(axes)


def accuracy_over_levels(study: Study) -> Figure:
    figure, panels = _panels(study)
    for size, axes in panels:
        points = [point for point in _of_size(study, size) if point.options.chosen_levels]
        _curves(axes, points, lambda p: (p.options.chosen_levels or 0) - p.options.chosen_merges)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("k, the levels kept")
        axes.invert_xaxis()
    return figure


def accuracy_over_capacitance(study: Study) -> Figure:
    figure, panels = _panels(study)
    for size, axes in panels:
        points = [point for point in _of_size(study, size) if not point.options.offset_sigma]
        _curves(axes, points, lambda point: point.costs.capacitance_pf)
        axes.set(xscale="log", xlabel="capacitance (pF)")
        axes.xaxis.set_major_formatter("{x:g}")
        best = 100 * max(point.accuracy for point in points)
        axes.set_ylim(max(axes.get_ylim()[0], best - _POINTS_SHOWN), best + 1)
    return figure


def accuracy_over_offset_sigma(study: Study) -> Figure | None:
    varied = next((point for point in study.points if point.options.offset_sigma), None)
    if varied is None:
        return None
    figure, panels = _panels(study)
    for size, axes in panels:
        exact, *others = _of_size(study, size)
        wanted = replace(varied.options, array_size=size, offset_sigma=0.0)
        points = [point for point in others if replace(point.options, offset_sigma=0.0) == wanted]
        _curves(axes, [exact, *points], lambda point: point.options.offset_sigma)
        axes.set_xlabel(f"σ of the offset source, at T = {varied.costs.charge_cycles:g} cycles")
    return figure


def _compared(points: Sequence[Point], grid: Grid) -> list[Point]:
    """The paper's own choices, or the nearest in the grid. None is picked by its test accuracy."""
    best: dict[str, Point] = {point.options.method: point for point in points}
    for point in sorted(points, key=lambda point: point.options.distance(grid))[::-1]:
        best[point.options.method] = point
    return list(best.values())


def cost_bars(study: Study) -> Figure:
    figure, axes = new_figure(3, len(study.models), width=3.0, height=3.0)
    quantities = {
        "capacitance_pf": "capacitance (pF)",
        "supply_energy_pj": "supply energy (pJ per sub-MAC)",
        "latency_ns": "latency (ns)",
    }
    for row, size in enumerate(study.models):
        points, labels = _compared(_of_size(study, size), study.grid), []
        for point in points:
            options = point.options
            name = options.label(point.costs.charge_cycles)
            name = f"baseline, k = {size}" if isinstance(options, Exact) else name
            labels.append(f"{name}\nσ = {options.sigma:g}: {percent(point.accuracy)}")
        for column, (key, title) in enumerate(quantities.items()):
            one, values = (
                axes[3 * row + column],
                [(to_json(p.costs) | to_json(p.supply))[key] for p in points],
            )
            bars = one.barh(range(len(points)), values, color=[GREY, BLUE, GREEN, RED])
            one.bar_label(bars, [quantity(value) for value in values], padding=3, fontsize=9)
            one.set_yticks(range(len(points)), labels if column == 0 else [""] * len(points))
            one.set(xlabel=title, xlim=(0, 1.3 * max(values)))
            one.invert_yaxis()
    return figure
