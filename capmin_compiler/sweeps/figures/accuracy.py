"""Draws the figures of a sweep that show its levels, and accuracy over each swept setting."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from capmin_compiler.common.text import printable
from capmin_compiler.methods.method import Method
from capmin_compiler.reports.pages import GREY, new_figure
from capmin_compiler.sweeps.figures.plotting import (
    add_legend,
    curve_style,
    log_axis,
    main_points,
    of_size,
    panels_by_size,
    plot_accuracy,
    show_the_best,
)
from capmin_compiler.sweeps.points import Point, Study

_MAX_NAMED_LAYERS = 8
_MOST_TICKS = 14
_USABLE_POINTS = 5
"""A CapMin-V design counts as usable if it is within this many points of the best one."""

_SIZE_MARKERS = "osD"


def histograms(study: Study) -> Figure:
    """Plot how often each level occurs, for each layer and for all layers together."""
    figure, panels = panels_by_size(study)
    for size, axes in panels:
        model = study.models[size]
        axes.bar(range(size + 1), model.summed_histogram(), color="#d5dbe2", label="all layers")
        for layer in model.layers:
            named = len(model.layers) <= _MAX_NAMED_LAYERS
            label = f" {textwrap.fill(printable(layer.name), 30, max_lines=4)}" if named else None
            shares = np.where(layer.histogram, layer.histogram, np.nan)
            colour = colormaps["cividis"](0.9 * layer.index / max(1, len(model.layers) - 1))
            axes.plot(shares, linewidth=1, color=colour, label=label)
        if study.pooled is not None:
            axes.plot(study.pooled, "k--", label="pooled over models")
        axes.set(yscale="log", xlabel="level", ylabel="share of the reads")
        add_legend(axes)
    return figure


def _kept_levels(point: Point) -> int:
    """Return the number of levels that remain after CapMin-V's merges, if any."""
    return (point.options.levels_kept or 0) - point.options.method.chosen_merges


def _with_levels(points: Sequence[Point]) -> list[Point]:
    """Return the designs that have a k."""
    return [point for point in points if point.options.levels_kept and not point.is_exact]


def sweeps_levels(study: Study) -> bool:
    """Return whether the designs of some array size differ in k."""
    by_size = (_with_levels(of_size(study, size)) for size in study.models)
    return any(len(set(map(_kept_levels, points))) > 1 for points in by_size)


