"""What a reader must know beside a design's figures."""

from collections.abc import Sequence

from capmin_compiler.hardware.costs import Costs
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.model.description import Description, LayerDescription
from capmin_compiler.model.evaluation import Evaluation, Loss
from capmin_compiler.model.metadata import Search
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.reports.text import TITLES, percent

PRIOR = (
    "The level histograms are only a binomial prior, and so are the ranges and energies that follow"
    " from them. Compile with --data to measure them."
)
NO_KNOWN_CIRCUIT = {
    "paper": "No circuit is known for the paper drive: it would need each level before it is"
    " measured. The direct drive needs nothing extra.",
    "offset": "No circuit is known for the offset drive: its source must follow V0 - V down to 0 V,"
    " which a grounded mirror cannot. The direct drive needs nothing extra.",
}
NO_LOGIC = (
    "The circuit prices no logic, so sums and digital layers are not counted, and there is no"
    " digital rival. Add xnor_pj, adder_pj, flip_flop_pj and toggle_pj, or use --circuit sky130."
)


def not_counted(circuit: NeuronCircuit) -> list[str]:
    parts = {
        "the comparator's power (comparator_uw)": getattr(circuit, "comparator_uw", True),
        "the time of a reset (reset_ns)": circuit.reset_ns,
        "the gates of the rows (row_pj)": circuit.row_pj,
        "the area of the cells and comparator (neuron_um2)": circuit.neuron_um2,
        "the trim's converters, and calibration": len(circuit.trim_settings) == 1,
        "memories, wires, leakage, control, and the making of supplies and clocks": False,
    }
    missing = "; ".join(part for part, value in parts.items() if not value)
    return [NO_LOGIC] * (not circuit.has_logic) + [f"Not counted: {missing}."]


def against_rival(costs: Costs) -> str | None:
    if (gain := costs.gain_over_rival) is None:
        return None
    what = "an inference" if costs.whole.total_energy_per_inference_pj else "a tile"
    if gain <= 1:
        return f"Digital logic wins: it is exact, and takes {1 / gain:.2f}× less energy for {what}."
    text = f"It takes {gain:.2f}× less energy than digital logic for {what}"
    own, rival = (
        x.low_supply_total_energy_per_inference_pj or x.low_supply_tile_energy_pj
        for x in (costs.whole, costs.digital_whole)
    )
    if not (own and rival):
        return f"{text}."
    side = "less" if own < rival else "more"
    ratio = max(own / rival, rival / own)
    return f"{text}, and {ratio:.2f}× {side} with all logic at {costs.low_supply_v:g} V."


def _search_note(search: Search) -> str:
    if not search.samples:
        return f"Only the lossless design could be shown to stay within {search.budget:g} points."
    text = (
        f"The least {search.minimised} within {search.budget:g} points: it loses {search.loss:.2f},"
        f" with a margin of {search.margin:.2f}, on {search.samples:,} training samples. The"
        f" measure is {search.measure}."
    )
    if search.target_yield is None:
        return text
    return (
        f"{text} {search.good_chips} of {search.chips} chips met the budget, which shows"
        f" a yield of at least {search.target_yield:.0%} with 90% confidence."
    )


def could_alternate(layers: Sequence[SubMacLayer | LayerDescription]) -> str | None:
    if all(layer.alternate or layer.tiles == 1 for layer in layers):
        return None
    return "Compiled with --alternate, its tiles could cancel the errors that they share."


def notes(model: Description) -> list[str]:
    found, design = list[str](), model.design
    if not model.layers:
        return []
    found += filter(None, [against_rival(model.costs)])
    if (
        design.search
        and design.search.minimised == "energy"
        and (model.costs.gain_over_rival or 2) <= 1
    ):
        found[0] = f"No design within the budget beats the digital rival. {found[0]}"
    if model.costs.whole.tile_energy_pj and not model.costs.whole.energy_breakdown_pj:
        found.append(
            "A layer's size is not known, so an inference has no total. Fix the shape of the"
            " model's input."
        )
    if design.search:
        found.append(_search_note(design.search))
        if (accuracy := design.search.unclipped_accuracy) is not None:
            found.append(
                f"Unclipped, the model scores {accuracy:.1%} on up to 512 of those samples."
            )
    if record := design.retraining:
        source = (
            ""
            if record.source_accuracy is None
            else f" Its source scored {percent(record.source_accuracy)}."
        )
        kept = f"epoch {record.epoch} of {len(record.merits)}" if record.epoch else "the start"
        found.append(
            f"Retrained on {record.samples:,} samples of {record.data}, keeping {kept}.{source}"
        )
    if design.options.lacks_a_circuit and not design.from_mapping:
        found.append(NO_KNOWN_CIRCUIT[design.options.chosen_drive])
    if model.is_untimed:
        found.append("Each layer's inputs are wired to the rows in the stored order.")
    elif needs := design.options.needs():
        entries = max(layer.readings for layer in model.layers)
        found.append(f"{needs} The largest table here has {entries} entries.")
    if model.costs.capacitance_pf is None:
        found.append(
            "The table says nothing of the capacitor, so no capacitance is reported. A --circuit"
            " with capacitance_pf would give it."
        )
    if design.circuit.has_chips:
        calibrate = " --calibrate" * design.circuit.can_be_calibrated
        found.append(f"Its chips differ: run --repeats N{calibrate} --budget P gives the yield.")
        found += filter(None, [could_alternate(model.layers)])
    return [*found, *not_counted(design.circuit)]


def evaluation_lines(
    result: Evaluation, target: float | None, loss: Loss | None, runs: str
) -> list[str]:
    """`runs` says what a repeat is."""
    if result.accuracy is None:
        return []
    count, lines = len(result.accuracies), [f"{TITLES[result.measure]} {percent(result.accuracy)}"]
    if result.spread is not None:
        lines[0] += (
            f" ± {percent(result.spread)} over {count} {runs}, worst {percent(result.worst)}"
        )
    if loss:
        lines.append(
            f"Loss {loss.points:.2f} ± {loss.error:.2f} points (standard error over samples)"
        )
    if target is not None and (interval := result.yield_interval(target)):
        good = result.meeting(target)
        lines.append(
            f"{good} of {count} {runs} reach {percent(target)}: a yield of {interval[0]:.0%} to"
            f" {interval[1]:.0%}, with 95% confidence"
        )
    return lines
