"""Computes the energy, time and area of a network on a whole chip, as counts times unit prices.

docs/accelerator.md gives the formulas, and says what they leave out.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from capmin_compiler.costs.chip_figures import (
    ChipArea,
    ChipCosts,
    ChipEnergy,
    ChipFigures,
    LayerShare,
)
from capmin_compiler.costs.counts import LayerCounts, stored_bits, sum_bits
from capmin_compiler.costs.energy import DigitalWork, LayerWork
from capmin_compiler.costs.tiles import TilePrices, analog_tile, digital_tile
from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, Sizing
from capmin_compiler.hardware.placement import Placement


class PlacedLayer(NamedTuple):
    """Holds an analog layer's work, its place on the chip, and its input's number of elements."""

    work: LayerWork
    placement: Placement
    inputs: int

    def counts(self, one_bit: bool) -> LayerCounts:
        return LayerCounts.of(self.placement, self.work.positions or 0, one_bit, self.work.plane)

    @property
    def bits_written(self) -> int:
        """Return the bits of its input. The first bit plane of a layer counts those of all."""
        if (plane := self.work.plane) is None:
            return self.inputs
        return self.inputs * plane.input_planes * plane.is_first


class _DigitalLayer(NamedTuple):
    """Holds the counts of a layer that stays digital.

    It has gates for all of its weights, and computes one position in each cycle. But on a streaming
    chip, a layer that could be analog `streams` as the analog ones do: it has only as many gates as
    the fabric has cells, and loads its weights into them in passes. Otherwise a layer would seem to
    save the loading of its weights by staying digital.
    """

    work: DigitalWork
    positions: int
    weights: int
    input_bits: int
    weight_bits: int
    streams: bool

    @classmethod
    def of(cls, work: DigitalWork, circuit: NeuronCircuit, chip: Accelerator) -> "_DigitalLayer":
        positions = max(1, (work.outputs or 0) // (work.channels or 1))
        streams = work.could_be_analog and not chip.resident
        return cls(work, positions, work.weights or 0, *work.widths(circuit), streams)

    @property
    def gates(self) -> int:
        """Return the number of one-bit multipliers that all of its weights would need."""
        return self.work.macs // self.positions * self.input_bits * self.weight_bits

    @property
    def bits_loaded(self) -> int:
        """Return the weight bits that are loaded for one batch."""
        return self.work.macs // self.positions * self.weight_bits * self.streams

    @property
    def bits_written(self) -> int:
        return (self.work.inputs or 0) * self.input_bits

    @property
    def bits_read(self) -> int:
        windows = self.work.macs // (self.work.channels or 1)
        return max(windows * self.input_bits, self.bits_written)


def _own_arrays(layers: Iterable[PlacedLayer]) -> list[PlacedLayer]:
    """Return the layers without those that use the weights of an earlier one again."""
    return [one for one in layers if one.placement.layer.shares is None]


@dataclass(frozen=True)
class _Chip:
    """Prices a network on an accelerator, with the tiles of one design.

    Attributes:
        accelerator: The chip's arrays, memories and wires.
        circuit: The prices of logic gates.
        layers: The analog layers.
        tiles: The prices of each one's tiles.
        digital: The layers that stay digital.
        streaming_cells: The number of cells in the fabric of a streaming chip.
        any_tile: The prices of one of the design's tiles, which give its cells' size and its time.
        digital_adders: The adders that a change passes through in one cycle of a digital layer.
    """

    accelerator: Accelerator
    circuit: NeuronCircuit
    layers: Sequence[PlacedLayer]
    tiles: Sequence[TilePrices]
    digital: Sequence[_DigitalLayer]
    streaming_cells: int
    any_tile: TilePrices
    digital_adders: int

    @cached_property
    def _counts(self) -> list[LayerCounts]:
        pairs = zip(self.layers, self.tiles, strict=True)
        return [layer.counts(tile.value_bits == 1) for layer, tile in pairs]

    @cached_property
    def _cells(self) -> int:
        if not self.accelerator.resident:
            return self.streaming_cells * bool(self.layers)
        return sum(one.placement.cells for one in _own_arrays(self.layers))

    @cached_property
    def _weight_bits(self) -> int:
        """Return the size of the weight memory."""
        bits = sum(one.weights * one.weight_bits for one in self.digital)
        if not self.accelerator.resident:
            bits += sum(stored_bits(one.placement) for one in _own_arrays(self.layers))
        return bits

    @cached_property
    def _buffer_bits(self) -> int:
        """Return the size of the buffer, which holds what the most demanding layer needs."""
        needs = [one.bits_written + (one.work.outputs or 0) for one in self.digital]
        for layer, tile, counts in zip(self.layers, self.tiles, self._counts, strict=True):
            columns = layer.placement.used_columns * bool(counts.partial_sum_bits)
            unfinished = columns * sum_bits(layer.placement, tile.value_bits == 1)
            at_a_position = layer.work.channels + unfinished
            needs.append(layer.bits_written + at_a_position * (layer.work.positions or 0))
        return self.accelerator.batch * max(needs)

    def _area(self) -> ChipArea:
        bit_um2 = self.accelerator.sram_um2
        gate_um2 = (self.circuit.xnor_um2 or 0) + (self.circuit.adder_um2 or 0)
        gates = sum(x.weights * x.input_bits * x.weight_bits for x in self.digital if not x.streams)
        gates += min(
            self.streaming_cells, max((x.gates for x in self.digital if x.streams), default=0)
        )
        return ChipArea(
            arrays=self._cells * self.any_tile.cell_um2 / 1e6,
            weights=self._weight_bits * bit_um2 / 1e6,
            buffers=self._buffer_bits * bit_um2 / 1e6,
            digital_layers=gates * gate_um2 / 1e6,
        )

    @cached_property
    def _loaded_bit_pj(self) -> float:
        """Return the energy of bringing one bit from the weight memory into a cell."""
        chip = self.accelerator
        return (
            chip.sram_read_pj
            + chip.hop_pj(self._weight_bits * chip.sram_um2)
            + (self.circuit.toggle_pj or 0)
            + chip.wire_pj(math.sqrt(self.any_tile.cell_um2) * chip.columns / 2)
        )

    def _digital_cycles(self, layer: _DigitalLayer) -> float:
        """Return the cycles of a digital layer. Loading takes one for each column of cells."""
        if not layer.streams:
            return layer.positions
        chip = self.accelerator
        loading = -(-layer.bits_loaded * chip.columns // self.streaming_cells) / chip.batch
        return layer.positions * -(-layer.gates // self.streaming_cells) + loading

    def _analog_energy(self, index: int, logic_share: float) -> ChipEnergy:
        """Return an analog layer's energy without leakage. Logic takes `logic_share` of its own."""
        chip = self.accelerator
        layer = self.layers[index]
        tile = self.tiles[index]
        counts = self._counts[index]
        placement = layer.placement
        pitch_um = math.sqrt(tile.cell_um2)
        hop = chip.hop_pj(placement.cells * tile.cell_um2)
        buffers = (
            counts.input_bits_read * (chip.sram_read_pj + hop + self.circuit.register_pj(1))
            + layer.bits_written * (chip.sram_write_pj + hop)
            + counts.partial_sum_bits * (chip.sram_read_pj + chip.sram_write_pj + 2 * hop)
        )
        sums = tile.sums_pj
        if placement.used_slots > 1:  # each reading travels down its column, past one tile
            sums += tile.value_bits * chip.wire_pj(layer.work.size * pitch_um) / 4
        tile_share = 1 if tile.is_analog else logic_share
        return ChipEnergy(
            neurons=counts.reads * tile.neurons_pj * tile_share,
            rows=counts.reads * tile.rows_pj * tile_share,
            sums=counts.reads * sums * logic_share,
            weights=counts.weight_bits_loaded * self._loaded_bit_pj,
            buffers=buffers,
        )

    def _digital_energy(self, layer: _DigitalLayer, logic_share: float) -> ChipEnergy:
        chip = self.accelerator
        return ChipEnergy(
            weights=layer.bits_loaded / chip.batch * self._loaded_bit_pj,
            buffers=layer.bits_read * chip.sram_read_pj + layer.bits_written * chip.sram_write_pj,
            digital_layers=layer.work.energy_pj(self.circuit) * logic_share,
        )

    def shares(self, logic_share: float, adder_ps: float) -> list[LayerShare]:
        """Return each analog and then each digital layer's share, for logic of these properties."""
        analog_ns = self.any_tile.analog_ns
        adders = max(tile.adders_in_series for tile in (self.any_tile, *self.tiles))
        array_ns = max(analog_ns, adders * adder_ps / 1e3)
        digital_ns = max(array_ns, self.digital_adders * adder_ps / 1e3)
        found = [
            (self._analog_energy(index, logic_share), counts.cycles * array_ns / 1e3)
            for index, counts in enumerate(self._counts)
        ]
        found += [
            (
                self._digital_energy(layer, logic_share),
                self._digital_cycles(layer) * digital_ns / 1e3,
            )
            for layer in self.digital
        ]
        bits = self._cells + self._weight_bits + self._buffer_bits
        leakage_uw = bits * self.accelerator.leakage_pw / 1e6
        return [LayerShare(replace(energy, leakage=leakage_uw * us), us) for energy, us in found]

    def _totals(self, logic_share: float, adder_ps: float) -> tuple[ChipEnergy, float]:
        """Return the energy and the time in µs of an inference."""
        shares = self.shares(logic_share, adder_ps)
        energy = sum((one.energy_breakdown_pj or ChipEnergy() for one in shares), ChipEnergy())
        return energy, sum(one.latency_us or 0 for one in shares)

    def figures(self) -> ChipFigures:
        """Return the design's figures."""
        circuit = self.circuit
        energy, time_us = self._totals(1, circuit.adder_ps or 0)
        low_energy = None
        low_time_us = None
        if circuit.low_supply_share:
            slower_ps = circuit.low_supply_adder_ps
            low_energy, low_time_us = self._totals(circuit.low_supply_share, slower_ps or 0)
            low_time_us = slower_ps and low_time_us
        area = self._area()
        pairs = list(zip(self.layers, self._counts, strict=True))
        each = [x.placement.layer.weights.size * (x.work.positions or 0) for x in self.layers]
        macs = sum(each)
        # A multiply-add of the source network counts once, however many bit planes compute it.
        planes = (layer.work.plane for layer in self.layers)
        once = sum(n for n, x in zip(each, planes, strict=True) if x is None or x.is_first)
        offered = sum(layer.placement.cells * counts.compute_cycles for layer, counts in pairs)
        return ChipFigures(
            area_mm2=area.total,
            area_breakdown_mm2=area,
            cycles=sum(x.cycles for x in self._counts)
            + sum(map(self._digital_cycles, self.digital)),
            latency_us=time_us,
            inferences_per_s=1e6 / time_us,
            energy_per_inference_pj=energy.total,
            energy_breakdown_pj=energy,
            tops_per_w=2 * (once + sum(x.work.macs for x in self.digital)) / energy.total,
            utilisation=macs / offered if offered else None,
            low_supply_energy_per_inference_pj=low_energy.total if low_energy else None,
            low_supply_latency_us=low_time_us,
        )


