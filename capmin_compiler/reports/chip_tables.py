"""Builds the tables about a whole chip: its totals, its parts and its layers."""

from collections.abc import Callable
from dataclasses import fields

from capmin_compiler.common.text import in_thousands, percent, quantity
from capmin_compiler.costs.chip_figures import (
    CHIP_PARTS,
    ChipArea,
    ChipCosts,
    ChipFigures,
    LayerShare,
)
from capmin_compiler.model.description import Description
from capmin_compiler.reports.columns import Table
from capmin_compiler.reports.planes import under_sources

_PART_NAMES = {
    "neurons": "computing the tiles",
    "rows": "driving the inputs",
    "sums": "adding the tiles",
    "weights": "loading the weights",
    "buffers": "storing activations",
}
_AREA_NAMES = {"weights": "memory for weights", "buffers": "memory for activations"}


def _totals(chip: ChipCosts, low_supply_v: float | None) -> Table:
    """Return a table of the design's figures beside those of the digital designs."""
    low = f"  with logic at {low_supply_v or 0:g} V"
    figures: list[tuple[str, str, Callable[[ChipFigures], float | None]]] = [
        ("energy of an inference", "nJ", lambda x: in_thousands(x.energy_per_inference_pj)),
        (low, "nJ", lambda x: in_thousands(x.low_supply_energy_per_inference_pj)),
        ("time of an inference", "µs", lambda x: x.latency_us),
        (low, "µs", lambda x: x.low_supply_latency_us),
        ("inferences a second", "", lambda x: x.inferences_per_s),
        ("efficiency", "TOPS/W", lambda x: x.tops_per_w),
        ("area", "mm²", lambda x: x.area_mm2),
        ("utilisation", "%", lambda x: 100 * (x.utilisation or 0)),
    ]
    rows = [
        [label, *(quantity(value(design), unit) for design in chip.designs.values())]
        for label, unit, value in figures
        if any(map(value, chip.designs.values()))
    ]
    return Table(f"The whole design, on {chip.accelerator.summary}", ["", *chip.designs], rows)


def _parts(chip: ChipCosts) -> Table:
    """Return a table of the energy of one inference, with a row for each part of the chip."""
    energies = [design.energy_breakdown_pj for design in chip.designs.values()]
    rows = [
        [
            _PART_NAMES.get(part, part.replace("_", " ")),
            *(quantity(getattr(x, part) / 1e3, "nJ") for x in energies),
        ]
        for part in (CHIP_PARTS if energies else ())
    ]
    return Table("An inference on that chip, by part", ["", *chip.designs], rows)


def _areas(chip: ChipCosts) -> Table:
    """Return a table of the chip's area, with a row for each of its parts."""
    areas = [design.area_breakdown_mm2 for design in chip.designs.values()]
    rows = [
        [
            _AREA_NAMES.get(part.name, part.name.replace("_", " ")),
            *(quantity(getattr(x, part.name), "mm²") for x in areas),
        ]
        for part in (fields(ChipArea) if areas else ())
    ]
    return Table("The area of that chip, by part", ["", *chip.designs], rows)


def _share_cells(share: LayerShare) -> list[str]:
    return [quantity(in_thousands(share.energy_pj), "nJ"), quantity(share.latency_us, "µs")]


def _layers(model: Description, chip: ChipCosts) -> Table:
    """Return a table of every layer's place on the chip, and its share of an inference."""
    rows = []
    for layer, counts, share in zip(model.layers, chip.counts, chip.layers, strict=False):
        placed = ["-"] * 4
        if counts:
            placed = [
                f"{counts.column_passes} × {counts.row_passes}",
                percent(counts.utilisation),
                f"{counts.weight_bits_loaded:,.0f}",
                f"{counts.cycles:,.0f}",
            ]
        rows.append([layer.name, *placed, *_share_cells(share)])
    rows = under_sources(model.layers, rows)
    for digital, share in zip(model.design.skipped, chip.skipped, strict=True):
        rows.append([digital.name, "digital", "-", "-", "-", *_share_cells(share)])
    header = ["layer", "passes", "cells used", "weight bits loaded", "cycles", "energy", "time"]
    return Table(
        "The layers on that chip, with their memory traffic (passes: column × row)", header, rows
    )


def chip_tables(model: Description) -> list[Table]:
    """Return the tables about the model's chip. There are none without an accelerator."""
    if (chip := model.costs.chip) is None:
        return []
    totals = _totals(chip, model.costs.low_supply_v)
    return [totals, _parts(chip), _areas(chip), _layers(model, chip)]
