"""This module describes a lowered model for `inspect`'s JSON, tables and HTML page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from capmin_compiler.common.keywords import names_of
from capmin_compiler.common.records import to_json
from capmin_compiler.costs.chip_figures import ChipCosts, LayerShare
from capmin_compiler.costs.counts import LayerCounts
from capmin_compiler.costs.summary import Costs
from capmin_compiler.hardware.neuron_setup import SpikeTiming
from capmin_compiler.model.design import Design, Findings
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.metadata import stored_design, stored_options
from capmin_compiler.model.pricing import unknown_work
from capmin_compiler.ops.readout import Readout
from capmin_compiler.runtime.tables import ReadTables


@dataclass(frozen=True)
class LayerDescription:
    """Holds what `inspect` reports about one analog layer.

    A tile is as many products of one output as an array holds. Its level is the number of its cells
    that match, and a read (or sub-MAC) measures that level once. The spike timing, from `offset` to
    `trim`, is None for a neuron without spike times and for a user's own table.

    Attributes:
        name: The layer's name.
        source: The name of the source model's layer. It differs from `name` for a bit plane.
        plane: Its number among that layer's bit planes, or None if that layer was not split.
        input_plane: Which plane of the input it takes, from 0 for the lowest bit, or None likewise.
        weight_plane: Which plane of the weights it holds, or None likewise.
        op_type: "SubMacConv" or "SubMacGemm".
        weight_shape: [output channels, inputs of each channel, *kernel shape].
        reduction_length: The number of products in one output.
        array_size: The number of cells in an array.
        tiles: The number of tiles in one output.
        sub_macs: The number of reads for one sample, if it is known.
        clip: The lowest and the highest level of the clipping range.
        clipped_share: The share of reads whose level lies outside that range.
        worst_diagonal: The least probability that a kept level reads as it does without variation.
        readings: The number of readings that the readout can give.
        value_bits: The number of bits that a reading's value needs.
        reordered: Whether the rows have another order than in the source model.
        alternate: Whether every second tile is negated and its result subtracted.
        histogram: Each level's share of the reads.
        p_map: The probability of each reading, as [level, reading]. If all values are levels, it is
            padded to one column for each level.
        odd_p_map: The same for a race neuron's odd sums, with a column for each reading.
        values: The value of each column of `p_map`.
        offset: The current that is subtracted, in units of one cell's current.
        currents: Each level's net current, in the same unit.
        spike_cycles: The clock cycle in which each level is latched, or None if it never fires.
        trim: The layer's trim setting.
        array: The index of the first layer with these weights, whose array this layer uses.
        input_density: The share of its inputs that are not zero, if measured. For spikes it is the
            firing rate.
        placement: Its counts, energy and time on the accelerator, if there is one.
    """

    name: str
    source: str
    plane: int | None
    input_plane: int | None
    weight_plane: int | None
    op_type: str
    weight_shape: list[int]
    reduction_length: int
    array_size: int
    tiles: int
    sub_macs: int | None
    clip: tuple[int, int]
    clipped_share: float
    worst_diagonal: float
    readings: int
    value_bits: int
    reordered: bool
    alternate: bool
    histogram: tuple[float, ...]
    p_map: list[list[float]]
    odd_p_map: list[list[float]] | None
    values: list[float]
    offset: float | None
    currents: list[float] | None
    spike_cycles: list[int | None] | None
    trim: int | None
    array: int
    input_density: float | None
    placement: dict[str, Any] | None


@dataclass(frozen=True)
class Description:
    """Holds what `inspect` reports about a whole model.

    Attributes:
        design: How the model was designed.
        layers: The description of each analog layer.
        costs: The hardware's capacitance, area, latency and energy.
        options: The options of the compilation, as a file stores them.
        format_version: The version of the file format that this design needs.
        unknown_work: A clause that names the layers whose work is not known, if there are any.
    """

    design: Design
    layers: list[LayerDescription]
    costs: Costs
    options: dict[str, Any]
    format_version: int
    unknown_work: str | None

    @property
    def is_untimed(self) -> bool:
        """Return whether the model's neuron reads without spike times, as the race neuron does."""
        return not (self.design.from_mapping or self.design.circuit.times_spikes)

    @property
    def _circuit_label(self) -> str:
        """Return the neuron's name or, for the threshold neuron, its drive and variation."""
        method = self.design.options.method
        return self.design.circuit.label(method.chosen_drive, method.variation_label)

    def _traits(self, alternating: str) -> list[str]:
        """Return words for a rounded input, alternation and retraining, where they apply."""
        words = []
        if bits := self.design.options.lowering.input_bits:
            words.append(f"{bits}-bit input")
        if any(layer.alternate for layer in self.layers):
            words.append(alternating)
        if self.design.retraining:
            words.append("retrained")
        return words

    @property
    def label(self) -> str:
        """Return a short name for the design, with its method, drive and variation."""
        if self.design.from_mapping:
            return "your own table"
        words = [self._circuit_label, *self._traits("alternating tiles")]
        if not self.is_untimed:  # any other neuron has only one method
            words.insert(0, self.design.options.label(self.costs.charge_cycles))
        return ", ".join(words)

    @property
    def _json_label(self) -> str:
        """Return the JSON's "method". Programs may compare it, so it keeps its released wording."""
        design = self.design
        if design.from_mapping or design.circuit.is_own_readout:
            return self.label
        options = design.options
        method = options.method.json_label(options.array_size, self.costs.charge_cycles)
        return ", ".join([method, *self._traits("alternating"), self._circuit_label])

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc inspect --json` prints."""
        design = self.design
        drive = None if design.from_mapping else design.options.method.chosen_drive
        known = None if design.from_mapping else not design.options.lacks_a_circuit
        parts = (
            *("circuit", "preprocessing", "calibration_samples", "search", "retraining"),
            *("classes", "score", "label_column", "measure", "quantised_inputs"),
        )
        findings = design.findings or Findings()
        chip = self.costs.chip
        shares = chip.skipped if chip else [LayerShare()] * len(design.skipped)
        return {
            "format_version": self.format_version,
            "method": self._json_label,
            "options": self.options,
            **{name: to_json(getattr(design, name)) for name in parts},
            "skipped": [
                to_json(layer) | share.to_json()
                for layer, share in zip(design.skipped, shares, strict=True)
            ],
            "measured_accuracy": to_json(findings.accuracy),
            "limiting_layers": list(findings.limiting_layers),
            "layers": to_json(self.layers),
            "hardware": self.costs.flat() | {"drive": drive, "circuit_known": known},
            "accelerator": chip and chip.to_json(),
        }


def _worst_diagonal(readout: Readout, timing: SpikeTiming | None) -> float:
    """Return the least probability that a kept level reads as it does without variation."""
    low, high = readout.clip
    nominal = timing.values if timing else readout.likeliest
    probabilities = (readout.p_map * (readout.values == nominal[:, None])).sum(axis=1)
    return float(probabilities[low : high + 1].min())


def _placement(index: int, chip: ChipCosts | None) -> dict[str, Any] | None:
    """Return a layer's counts, energy and time on the chip. Those that are unknown are None."""
    if chip is None:
        return None
    counts = to_json(chip.counts[index]) or dict.fromkeys(names_of(LayerCounts))
    return counts | chip.layers[index].to_json()


def _layer(layer: AnalogLayer, chip: ChipCosts | None) -> LayerDescription:
    """Return the description of one analog layer."""
    readout = layer.readout
    low, high = readout.clip
    timing = layer.setup.spike_timing() if layer.setup else None
    padded = readout.reads_levels
    inputs = layer.reduction_length // layer.window.taps
    return LayerDescription(
        name=layer.name,
        source=layer.source,
        plane=layer.plane.number if layer.plane else None,
        input_plane=layer.plane.input_plane if layer.plane else None,
        weight_plane=layer.plane.weight_plane if layer.plane else None,
        op_type="SubMacConv" if layer.window.rank else "SubMacGemm",
        weight_shape=[layer.channels, inputs, *layer.window.kernel_shape],
        reduction_length=layer.reduction_length,
        array_size=layer.array_size,
        tiles=layer.tiles,
        sub_macs=layer.sub_macs,
        clip=(low, high),
        clipped_share=float(sum(layer.histogram[:low] + layer.histogram[high + 1 :])),
        worst_diagonal=_worst_diagonal(readout, timing),
        readings=len(readout.values),
        value_bits=ReadTables.of(readout).value_bits,
        reordered=layer.order is not None,
        alternate=layer.alternate,
        histogram=layer.histogram,
        p_map=(readout.square() if padded else readout.p_map).tolist(),
        odd_p_map=None if readout.odd_p_map is None else readout.odd_p_map.tolist(),
        values=list(range(layer.array_size + 1)) if padded else readout.values.tolist(),
        offset=timing.offset if timing else None,
        currents=timing.currents if timing else None,
        spike_cycles=timing.spike_cycles if timing else None,
        array=layer.array,
        trim=timing.trim if timing else None,
        input_density=layer.density,
        placement=_placement(layer.index, chip),
    )


def describe(layers: Sequence[AnalogLayer], design: Design, costs: Costs) -> Description:
    """Return the description of a model with these layers, design and costs."""
    described = [_layer(layer, costs.chip) for layer in layers]
    version, _ = stored_design(design, layers, costs)
    options = stored_options(design, layers)
    return Description(design, described, costs, options, version, unknown_work(layers, design))
