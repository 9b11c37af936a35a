"""One layer's neuron circuit, and the P_map that variation gives it (the paper's Eq. 6)."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.hardware.spikes import crossing_times, latch
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.readout import Readout

Probabilities = NDArray[np.float64]

MAX_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Spread:
    """The array's current is multiplied by 1 + sigma·N(0, 1), and the offset likewise.

    P_map is in closed form, or counted from `monte_carlo` samples a level.
    """

    sigma: float = 0.0
    offset_sigma: float = 0.0
    monte_carlo: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for option, value in (("--sigma", self.sigma), ("--offset-sigma", self.offset_sigma)):
            require(0 <= value <= 1, f"{option} must be from 0 to 1 (0.05 means 5%), not {value}.")
        require(
            self.monte_carlo is None or 1 <= self.monte_carlo <= MAX_SAMPLES,
            f"--samples must be from 1 to {MAX_SAMPLES:,}, not {self.monte_carlo}.",
        )
        require(self.seed >= 0, f"--seed must not be negative, and is {self.seed}.")


@dataclass(frozen=True)
class Neuron:
    """Level i charges the capacitor with `currents[i] - offset`, in units of I_on.

    The latched cycle is read as the nearest of the ascending `spike_cycles` (ties: the faster),
    which stands for the entry of `values` beside it. `steady` levels do not vary: they are the
    rows that the paper pads P_map with.
    """

    charge_cycles: float
    currents: tuple[float, ...]
    offset: float
    spike_cycles: tuple[int, ...]
    values: tuple[float, ...]
    steady: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require(
            self.charge_cycles > 0
            and 0 < len(self.spike_cycles) == len(self.values)
            and all(first < second for first, second in pairwise((0, *self.spike_cycles, 2**41)))
            and all(0 <= level < len(self.currents) for level in self.steady),
            "A neuron's spike times, values and currents disagree.",
        )

    @property
    def crossings(self) -> NDArray[np.float64]:
        """When each level reaches Vth, in cycles and without variation."""
        return crossing_times(self.charge_cycles, np.array(self.currents) - self.offset)

    @property
    def last_cycles(self) -> NDArray[np.int64]:
        """The last cycle that is read as each spike time, the slowest aside."""
        cycles = np.array(self.spike_cycles)
        return np.asarray((cycles[:-1] + cycles[1:]) // 2)

    def spikes_of(self, times: NDArray[np.float64]) -> NDArray[np.int64]:
        """Which spike time each crossing is read as."""
        return np.searchsorted(self.last_cycles, latch(times))

    def count(self, times: NDArray[np.float64]) -> Probabilities:
        """[level, spike time], from crossings by [level, sample]."""
        counts = [np.bincount(row, minlength=len(self.values)) for row in self.spikes_of(times)]
        return np.asarray(np.array(counts) / times.shape[1])

    def deviations(self, spread: Spread) -> NDArray[np.float64]:
        """The standard deviation of each level's net current."""
        found = np.hypot(np.array(self.currents) * spread.sigma, self.offset * spread.offset_sigma)
        found[list(self.steady)] = 0
        return np.asarray(found)

    def probabilities(self, spread: Spread) -> Probabilities:
        """[level, spike time]."""
        net, deviations = np.array(self.currents) - self.offset, self.deviations(spread)
        if spread.monte_carlo:
            normal = np.random.default_rng(spread.seed).standard_normal(
                (len(net), spread.monte_carlo)
            )
            return self.count(
                crossing_times(self.charge_cycles, net[:, None] + deviations[:, None] * normal)
            )
        found = np.eye(len(self.values))[self.spikes_of(self.crossings)]
        varies = deviations > 0
        # A spike comes by the end of cycle m when the current exceeds T / m.
        needed = self.charge_cycles / self.last_cycles
        margins = (needed - net[varies, None]) / deviations[varies, None]
        by_then = np.vectorize(math.erfc, otypes=[float])(margins / math.sqrt(2)) / 2
        found[varies] = np.diff(by_then, axis=1, prepend=0, append=1).clip(0)
        return found

    def readout(self, spread: Spread) -> Readout:
        return Readout(self.probabilities(spread), self.values)
