"""A design on one simulated chip: drawn from a circuit, and perhaps calibrated."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from capmin_compiler.hardware.calibration import READS, Integers, Settings, Tester
from capmin_compiler.hardware.chips import Chip, moved
from capmin_compiler.hardware.circuit import Circuit, Numbers
from capmin_compiler.hardware.neuron import Neuron, Spread
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import LayerRecord
from capmin_compiler.ops.draws import Noise, Variation
from capmin_compiler.ops.errors import CapminWarning, ModelError, require
from capmin_compiler.ops.neurons import Neurons
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer


@dataclass(frozen=True)
class Chips:
    """What the repeats of a model run on. Without a `circuit`, that is the design's own."""

    model: LoweredModel
    variation: Variation = "read"
    calibrate: bool = False
    circuit: Circuit | None = None

    def __post_init__(self) -> None:
        Noise(0, self.variation)
        require(
            not (self.model.design.from_mapping and (self.calibrate or self.circuit)),
            f"{self.model.name}: a --mapping says nothing of the circuit, so there is none to"
            " replace or calibrate. Compile with --spike-times or a --method instead.",
            ModelError,
        )
        designed = self.model.design.circuit
        require(
            designed.spike_times_ns == self._circuit.spike_times_ns
            and (
                designed.spike_times_ns is None
                or designed.capacitance_pf
                or not self._circuit.capacitance_pf
            ),
            f"{self.model.name} was designed on spike times that do not say how they change with"
            " this circuit. Replace single keys, and compile with the table's own capacitance_pf"
            " before you replace that.",
        )

    @property
    def _circuit(self) -> Circuit:
        return self.circuit or self.model.design.circuit

    @property
    def _as_stored(self) -> bool:
        """Whether the file's own P_maps say all there is to say."""
        circuit, frozen = self._circuit, self.variation == "chip"
        return self.model.design.from_mapping or not (
            self.calibrate
            or self.circuit
            or circuit.has_chips
            or (frozen and (circuit.neurons or circuit.jitter_ps))
        )

    @property
    def are_drawn(self) -> bool:
        """Whether a repeat is another chip, and not only another run."""
        return self._circuit.has_chips or self.variation == "chip"

    @property
    def differ(self) -> bool:
        if self._as_stored:
            return self.model.is_random
        varies = self.model.design.options.varies_on(self._circuit)
        return varies or self._circuit.has_chips or self.model.has_random_ops

    def warn_of_idle_settings(self) -> None:
        design, circuit, idle = self.model.design, self._circuit, []
        if self.circuit == design.circuit:
            idle.append("--circuit has no effect: the model was designed for these very values.")
        if circuit.chip_offset_sigma and design.options.chosen_drive != "offset":
            idle.append("The circuit's chip_offset_sigma has no effect: the design has no offset.")
        if circuit.has_chips and circuit.trim and not self.calibrate:
            idle.append(
                "The circuit's trim has no effect on its chips' errors without --calibrate."
            )
        for message in idle:
            warnings.warn(f"{self.model.name}: {message}", CapminWarning, stacklevel=3)

    def draw(self, seed: int) -> tuple[LoweredModel, Noise]:
        """The model as this chip computes it, and the draws that its reads take."""
        model, circuit, noise = self.model, self._circuit, Noise(seed, self.variation)
        if self._as_stored:
            return model, noise
        spread = Spread(model.design.options.sigma, model.design.options.offset_sigma)
        # The run's draws can freeze one error for each tile. Any more, and neurons must hold them.
        by_neuron = any((circuit.neurons, circuit.cell_sigma, circuit.comparator_sigma_mv))
        if self.variation == "chip":
            by_neuron |= bool(circuit.jitter_ps or (self.calibrate and circuit.trim))
        else:
            by_neuron |= bool(self.calibrate and circuit.trim and circuit.spike_times_ns)
        frozen, per_read = Spread(), spread
        if by_neuron and self.variation == "chip":
            frozen, per_read, noise = spread, Spread(), Noise(seed)
        channels = max(layer.channels for layer in model.layers)
        chip = Chip.draw(circuit, seed, channels, frozen, per_read)
        layers = [
            self._layer(
                layer, record, chip, by_neuron, np.random.default_rng([seed, 2, layer.array])
            )
            for layer, record in zip(model.layers, model.design.layers, strict=True)
        ]
        return replace(model, layers=tuple(layers)), noise

    def _layer(
        self,
        layer: SubMacLayer,
        record: LayerRecord,
        chip: Chip,
        by_neuron: bool,
        rng: np.random.Generator,
    ) -> SubMacLayer:
        assert record.neuron is not None
        neuron = moved(record.neuron, self.model.design.circuit, chip.circuit)
        assignment = assignment_of(layer, chip.circuit, chip.size, rng)
        settings = Settings(
            np.full(chip.size, neuron.trim), neuron.last_cycles, np.array([neuron.values])
        )
        if self.calibrate:
            settings = tester_of(self.model, layer).calibrate(
                partial(_probe, chip, neuron, rng),
                chip.size,
                chip.circuit.trim_settings,
                own_tables=chip.circuit.neurons is not None,
            )
        p_maps = chip.spike_times(neuron, settings.trims).shares(settings.edges)
        if not by_neuron:
            return replace(layer, readout=Readout(p_maps.mean(axis=0), settings.values[0]))
        return replace(layer, neurons=Neurons.of(p_maps, settings.values, assignment))


def assignment_of(
    layer: SubMacLayer, circuit: Circuit, neurons: int, rng: np.random.Generator
) -> Integers:
    """Channel c runs on neuron c mod N. Without an N, every tile takes any of the neurons."""
    if circuit.neurons:
        return np.arange(layer.channels)[:, None] % neurons
    return rng.integers(neurons, size=(layer.channels, layer.tiles))


def tester_of(model: LoweredModel, layer: SubMacLayer) -> Tester:
    neuron, expected = (
        model.design.layers[layer.index].neuron,
        layer.readout.p_map @ layer.readout.values,
    )
    assert neuron is not None
    return Tester(neuron, expected, model.array_histograms()[layer.index], model.design.read_cycles)


def _probe(
    chip: Chip, neuron: Neuron, rng: np.random.Generator, trims: Integers, edges: Integers
) -> Numbers:
    """All that the tester learns of the chip: counts of a finite number of reads."""
    chances = chip.spike_times(neuron, trims).shares(edges)
    if np.isin(chances, (0, 1)).all():
        return chances
    return rng.multinomial(READS, chances / chances.sum(axis=-1, keepdims=True)) / READS
