"""One drawn chip. A formula, a user's table and transistors are three sources of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Generic

import numpy as np
from typing_extensions import TypeVar

from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSettings, NeuronSetup
from capmin_compiler.hardware.variation import NOMINAL, Condition, CurrentVariation

_Setup = TypeVar("_Setup", bound=NeuronSetup, default=Any)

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


class Chip(ABC, Generic[_Setup]):
    """It has `size` different neurons. Unless it reads `by_neuron`, each read takes any of them."""

    size: int
    by_neuron: bool = True
    by_sum: bool = False
    """Whether `probabilities` has a row for each s + a, from 0 to 2a + 1, not each level."""

    @abstractmethod
    def probabilities(
        self, setup: _Setup, condition: Condition, settings: NeuronSettings | None = None
    ) -> Numbers:
        """Return the probability of each reading, by [neuron, level, reading].

        `settings` are what a calibration found. Without them the neurons stand as designed.
        """

    def tested(self, setup: _Setup, settings: NeuronSettings, trimming: bool) -> Numbers:
        """Return the same for a tester's reads, which either seek the trim or fit the table."""
        return self.probabilities(setup, NOMINAL, settings)


def mismatches(
    rng: np.random.Generator, neurons: int | None, channels: int, errors: int
) -> Numbers:
    """[error, neuron]: standard normal numbers. Neurons beyond the channels would stay idle."""
    if neurons:
        return rng.standard_normal((min(neurons, channels), errors)).T
    shares = (np.arange(POOLED_NEURONS) + 0.5) / POOLED_NEURONS
    quantiles = [NormalDist().inv_cdf(share) for share in shares]
    return np.array([rng.permutation(quantiles) for _ in range(errors)])
