"""Writes a finished sweep: CSV, JSON, figures, and one self-contained page."""

import csv
import io
import json
import statistics
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import write_file
from capmin_compiler.common.formats import newest_version
from capmin_compiler.common.records import to_json
from capmin_compiler.common.text import TITLES, in_thousands, percent, points, quantity
from capmin_compiler.costs.energy import PARTS
from capmin_compiler.costs.summary import Costs
from capmin_compiler.reports.columns import Table
from capmin_compiler.reports.notes import against_digital, no_known_circuit, not_counted
from capmin_compiler.reports.pages import data_url, figure_bytes, render
from capmin_compiler.sweeps.points import Point, Study
from capmin_compiler.sweeps.sections import sections_of
from capmin_compiler.sweeps.store import RESULT_NAMES

_PAPER = Table(
    "For comparison: the paper's figures, from its transistor-level SPICE",
    ["Yayla et al., arXiv 2309.02111", "capacitance", "latency"],
    [
        ["baseline, k = 32", "135.2 pF", "357.5 ns"],
        ["CapMin, k = 14", "9.575 pF", "25.5 ns"],
        ["CapMin-V, from k = 16", "12.27 pF", "32.5 ns"],
    ],
)

_PER_INFERENCE = ("supply_energy_per_inference_pj", "latency_per_inference_ns")
_CHIP_KEYS = (
    *("energy_per_inference_pj", "area_mm2", "latency_us", "inferences_per_s", "tops_per_w"),
    "utilisation",
)


def _cost_columns(costs: Costs) -> dict[str, Any]:
    """Return the costs as flat CSV columns, with one for each part of the design's own energy."""
    keys = costs.flat()
    for key in [key for key in keys if key.endswith("energy_breakdown_pj")]:
        parts = keys.pop(key) or {}
        prefix = key.removesuffix("energy_breakdown_pj")
        keys |= {f"{prefix}{part}_pj": parts.get(part) for part in PARTS if not prefix}
    return keys


def _chip_columns(costs: Costs) -> dict[str, Any]:
    """Return the CSV columns about the whole chip. There are none without an accelerator."""
    if (chip := costs.chip) is None:
        return {}
    columns = {f"chip_{key}": getattr(chip.own, key) for key in _CHIP_KEYS}
    for name, design in (("exact", chip.exact), ("sign_only", chip.sign_only)):
        columns[f"chip_{name}_energy_per_inference_pj"] = design and design.energy_per_inference_pj
    return columns


def _row(point: Point, study: Study) -> dict[str, Any]:
    """Return one point's row of results.csv."""
    options = point.options
    accuracies = point.accuracies
    return {
        "method": options.method.name,
        "array_size": options.array_size,
        "drive": options.method.chosen_drive,
        "levels": options.levels_kept,
        "merges": options.method.chosen_merges,
        "sigma": options.method.sigma,
        "offset_sigma": options.method.offset_sigma,
        "accuracy": point.accuracy,
        "accuracy_std": statistics.stdev(accuracies) if len(accuracies) > 1 else 0.0,
        "accuracy_worst": min(accuracies),
        "repeats": len(accuracies),
        **_cost_columns(point.costs),
        "circuit_known": not options.lacks_a_circuit,
        "yield": study.good_repeats(point) / len(accuracies),
        **_chip_columns(point.costs),
    }


def rows_of(study: Study) -> list[dict[str, Any]]:
    """Return the rows of results.csv, one for each point.

    They hold only numbers and capminc's own words, so no text from a user's file reaches the CSV.
    """
    return [_row(point, study) for point in study.points]


def _per_inference(row: dict[str, Any]) -> list[str]:
    """Return the energy in nJ and the time in µs of an inference, on the whole chip if any."""
    if "chip_latency_us" in row:
        energy_nj = in_thousands(row["chip_energy_per_inference_pj"])
        return [quantity(energy_nj), quantity(row["chip_latency_us"])]
    return [quantity(in_thousands(row[key])) for key in _PER_INFERENCE]


def _results_table(rows: list[dict[str, Any]], study: Study) -> Table:
    settings = ("array_size", "levels", "merges", "sigma", "offset_sigma", "charge_cycles")
    timed = study.circuit.times_spikes
    cells = [
        ([point.options.method.title, row["drive"]] if timed else [study.name_of(point), "-"])
        + ["-" if row[key] is None else f"{row[key]:g}" for key in settings]
        + [
            *(quantity(row[key]) for key in ("capacitance_pf", "supply_energy_pj", "area_um2")),
            *_per_inference(row),
            percent(row["accuracy"]),
            percent(row["accuracy_worst"]),
            f"{row['yield']:.0%}",
        ]
        for row, point in zip(rows, study.points, strict=True)
    ]
    return Table(
        "All results",
        [
            "method",
            "drive",
            "cells",
            "k before merges",
            "merges",
            "σ",
            "offset σ",
            "T (cycles)",
            "pF",
            "pJ a read",
            "µm² a neuron",
            "nJ an inference",
            "µs an inference",
            "accuracy",
            "worst",
            "yield" if study.repeats_are_chips else "runs within the budget",
        ],
        cells,
        2,
    )


