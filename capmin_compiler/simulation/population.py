"""This module draws simulated chips for a design.

A chip is one draw of a circuit's errors, fixed by a seed. In each condition (a temperature and a
supply), it is represented as a copy of the model whose layers have that chip's readouts.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from capmin_compiler.hardware.calibration import Calibrator, read_chip
from capmin_compiler.hardware.chip import POOLED_NEURONS, Chip, ChipSpec
from capmin_compiler.hardware.circuit import fit_range_of
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.hardware.levels import Integers
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.hardware.variation import NOMINAL, Condition, CurrentVariation
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import CapminWarning, ModelError, OptionError, require
from capmin_compiler.ops.readout import Readout
from capmin_compiler.options import Scenario


@dataclass(frozen=True)
class ChipPopulation:
    """Draws the chips on which a design is tested. A seed gives one chip.

    Attributes:
        model: The design.
        scenario: The conditions, and how chips vary and whether they are calibrated.
        other_circuit: Another circuit to run the design on, in the place of its own.
        chip_factory: A chip factory, such as SPICE's. With None, the circuit makes the chips from
            its formula or table.
        in_logic: The indices of layers that stand for digital ones, and get no chip's errors.
    """

    model: LoweredModel
    scenario: Scenario = field(default_factory=Scenario)
    other_circuit: NeuronCircuit | None = None
    chip_factory: Callable[[ChipSpec], Chip] | None = None
    in_logic: frozenset[int] = frozenset()

    def __post_init__(self) -> None:
        name = self.model.name
        designed = self.model.design.circuit
        require(
            not (
                self.model.design.from_mapping
                and (self.scenario.calibrate or self._other_neurons or self._drifts)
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
            self.circuit.can_be_calibrated or not self.scenario.calibrate,
            f"{name}: the {designed.kind} neuron has no trim and no table that a tester could set."
            " Leave out --calibrate.",
        )
        try:
            _ = self._setups
            for condition in () if self.chip_factory else self.conditions:
                self.circuit.check_condition(condition)
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        """Return every combination of the scenario's temperatures and supplies."""
        return self.scenario.conditions

    def in_condition(self, condition: Condition) -> Self:
        """Return the same chips in only one condition."""
        return replace(self, scenario=self.scenario.in_condition(condition))

    def calibrated(self) -> Self:
        """Return a population whose chips are calibrated, if they vary and the neuron allows it."""
        possible = self.circuit.can_be_calibrated and not self.model.design.from_mapping
        return replace(self, scenario=replace(self.scenario, calibrate=self.has_chips and possible))

    @property
    def circuit(self) -> NeuronCircuit:
        """Return the circuit that is simulated: `other_circuit`, or else the design's own."""
        return self.other_circuit or self.model.design.circuit

    @property
    def _neurons_in_use(self) -> int | None:
        """Return how many neurons of the accelerator are simulated, or None without one."""
        if not (accelerator := self.model.design.accelerator):
            return None
        if accelerator.resident:
            return POOLED_NEURONS
        return min(accelerator.columns * accelerator.stack, POOLED_NEURONS)

    @cached_property
    def _placed_circuit(self) -> NeuronCircuit:
        """Return the circuit with the accelerator's number of neurons, if there is one."""
        if not (accelerator := self.model.design.accelerator):
            return self.circuit
        return replace(self.circuit, neurons=None if accelerator.resident else self._neurons_in_use)

    @cached_property
    def _setups(self) -> list[NeuronSetup]:
        """Return each layer's neuron set-up, carried over to the circuit that is simulated."""
        designed_for = self.model.design.circuit
        return [self.circuit.retarget(setup, designed_for) for setup in self.model.setups]

    @property
    def _other_neurons(self) -> bool:
        """Return whether the circuit differs from the design's in more than its cell faults."""
        faults = {one.name: getattr(self.circuit, one.name) for one in fields(CellFaults)}
        return self.circuit != replace(self.model.design.circuit, **faults)

    @property
    def _drifts(self) -> bool:
        """Return whether the scenario has any condition other than the nominal one."""
        return tuple(self.conditions) != (NOMINAL,)

    @property
    def _as_stored(self) -> bool:
        """Return whether the model's stored readouts apply as they are, with no neurons to draw."""
        changed = (
            self.scenario.calibrate or self._other_neurons or self.chip_factory or self._drifts
        )
        plain = self._placed_circuit.needs_no_chips(self.scenario.variation == "chip")
        return self.model.design.from_mapping or (plain and not changed)

    @property
    def has_chips(self) -> bool:
        """Return whether each repeat is another chip, and not only another run."""
        return (
            self._placed_circuit.has_chips
            or self.scenario.variation == "chip"
            or self.chip_factory is not None
        )

    @property
    def repeats_differ(self) -> bool:
        """Return whether two seeds can give different outputs."""
        if self._as_stored:
            return self.model.is_random or self.circuit.has_errors("cell")
        varies = self.circuit.varies(self.model.design.options.current_variation)
        return (
            varies
            or self._placed_circuit.has_chips
            or self.model.has_random_ops
            or bool(self.chip_factory)
        )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.model.name}: {message}", CapminWarning, stacklevel=4)

    def warn_of_idle_trim(self) -> None:
        """Warn if the chips vary and have a trim, but the scenario does not calibrate them."""
        has_trim = len(self.circuit.trim_settings) > 1
        if self.circuit.has_chips and has_trim and not self.scenario.calibrate:
            self._warn("The circuit's trim has no effect on its chips' errors without --calibrate.")

    def warn_of_extrapolation(self) -> None:
        """Warn if the array size or a condition lies outside what the circuit was fitted for."""
        size = self.model.design.options.array_size
        for message in fit_range_of(self.circuit).extrapolations(size, self.conditions):
            self._warn(message)

    def warn_of_idle_settings(self) -> None:
        """Warn of every circuit key that has no effect on this design in this scenario."""
        design = self.model.design
        if self.other_circuit == design.circuit:
            self._warn("--circuit has no effect: the model was designed for these very values.")
        alternates = self.model.layers[0].alternate
        if self.circuit.alternate not in (design.circuit.alternate, alternates):
            self._warn(
                "The circuit's `alternate` has no effect here, because alternation is compiled into"
                f" the design. Compile with --{'no-' if alternates else ''}alternate."
            )
        if design.accelerator and self.circuit.neurons != design.circuit.neurons:
            self._warn("The circuit's `neurons` has no effect, because the accelerator sets that.")
        for message in self.circuit.idle_keys(design.options.method.chosen_drive):
            self._warn(message)
        self.warn_of_idle_trim()

    def draw(self, seed: int) -> tuple[list[LoweredModel], Noise]:
        """Draw the chip of this seed, and return (one model for each condition, read noise).

        Each model computes what the chip does in that condition. The noise fixes the random draws
        of its reads.
        """
        model = self.model
        method = self.model.design.options.method
        accelerator = self.model.design.accelerator
        if self.circuit.has_errors("cell"):
            faulty = (
                x if x.index in self.in_logic else self.circuit.with_faults(x, seed, accelerator)
                for x in model.layers
            )
            model = replace(model, layers=tuple(faulty))
        if self._as_stored:
            return [model], Noise(seed, self.scenario.variation)
        channels = self._neurons_in_use or max(layer.channels for layer in model.layers)
        current_variation = CurrentVariation(method.sigma, method.offset_sigma)
        spec = ChipSpec(
            seed,
            channels,
            current_variation,
            self.scenario.variation == "chip",
            self.scenario.calibrate,
        )
        chip = (self.chip_factory or self._placed_circuit.chip)(spec)
        by_layer = [self._on_chip(layer, chip, seed) for layer in model.layers]
        models = [replace(model, layers=layers) for layers in zip(*by_layer, strict=True)]
        return models, Noise(seed, "read" if chip.by_neuron else self.scenario.variation)

    def _on_chip(self, layer: AnalogLayer, chip: Chip, seed: int) -> list[AnalogLayer]:
        """Return the layer as this chip computes it, once for each condition.

        The layer's tiles are assigned to the chip's neurons, which are calibrated if the scenario
        asks for it. One calibration serves all conditions.
        """
        if layer.index in self.in_logic:
            return [layer] * len(self.conditions)
        setup = self._setups[layer.index]
        rng = np.random.default_rng([seed, 2, layer.array])
        assignment = self._assignment(layer, chip, seed, rng)
        settings = None
        values = np.array([setup.values])
        if self.scenario.calibrate:
            calibration = self._calibrator(layer).calibrate(
                partial(read_chip, chip, setup, rng),
                chip.size,
                self.circuit.trim_settings,
                own_tables=self._placed_circuit.neurons is not None,
            )
            settings = calibration.settings
            values = calibration.values
        found = [chip.probabilities(setup, condition, settings) for condition in self.conditions]
        if not chip.by_neuron:
            readouts = (Readout(p_maps.mean(axis=0), values[0]) for p_maps in found)
            return [replace(layer, readout=readout) for readout in readouts]
        style = chip.by_sum, self.model.design.draws_in_strips
        tables = (ChipReadouts.of(p_maps, values, assignment, *style) for p_maps in found)
        return [replace(layer, neurons=neurons) for neurons in tables]

    def _assignment(
        self, layer: AnalogLayer, chip: Chip, seed: int, rng: np.random.Generator
    ) -> Integers:
        """Return which of the chip's simulated neurons reads each tile, as [channel, tile].

        If an accelerator has more neurons than are simulated, each of them takes the errors of a
        simulated one at random, and keeps them in every layer.
        """
        if accelerator := self.model.design.accelerator:
            placement = Placement(accelerator, layer)
            if accelerator.resident or accelerator.columns * accelerator.stack > chip.size:
                return np.asarray(placement.draws(seed, 5, 1)[..., 0] * chip.size, np.int64)
            return placement.neurons()
        if self.circuit.neurons:
            return np.arange(layer.channels)[:, None] % chip.size
        return rng.integers(chip.size, size=(layer.channels, layer.tiles))

    def _calibrator(self, layer: AnalogLayer) -> Calibrator:
        """Return a layer's calibrator, which knows only the circuit of the design."""
        model = self.model
        return model.design.circuit.calibrator(
            layer.setup,
            expected=layer.readout.p_map @ layer.readout.values,
            histogram=model.array_histograms()[layer.index],
            latency_ns=model.costs.latency_ns or 0,
        )