def _over_levels(axes: Any, study: Study, points: Sequence[Point], title: str) -> None:
    """Plot the points' accuracies against k, which falls to the right as in the paper."""
    plot_accuracy(axes, study, points, _kept_levels)
    run = sorted(set(map(_kept_levels, points)))
    axes.set_xticks(run, minor=True)
    axes.set_xticks(run[:: -(-len(run) // _MOST_TICKS) or 1])
    axes.set_xlabel("k, the levels kept")
    axes.set_title(title, fontsize=10)
    axes.invert_xaxis()


def _close_up(points: Sequence[Point]) -> list[Point]:
    """Return the points at those k where CapMin-V is usable, or none without CapMin-V."""
    merged = [point for point in points if point.options.method.chosen_merges]
    least = max((point.accuracy for point in merged), default=0) - _USABLE_POINTS / 100
    usable = [_kept_levels(point) for point in merged if point.accuracy >= least]
    return [x for x in points if usable and min(usable) <= _kept_levels(x) <= max(usable)]


def accuracy_over_levels(study: Study) -> Figure | None:
    """Plot accuracy against k, the levels kept. Return None if no design has a k.

    Small k fall to chance, and an axis that reaches them hides what CapMin-V gains. So a second
    panel shows only the k at which CapMin-V is usable.
    """
    by_size = {size: _with_levels(of_size(study, size)) for size in study.models}
    by_size = {size: points for size, points in by_size.items() if points}
    if not by_size:
        return None
    close_ups = {size: _close_up(points) for size, points in by_size.items()}
    columns = 2 if any(0 < len(close_ups[a]) < len(by_size[a]) for a in by_size) else 1
    figure, panels = new_figure(columns, len(by_size), width=10 / columns, height=3.8)
    for row, (size, points) in enumerate(by_size.items()):
        axes = panels[row * columns : (row + 1) * columns]
        _over_levels(axes[0], study, points, f"array size {size}")
        if columns == 2:
            _over_levels(axes[1], study, close_ups[size] or points, "close-up of CapMin-V")
        if row == 0:
            legend = axes[0].get_legend_handles_labels()
            figure.legend(*legend, frameon=False, fontsize=8, loc="outside lower center", ncols=3)
    return figure


def _designs_over_sizes(study: Study) -> list[list[Point]]:
    """Return a curve for each design, with one point for each array size that has it.

    If a method has more than three designs at one drive and σ, only the one nearest to the paper's
    choice is returned.
    """
    families: dict[tuple[str, str, float], dict[Method, list[Point]]] = defaultdict(dict)
    for size in sorted(study.models):
        for point in main_points(study, size):
            if not point.is_exact:
                method = point.options.method
                family = families[method.name, method.chosen_drive, method.sigma]
                family.setdefault(method, []).append(point)

    def rank(curve: list[Point]) -> tuple[tuple[float, ...], int]:
        options = curve[-1].options
        return options.method.distance_from_typical(study.grid.axes, options.array_size), -len(
            curve
        )

    ranked = (sorted(family.values(), key=rank) for family in families.values())
    few = len(_SIZE_MARKERS)
    return [curve for curves in ranked for curve in (curves if len(curves) <= few else curves[:1])]


def accuracy_over_array_size(study: Study) -> Figure | None:
    """Plot accuracy and capacitance against the array size. Return None if there is one size."""
    if len(study.models) < 2:
        return None
    figure, (accuracy, capacitance) = new_figure(2, width=5.0, height=4.2)
    exact = 100 * study.points[0].accuracy
    accuracy.axhline(exact, color=GREY, linestyle="--", linewidth=1, label="exact")
    for curve, marker in zip(_designs_over_sizes(study), cycle(_SIZE_MARKERS)):
        label = study.full_name_of(curve[-1])
        style = curve_style(study, curve[-1]) | {"label": label, "marker": marker}
        sizes = [point.options.array_size for point in curve]
        accuracy.plot(sizes, [100 * point.accuracy for point in curve], **style)
        capacitance.plot(sizes, [point.costs.capacitance_pf or np.nan for point in curve], **style)
    for axes, label in ((accuracy, "test accuracy (%)"), (capacitance, "capacitance (pF)")):
        axes.set_xscale("log", base=2)
        axes.set_xticks(list(study.models), list(map(str, study.models)))
        axes.set(xlabel="array size", ylabel=label)
        axes.grid(color="#eef1f4")
    capacitance.set_ylim(bottom=0)
    legend = accuracy.get_legend_handles_labels()
    figure.legend(*legend, frameon=False, fontsize=8, loc="outside lower center", ncols=2)
    return figure


def accuracy_over_capacitance(study: Study) -> Figure:
    """Plot accuracy against the membrane's capacitance."""
    figure, panels = panels_by_size(study)
    for size, axes in panels:
        points = main_points(study, size)
        plot_accuracy(axes, study, points, lambda point: point.costs.capacitance_pf)
        log_axis(axes, "capacitance (pF)")
        show_the_best(axes, points)
        add_legend(axes)
    return figure


def accuracy_over_offset_sigma(study: Study) -> Figure | None:
    """Plot accuracy against the σ of the offset current. Return None if it is 0 in every point."""
    varied = next((point for point in study.points if point.options.method.offset_sigma), None)
    if varied is None:
        return None
    figure, panels = panels_by_size(study)
    for size, axes in panels:
        wanted = replace(varied.options.method, offset_sigma=0.0)
        points = [
            point
            for point in of_size(study, size)
            if replace(point.options.method, offset_sigma=0.0) == wanted
        ]
        plot_accuracy(axes, study, points, lambda point: point.options.method.offset_sigma)
        add_legend(axes)
        axes.set_xlabel(f"σ of the offset source, at T = {varied.costs.charge_cycles:g} cycles")
    return figure