def _notes(study: Study) -> list[str]:
    """Return the page's remarks on how the sweep was measured and what it assumes."""
    design = next(iter(study.models.values())).design
    circuit = design.circuit
    source = "of the same samples" if study.same_data else "other samples"
    notes = [
        f"{TITLES[study.measure]} is measured on {study.samples:,} samples of"
        f" {Path(study.data_name).name}. The designs were made on {design.calibration_samples:,}"
        f" {source}. A design with variation was scored {study.grid.scenario.repeats} times, with"
        f" --variation {study.grid.scenario.variation}. `capminc compile --budget` searches more"
        " finely.",
    ]
    if study.measure == "r2":
        notes.append("Wherever the figures and tables say accuracy, it is R², in percent.")
    if design.accelerator:
        notes.append(f"An inference is priced on {design.accelerator.summary}.")
    notes += circuit.assumptions()
    drives = {x.options.method.chosen_drive for x in study.points if x.options.lacks_a_circuit}
    notes += [no_known_circuit(drive) for drive in sorted(drives)]
    needs = (
        point.options.method.extra_hardware() for point in study.points if circuit.times_spikes
    )
    return [*notes, *dict.fromkeys(filter(None, needs)), *not_counted(design)]


def none_recommended(budget: float, sigma: float) -> str:
    """Return the sentences that stand in the place of a recommendation."""
    where = f" at σ = {sigma:g}" * bool(sigma)
    return (
        f"No design is recommended. A design must lose less than {points(budget)} of accuracy on"
        f" the training samples{where}, by a margin of two standard errors, and none did. A larger"
        " --budget or more training samples may give one."
    )


def _recommended(study: Study) -> dict[str, Any] | None:
    """Return the "recommended" entry of results.json, or None if no design is recommended."""
    if (found := study.recommendation) is None:
        return None
    point = found.point
    row = _row(found.point, study)
    read = "Its energy is not known, since the circuit does not give its capacitor."
    if energy_pj := row["supply_energy_pj"]:
        read = f"A read takes {quantity(energy_pj, 'pJ')}"
        if study.circuit.times_spikes:
            read += f", {row['baseline_supply_energy_pj'] / energy_pj:.1f}× less than the baseline"
        read += f", with {quantity(row['capacitance_pf'], 'pF')}."
    limit = f" --limit {study.grid.limit}" * bool(study.grid.limit)
    run_flags = f"{study.grid.scenario.as_flags()}{limit}".strip()
    among = "designs" if point.options.lacks_a_circuit else "designs with a known circuit"
    energy = (
        "energy for an inference" if row["total_energy_per_inference_pj"] else "energy for a read"
    )
    if point.costs.chip and (on_chip_pj := point.costs.chip.own.energy_per_inference_pj):
        energy = "energy on the whole chip"
        read += (
            f" On {point.costs.chip.accelerator.summary}, an inference takes"
            f" {quantity(on_chip_pj / 1e3, 'nJ')}."
        )
    sigma = f" at σ = {row['sigma']:g}" * bool(row["sigma"])
    summary = (
        f"Recommended: {study.full_name_of(point)}. Of the {among} that lose at most"
        f" {points(study.budget)} of accuracy on training samples{sigma}, it takes the least"
        f" {energy}. {read} It scores {percent(point.accuracy)} on the test split, which"
        f" `{f'capminc run {run_flags}'.strip()}` reproduces."
    )
    if point.options.lacks_a_circuit:
        summary += " This sweep has no design that both passes and has a known circuit."
    if digital := against_digital(point.costs):
        lost = f"No design within the budget beats exact logic. {digital} {summary}"
        summary = lost if (point.costs.gain_over_digital or 0) <= 1 else f"{summary} {digital}"
    if study.caveat and point.options.method.tuned:
        summary += f" {study.caveat}"
    index = study.points.index(point)
    return {
        "point": index,
        "loss": found.loss,
        "summary": summary,
        "command": found.command,
        "accuracy": point.accuracy,
        "run_flags": run_flags,
    }


def write_study(study: Study, folder: Path, figure_format: str) -> None:
    """Write results.csv, results.json, report.html and the figures to `folder`."""
    rows = rows_of(study)
    text = io.StringIO()
    csv_path, json_path, page_path = (folder / name for name in RESULT_NAMES)
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_file(csv_path, text.getvalue())

    layers = {
        size: [{"name": layer.name, "histogram": layer.histogram} for layer in m.layers]
        for size, m in study.models.items()
    }
    entries = [
        row
        | {"name": study.full_name_of(p)}
        | p.costs.flat()
        | {"accuracies": p.accuracies, "clips": p.clips, "conditions": to_json(p.conditions)}
        | {"accelerator": p.costs.chip and p.costs.chip.to_json()}
        for row, p in zip(rows, study.points, strict=True)
    ]
    header = {
        "format_version": newest_version(),
        "samples": study.samples,
        "grid": to_json(study.grid),
    }
    best = _recommended(study)
    header |= {"budget": study.budget, "measure": study.measure, "recommended": best}
    write_file(json_path, json.dumps(header | {"layers": layers, "points": entries}, indent=1))

    sections = []
    for section in sections_of(study):
        if (figure := section.draw(study)) is not None:
            svg = figure_bytes(figure, "svg")
            saved = svg if figure_format == "svg" else figure_bytes(figure, figure_format)
            write_file(folder / "figures" / f"{section.name}.{figure_format}", saved)
            sections.append(
                {"title": section.title, "caption": section.caption, "image": data_url(svg)}
            )
    title = f"Sweep of {Path(next(iter(study.models.values())).name).name}"
    page = render(
        "study.html",
        title=title,
        best=best,
        none_recommended=none_recommended(study.budget, max(row["sigma"] for row in rows)),
        notes=_notes(study),
        sections=sections,
        paper=_PAPER,
        results=_results_table(rows, study),
    )
    write_file(page_path, page)
