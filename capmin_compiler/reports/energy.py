"""Draws the energy of one inference as stacked bars, for the pages of models and sweeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from capmin_compiler.common.text import quantity
from capmin_compiler.costs.energy import PARTS, Breakdown
from capmin_compiler.reports.pages import BLUE, GREEN, GREY, ORANGE, PURPLE, RED

_COLOURS = (BLUE, ORANGE, RED, "#56b4e9", PURPLE, GREEN, GREY)
_LONGEST = 4
"""A bar is cut off at this multiple of the last one, or the baseline would dwarf all others."""


def stacked_bars(axes: Any, bars: Sequence[tuple[str, Breakdown]]) -> None:
    """Draw one horizontal bar for each (name, energy breakdown) pair.

    The last pair limits the length of the axis. It should be the digital reference design, which is
    the same network built from XNORs and adders.
    """
    left = np.zeros(len(bars))
    places = range(len(bars))
    for part, colour in zip(PARTS, _COLOURS, strict=True):
        widths = [getattr(breakdown, part) / 1e3 for _, breakdown in bars]
        axes.barh(places, widths, left=left, color=colour, label=part.replace("_", " "))
        left += widths
    end = min(left.max(), _LONGEST * max(left[-1], left.min()))
    names = [f"{name}\n{quantity(nj, 'nJ')}" for (name, _), nj in zip(bars, left, strict=True)]
    for place in np.flatnonzero(left > end).tolist():
        axes.text(end, place, " → cut", va="center", fontsize=8)
    axes.set_yticks(places, names)
    axes.set(xlabel="energy of an inference (nJ)", xlim=(0, end))
    axes.invert_yaxis()
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1.08, 0.5))
