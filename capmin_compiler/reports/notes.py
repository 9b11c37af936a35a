"""Writes the sentences that accompany a design's numbers: conclusions, assumptions and limits."""

from collections.abc import Sequence

from capmin_compiler.common.text import HINT, TITLES, percent, points, quantity
from capmin_compiler.costs.chip_figures import ChipCosts
from capmin_compiler.costs.summary import Costs
from capmin_compiler.hardware.variation import NOMINAL
from capmin_compiler.model.description import Description, LayerDescription
from capmin_compiler.model.design import Design, SearchResult
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.options import Scenario
from capmin_compiler.reports.accuracy_notes import accuracy_lines, exact_model_name
from capmin_compiler.simulation.attribution import Attribution
from capmin_compiler.simulation.evaluation import Evaluation

PRIOR = (
    "Without data, the design assumes that inputs and weights match at random. To measure how often"
    " each level occurs instead, compile with --data."
)
NO_LOGIC = (
    f"{HINT}To compare this design with digital logic, use a circuit that has the prices of logic"
    " gates, such as --circuit sky130."
)
COMPUTATION_ONLY = (
    "These energies count computation only, and on a whole chip the memories can take far more."
)
WHOLE_CHIP = (
    f"{HINT}To count a whole chip with its memories, add --accelerator streaming or --accelerator"
    " resident."
)
NOT_COUNTED = (
    "Not counted: control logic, the clock tree, supply converters, pads, pooling and layout. A"
    " layout would raise the energy of logic by about 1.5×, and the neuron's by perhaps 1.3×."
    " The built-in memories' energy may be twice too high. See docs/accelerator.md."
)
_REORDERED = (
    "The design reorders each layer's inputs, and the chip must feed them in that order, which"
    " `capminc export` writes out. The cost of that is not counted."
)
_OPTIONAL_COSTS = {
    "comparator_uw": "the comparator's power",
    "reset_ns": "the reset's time",
    "row_pj": "the energy of driving the rows",
    "neuron_um2": "the area beside the capacitor",
}


def no_known_circuit(drive: str) -> str:
    """Return the warning that no circuit is known for this drive."""
    return (
        f"No circuit is known for the {drive} drive, which assumes that the kept levels draw"
        " smaller currents than their cells give. --drive direct can be built, but needs a larger"
        " capacitor."
    )


def not_counted(design: Design) -> list[str]:
    """Return sentences that say which costs this design's estimates leave out, and hints."""
    circuit = design.circuit
    unset = (
        [] if circuit.is_own_readout else [x for x in _OPTIONAL_COSTS if not getattr(circuit, x, 1)]
    )
    found = []
    if unset:
        parts = ", ".join(f"{_OPTIONAL_COSTS[key]} ({key})" for key in unset)
        found.append(f"The circuit leaves these costs at 0: {parts}.")
    if design.accelerator:
        found.append(NOT_COUNTED)
    else:
        neurons = f"{circuit.neurons:,} neurons" if circuit.neurons else "a neuron for every tile"
        found.append(
            f"The time assumes {neurons}, and leaves out the digital layers. Memories, wires and"
            " leakage are not counted."
        )
        found.append(WHOLE_CHIP)
    return found + [NO_LOGIC] * (not circuit.has_logic)


def _less_or_more(own: float, other: float) -> str:
    """Return how an energy compares with another, such as "1.20× less"."""
    return f"{max(own / other, other / own):.2f}× {'less' if own < other else 'more'}"


def _against_logic_on_chip(chip: ChipCosts, low_supply_v: float | None) -> str:
    """Return sentences that compare the design's energy with each digital design's on its chip."""
    own, *others = chip.designs.items()

    def compared(key: str) -> str:
        energy = getattr(own[1], key)
        pairs = ((name, getattr(one, key)) for name, one in others)
        return " and ".join(f"{_less_or_more(energy, pj)} than {name}" for name, pj in pairs)

    text = f"On that chip, the design's energy is {compared('energy_per_inference_pj')}."
    if own[1].low_supply_energy_per_inference_pj:
        at_low_supply = compared("low_supply_energy_per_inference_pj")
        text += f" With all logic at {low_supply_v:g} V, it is {at_low_supply}."
    return text


