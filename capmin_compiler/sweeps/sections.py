"""Lists the sections of a sweep's report. Each has one figure and its caption."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from capmin_compiler.sweeps.figures import accuracy, costs
from capmin_compiler.sweeps.points import Study


@dataclass(frozen=True)
class Section:
    """Describes one section of the report.

    Attributes:
        name: The name of the figure's file, without its suffix.
        title: The heading.
        draw: Returns the figure, or None if the sweep has nothing to show in it.
        caption: What the figure shows, and how to read it.
        leads: Returns whether the section moves to the top, because the sweep varies its setting.
    """

    name: str
    title: str
    draw: Callable[[Study], Figure | None]
    caption: str
    leads: Callable[[Study], bool] = lambda study: False


_SECTIONS = (
    Section(
        "accuracy-over-energy",
        "Accuracy against energy",
        costs.accuracy_over_energy,
        "Designs further left take less energy. Each grey staircase is the Pareto front at one σ:"
        " no design is both cheaper and more accurate than a point on it. A circuit is known only"
        " for the designs with filled markers. The axis shows the top 10 points of accuracy.",
    ),
    Section(
        "yield",
        "Yield",
        costs.yield_over_energy,
        "The yield is the share of a design's chips that stay within the budget. The vertical lines"
        " are its 95% confidence intervals, which more --repeats make narrower.",
    ),
    Section(
        "accuracy-over-capacitance",
        "Accuracy over capacitance",
        accuracy.accuracy_over_capacitance,
        "Designs further left have a smaller capacitor. The axis shows the top 10 points of"
        " accuracy. All CapMin-V designs have the same capacitor.",
    ),
    Section(
        "accuracy-over-k",
        "Accuracy over k",
        accuracy.accuracy_over_levels,
        "k is the number of levels that a design tells apart. For CapMin-V it is the number that"
        " remain after the merges. Error bars reach from the worst repeat to the best. CapMin's"
        " curve with variation (σ above 0) may zigzag, and that is not sampling noise. Each k gets"
        " the smallest capacitor that separates its spike times, which puts some spikes right at a"
        " clock edge. Variation then pushes those spikes over the edge in one direction only, and"
        " such errors add up over the tiles of a sum. Which levels they hit changes irregularly"
        " with k.",
        leads=accuracy.sweeps_levels,
    ),
    Section(
        "accuracy-over-array-size",
        "Accuracy over the array size",
        accuracy.accuracy_over_array_size,
        "Each curve is one design on arrays of several sizes. Where a method has more than three"
        " designs, the one nearest to the paper's choice is shown. A larger array has more levels,"
        " so the same k clips more of its sums.",
        leads=lambda study: True,
    ),
    Section(
        "costs",
        "Capacitance, energy and latency",
        costs.cost_bars,
        "These are the designs that the paper compares, or the nearest ones in this sweep. All have"
        " the same σ, and each label gives the design's test accuracy.",
    ),
    Section(
        "energy-by-part",
        "The energy of an inference, by part",
        costs.energy_by_part,
        "The same designs stand beside exact digital logic. For that logic, the array is its XNOR"
        " gates and adder trees.",
    ),
    Section(
        "histograms",
        "Level histograms",
        accuracy.histograms,
        "A level is the number of matching cells in one read of an array. The figure shows how"
        " often each level occurs on the training samples.",
    ),
    Section(
        "offset-variation",
        "Accuracy over the variation of the offset",
        accuracy.accuracy_over_offset_sigma,
        "Co-design needs a source of offset current, which varies too. Each point is designed for"
        " its own variation.",
    ),
)


def sections_of(study: Study) -> list[Section]:
    """Return the sections in the order of the report, with those on swept settings first."""
    return sorted(_SECTIONS, key=lambda section: not section.leads(study))
