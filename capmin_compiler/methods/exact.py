"""The exact readout: every level has a spike time of its own. Its capacitor is the baseline's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.methods.capmin import kept_neurons
from capmin_compiler.methods.method import Method, register


@register
@dataclass(frozen=True)
class Exact(Method):
    method: ClassVar[str] = "exact"
    title: ClassVar[str] = "exact"

    @property
    def chosen_levels(self) -> int:
        return self.array_size + 1

    def neurons(self, histograms: Sequence[Histogram], circuit: NeuronCircuit) -> list[NeuronSetup]:
        if not isinstance(circuit, ThresholdCircuit):
            return []  # a sweep's exact point, which this neuron cannot read
        kept = [np.arange(self.chosen_levels)] * len(histograms)
        return kept_neurons(kept, histograms, self.chosen_drive, circuit)