def against_digital(costs: Costs) -> str | None:
    """Return a sentence that compares the design's energy with the digital reference design's.

    That is the same network built from XNORs and adders. The result is None if either energy is not
    known.
    """
    if (gain := costs.gain_over_digital) is None:
        return None
    if costs.chip and costs.chip.own.energy_per_inference_pj:
        text = _against_logic_on_chip(costs.chip, costs.low_supply_v)
        return text if gain > 1 else f"Digital logic wins. {text}"
    unit = "an inference" if costs.whole.total_energy_per_inference_pj else "a tile"
    what = f"the computation of {unit}"
    if gain <= 1:
        return f"Digital logic wins: it is exact, and takes {1 / gain:.2f}× less energy for {what}."
    text = f"It takes {gain:.2f}× less energy than digital logic for {what}"
    own, digital = (
        x.low_supply_total_energy_per_inference_pj or x.low_supply_tile_energy_pj
        for x in (costs.whole, costs.digital_whole)
    )
    if not (own and digital):
        return f"{text}."
    return f"{text}, and {_less_or_more(own, digital)} with all logic at {costs.low_supply_v:g} V."


def conditions_text(scenario: Scenario) -> str:
    """Return a scenario's temperatures and supplies as a phrase, such as "at 27 °C"."""
    temperatures = " and ".join(f"{x:g}" for x in scenario.temperature or [NOMINAL.temperature])
    supplies = " and ".join(f"{x:g}" for x in scenario.supply or ())
    return f"at {temperatures} °C" + (f", with {supplies} times the supply" if supplies else "")


def _search_notes(search: SearchResult, design: Design) -> list[str]:
    """Return sentences that say what a search found, and on which samples and chips."""
    if not search.samples:
        return [f"Only a design that keeps every level stays within {points(search.budget)}."]
    found = [
        f"It has the least {search.minimised} within {points(search.budget)}: it loses"
        f" {search.loss:.2f} ± {search.margin:.2f} (two standard errors).",
        f"The measure is {search.measure}, over {search.samples:,} training samples"
        f" {conditions_text(design.options.scenario)}.",
    ]
    if search.target_yield is not None:
        chips = "calibrated chips" if design.circuit.can_be_calibrated else "chips"
        found.append(
            f"{search.good_chips} of {search.chips} {chips} met the budget, which shows"
            f" a yield of at least {search.target_yield:.0%} with 90% confidence."
        )
    if design.findings and (names := design.findings.limiting_layers):
        found.append(f"The next cheaper design fails mostly in {', '.join(map(repr, names))}.")
        found.append(
            f"{HINT}Keeping such a layer digital with --exclude may allow a cheaper design."
        )
    return found


def could_alternate(layers: Sequence[SubMacLayer | LayerDescription]) -> str | None:
    """Return a hint to use --alternate, or None if every layer with several tiles already does."""
    if all(layer.alternate or layer.tiles == 1 for layer in layers):
        return None
    return f"{HINT}To cancel the errors that a layer's tiles share, compile with --alternate."


def conclusions(model: Description, attribution: Attribution | None = None) -> list[str]:
    """Return the main conclusions about a design, a line each.

    They give its capacitance, its energy, its accuracy, whether digital logic would be cheaper, and
    the result of its search. An `attribution` gives an accuracy that was measured just now.
    """
    costs = model.costs
    search = model.design.search
    found = list[str]()
    if not model.layers:
        return []
    if costs.chip and (energy_pj := costs.chip.own.energy_per_inference_pj):
        own = costs.chip.own
        found.append(
            f"On {costs.chip.accelerator.summary}, an inference takes"
            f" {quantity(energy_pj / 1e3, 'nJ')} and {quantity(own.latency_us, 'µs')}, in"
            f" {quantity(own.area_mm2, 'mm²')}."
        )
    elif costs.supply_energy_pj:
        capacitor = f" has {quantity(costs.capacitance_pf, 'pF')} of capacitance, and"
        found.append(
            f"A neuron{capacitor * bool(costs.capacitance_pf)} draws"
            f" {quantity(costs.supply_energy_pj, 'pJ')} from the supply for a read."
        )
        if total := costs.whole.total_energy_per_inference_pj:
            found[0] += f" An inference takes {quantity(total / 1e3, 'nJ')}."
    found += accuracy_lines(model.design, attribution)
    if search and search.minimised == "energy" and (costs.gain_over_digital or 2) <= 1:
        found.insert(0, "No design within the budget beats exact logic.")
    if comparison := against_digital(costs):
        found.append(comparison)
        if not costs.chip:
            found.append(COMPUTATION_ONLY)
    if reason := (costs.chip.no_total_because if costs.chip else None):
        found.append(f"The chip has no total, because {reason}.")
    return found + (_search_notes(search, model.design) if search else [])


