"""A design's lot of chips: a seed and a condition give one, as the readouts of its layers."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from capmin_compiler.hardware.calibration import READS, Calibrator, Settings
from capmin_compiler.hardware.chip import Chip, Order
from capmin_compiler.hardware.errors import NOMINAL, Condition, Spread
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.hardware.levels import Integers, Numbers
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise, Variation
from capmin_compiler.ops.errors import CapminWarning, ModelError, OptionError, require
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer


@dataclass(frozen=True)
class Lot:
    """What the repeats of a model run on: the design's own circuit, unless one `replaces` it.

    The chips come from that circuit's formula or table, unless they have another `source`.
    """

    model: LoweredModel
    variation: Variation = "read"
    calibrate: bool = False
    replaces: NeuronCircuit | None = None
    conditions: Sequence[Condition] = (NOMINAL,)
    source: Callable[[Order], Chip] | None = None

    def __post_init__(self) -> None:
        Noise(0, self.variation)
        name, designed = self.model.name, self.model.design.circuit
        require(
            not (
                self.model.design.from_mapping
                and (self.calibrate or self._other_neurons or self._drifts)
            ),
            f"{name}: a --mapping says nothing of the circuit, so there is none to replace or"
            " calibrate, but for its faulty cells. Compile with --spike-times or a --method.",
            ModelError,
        )
        require(
            self.circuit.kind == designed.kind,
            f"{name} was designed for a {designed.kind} neuron, and cannot run on a"
            f" {self.circuit.kind} neuron. Replace single keys, or compile it for that circuit.",
        )
        require(
            self.circuit.can_be_calibrated or not self.calibrate,
            f"{name}: the {designed.kind} neuron has no trim and no table that a tester could set."
            " Leave out --calibrate.",
        )
        try:
            _ = self._setups
            for condition in () if self.source else self.conditions:
                self.circuit.check_condition(condition)
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error

    @classmethod
    def as_sold(cls, model: LoweredModel, **settings: Any) -> Self:
        """Calibrated, where chips differ and a tester can do anything."""
        lot = cls(model, **settings)
        possible = lot.circuit.can_be_calibrated and not model.design.from_mapping
        return replace(lot, calibrate=lot.has_chips and possible)

    @property
    def circuit(self) -> NeuronCircuit:
        return self.replaces or self.model.design.circuit

    @cached_property
    def _setups(self) -> list[NeuronSetup]:
        design = self.model.design
        return [self.circuit.adopted(x.neuron, design.circuit) for x in design.layers if x.neuron]

    @property
    def _other_neurons(self) -> bool:
        """Whether the circuit is replaced in more than its faults."""
        faults = {one.name: getattr(self.circuit, one.name) for one in fields(CellFaults)}
        return self.circuit != replace(self.model.design.circuit, **faults)

    @property
    def _drifts(self) -> bool:
        return tuple(self.conditions) != (NOMINAL,)

    @property
    def _as_stored(self) -> bool:
        """Whether the file's own P_maps say all there is to say."""
        changed = self.calibrate or self._other_neurons or self.source or self._drifts
        plain = self.circuit.is_its_p_maps(self.variation == "chip")
        return self.model.design.from_mapping or (plain and not changed)

    @property
    def has_chips(self) -> bool:
        """Whether a repeat is another chip, and not only another run."""
        return self.circuit.has_chips or self.variation == "chip" or self.source is not None

    @property
    def repeats_differ(self) -> bool:
        if self._as_stored:
            return self.model.is_random or self.circuit.has_errors("cell")
        varies = self.circuit.varies(self.model.design.options.spread)
        return varies or self.circuit.has_chips or self.model.has_random_ops or bool(self.source)

    def warn_of_idle_settings(self) -> None:
        design, circuit, idle = self.model.design, self.circuit, []
        if self.replaces == design.circuit:
            idle.append("--circuit has no effect: the model was designed for these very values.")
        offset_varies = isinstance(circuit, ThresholdCircuit) and circuit.chip_offset_sigma
        if offset_varies and design.options.chosen_drive != "offset":
            idle.append("The circuit's chip_offset_sigma has no effect: the design has no offset.")
        if circuit.has_chips and len(circuit.trim_settings) > 1 and not self.calibrate:
            idle.append(
                "The circuit's trim has no effect on its chips' errors without --calibrate."
            )
        for message in idle:
            warnings.warn(f"{self.model.name}: {message}", CapminWarning, stacklevel=3)

    def draw(self, seed: int) -> tuple[list[LoweredModel], Noise]:
        """The model as this chip computes it in each condition, and the draws of its reads."""
        model, options = self.model, self.model.design.options
        if self.circuit.has_errors("cell"):
            faulty = (self.circuit.with_faults(layer, seed) for layer in model.layers)
            model = replace(model, layers=tuple(faulty))
        if self._as_stored:
            return [model], Noise(seed, self.variation)
        channels = max(layer.channels for layer in model.layers)
        spread = Spread(options.sigma, options.offset_sigma)
        order = Order(seed, channels, spread, self.variation == "chip", self.calibrate)
        chip = (self.source or self.circuit.chip)(order)
        by_layer = [self._on_chip(layer, chip, seed) for layer in model.layers]
        models = [replace(model, layers=layers) for layers in zip(*by_layer, strict=True)]
        return models, Noise(seed, "read" if chip.by_neuron else self.variation)

    def _on_chip(self, layer: SubMacLayer, chip: Chip, seed: int) -> list[SubMacLayer]:
        setup, rng = self._setups[layer.index], np.random.default_rng([seed, 2, layer.array])
        if self.circuit.neurons:
            assignment = np.arange(layer.channels)[:, None] % chip.size
        else:
            assignment = rng.integers(chip.size, size=(layer.channels, layer.tiles))
        trims, values = np.full(chip.size, setup.trim), np.array([setup.values])
        settings = Settings(trims, setup.last_cycles, values)
        if self.calibrate:
            settings = _calibrator_of(self.model, layer).calibrate(
                partial(_probe, chip, setup, rng),
                chip.size,
                self.circuit.trim_settings,
                own_tables=self.circuit.neurons is not None,
            )
        found = [chip.shares(setup, settings.trims, settings.edges, x) for x in self.conditions]
        if not chip.by_neuron:
            readouts = (Readout(p_maps.mean(axis=0), settings.values[0]) for p_maps in found)
            return [replace(layer, readout=readout) for readout in readouts]
        style = chip.by_sum, self.model.design.draws_in_strips
        tables = (ChipReadouts.of(p_maps, settings.values, assignment, *style) for p_maps in found)
        return [replace(layer, neurons=neurons) for neurons in tables]


def _calibrator_of(model: LoweredModel, layer: SubMacLayer) -> Calibrator:
    setup, readout = model.design.layers[layer.index].neuron, layer.readout
    assert setup is not None
    histogram = model.array_histograms()[layer.index]
    return Calibrator(setup, readout.p_map @ readout.values, histogram, model.read_cycles)


def _probe(
    chip: Chip,
    setup: NeuronSetup,
    rng: np.random.Generator,
    trims: Integers,
    edges: Integers,
    trimming: bool,
) -> Numbers:
    """All that a tester learns of the chip: counts of a finite number of reads."""
    chances = chip.tested(setup, trims, edges, trimming)
    if np.isin(chances, (0, 1)).all():
        return chances
    return rng.multinomial(READS, chances / chances.sum(axis=-1, keepdims=True)) / READS
