"""Builds the tables about a lowered model. Cells are text, for both the terminal and HTML."""

import statistics
from typing import TYPE_CHECKING

import numpy as np

from capmin_compiler.common.text import in_thousands, percent, quantity
from capmin_compiler.costs.energy import PARTS, Breakdown
from capmin_compiler.costs.summary import Costs
from capmin_compiler.model.description import Description, LayerDescription
from capmin_compiler.reports.chip_tables import chip_tables
from capmin_compiler.reports.columns import Table
from capmin_compiler.reports.planes import plane_label, under_sources

if TYPE_CHECKING:
    from capmin_compiler.simulation.attribution import Attribution
    from capmin_compiler.simulation.evaluation import Evaluation

_BARS = " ▁▂▃▄▅▆▇█"
_BAR_COUNT = 11
_SPARSE = 0.99
"""If fewer of a layer's inputs than this share are non-zero, the table gives that share."""


def _sparkline(histogram: tuple[float, ...]) -> str:
    """Return a histogram as a short string of block characters."""
    parts = np.array_split(np.array(histogram), min(_BAR_COUNT, len(histogram)))
    bins = np.array([part.sum() for part in parts])
    heights = np.ceil((bins / (bins.max() or 1) * 8).round(1)).clip(0, 8)
    return "".join(_BARS[int(height)] for height in heights)


def _count(value: int | None) -> str:
    return "-" if value is None else f"{value:,}"


def layer_table(model: Description) -> Table:
    """Return a table of the analog layers, with their sizes, clipping and histograms."""
    rows = [
        [
            layer.name,
            "×".join(map(str, layer.weight_shape)),
            str(layer.tiles),
            _count(layer.sub_macs),
            "{}:{}".format(*layer.clip),
            percent(layer.clipped_share),
            _sparkline(layer.histogram),
            f"{layer.worst_diagonal:.0%}",
        ]
        for layer in model.layers
    ]
    header = ["layer", "weights", "tiles/output", "reads", "kept levels", "reads clipped"]
    histogram = "histogram" if model.design.calibration_samples else "assumed"
    header.append(f"{histogram} 0:{model.design.options.array_size}")
    header.append("correct reads, worst level")
    if model.is_untimed:  # such a readout keeps no range of levels, so drop those columns
        header, *rows = ([*row[:4], row[6]] for row in (header, *rows))
    elif all(layer.worst_diagonal == 1 for layer in model.layers):  # nothing varies
        header, *rows = (row[:-1] for row in (header, *rows))
    if any(
        layer.input_density is not None and layer.input_density < _SPARSE for layer in model.layers
    ):
        header.append("inputs not 0" if model.design.split else "firing rate")
        for row, layer in zip(rows, model.layers, strict=True):
            row.append(percent(layer.input_density))
    return Table(f"Analog layers ({model.label})", header, under_sources(model.layers, rows), 2)


def digital_table(model: Description) -> Table:
    """Return a table of the layers that were not lowered, each with the reason."""
    rows = [[layer.name, layer.op_type, layer.reason] for layer in model.design.skipped]
    return Table("Digital layers", ["layer", "op", "why it is not analog"], rows, 3)


def _cost_row(label: str, unit: str, own: float | None, *others: float | None) -> list[str]:
    """Return a row with the design's own cost, and each other cost with its ratio to that."""
    ratios = [f" ({quantity(x / own)}×)" if x and own else "" for x in others]
    return [
        label,
        quantity(own, unit),
        *(quantity(x, unit) + r for x, r in zip(others, ratios, strict=True)),
    ]


def _compared_with(model: Description) -> dict[str, str]:
    """Return the headings of the designs that this one is compared with, by their keys' prefix.

    The paper's baseline says what a smaller capacitor gains, so only its own neuron is set beside
    it. Exact logic is there if the circuit gives the costs of logic gates.
    """
    others = {}
    if not model.is_untimed:
        others["baseline_"] = f"baseline (k = {model.design.options.array_size})"
    if model.design.circuit.has_logic:
        others["digital_"] = "exact logic"
    return others


