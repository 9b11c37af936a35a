"""Draws a sweep's figures: accuracy against energy, yield, and counterparts of the paper's."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from capmin_compiler.common.statistics import share_interval
from capmin_compiler.common.text import in_thousands, percent, printable, quantity
from capmin_compiler.costs.summary import Costs
from capmin_compiler.methods.method import Method
from capmin_compiler.reports.energy import stacked_bars
from capmin_compiler.reports.pages import GREY, RED, colour_of, new_figure
from capmin_compiler.reports.tables import breakdowns
from capmin_compiler.sweeps.grid import Grid
from capmin_compiler.sweeps.points import Point, Study

_MAX_NAMED_LAYERS = 8
_POINTS_SHOWN = 10
_MOST_TICKS = 28
_ENERGY = "supply energy (pJ per sub-MAC)"
_MARKERS = {"capmin": "o", "capmin-v": "^", "codesign": "s"}
_LINES = ("-", "--", ":", "-.")


def _of_size(study: Study, size: int) -> list[Point]:
    """Return the points that have this array size."""
    return [point for point in study.points if point.options.array_size == size]


def _panels(study: Study, width: float = 9.0) -> tuple[Figure, list[tuple[int, Any]]]:
    """Return a figure with one panel for each array size, and its (array size, axes) pairs."""
    figure, axes = new_figure(1, len(study.models), width=width, height=3.8)
    for size, one in zip(study.models, axes, strict=True):
        one.set_title(f"array size {size}", fontsize=10)
    return figure, list(zip(study.models, axes, strict=True))


def _legend(axes: Any) -> None:
    """Add a legend to the right, if anything is labelled. A "$" in a label is not read as maths."""
    if not axes.get_legend_handles_labels()[0]:
        return
    for text in axes.legend(
        frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5)
    ).get_texts():
        text.set_parse_math(False)


def histograms(study: Study) -> Figure:
    """Plot how often each level occurs, for each layer and for all layers together."""
    figure, panels = _panels(study)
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
        axes.set(yscale="log", xlabel="level", ylabel="share of sub-MACs")
        _legend(axes)
    return figure


def _style(method: Method, sigmas: list[float]) -> dict[str, Any]:
    """Return a curve's style.

    Colour and marker show the method, the line style shows σ, and the marker's fill the drive.
    """
    drive = method.chosen_drive
    return {
        "label": f"{method.title}, {drive} drive, σ = {method.sigma:g}",
        "color": colour_of(method.name),
        "marker": _MARKERS.get(method.name, "D"),
        "markersize": 5,
        "fillstyle": {"paper": "none", "offset": "left", "direct": "full"}[drive],
        "linestyle": _LINES[sigmas.index(method.sigma) % len(_LINES)],
        "linewidth": 1.1,
    }


def _series(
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
    sigmas = sorted({point.options.method.sigma for point in study.points})
    return [(curves[key], _style(curves[key][0].options.method, sigmas)) for key in sorted(curves)]


def _curves(
    axes: Any, study: Study, points: Sequence[Point], x: Callable[[Point], float | None]
) -> None:
    """Plot accuracy against `x`. Error bars reach from the worst repeat to the best."""
    unclipped = 100 * study.points[0].accuracy
    axes.axhline(unclipped, color=GREY, linestyle="--", linewidth=1, label="exact")
    for curve, style in _series(study, points, x):
        spans = [[p.accuracy - min(p.accuracies), max(p.accuracies) - p.accuracy] for p in curve]
        heights = [100 * p.accuracy for p in curve]
        axes.errorbar(list(map(x, curve)), heights, 100 * np.abs(spans).T, **style)
    axes.set_ylabel("test accuracy (%)")
    axes.grid(color="#eef1f4")


def _log_axis(axes: Any, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    if not np.isfinite(axes.dataLim.minposx):  # no design's cost is known
        axes.set_xlim(1, 10)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _energy(point: Point) -> float | None:
    """Return the energy in the unit of the axis: nJ for an inference, or else pJ for a read."""
    energy = point.costs.fullest_energy_pj
    return in_thousands(energy) if point.costs.whole.total_energy_per_inference_pj else energy


def _energy_axis(axes: Any, costs: Costs) -> None:
    """Set up the energy axis, and mark the digital reference design at each supply voltage.

    That design is the same network built from XNORs and adders.
    """
    digital = costs.digital_whole
    label = _ENERGY
    lines = [digital.tile_energy_pj, digital.low_supply_tile_energy_pj]
    if costs.chip and (logic := costs.chip.exact).energy_per_inference_pj:
        on_chip = logic.energy_per_inference_pj, logic.low_supply_energy_per_inference_pj
        lines = list(map(in_thousands, on_chip))
        label = "energy of the whole chip (nJ an inference)"
    elif digital.total_energy_per_inference_pj:
        totals = (
            digital.total_energy_per_inference_pj,
            digital.low_supply_total_energy_per_inference_pj,
        )
        lines = list(map(in_thousands, totals))
        label = "total energy (nJ an inference)"
    elif digital.tile_energy_pj:
        label = "energy with its sums (pJ per sub-MAC)"
    names = ("digital design", f"digital design at {costs.low_supply_v or 0:g} V")
    for energy, name, style in zip(lines, names, "-:", strict=True):
        if energy:
            axes.axvline(energy, color=RED, linestyle=style, linewidth=1.2, label=name)
    _log_axis(axes, label)


def _show_the_best(axes: Any, points: Sequence[Point]) -> None:
    """Limit the accuracy axis to the top 10 points, or as many more as show the best design."""
    best = 100 * max(point.accuracy for point in points)
    designs = [100 * x.accuracy for x in points if not x.is_exact]
    lowest = min(best - _POINTS_SHOWN, max(designs, default=best) - 1)
    axes.set_ylim(max(axes.get_ylim()[0], lowest), best + 1)


def _main_points(study: Study, size: int) -> list[Point]:
    """Return the points of this array size whose offset current does not vary."""
    return [point for point in _of_size(study, size) if not point.options.method.offset_sigma]


def accuracy_over_energy(study: Study) -> Figure:
    """Plot accuracy against energy, with the Pareto front of each σ and the recommended design."""
    figure, panels = _panels(study)
    for size, axes in panels:
        points = sorted(_main_points(study, size), key=lambda point: _energy(point) or 0)
        for number, sigma in enumerate(sorted({point.options.method.sigma for point in points})):
            own = [
                x for x in points if x.options.method.sigma == sigma and x.costs.fullest_energy_pj
            ]
            front = np.maximum.accumulate([100 * point.accuracy for point in own])
            style = {"color": "black", "alpha": 0.22 / (1 + number % 2), "linewidth": 5}
            axes.step(
                list(map(_energy, own)),
                front,
                where="post",
                label=f"front at σ = {sigma:g}",
                **style,
            )
        _curves(axes, study, points, _energy)
        if (best := study.recommendation) and best.point in points and _energy(best.point):
            place = _energy(best.point), 100 * best.point.accuracy
            axes.plot(
                *place, "o", color="black", fillstyle="none", markersize=14, label="recommended"
            )
        _energy_axis(axes, points[0].costs)
        _show_the_best(axes, points)
        _legend(axes)
    return figure


def yield_over_energy(study: Study) -> Figure:
    """Plot the share of each design's repeats that stay within the budget, against energy.

    Only designs with several repeats are shown. If there are none, all are shown, at 0% or 100%.
    """
    figure, panels = _panels(study)
    for size, axes in panels:
        points = _main_points(study, size)
        points = [point for point in points if len(point.accuracies) > 1] or points
        for curve, style in _series(study, points, _energy):
            counts = [(study.good_repeats(point), len(point.accuracies)) for point in curve]
            energies = list(map(_energy, curve))
            axes.plot(energies, [100 * good / tried for good, tried in counts], **style)
            if min(tried for _, tried in counts) > 1:
                low, high = 100 * np.array([share_interval(*count) for count in counts]).T
                axes.vlines(energies, low, high, color=style["color"], alpha=0.25, linewidth=1)
        axes.set(ylabel=f"repeats within {study.budget:g} points (%)", ylim=(-5, 105))
        _energy_axis(axes, points[0].costs)
        _legend(axes)
    return figure


def _kept_levels(point: Point) -> int:
    """Return the number of levels that remain after CapMin-V's merges, if any."""
    return (point.options.levels_kept or 0) - point.options.method.chosen_merges


