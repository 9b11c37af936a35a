"""Chips of transistors, as one more source of a Chip."""

from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from capmin_compiler.hardware.chip import Chip, Order
from capmin_compiler.hardware.levels import Integers, Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.variation import NOMINAL, Condition
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.testbench import Purpose, Rig, Survey

SIMULATED_NEURONS = 4
"""Where the circuit sets no `neurons`, so many are simulated, and every tile takes one of them."""


class TransistorChip(Chip):
    """`surveys` holds each neuron's for every call of `shares`: by layer, and then by condition."""

    def __init__(self, rig: Rig[Any], neurons: list[SimulatedNeuron]) -> None:
        self._rig, self._neurons, self.size, self.by_sum = rig, neurons, len(neurons), rig.by_sum
        self.corner, self.surveys = neurons[0].corner, list[list[Survey]]()

    def _surveys(
        self,
        setup: NeuronSetup,
        trims: Integers,
        edges: Integers,
        condition: Condition,
        purpose: Purpose,
    ) -> list[Survey]:
        def survey(neuron: SimulatedNeuron, trim: int) -> Survey:
            return self._rig.survey(neuron, setup, trim, edges, condition, purpose)

        return self._rig.lab.map(survey, self._neurons, trims.tolist())

    def shares(
        self, setup: NeuronSetup, trims: Integers, edges: Integers, condition: Condition
    ) -> Numbers:
        self.surveys.append(self._surveys(setup, trims, edges, condition, "run"))
        return np.array([one.shares for one in self.surveys[-1]])

    def tested(
        self, setup: NeuronSetup, trims: Integers, edges: Integers, trimming: bool
    ) -> Numbers:
        found = self._surveys(setup, trims, edges, NOMINAL, "trim" if trimming else "table")
        return np.array([one.shares for one in found])


class Foundry:
    """Makes the chips of the seeds from `first_seed` on. The corners take turns."""

    def __init__(self, rig: Rig[Any], first_seed: int) -> None:
        self._rig, self._first, self._running = rig, first_seed, ExitStack()
        self.chips: list[TransistorChip] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def __call__(self, order: Order) -> TransistorChip:
        """The chip before it is finished, so its simulators stop."""
        self._running.close()
        lab, chip, neurons = self._rig.lab, order.seed - self._first, []
        corner = lab.process.corners[chip % len(lab.process.corners)]
        for number in range(min(self._rig.circuit.neurons or SIMULATED_NEURONS, order.channels)):
            seed = int(np.random.default_rng([self._first, chip, number]).integers(2**30))
            stem = lab.folder / f"chip-{chip}" / f"neuron-{number}"
            neurons.append(
                self._running.enter_context(SimulatedNeuron(stem, lab.process, corner, seed))
            )
        self.chips.append(TransistorChip(self._rig, neurons))
        return self.chips[-1]