def hardware_table(model: Description) -> Table:
    """Return a table of the design's costs, beside those of the baseline and of exact logic."""
    keys = model.costs.flat()
    low = f"    and logic at {model.costs.low_supply_v or 0:g} V"
    columns = {"": "this design"} | _compared_with(model)
    figures = [
        (
            "capacitance, with parasitics" if model.is_untimed else "capacitance",
            "capacitance_pf",
            "pF",
        ),
        ("area for one tile", "area_um2", "µm²"),
        ("time of a read", "latency_ns", "ns"),
        ("time with any reset", "cycle_ns", "ns"),
        ("½·C·Vth² of a read", "energy_pj", "pJ"),
        ("supply energy of a read", "supply_energy_pj", "pJ"),
        ("  with adding its result", "tile_energy_pj", "pJ"),
        (low, "low_supply_tile_energy_pj", "pJ"),
    ]
    if not model.costs.chip:  # a whole chip has its own figures for an inference
        figures += [
            ("supply energy of an inference", "supply_energy_per_inference_pj", "nJ"),
            ("  with adders, digital layers", "total_energy_per_inference_pj", "nJ"),
            (low, "low_supply_total_energy_per_inference_pj", "nJ"),
            ("time of the analog layers", "latency_per_inference_ns", "µs"),
        ]
    rows = []
    for label, key, unit in figures:
        values = [keys.get(prefix + key) for prefix in columns]
        if any(values):
            scaled = map(in_thousands, values) if "inference" in key else values
            rows.append(_cost_row(label, unit, *scaled))
    if count := model.costs.sub_macs:
        rows.append(["reads in an inference", *[_count(count)] * len(columns)])
    title = "The computation alone, without memories"
    title += ". In brackets: the ratio to this design" * (len(columns) > 1)
    return Table(title, ["", *columns.values()], rows)


def breakdowns(costs: Costs, with_baseline: bool) -> list[tuple[str, Breakdown]]:
    """Return (name, energy by part) for the design, for the baseline and for exact logic.

    Those whose energy per inference is not known are left out.
    """
    wholes = {"this design": costs.whole, "baseline": costs.baseline_whole}
    if not with_baseline:
        del wholes["baseline"]
    wholes["exact logic"] = costs.digital_whole
    return [(name, x.energy_breakdown_pj) for name, x in wholes.items() if x.energy_breakdown_pj]


def breakdown_table(model: Description) -> Table:
    """Return a table of the energy of one inference, with a row for each part."""
    found = breakdowns(model.costs, not model.is_untimed)
    rows = [
        [part.replace("_", " "), *(quantity(getattr(x, part) / 1e3, "nJ") for _, x in found)]
        for part in (PARTS if found else ())
    ]
    return Table(
        "The computation of an inference, by part", ["", *(name for name, _ in found)], rows
    )


def attribution_table(model: Description, found: "Attribution") -> Table:
    """Return a table of each layer's effect on the accuracy."""
    measure = "R²" if found.measure == "r2" else "accuracy" if found.labelled else "agreement"
    rows = [
        [layer.name, percent(effect.flipped), percent(effect.accuracy_alone)]
        for layer, effect in zip(model.layers, found.layers, strict=True)
    ]
    before = f"{percent(found.exact_readout_accuracy)} in the exact model"
    if found.retrained or model.design.quantised_inputs:
        changed = "the retrained weights" if found.retrained else "the rounded input"
        before = f"{percent(found.exact_readout_accuracy)} with {changed} read exactly"
        if found.unclipped_accuracy is not None:
            before = f"{percent(found.unclipped_accuracy)} in the source model, {before}"
    title = (
        f"Where {measure} goes: {before}, {percent(found.accuracy)} in this design, on"
        f" {found.samples:,} samples"
    )
    header = ["layer", "activations flipped", f"{measure}, only this layer analog"]
    return Table(title, header, under_sources(model.layers, rows))


def condition_table(result: "Evaluation") -> Table | None:
    """Return a table of the accuracy at each temperature and supply, or None without several."""
    rows = [
        [
            f"{x.temperature:g} °C",
            f"{x.supply:g}",
            percent(statistics.fmean(x.accuracies)),
            percent(min(x.accuracies)),
        ]
        for x in result.conditions
        if x.accuracies
    ]
    title = "Accuracy in each condition. A chip's own accuracy is its lowest one."
    return (
        Table(title, ["temperature", "supply", "mean", "worst"], rows, 0) if len(rows) > 1 else None
    )


def level_table(layer: LayerDescription) -> Table:
    """Return a table of one layer's spike times and P_map, with a row for each level."""
    rows = []
    for level, row in enumerate(layer.p_map):
        current = "-"
        cycle = "-"
        if layer.currents and layer.spike_cycles:
            current = f"{layer.currents[level]:g}"
            cycle = str(layer.spike_cycles[level] or "never")
        pairs = zip(layer.values, row, strict=True)
        readings = "  ".join(f"{value:.4g}: {p:.3f}" for value, p in pairs if p >= 5e-4)
        rows.append([str(level), percent(layer.histogram[level]), current, cycle, readings])
    header = ["level", "share", "current (I_on)", "spike time (cycles)"]
    return Table(
        f"Layer {layer.source}" + f", {plane_label(layer)}" * (layer.plane is not None),
        [*header, "P_map (value: probability)"],
        rows,
        5,
    )


def summary_tables(model: Description, attribution: "Attribution | None" = None) -> list[Table]:
    """Return the tables that summarise a model, leaving out the empty ones."""
    tables = [layer_table(model), digital_table(model)]
    if model.layers:
        tables = [*chip_tables(model), *tables, hardware_table(model)]
        if not model.costs.chip:
            tables.append(breakdown_table(model))
    if attribution:
        tables.append(attribution_table(model, attribution))
    return [table for table in tables if table.rows]