def accuracy_over_levels(study: Study) -> Figure | None:
    """Plot accuracy against k, the levels kept. Return None if no design has a k."""
    if not any(point.options.levels_kept for point in study.points if not point.is_exact):
        return None
    figure, panels = _panels(study)
    for size, axes in panels:
        points = [p for p in _of_size(study, size) if p.options.levels_kept and not p.is_exact]
        _curves(axes, study, points, _kept_levels)
        run = sorted(set(map(_kept_levels, points)))
        axes.set_xticks(run, minor=True)
        axes.set_xticks(run[:: -(-len(run) // _MOST_TICKS) or 1])
        axes.set_xlabel("k, the levels kept")
        axes.invert_xaxis()
        _legend(axes)
    return figure


def accuracy_over_capacitance(study: Study) -> Figure:
    """Plot accuracy against the membrane's capacitance."""
    figure, panels = _panels(study)
    for size, axes in panels:
        points = _main_points(study, size)
        _curves(axes, study, points, lambda point: point.costs.capacitance_pf)
        _log_axis(axes, "capacitance (pF)")
        _show_the_best(axes, points)
        _legend(axes)
    return figure


def accuracy_over_offset_sigma(study: Study) -> Figure | None:
    """Plot accuracy against the σ of the offset current. Return None if it is 0 in every point."""
    varied = next((point for point in study.points if point.options.method.offset_sigma), None)
    if varied is None:
        return None
    figure, panels = _panels(study)
    for size, axes in panels:
        wanted = replace(varied.options.method, offset_sigma=0.0)
        points = [
            point
            for point in _of_size(study, size)
            if replace(point.options.method, offset_sigma=0.0) == wanted
        ]
        _curves(axes, study, points, lambda point: point.options.method.offset_sigma)
        _legend(axes)
        axes.set_xlabel(f"σ of the offset source, at T = {varied.costs.charge_cycles:g} cycles")
    return figure


def _compared(points: Sequence[Point], grid: Grid) -> list[Point]:
    """Return one point for each method, at the largest σ, for the bar charts.

    It is the paper's own choice of parameters, or the nearest. Accuracy plays no part in it.
    """
    sigma = max(point.options.method.sigma for point in points)
    points = [p for p in points if p.options.method.sigma == sigma or p.is_exact]
    best: dict[str, Point] = {point.options.method.name: point for point in points}
    for point in sorted(
        points,
        key=lambda point: point.options.method.distance_from_typical(
            grid.axes, point.options.array_size
        ),
    )[::-1]:
        best[point.options.method.name] = point
    return list(best.values())


def _parts(costs: Costs) -> tuple[Any, list[tuple[str, Any]]]:
    """Return a design's energy by part, and (name, parts) for those that it is compared with."""
    if costs.chip and (logic := costs.chip.exact.energy_breakdown_pj):
        return costs.chip.own.energy_breakdown_pj, [("exact logic", logic)]
    return costs.whole.energy_breakdown_pj, list(breakdowns(costs)[-2:])


def energy_by_part(study: Study) -> Figure | None:
    """Plot the energy of one inference by part. Return None if that energy is not known."""
    if study.points[0].costs.digital_whole.energy_breakdown_pj is None:
        return None
    figure, panels = _panels(study)
    for size, axes in panels:
        points = _compared(_of_size(study, size), study.grid)
        own = [
            (point.options.label(point.costs.charge_cycles), parts)
            for point in points
            if not point.is_exact and (parts := _parts(point.costs)[0])
        ]
        stacked_bars(axes, own + _parts(points[0].costs)[1])
    return figure


def _cost_shown(point: Point, key: str) -> float | None:
    """Return one cost of a point. The exact point stands for the baseline, and shows its costs."""
    own: float | None = getattr(point.costs, key)
    return (own or getattr(point.costs, f"baseline_{key}")) if point.is_exact else own


def cost_bars(study: Study) -> Figure:
    """Plot the capacitance, energy and latency of one design for each method."""
    figure, axes = new_figure(3, len(study.models), width=3.0, height=3.0)
    quantities = {
        "capacitance_pf": "capacitance (pF)",
        "supply_energy_pj": _ENERGY,
        "latency_ns": "latency (ns)",
    }
    for row, size in enumerate(study.models):
        points = _compared(_of_size(study, size), study.grid)
        labels = []
        for point in points:
            options = point.options
            if point.is_exact:  # it is never run with variation
                labels.append(f"baseline, k = {size}")
            else:
                name = options.label(point.costs.charge_cycles)
                labels.append(f"{name}\nσ = {options.method.sigma:g}: {percent(point.accuracy)}")
        for column, (key, title) in enumerate(quantities.items()):
            one = axes[3 * row + column]
            known = [_cost_shown(point, key) for point in points]
            values = [value or 0 for value in known]
            bars = one.barh(
                range(len(points)), values, color=[colour_of(p.options.method.name) for p in points]
            )
            one.bar_label(
                bars,
                [quantity(value) if value else "not known" for value in known],
                padding=3,
                fontsize=9,
            )
            one.set_yticks(range(len(points)), labels if column == 0 else [""] * len(points))
            one.set(xlabel=title, xlim=(0, 1.3 * max(values) or 1))
            one.invert_yaxis()
    return figure
