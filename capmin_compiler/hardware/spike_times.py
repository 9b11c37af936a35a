"""Computes the distribution of each level's spike time, which is when the comparator fires."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.hardware.clock import crossing_times, latch
from capmin_compiler.hardware.levels import Numbers

_erfc = np.vectorize(math.erfc, otypes=[float])


def probability_above(margins: Numbers) -> Numbers:
    """Return the probability that a standard normal number exceeds each margin."""
    probabilities = (margins < 0).astype(np.float64)
    near = (margins > -9) & (margins < 39)  # beyond these, float64 holds 1 and 0
    probabilities[near] = _erfc(margins[near] / math.sqrt(2)) / 2
    return probabilities


@dataclass(frozen=True)
class SpikeTimes:
    """Models the spike time t of each neuron at each level, with its random errors.

    t = charge_cycles · (1 + threshold_sigma·N) / (currents + deviations·N) + delay + jitter·N

    Each N is an independent standard normal number. Times are in clock cycles, currents are in
    units of one cell's current, and the arrays broadcast to [neuron, level].

    Attributes:
        charge_cycles: T, the time that one cell's current takes to reach the threshold.
        currents: The currents after any offset is subtracted.
        deviations: The standard deviations of the currents.
        delay: The comparator's delay.
        jitter: The standard deviation of the timing noise.
        threshold_sigma: The relative standard deviation of T due to the comparator's offset.
    """

    charge_cycles: Numbers
    currents: Numbers
    deviations: Numbers
    delay: float = 0.0
    jitter: float = 0.0
    threshold_sigma: float = 0.0

    def probabilities(self, edges: NDArray[np.int64]) -> Numbers:
        """Return the probability of each reading j, by [neuron, level, j].

        Reading j is a spike that is latched after cycle `edges[j - 1]` and by `edges[j]`. The last
        reading takes all later spikes. The errors are combined to first order.
        """
        nominal = latch(crossing_times(self.charge_cycles, self.currents) + self.delay)
        by_then = (nominal[..., None] <= edges).astype(np.float64)
        if self.deviations.any() or self.jitter or self.threshold_sigma:
            # A spike comes by the end of cycle m when the current exceeds T / (m - delay).
            allowed = np.maximum(edges - self.delay, 1e-9)
            currents = self.currents[..., None]
            needed = self.charge_cycles[..., None] / allowed
            timing = np.hypot(
                currents.clip(0) * self.jitter / allowed, needed * self.threshold_sigma
            )
            deviations = np.hypot(self.deviations[..., None], timing)
            varies = deviations > 0
            by_then[varies] = probability_above((needed - currents)[varies] / deviations[varies])
        return np.asarray(np.diff(by_then, prepend=0, append=1).clip(0))

    def sample(self, rng: np.random.Generator, count: int) -> Numbers:
        """Draw `count` spike times per level, by [level, sample], cycling through the neurons."""
        neurons = np.arange(count) % len(self.currents)
        shape = (self.currents.shape[1], count)
        errors, thresholds, jitters = (rng.standard_normal(shape) for _ in range(3))
        currents = self.currents[neurons].T + self.deviations[neurons].T * errors
        charge = self.charge_cycles[neurons].T * (1 + self.threshold_sigma * thresholds)
        return crossing_times(charge, currents) + self.delay + self.jitter * jitters
