"""A kind of neuron in one file: a flash converter whose comparators each have an offset."""

from dataclasses import dataclass

import numpy as np

from capmin_compiler.hardware.chip import Chip, mismatches
from capmin_compiler.hardware.keys import count, number
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, Sizing
from capmin_compiler.hardware.neuron_setup import FixedSetup


@dataclass(frozen=True)
class FlashCircuit(NeuronCircuit):
    kind = "flash"

    comparators: int = count(7, 31)
    offset_levels: float = number(0.0, "levels", (0.01, 4), drawn="neuron")

    def codes(self, setup, offset=0.0):
        """[level, reading]. The comparators stand two levels apart, about the middle."""
        levels = np.arange(setup.array_size + 1)
        edges = levels[-1] / 2 + 2 * np.arange(self.comparators) - self.comparators + 0.5
        return np.eye(self.comparators + 1)[np.searchsorted(edges + offset, levels)]

    def setups(self, request, weights):
        return [FixedSetup(request.array_size, (0.0,) * (self.comparators + 1))]

    def p_map(self, setup, spread):
        return self.codes(setup)

    def chip(self, spec):
        return FlashChip(self, spec)

    def sizing(self, setups, array_size):
        return Sizing(capacitance_pf=0.1, latency_ns=1.0)

    def energies_pj(self, setup, latency_ns, active):
        return {"comparator": 0.05 * self.comparators}


class FlashChip(Chip):
    def __init__(self, circuit, spec):
        rng, self.circuit = np.random.default_rng(spec.seed), circuit
        (self.offsets,) = circuit.offset_levels * mismatches(rng, circuit.neurons, spec.channels, 1)
        self.size = len(self.offsets)

    def probabilities(self, setup, condition, settings=None):
        return np.array([self.circuit.codes(setup, offset) for offset in self.offsets])