def _missing_prices(circuit: NeuronCircuit) -> str | None:
    """Return why the circuit cannot price a chip's logic, or None if it can."""
    keys = ("xnor_pj", "adder_ps", "xnor_um2")
    if missing := [key for key in keys if getattr(circuit, key) is None]:
        return (
            f"the circuit lacks the prices of logic ({', '.join(missing)}). Use --circuit sky130"
            " or sky130-race, or make one of them the `base` of your circuit file"
        )
    return None


def _neurons(layers: Sequence[PlacedLayer], accelerator: Accelerator) -> tuple[int, int]:
    """Return the number of neurons on the chip, and how many of them no layer uses."""
    if accelerator.resident:
        return sum(x.work.channels * x.work.tiles for x in _own_arrays(layers)), 0
    used = sum(
        max(
            (x.placement.used_slots for x in layers if column < x.placement.used_columns), default=0
        )
        for column in range(accelerator.columns)
    )
    neurons = accelerator.columns * accelerator.stack
    return neurons, neurons - used


def chip_costs(
    layers: Sequence[PlacedLayer],
    digital: Sequence[DigitalWork | None],
    circuit: NeuronCircuit,
    sizing: Sizing,
    unknown_work: str | None,
    split: Sequence[DigitalWork | None] = (),
) -> ChipCosts:
    """Return the costs of the placed layers and the digital ones on their accelerator.

    `unknown_work` says which layer's work is not known, if any. There is no total then. `split`
    has the source layers of the bit planes, on which the digital designs are priced.
    """
    accelerator = layers[0].placement.accelerator
    whole = [layer for layer in layers if not layer.work.plane]
    one_bit = any(layer.work.reads_one_bit for layer in whole)
    costs = ChipCosts(
        accelerator,
        ChipFigures(),
        ChipFigures(),
        ChipFigures() if one_bit else None,
        tuple(x.counts(x.work.reads_one_bit) if x.work.positions else None for x in layers),
        (LayerShare(),) * len(layers),
        (LayerShare(),) * len(digital),
        *_neurons(layers, accelerator),
        no_total_because=_missing_prices(circuit) or unknown_work,
    )
    if costs.no_total_because:
        return costs

    def in_logic(works: Sequence[DigitalWork | None]) -> list[_DigitalLayer]:
        return [_DigitalLayer.of(work, circuit, accelerator) for work in works if work]

    exact = [digital_tile(x.work, x.placement, circuit, sign_only=False) for x in layers]
    chip = _Chip(
        accelerator,
        circuit,
        whole,
        [tile for tile, layer in zip(exact, layers, strict=True) if not layer.work.plane],
        in_logic([*digital, *split]),
        streaming_cells=layers[0].placement.cells,
        any_tile=exact[0],
        digital_adders=max(tile.adders_in_series for tile in exact),
    )
    costs = replace(costs, exact=chip.figures())
    if one_bit:
        signs = [digital_tile(x.work, x.placement, circuit, x.work.reads_one_bit) for x in whole]
        costs = replace(costs, sign_only=replace(chip, tiles=signs, any_tile=signs[0]).figures())
    sized = sizing.latency_ns and circuit.tile_um2(sizing) is not None
    if not (sized and all(x.work.setup for x in layers)):
        reason = (
            "a table of readings says nothing of the neuron's energy. Give the readout a cost, with"
            ' a circuit file of kind = "readout"'
        )
        return replace(costs, no_total_because=reason)
    tiles = [analog_tile(x.work, x.placement, circuit, sizing) for x in layers]
    own = replace(chip, layers=layers, tiles=tiles, any_tile=tiles[0], digital=in_logic(digital))
    shares = tuple(own.shares(1, circuit.adder_ps or 0))
    return replace(
        costs, own=own.figures(), layers=shares[: len(layers)], skipped=shares[len(layers) :]
    )
