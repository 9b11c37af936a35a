"""Implements `Chip` with neurons that are simulated as transistors in ngspice."""

from contextlib import ExitStack
from typing import Self

import numpy as np

from capmin_compiler.hardware.chip import Chip, ChipSpec
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSettings, NeuronSetup
from capmin_compiler.hardware.variation import NOMINAL, Condition
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.testbench import SIMULATED_NEURONS, Purpose, Testbench, TransferCurve


class TransistorChip(Chip):
    """Represents a chip whose readings come from ngspice simulations of its neurons.

    Attributes:
        corner: The chip's process corner.
        curves: One list for each call of `probabilities`, ordered by layer and then by condition.
            Each list holds every neuron's transfer curve: its measured readings for each input.
    """

    def __init__(self, testbench: Testbench, neurons: list[SimulatedNeuron]) -> None:
        self._testbench = testbench
        self._neurons = neurons
        self.size = len(neurons)
        self.by_sum = testbench.by_sum
        self.corner = neurons[0].corner
        self.curves = list[list[TransferCurve]]()

    def _curves(
        self,
        setup: NeuronSetup,
        condition: Condition,
        settings: NeuronSettings | None,
        purpose: Purpose,
    ) -> list[TransferCurve]:
        """Measure every neuron's transfer curve, each on a thread of its own."""

        def measure(number: int) -> TransferCurve:
            own = settings and NeuronSettings(settings.trims[[number]], settings.edges)
            neuron = self._neurons[number]
            return self._testbench.transfer_curve(neuron, setup, condition, own, purpose)

        return self._testbench.pool.map(measure, range(self.size))

    def probabilities(
        self, setup: NeuronSetup, condition: Condition, settings: NeuronSettings | None = None
    ) -> Numbers:
        self.curves.append(self._curves(setup, condition, settings, "run"))
        return np.array([curve.probabilities for curve in self.curves[-1]])

    def tested(self, setup: NeuronSetup, settings: NeuronSettings, trimming: bool) -> Numbers:
        curves = self._curves(setup, NOMINAL, settings, "trim" if trimming else "table")
        return np.array([curve.probabilities for curve in curves])


class SpiceChipFactory:
    """Makes a `TransistorChip` for each seed from `first_seed` on.

    Chips cycle through the process corners. Use the factory as a context manager, so that the last
    chip's ngspice processes are stopped. `chips` lists the chips made so far.
    """

    def __init__(self, testbench: Testbench, first_seed: int) -> None:
        self._testbench = testbench
        self._first = first_seed
        self._running = ExitStack()
        self.chips: list[TransistorChip] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def __call__(self, spec: ChipSpec) -> TransistorChip:
        """Return a new chip, and stop the ngspice processes of the previous one, which is done."""
        self._running.close()
        pool = self._testbench.pool
        chip = spec.seed - self._first
        neurons = []
        corner = pool.process.corners[chip % len(pool.process.corners)]
        for number in range(
            min(self._testbench.circuit.neurons or SIMULATED_NEURONS, spec.channels)
        ):
            seed = int(np.random.default_rng([self._first, chip, number]).integers(2**30))
            stem = pool.folder / f"chip-{chip}" / f"neuron-{number}"
            neurons.append(
                self._running.enter_context(SimulatedNeuron(stem, pool.process, corner, seed))
            )
        self.chips.append(TransistorChip(self._testbench, neurons))
        return self.chips[-1]
