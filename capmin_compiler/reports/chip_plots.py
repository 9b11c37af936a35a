"""Draws where a chip's energy and area go, and how each layer is placed on its fabric."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from capmin_compiler.costs.chip_figures import ChipCosts
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.reports.energy import stacked_bars
from capmin_compiler.reports.pages import BLUE, new_figure

_PASS_LINES = 64
"""If a layer takes more passes than this along an axis, they are too dense to draw."""


def energy_and_area(chip: ChipCosts) -> Figure:
    """Return a figure of the energy and the area by part, beside the digital designs'."""
    figure, (above, below) = new_figure(1, 2, width=9.0, height=2.2)
    designs = chip.designs.items()
    stacked_bars(above, [(name, x.energy_breakdown_pj) for name, x in designs])
    areas = [(name, x.area_breakdown_mm2) for name, x in designs]
    stacked_bars(below, areas, "area", "mm²", per_unit=1)
    return figure


def placement_figure(placement: Placement) -> Figure:
    """Return a figure of a layer's weights, cut into the blocks that the fabric holds in turn."""
    layer = placement.layer
    figure, (axes,) = new_figure(1, width=9.0, height=2.0)
    width = placement.column_passes * placement.columns
    height = placement.row_passes * placement.stack
    tiles = layer.reduction_length / layer.array_size
    shown = 1 if placement.accelerator.resident else layer.groups
    for group in range(shown):
        corner = (group * width / shown, 0)
        axes.add_patch(Rectangle(corner, layer.channels / shown, tiles, color=BLUE, linewidth=0))
    if placement.column_passes <= _PASS_LINES:
        axes.vlines(np.arange(0, width, placement.columns), 0, height, "black", linewidth=0.6)
    if placement.row_passes <= _PASS_LINES:
        axes.hlines(np.arange(0, height, placement.stack), 0, width, "black", linewidth=0.6)
    axes.set(
        xlim=(0, width),
        ylim=(height, 0),
        xlabel=f"columns, in {placement.column_passes:,} passes of {placement.columns:,}",
        ylabel="tiles",
        title=f"A box is one pass. Weights (blue) fill {placement.utilisation:.1%} of the cells.",
    )
    return figure
