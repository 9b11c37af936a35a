"""Draws the parts of an energy or an area as stacked bars, for the pages of models and sweeps."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import cycle
from typing import Any

import numpy as np

from capmin_compiler.common.text import quantity
from capmin_compiler.reports.pages import BLUE, GREEN, GREY, ORANGE, PURPLE, RED

_COLOURS = (BLUE, ORANGE, RED, "#56b4e9", PURPLE, GREEN, GREY)
_LONGEST = 4
"""A bar is cut off at this multiple of the last one, or the baseline would dwarf all others."""


def stacked_bars(
    axes: Any,
    bars: Sequence[tuple[str, Any]],
    what: str = "energy of an inference",
    unit: str = "nJ",
    per_unit: float = 1e3,
) -> None:
    """Draw one horizontal bar for each (name, record of parts) pair.

    The parts are divided by `per_unit`. The last pair limits the length of the axis, and should be
    a digital design.
    """
    left = np.zeros(len(bars))
    places = range(len(bars))
    for part, colour in zip(asdict(bars[0][1]), cycle(_COLOURS), strict=False):
        widths = [getattr(parts, part) / per_unit for _, parts in bars]
        axes.barh(places, widths, left=left, color=colour, label=part.replace("_", " "))
        left += widths
    end = min(left.max(), _LONGEST * max(left[-1], left.min()))
    names = [f"{name}\n{quantity(x, unit)}" for (name, _), x in zip(bars, left, strict=True)]
    for place in np.flatnonzero(left > end).tolist():
        axes.text(end, place, " → cut", va="center", fontsize=8)
    axes.set_yticks(places, names)
    axes.set(xlabel=f"{what} ({unit})", xlim=(0, end))
    axes.invert_yaxis()
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1.08, 0.5))
