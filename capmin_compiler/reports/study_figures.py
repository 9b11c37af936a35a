"""The figures of a sweep: counterparts of the paper's, and accuracy over capacitance."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from capmin_compiler.design.readouts import summed_histogram
from capmin_compiler.methods.method import DEFAULT_LEVELS, DEFAULT_MERGES, Options
from capmin_compiler.reports.pages import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, new_figure
from capmin_compiler.reports.text import percent, printable, quantity
from capmin_compiler.studies.points import Point
from capmin_compiler.sweeper import Study

NAMES = {"exact": "unclipped", "capmin": "CapMin", "capmin-v": "CapMin-V", "codesign": "co-design"}

_MARKERS = {"capmin": "o", "capmin-v": "^", "codesign": "s"}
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
        axes.bar(range(size + 1), summed_histogram(model), color="#d5dbe2", label="all layers")
        for layer, record in zip(model.layers, model.design.layers, strict=True):
            label = (
                f" {printable(layer.name)[-30:]}"
                if len(model.layers) <= _MAX_NAMED_LAYERS
                else None
            )
            axes.plot(
                np.where(record.histogram, record.histogram, np.nan), linewidth=1, label=label
            )
        if study.pooled is not None:
            axes.plot(study.pooled, "k--", label="pooled over models")
        axes.set(yscale="log", xlabel="level", ylabel="share of sub-MACs")
        _legend(axes)
    return figure


def _curves(axes: Any, points: Sequence[Point], x: Callable[[Point], float | None]) -> None:
    """One curve per method, drive and sigma. Bars span the repeats."""
    curves: dict[tuple[str, str, float], list[Point]] = defaultdict(list)
    for point in points:
        if point.options.method == "exact":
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
        spans = (
            100
            * np.abs(
                [[p.accuracy - min(p.accuracies), max(p.accuracies) - p.accuracy] for p in curve]
            ).T
        )
        label = f"{NAMES[method]}, {drive} drive, σ = {sigma:g}"
        style = {"color": colour, "marker": _MARKERS[method], "markersize": 4, "linewidth": 1.2}
        axes.errorbar(
            [x(p) for p in curve], [100 * p.accuracy for p in curve], spans, label=label, **style
        )
    axes.set_ylabel("test accuracy (%)")
    axes.grid(color="#eef1f4")
    _legend(axes)


def accuracy_over_levels(study: Study) -> Figure:
    figure, panels = _panels(study)
    for size, axes in panels:
        points = [point for point in _of_size(study, size) if point.options.method != "codesign"]
        _curves(
            axes, points, lambda point: point.options.chosen_levels - point.options.chosen_merges
        )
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
    varied = [point.options for point in study.points if point.options.offset_sigma]
    if not varied:
        return None
    figure, panels = _panels(study)
    for size, axes in panels:
        wanted = (varied[0].charge_cycles, varied[0].sigma)
        exact, *others = _of_size(study, size)
        points = [
            point
            for point in others
            if (point.options.charge_cycles, point.options.sigma) == wanted
        ]
        _curves(axes, [exact, *points], lambda point: point.options.offset_sigma)
        axes.set_xlabel(f"σ of the offset source, at T = {varied[0].charge_cycles:g} cycles")
    return figure


def _compared(points: Sequence[Point]) -> list[Point]:
    """The paper's own choices, or the nearest in the grid. None is picked by its test accuracy."""
    cycles = sorted(
        {point.options.charge_cycles for point in points if point.options.charge_cycles}
    ) or [0]

    def distance(options: Options) -> tuple[float, ...]:
        if options.method == "capmin":
            return abs(options.chosen_levels - DEFAULT_LEVELS), options.sigma
        if options.method == "capmin-v":
            return abs(options.chosen_merges - DEFAULT_MERGES), options.sigma
        return (
            options.charge_cycles != cycles[len(cycles) // 2],
            options.offset_sigma,
            -options.sigma,
        )

    by_method = [[point for point in points if point.options.method == method] for method in NAMES]
    return [min(found, key=lambda point: distance(point.options)) for found in by_method if found]


def cost_bars(study: Study) -> Figure:
    figure, axes = new_figure(3, len(study.models), width=3.0, height=3.0)
    quantities = {
        "capacitance_pf": "capacitance (pF)",
        "energy_pj": "energy (pJ per sub-MAC)",
        "latency_ns": "latency (ns)",
    }
    for row, size in enumerate(study.models):
        points, labels = _compared(_of_size(study, size)), []
        for point in points:
            options = point.options
            size_word = (
                f"T = {options.charge_cycles:g}"
                if options.charge_cycles
                else f"k = {min(size, options.chosen_levels)}"
            )
            name = "baseline" if options.method == "exact" else NAMES[options.method]
            labels.append(f"{name}, {size_word}\nσ = {options.sigma:g}: {percent(point.accuracy)}")
        for column, (key, title) in enumerate(quantities.items()):
            one, values = axes[3 * row + column], [getattr(point.costs, key) for point in points]
            bars = one.barh(
                range(len(points)), values, color=[GREY, BLUE, GREEN, RED][: len(points)]
            )
            one.bar_label(bars, [quantity(value) for value in values], padding=3, fontsize=9)
            one.set_yticks(range(len(points)), labels if column == 0 else [""] * len(points))
            one.set(xlabel=title, xlim=(0, 1.3 * max(values)))
            one.invert_yaxis()
    return figure
