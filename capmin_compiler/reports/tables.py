"""The tables and notes about a lowered model, as text cells for the terminal and the page."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capmin_compiler.model.description import CODESIGN_NEEDS
from capmin_compiler.reports.text import percent, quantity

Description = dict[str, Any]

_BARS = " ▁▂▃▄▅▆▇█"
_BAR_COUNT = 11


@dataclass(frozen=True)
class Table:
    """Columns past the first `text_columns` hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def _sparkline(histogram: list[float]) -> str:
    bins = np.array(
        [
            part.sum()
            for part in np.array_split(np.array(histogram), min(_BAR_COUNT, len(histogram)))
        ]
    )
    heights = np.ceil((bins / (bins.max() or 1) * 8).round(1)).clip(0, 8)
    return "".join(_BARS[int(height)] for height in heights)


def _count(value: int | None) -> str:
    return "-" if value is None else f"{value:,}"


def layer_table(model: Description) -> Table:
    rows = [
        [
            layer["name"],
            "×".join(map(str, layer["weight_shape"])),
            str(layer["tiles"]),
            _count(layer["sub_macs"]),
            "{}:{}".format(*layer["clip"]),
            percent(layer["clipped_share"]),
            _sparkline(layer["histogram"]),
            f"{layer['worst_diagonal']:.3f}",
        ]
        for layer in model["layers"]
    ]
    header = [
        "layer",
        "weights",
        "tiles",
        "sub-MACs",
        "clip",
        "clipped",
        "histogram",
        "worst diag.",
    ]
    return Table(f"Analog layers ({model['method']})", header, rows, 2)


def digital_table(model: Description) -> Table:
    rows = [[layer["name"], layer["op_type"], layer["reason"]] for layer in model["skipped"]]
    return Table("Left digital", ["layer", "op", "reason"], rows, 3)


def hardware_table(model: Description) -> Table:
    hardware, rows = model["hardware"], []
    for label, key, unit in (
        ("capacitance", "capacitance_pf", "pF"),
        ("latency per sub-MAC", "latency_ns", "ns"),
        ("energy per sub-MAC", "energy_pj", "pJ"),
    ):
        own, baseline = hardware[key], hardware[f"baseline_{key}"]
        rows.append(
            [
                label,
                quantity(own, unit),
                quantity(baseline, unit),
                f"{baseline / own:.1f}×" if own else "-",
            ]
        )
    if count := hardware["sub_macs"]:
        own, baseline = hardware["energy_per_inference_pj"], hardware["baseline_energy_pj"] * count
        rows.append(
            [
                "energy per inference",
                quantity(own and own / 1e3, "nJ"),
                quantity(baseline / 1e3, "nJ"),
                rows[-1][-1],
            ]
        )
        rows.append(["sub-MACs per inference", _count(count), _count(count), ""])
    baseline_name = f"baseline (k = {model['options']['array_size']})"
    return Table(
        "Hardware, from the circuit model", ["", "this design", baseline_name, "gain"], rows
    )


def attribution_table(model: Description) -> Table:
    found = model["attribution"]
    measure = "accuracy" if found["labelled"] else "agreement"
    rows = [
        [layer["name"], percent(effect["flipped"]), percent(effect["accuracy_alone"])]
        for layer, effect in zip(model["layers"], found["layers"], strict=True)
    ]
    title = (
        f"Where {measure} goes: {percent(found['unclipped_accuracy'])} unclipped,"
        f" {percent(found['accuracy'])} in this design, on {found['samples']:,} samples"
    )
    return Table(
        title, ["layer", "activations flipped", f"{measure}, only this layer analog"], rows
    )


def level_table(layer: Description) -> Table:
    """One layer's spike times and P_map, a row for each level."""
    rows = []
    for level, row in enumerate(layer["p_map"]):
        current, cycle = "-", "-"
        if layer["currents"]:
            current, cycle = (
                f"{layer['currents'][level]:g}",
                str(layer["spike_cycles"][level] or "never"),
            )
        readings = "  ".join(
            f"{value:.4g}: {p:.3f}"
            for value, p in zip(layer["values"], row, strict=True)
            if p >= 5e-4
        )
        rows.append([str(level), percent(layer["histogram"][level]), current, cycle, readings])
    header = [
        "level",
        "share",
        "current (I_on)",
        "spike time (cycles)",
        "P_map (value: probability)",
    ]
    return Table(f"Layer {layer['name']}", header, rows, 5)


def summary_tables(model: Description) -> list[Table]:
    tables = [layer_table(model), digital_table(model)]
    tables += [hardware_table(model)] if model["layers"] else []
    tables += [attribution_table(model)] if "attribution" in model else []
    return [table for table in tables if table.rows]


def notes(model: Description) -> list[str]:
    found = []
    if search := model["search"]:
        margin = f", plus a margin of {search['margin']:.2f}," if search["margin"] else ""
        found.append(
            f"The smallest design within {search['budget']:g} points: it loses"
            f" {search['loss']:.2f} points of {search['measure']}{margin} on {search['samples']:,}"
            " calibration samples."
        )
    if model["options"]["method"] == "codesign":
        entries, bits = (
            max(layer[key] for layer in model["layers"]) for key in ("readings", "value_bits")
        )
        found.append(
            f"{CODESIGN_NEEDS} The largest table here has {entries} entries of {bits} bits."
        )
    if model["layers"] and model["hardware"]["capacitance_pf"] is None:
        found.append("The table says nothing of the capacitor, so no capacitance is reported.")
    return found
