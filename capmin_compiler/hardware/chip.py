"""Defines the interface of a chip, which is one random draw of a circuit's errors.

A chip's behaviour can come from a formula, a user's table or a transistor-level simulation.
"""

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
"""If every tile has its own neuron, it takes one of this many, whose errors span the distribution.
"""


@dataclass(frozen=True)
class ChipSpec:
    """Specifies which chip to draw.

    Attributes:
        seed: The seed of the chip's errors.
        channels: The most neurons that can work at once. Without an accelerator, this is the
            largest number of channels in any layer.
        current_variation: The design's variation of the currents.
        frozen: Whether that variation is drawn once for the chip, instead of for every read.
        calibrated: Whether the chip will be calibrated.
    """

    seed: int
    channels: int
    current_variation: CurrentVariation = CurrentVariation()
    frozen: bool = False
    calibrated: bool = False


class Chip(ABC, Generic[_Setup]):
    """Gives the probability of each reading for the neurons of one chip.

    Attributes:
        size: The number of different neurons.
        by_neuron: Whether each tile is always read by the same neuron. If not, each read takes any
            of them.
    """

    size: int
    by_neuron: bool = True
    by_sum: bool = False
    """Whether `probabilities` has a row for each s + a, from 0 to 2a + 1, instead of each level.

    Here s is the tile's sum and a is the array size. No sum reaches the last row. It is there so
    that every level has two rows.
    """

    @abstractmethod
    def probabilities(
        self, setup: _Setup, condition: Condition, settings: NeuronSettings | None = None
    ) -> Numbers:
        """Return the probability of each reading, by [neuron, level, reading].

        `settings` are what a calibration found. Without them the design's settings apply.
        """

    def tested(self, setup: _Setup, settings: NeuronSettings, trimming: bool) -> Numbers:
        """Return the probabilities that a tester samples from, in the nominal condition.

        `trimming` is True while the tester searches for the trims, and False while it fits the
        table of values.
        """
        return self.probabilities(setup, NOMINAL, settings)


def mismatches(
    rng: np.random.Generator, neurons: int | None, channels: int, errors: int
) -> Numbers:
    """Return standard normal mismatch values, by [error, neuron].

    At most `channels` neurons are drawn, because any more would stay idle. If `neurons` is None,
    each error is a shuffled set of POOLED_NEURONS evenly spaced quantiles.
    """
    if neurons:
        return rng.standard_normal((min(neurons, channels), errors)).T
    shares = (np.arange(POOLED_NEURONS) + 0.5) / POOLED_NEURONS
    quantiles = [NormalDist().inv_cdf(share) for share in shares]
    return np.array([rng.permutation(quantiles) for _ in range(errors)])
