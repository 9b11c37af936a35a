"""Defines a threshold neuron's set-up for one layer: its currents and each reading's value."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.hardware.clock import NEVER, crossing_times, latch
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSettings, NeuronSetup, SpikeTiming
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class ThresholdSetup(NeuronSetup):
    """Holds a threshold neuron's configuration for one layer.

    Level i charges the capacitor with `currents[i] - offset`, in units of one cell's current I_on.
    The cycle in which the spike is latched is read as the nearest of `spike_cycles`, and a tie goes
    to the faster one.

    Attributes:
        charge_cycles: T, the clock cycles that one cell's current takes to reach the threshold.
        currents: The array's current at each level.
        offset: The current that is subtracted at every level.
        spike_cycles: The spike time of each reading, in ascending order.
        values: The number that each reading stands for, in levels.
        steady: The levels to which the design's variation does not apply. They are the rows with
            which the paper pads P_map, the probability of each reading at each level.
        delay_cycles: The comparator's delay.
        trim: The layer's trim setting.
        stretch: The factor by which that setting multiplies T.
        read_cycles: The cycle after which a read ends. None waits for the slowest level.
    """

    charge_cycles: float
    currents: tuple[float, ...]
    offset: float
    spike_cycles: tuple[int, ...]
    values: tuple[float, ...]
    steady: tuple[int, ...] = ()
    delay_cycles: float = 0.0
    trim: int = 0
    stretch: float = 1.0
    read_cycles: int | None = None

    def __post_init__(self) -> None:
        require(
            min(self.charge_cycles, self.stretch, self.read_cycles or 1) > 0
            and self.delay_cycles >= 0
            and 0 < len(self.spike_cycles) == len(self.values)
            and all(first < second for first, second in pairwise((0, *self.spike_cycles, 2**41)))
            and all(0 <= level < len(self.currents) for level in self.steady),
            "A neuron's spike times, values and currents disagree.",
        )

    @property
    def array_size(self) -> int:
        return len(self.currents) - 1

    @property
    def counted_cycles(self) -> int:
        return max(cycle for cycle in self.spike_cycles if cycle < NEVER)

    def spike_timing(self) -> SpikeTiming:
        cycles = latch(self.crossings).tolist()
        return SpikeTiming(
            offset=self.offset,
            currents=[current - self.offset for current in self.currents],
            spike_cycles=[None if cycle == NEVER else cycle for cycle in cycles],
            trim=self.trim,
            values=np.array(self.values)[self.spikes_of(self.crossings)],
        )

    def settings(self, neurons: int) -> NeuronSettings:
        """Return the design's trim and edges as the settings of `neurons` uncalibrated neurons."""
        return NeuronSettings(np.full(neurons, self.trim), self.last_cycles)

    @property
    def crossings(self) -> NDArray[np.float64]:
        """Return when each level fires, in cycles and without variation."""
        net = np.array(self.currents) - self.offset
        return crossing_times(self.charge_cycles * self.stretch, net) + self.delay_cycles

    @property
    def last_cycles(self) -> NDArray[np.int64]:
        """Return the last cycle that belongs to each reading, except for the slowest reading."""
        cycles = np.array(self.spike_cycles)
        return np.asarray((cycles[:-1] + cycles[1:]) // 2, np.int64)

    def spikes_of(self, times: NDArray[np.float64]) -> NDArray[np.int64]:
        """Return the index of the reading that each crossing time gives."""
        return np.searchsorted(self.last_cycles, latch(times))

    def count(self, times: NDArray[np.float64]) -> Numbers:
        """Return each reading's share by [level, reading], given crossings by [level, sample]."""
        counts = [np.bincount(row, minlength=len(self.values)) for row in self.spikes_of(times)]
        return np.asarray(np.array(counts) / times.shape[1])

    def deviations(
        self,
        current_variation: CurrentVariation,
        currents: Numbers | None = None,
        cell_sigma: float = 0.0,
    ) -> Numbers:
        """Return the standard deviation of each level's current after the offset is subtracted."""
        currents = np.array(self.currents) if currents is None else currents
        found = np.hypot(
            currents * current_variation.sigma, self.offset * current_variation.offset_sigma
        )
        found[..., list(self.steady)] = 0
        return np.asarray(np.hypot(found, np.sqrt(currents.clip(0)) * cell_sigma))