def notes(model: Description) -> list[str]:
    """Return the remarks and caveats that follow a design's tables, and then the hints."""
    found = list[str]()
    design = model.design
    if not model.layers:
        return []
    chip = model.costs.chip
    if model.costs.whole.tile_energy_pj and model.unknown_work and not chip:
        found.append(f"An inference has no total, because {model.unknown_work}.")
    if chip and chip.unused_neurons:
        found.append(
            f"{chip.unused_neurons:,} of the chip's {chip.neurons:,} neurons are never used. Fewer"
            " columns or a lower stack would save their area."
        )
    widest = max(layer.weight_shape[0] for layer in model.layers)
    if not chip and (neurons := design.circuit.neurons or 0) > widest:
        found.append(
            f"{neurons - widest:,} of the circuit's {neurons:,} neurons are never used, because no"
            f" layer has more than {widest:,} channels."
        )
    if design.split:
        found.append(
            "A plane (xI wJ) multiplies bit I of a layer's inputs with bit J of its weights. The"
            " digital designs are priced on the whole layers."
        )
    for one in design.quantised_inputs:
        found.append(
            f"The input {one.name!r} is rounded to {design.options.lowering.input_bits} bits, from"
            f" {one.low:.3g} to {one.high:.3g}. The digital designs take the same input."
        )
    if record := design.retraining:
        kept = f"epoch {record.epoch}" if record.epoch else "the start"
        found.append(
            f"Retrained on {record.samples:,} samples of {record.data}"
            f" {conditions_text(design.options.scenario)}, keeping {kept}."
        )
        if record.source_accuracy is not None:
            found.append(f"Its source model scored {percent(record.source_accuracy)}.")
    if design.options.lacks_a_circuit and not design.from_mapping:
        found.append(no_known_circuit(design.options.method.chosen_drive))
    if model.is_untimed:
        reordered = any(layer.reordered for layer in model.layers)
        found += [_REORDERED] * reordered
    elif needs := design.options.method.extra_hardware():
        found.append(needs)
    if model.costs.capacitance_pf is None and not design.circuit.is_own_readout:
        found.append("A table says nothing of the capacitor or the energy.")
        found.append(
            f'{HINT}To get costs, give a --circuit file with kind = "readout" and the cost of a'
            " read."
        )
    if design.circuit.has_chips:
        calibrate = " --calibrate" * design.circuit.can_be_calibrated
        found.append(
            f"{HINT}Chips of this circuit differ. To see how many keep their accuracy, use"
            f" `capminc run` with --repeats 20{calibrate} --budget 1."
        )
        found += filter(None, [could_alternate(model.layers)])
    return sorted([*found, *not_counted(design)], key=lambda line: line.startswith(HINT))


def evaluation_lines(result: Evaluation, design: Design | None = None) -> list[str]:
    """Return the accuracy, the loss and the yield of an evaluation, a line each.

    With the `design` that was evaluated, a line gives the exact model's accuracy too.
    """
    runs = "chips" if result.of_chips else "runs"
    target = result.target_accuracy
    loss = result.loss
    if result.accuracy is None:
        return []
    count = len(result.accuracies)
    lines = [f"{TITLES[result.measure]} {percent(result.accuracy)}"]
    if result.spread is not None:
        lines[0] += (
            f" on average over {count} {runs}, worst {percent(result.worst)}, standard deviation"
            f" {100 * result.spread:.2f} points"
        )
    if design and result.labelled:
        exact = exact_model_name(design).capitalize()
        if result.exact_accuracy is not None:
            lines.append(f"{exact} scores {percent(result.exact_accuracy)}")
        elif design.retraining and (accuracy := design.retraining.source_accuracy) is not None:
            lines.append(f"{exact} scored {percent(accuracy)}, on other samples")
    if loss:
        lines.append(
            f"Loss {loss.points:.2f} ± {loss.error:.2f} points (standard error over the test"
            " samples)"
        )
    if target is not None and (interval := result.yield_interval(target)):
        good = result.meeting(target)
        why = ", which the budget allows" * bool(loss)
        lines.append(
            f"{good} of {count} {runs} reach {percent(target)}{why}. The yield is"
            f" {good / count:.0%}, and with 95% confidence between {interval[0]:.0%} and"
            f" {interval[1]:.0%}"
        )
    return lines
