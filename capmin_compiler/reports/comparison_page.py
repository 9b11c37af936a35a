"""Draws the accuracy-over-energy figure of a comparison of designs, and builds its HTML page."""

from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from capmin_compiler.common.text import TITLES, printable
from capmin_compiler.reports.compared_designs import Comparison
from capmin_compiler.reports.pages import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    data_url,
    figure_bytes,
    new_figure,
    render,
)

_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED)
_MARKERS = "o^Dv<>"
_LOGARITHMIC_FROM = 10
"""The energy axis is logarithmic if the largest energy is this many times the smallest."""


def picture(comparison: Comparison, form: str) -> bytes:
    """Return the figure as an "svg" or "pdf" file. A bar reaches down to a design's worst chip."""
    figure, (axes,) = new_figure(1, width=9.0, height=4.0)
    analog = [one for one in comparison.designs if one.kind == "analog"]
    exact = [one for one in comparison.designs if one.kind == "exact"]
    energies = []
    handles = []
    labels = []
    for one in comparison.designs:
        if one.accuracy is None or not one.energy_per_inference_pj:
            continue
        if one.kind == "exact":
            colour, marker = "black", "sPX*"[exact.index(one) % 4]
        else:  # sign-only logic takes the colour and the shape of its design, but is hollow
            number = next(i for i, x in enumerate(analog) if x.name in (one.name, one.logic_for))
            colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
        energies.append(one.energy_per_inference_pj / 1e3)
        if one.accuracy_worst is not None:
            axes.vlines(energies[-1], 100 * one.accuracy_worst, 100 * one.accuracy, colour)
        face = "none" if one.kind == "sign_only" else colour
        handles += axes.plot(energies[-1], 100 * one.accuracy, marker, color=colour, mfc=face, ms=8)
        labels.append(printable(one.name).replace("$", r"\$"))
    if energies and max(energies) > _LOGARITHMIC_FROM * min(energies):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif energies:
        axes.set_xlim(0, 1.08 * max(energies))
    axes.set(xlabel="energy of an inference (nJ)", ylabel=f"{TITLES[comparison.measure]} (%)")
    axes.grid(color="#e3e7ec", linewidth=0.7)
    axes.legend(
        handles, labels, frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return figure_bytes(figure, form)


def page(comparison: Comparison) -> str:
    """Return the offline HTML page with the comparison's figure, table and notes."""
    return render(
        "comparison.html",
        title="Accuracy and energy of each design",
        figure=data_url(picture(comparison, "svg")),
        table=comparison.table(),
        notes=comparison.notes,
    )
