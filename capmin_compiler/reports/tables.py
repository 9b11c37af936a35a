"""The tables and notes about a lowered model, as text cells for the terminal and the page."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from capmin_compiler.model.description import Description, LayerDescription
from capmin_compiler.reports.text import per_thousand, percent, quantity

if TYPE_CHECKING:
    from capmin_compiler.studies.attribution import Attribution

_BARS = " ▁▂▃▄▅▆▇█"
_BAR_COUNT = 11


@dataclass(frozen=True)
class Table:
    """Columns past the first `text_columns` hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def _sparkline(histogram: tuple[float, ...]) -> str:
    parts = np.array_split(np.array(histogram), min(_BAR_COUNT, len(histogram)))
    bins = np.array([part.sum() for part in parts])
    heights = np.ceil((bins / (bins.max() or 1) * 8).round(1)).clip(0, 8)
    return "".join(_BARS[int(height)] for height in heights)


def _count(value: int | None) -> str:
    return "-" if value is None else f"{value:,}"


def layer_table(model: Description) -> Table:
    rows = [
        [
            layer.name,
            "×".join(map(str, layer.weight_shape)),
            str(layer.tiles),
            _count(layer.sub_macs),
            "{}:{}".format(*layer.clip),
            percent(layer.clipped_share),
            _sparkline(layer.histogram),
            f"{layer.worst_diagonal:.3f}",
        ]
        for layer in model.layers
    ]
    header = ["layer", "weights", "tiles", "sub-MACs", "clip", "clipped"]
    header.append("histogram" if model.design.calibration_samples else "prior")
    return Table(f"Analog layers ({model.label})", [*header, "worst diag."], rows, 2)


def digital_table(model: Description) -> Table:
    rows = [[layer.name, layer.op_type, layer.reason] for layer in model.design.skipped]
    return Table("Left digital", ["layer", "op", "reason"], rows, 3)


def _cost_row(label: str, own: float | None, baseline: float | None, unit: str) -> list[str]:
    gain = f"{baseline / own:.1f}×" if own and baseline else "-"
    return [label, quantity(own, unit), quantity(baseline, unit), gain]


def hardware_table(model: Description) -> Table:
    costs = model.costs
    energies = costs.supply_energy_pj, costs.baseline_supply_energy_pj
    rows = [
        _cost_row("capacitance", costs.capacitance_pf, costs.baseline_capacitance_pf, "pF"),
        _cost_row("area per neuron", costs.area_um2, costs.baseline_area_um2, "µm²"),
        _cost_row("latency per sub-MAC", costs.latency_ns, costs.baseline_latency_ns, "ns"),
        _cost_row("½·C·Vth² per sub-MAC", costs.energy_pj, costs.baseline_energy_pj, "pJ"),
        _cost_row("supply energy per sub-MAC", *energies, "pJ"),
    ]
    if count := costs.sub_macs:
        own = per_thousand(costs.supply_energy_per_inference_pj)
        baseline = per_thousand(costs.baseline_supply_energy_per_inference_pj)
        rows.append(_cost_row("supply energy per inference", own, baseline, "nJ"))
        own = per_thousand(costs.latency_per_inference_ns)
        baseline = per_thousand(costs.baseline_latency_per_inference_ns)
        rows.append(_cost_row("latency per inference", own, baseline, "µs"))
        rows.append(["sub-MACs per inference", _count(count), _count(count), ""])
    header = ["", "this design", f"baseline (k = {model.design.options.array_size})", "gain"]
    return Table("Hardware, from the circuit model", header, rows)


def attribution_table(model: Description, found: "Attribution") -> Table:
    measure = "accuracy" if found.labelled else "agreement"
    rows = [
        [layer.name, percent(effect.flipped), percent(effect.accuracy_alone)]
        for layer, effect in zip(model.layers, found.layers, strict=True)
    ]
    title = (
        f"Where {measure} goes: {percent(found.unclipped_accuracy)} unclipped,"
        f" {percent(found.accuracy)} in this design, on {found.samples:,} samples"
    )
    header = ["layer", "activations flipped", f"{measure}, only this layer analog"]
    return Table(title, header, rows)


def level_table(layer: LayerDescription) -> Table:
    """One layer's spike times and P_map, a row for each level."""
    rows = []
    for level, row in enumerate(layer.p_map):
        current, cycle = "-", "-"
        if layer.currents and layer.spike_cycles:
            current, cycle = f"{layer.currents[level]:g}", str(layer.spike_cycles[level] or "never")
        pairs = zip(layer.values, row, strict=True)
        readings = "  ".join(f"{value:.4g}: {p:.3f}" for value, p in pairs if p >= 5e-4)
        rows.append([str(level), percent(layer.histogram[level]), current, cycle, readings])
    header = ["level", "share", "current (I_on)", "spike time (cycles)"]
    return Table(f"Layer {layer.name}", [*header, "P_map (value: probability)"], rows, 5)


def summary_tables(model: Description, attribution: "Attribution | None" = None) -> list[Table]:
    tables = [layer_table(model), digital_table(model)]
    if model.layers:
        tables.append(hardware_table(model))
    if attribution:
        tables.append(attribution_table(model, attribution))
    return [table for table in tables if table.rows]
