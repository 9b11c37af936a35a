"""Implements the exact readout, in which every level has its own spike time.

It needs the same capacitor as the baseline, the paper's neuron before any capacitor minimization.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.methods.capmin import kept_setups
from capmin_compiler.methods.method import DesignTarget, Method, register


@register
@dataclass(frozen=True)
class Exact(Method[ThresholdCircuit]):
    """Reads every level as itself, so that the model computes what its source does."""

    name: ClassVar[str] = "exact"
    title: ClassVar[str] = "exact"
    neuron: ClassVar[type[NeuronCircuit]] = ThresholdCircuit

    def levels_kept(self, array_size: int) -> int:
        return array_size + 1

    def setups(
        self, histograms: Sequence[Histogram], target: DesignTarget[ThresholdCircuit]
    ) -> list[ThresholdSetup]:
        kept = [np.arange(target.array_size + 1)] * len(histograms)
        return kept_setups(kept, histograms, self.chosen_drive, target.circuit)
