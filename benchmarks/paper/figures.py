"""Draws the pictures of docs/paper.md."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.paper.measuring import (
    PAPER_K,
    SIGMA,
    Result,
    curve,
    pooled_histogram,
    pooled_range,
)
from benchmarks.paper.tables import PAPER_COSTS, compared_costs
from capmin_compiler.common.text import quantity
from capmin_compiler.design.readouts import with_method
from capmin_compiler.methods.capmin import CapMin, most_frequent
from capmin_compiler.reports.pages import BLUE, GREEN, GREY, ORANGE, new_figure

_CURVES = (
    ("capmin", 0, "CapMin without variation", "o", BLUE),
    ("capmin", SIGMA, f"CapMin with σ = {SIGMA}", "*", ORANGE),
    ("capmin-v", SIGMA, f"CapMin-V with σ = {SIGMA}", "^", GREEN),
)


def histograms(results: Sequence[Result]) -> Figure:
    """Each network's levels and the pooled ones, beside the range that each layer would keep."""
    figure, (shares, ranges) = new_figure(2, width=5.4, height=5.0)
    low, high = pooled_range(results[0].sweep, PAPER_K)
    label = f"the {PAPER_K} levels that the pooled histogram keeps"
    shares.axvspan(low - 0.5, high + 0.5, color="#eef1f4", label=label)
    ranges.axvspan(low - 0.5, high + 0.5, color="#eef1f4")
    for row, result in enumerate(results):
        colour = colormaps["tab10"](row)
        own = result.exact.summed_histogram()
        shares.plot(np.where(own, own, np.nan), color=colour, lw=1, label=result.model.name)
        layers = result.exact.layers
        for place, layer in zip(
            np.linspace(-0.38, 0.38, len(layers) + 2)[1:-1], layers, strict=True
        ):
            kept = most_frequent(np.asarray(layer.histogram), PAPER_K)
            width = min(2.5, 22 / len(layers))
            ranges.hlines(row + place, kept[0] - 0.5, kept[-1] + 0.5, color=colour, lw=width)
    shares.plot(pooled_histogram(results), "k--", label="pooled")
    shares.set(yscale="log", xlabel="level", ylabel="share of the reads")
    shares.set_title("How often each level occurs", fontsize=10)
    ranges.set_yticks(range(len(results)), [result.model.name for result in results])
    ranges.invert_yaxis()
    ranges.xaxis.get_major_locator().set_params(integer=True)
    ranges.set_xlabel("level")
    ranges.set_title(f"Each layer's own {PAPER_K} levels, first layer on top", fontsize=10)
    figure.legend(frameon=False, fontsize=9, loc="outside lower center", ncols=3)
    return figure


def _mean_errors(axes: Any, results: Sequence[Result], ks: Sequence[int]) -> None:
    """Plot the mean error of a read over k, which explains why the accuracy zigzags."""
    pooled = pooled_histogram(results)
    errors = []
    for k in ks:
        design = with_method(results[0].exact, CapMin(levels=k, sigma=SIGMA), pooled)
        readout = design.layers[0].readout
        errors.append(pooled @ (readout.p_map @ readout.values - np.arange(len(pooled))))
    axes.plot(ks, errors, "*-", color=ORANGE, lw=1, markersize=5)
    axes.axhline(0, color=GREY, linestyle="--", lw=1)
    axes.set_title("The mean error of a read", fontsize=10)
    axes.set_ylabel("levels")


def accuracy_over_k(results: Sequence[Result]) -> Figure:
    """A panel for each network, and one for the mean error of a read."""
    figure, panels = new_figure(3, math.ceil((len(results) + 1) / 3), width=3.7, height=2.9)
    for axes, result in zip(panels, results, strict=False):
        exact = 100 * result.sweep["points"][0]["accuracy"]
        axes.axhline(exact, color=GREY, linestyle="--", lw=1, label="exact")
        for method, sigma, label, marker, colour in _CURVES:
            points = curve(result.sweep, method, sigma)
            heights = [100 * point["accuracy"] for point in points.values()]
            style = {"marker": marker, "color": colour, "lw": 1, "markersize": 4}
            axes.plot(list(points), heights, label=label, **style)
        axes.set_title(result.model.name, fontsize=10)
        axes.set_ylabel("test accuracy (%)")
    _mean_errors(panels[len(results)], results, list(curve(results[0].sweep, "capmin", SIGMA)))
    for axes in panels:
        axes.set(xlim=(33, 4), xticks=(32, 28, 24, 20, 16, 14, 12, 8, 5), xlabel="k")
        axes.grid(color="#eef1f4")
    for axes in panels[len(results) + 1 :]:
        axes.remove()
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, frameon=False, fontsize=9, loc="outside lower center", ncols=4)
    return figure


def costs(result: Result) -> Figure:
    """Capacitance, energy and latency, each beside the paper's."""
    figure, panels = new_figure(3, width=3.7, height=3.0)
    ours = list(compared_costs(result.sweep).values())
    paper_pf, paper_ns = np.array(list(PAPER_COSTS.values())).T
    pj_per_pf = ours[0]["energy_pj"] / ours[0]["capacitance_pf"]  # ½·Vth², as in the paper
    shown = (
        ("capacitance_pf", "capacitance (pF)", paper_pf),
        ("energy_pj", "½·C·Vth² (pJ)", paper_pf * pj_per_pf),
        ("latency_ns", "latency (ns)", paper_ns),
    )
    places = np.arange(len(ours))
    for axes, (key, label, paper) in zip(panels, shown, strict=True):
        own = [point[key] for point in ours]
        for shift, values, colour, name in (
            (-0.2, own, BLUE, "capminc"),
            (0.2, paper, GREY, "the paper"),
        ):
            bars = axes.bar(places + shift, values, 0.4, color=colour, label=name)
            axes.bar_label(bars, list(map(quantity, values)), fontsize=8)
        axes.set_xticks(places, list(PAPER_COSTS))
        axes.set_ylabel(label)
    panels[0].legend(frameon=False, fontsize=9)
    return figure
