"""Draws the figures of a sweep that show energy and the other costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from capmin_compiler.common.statistics import share_interval
from capmin_compiler.common.text import in_thousands, percent, quantity
from capmin_compiler.costs.summary import Costs
from capmin_compiler.reports.energy import stacked_bars
from capmin_compiler.reports.pages import RED, colour_of, new_figure
from capmin_compiler.reports.tables import breakdowns
from capmin_compiler.sweeps.figures.plotting import (
    add_legend,
    log_axis,
    main_points,
    of_size,
    panels_by_size,
    plot_accuracy,
    series,
    show_the_best,
)
from capmin_compiler.sweeps.grid import Grid
from capmin_compiler.sweeps.points import Point, Study

_ENERGY = "supply energy (pJ a read)"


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
        label = "energy with adding its result (pJ a read)"
    names = ("exact logic", f"exact logic at {costs.low_supply_v or 0:g} V")
    for energy, name, style in zip(lines, names, "-:", strict=True):
        if energy:
            axes.axvline(energy, color=RED, linestyle=style, linewidth=1.2, label=name)
    log_axis(axes, label)


def accuracy_over_energy(study: Study) -> Figure:
    """Plot accuracy against energy, with the Pareto front of each σ and the recommended design."""
    figure, panels = panels_by_size(study)
    for size, axes in panels:
        points = sorted(main_points(study, size), key=lambda point: _energy(point) or 0)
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
        plot_accuracy(axes, study, points, _energy)
        if (best := study.recommendation) and best.point in points and _energy(best.point):
            place = _energy(best.point), 100 * best.point.accuracy
            axes.plot(
                *place, "o", color="black", fillstyle="none", markersize=14, label="recommended"
            )
        _energy_axis(axes, points[0].costs)
        show_the_best(axes, points)
        add_legend(axes)
    return figure


def yield_over_energy(study: Study) -> Figure | None:
    """Plot the share of each design's chips that stay within the budget, against energy.

    Only designs with several chips are shown. If there are none, all are shown, at 0% or 100%.
    Return None if the repeats are runs of one circuit, since those have no yield.
    """
    if not study.repeats_are_chips:
        return None
    figure, panels = panels_by_size(study)
    for size, axes in panels:
        points = main_points(study, size)
        points = [point for point in points if len(point.accuracies) > 1] or points
        for curve, style in series(study, points, _energy):
            counts = [(study.good_repeats(point), len(point.accuracies)) for point in curve]
            energies = list(map(_energy, curve))
            axes.plot(energies, [100 * good / tried for good, tried in counts], **style)
            if min(tried for _, tried in counts) > 1:
                low, high = 100 * np.array([share_interval(*count) for count in counts]).T
                axes.vlines(energies, low, high, color=style["color"], alpha=0.25, linewidth=1)
        axes.set(ylabel=f"chips within {study.budget:g} points (%)", ylim=(-5, 105))
        _energy_axis(axes, points[0].costs)
        add_legend(axes)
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


def _parts(costs: Costs, with_baseline: bool = False) -> tuple[Any, list[tuple[str, Any]]]:
    """Return a design's energy by part, and (name, parts) for those that it is compared with."""
    if costs.chip and (logic := costs.chip.exact.energy_breakdown_pj):
        return costs.chip.own.energy_breakdown_pj, [("exact logic", logic)]
    return costs.whole.energy_breakdown_pj, breakdowns(costs, with_baseline)[1:]


def energy_by_part(study: Study) -> Figure | None:
    """Plot the energy of one inference by part. Return None if that energy is not known."""
    if study.points[0].costs.digital_whole.energy_breakdown_pj is None:
        return None
    figure, panels = panels_by_size(study)
    for size, axes in panels:
        points = _compared(of_size(study, size), study.grid)
        own = [
            (study.name_of(point), parts)
            for point in points
            if not point.is_exact and (parts := _parts(point.costs)[0])
        ]
        stacked_bars(axes, own + _parts(points[0].costs, study.circuit.times_spikes)[1])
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
        points = _compared(of_size(study, size), study.grid)
        if not study.circuit.times_spikes:  # the baseline is a neuron of another kind
            points = [point for point in points if not point.is_exact]
        labels = []
        for point in points:
            if point.is_exact:  # it is never run with variation
                labels.append(f"baseline, k = {size}")
            else:
                sigma = f"σ = {point.options.method.sigma:g}: " * study.circuit.times_spikes
                labels.append(f"{study.name_of(point)}\n{sigma}{percent(point.accuracy)}")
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
