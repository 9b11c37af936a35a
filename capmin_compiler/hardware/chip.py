"""One drawn chip. A formula, a user's table and transistors are three sources of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from capmin_compiler.hardware.levels import Integers, Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.variation import NOMINAL, Condition, CurrentVariation

POOLED_NEURONS = 256
"""Where every tile has a neuron of its own, it is one of this many that span the errors."""


@dataclass(frozen=True)
class ChipSpec:
    """What a chip is drawn for. `channels` is the most that a layer has.

    A `frozen` spread is drawn once for the chip, and not for every read.
    """

    seed: int
    channels: int
    current_variation: CurrentVariation = CurrentVariation()
    frozen: bool = False
    calibrated: bool = False


class Chip(ABC):
    """It has `size` different neurons. Unless it reads `by_neuron`, each read takes any of them."""

    size: int
    by_neuron: bool = True
    by_sum: bool = False
    """Whether `probabilities` has a row for each s + a, from 0 to 2a + 1, not each level."""

    @abstractmethod
    def probabilities(
        self, setup: NeuronSetup, trims: Integers, edges: Integers, condition: Condition
    ) -> Numbers:
        """[neuron, level, j]: the chance of a latch after `edges[j - 1]` and by `edges[j]`."""

    def tested(
        self, setup: NeuronSetup, trims: Integers, edges: Integers, trimming: bool
    ) -> Numbers:
        """The shares of a tester's reads, while it is `trimming` or else for its table."""
        return self.probabilities(setup, trims, edges, NOMINAL)


def mismatches(
    rng: np.random.Generator, neurons: int | None, channels: int, errors: int
) -> Numbers:
    """[error, neuron]: standard normal numbers. Neurons beyond the channels would stay idle."""
    if neurons:
        return rng.standard_normal((min(neurons, channels), errors)).T
    probabilities = (np.arange(POOLED_NEURONS) + 0.5) / POOLED_NEURONS
    quantiles = [NormalDist().inv_cdf(share) for share in probabilities]
    return np.array([rng.permutation(quantiles) for _ in range(errors)])
