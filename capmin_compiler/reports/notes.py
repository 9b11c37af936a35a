"""What a reader must know beside a design's figures."""

from collections.abc import Sequence

from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.model.description import Description, LayerDescription
from capmin_compiler.model.evaluation import Evaluation, Loss
from capmin_compiler.model.metadata import Search
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.reports.text import percent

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


def not_counted(circuit: NeuronCircuit) -> str:
    parts = {
        "the comparator's power (comparator_uw)": getattr(circuit, "comparator_uw", True),
        "the counter, table and adder (digital_pj)": circuit.digital_pj,
        "the area of the cells and comparator (neuron_um2)": circuit.neuron_um2,
    }
    parts["the trim's converters and registers"] = len(circuit.trim_settings) == 1
    missing = [part for part, value in parts.items() if not value]
    return (
        f"Not counted: {'; '.join([*missing, 'the digital layers'])}; memories, wires, input"
        " drivers and the clock; the time of a reset; and calibration."
    )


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
    found, design = [], model.design
    if not model.layers:
        return []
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
        found.append(
            f"Retrained on {record.samples:,} samples of {record.data}; epoch {record.epoch} of"
            f" {len(record.merits)} did best on {record.held_out:,} others.{source}"
        )
    if design.options.lacks_a_circuit and not design.from_mapping:
        found.append(NO_KNOWN_CIRCUIT[design.options.chosen_drive])
    if needs := design.options.needs():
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
    return [*found, not_counted(design.circuit)]


def evaluation_lines(
    result: Evaluation, target: float | None, loss: Loss | None, runs: str
) -> list[str]:
    """`runs` says what a repeat is."""
    if result.accuracy is None:
        return []
    count, lines = len(result.accuracies), [f"Accuracy {percent(result.accuracy)}"]
    if result.spread is not None:
        lines[0] += (
            f" ± {percent(result.spread)} over {count} {runs}, worst {percent(result.worst)}"
        )
    if loss:
        lines.append(
            f"Loss {loss.points:.2f} ± {loss.error:.2f} points (standard error over samples)"
        )
    if target is not None and (interval := result.yield_interval(target)):
        good = sum(accuracy >= target for accuracy in result.accuracies)
        lines.append(
            f"{good} of {count} {runs} reach {percent(target)}: a yield of {interval[0]:.0%} to"
            f" {interval[1]:.0%}, with 95% confidence"
        )
    return lines
