"""One layer's neuron circuit, and the P_map that variation gives it (the paper's Eq. 6)."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.records import later
from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.spike_times import SpikeTimes
from capmin_compiler.hardware.spikes import crossing_times, latch
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.readout import Readout

Probabilities = NDArray[np.float64]

MAX_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Spread:
    """The array's current is multiplied by 1 + sigma·N(0, 1), and the offset likewise.

    P_map is in closed form, or counted from `monte_carlo` samples a level. The `circuit` adds the
    errors of its own neurons and reads. It has none by default.
    """

    sigma: float = 0.0
    offset_sigma: float = 0.0
    monte_carlo: int | None = None
    seed: int = 0
    circuit: Circuit = field(default_factory=Circuit)

    def __post_init__(self) -> None:
        for option, value in (("--sigma", self.sigma), ("--offset-sigma", self.offset_sigma)):
            require(0 <= value <= 1, f"{option} must be from 0 to 1 (0.05 means 5%), not {value}.")
        require(
            self.monte_carlo is None or 1 <= self.monte_carlo <= MAX_SAMPLES,
            f"--samples must be from 1 to {MAX_SAMPLES:,}, not {self.monte_carlo}.",
        )
        require(self.seed >= 0, f"--seed must not be negative, and is {self.seed}.")

    def on(self, circuit: Circuit) -> Self:
        """A design expects a trim to take out what is wrong with each neuron."""
        if circuit.trim:
            circuit = replace(circuit, cell_sigma=0.0, comparator_sigma_mv=0.0)
        return replace(self, circuit=circuit)

    @property
    def blurs_edges(self) -> bool:
        circuit = self.circuit
        return any((self.sigma, circuit.cell_sigma, circuit.comparator_sigma_mv, circuit.jitter_ps))


@dataclass(frozen=True)
class Neuron:
    """Level i charges the capacitor with `currents[i] - offset`, in units of I_on.

    The latched cycle is read as the nearest of the ascending `spike_cycles` (ties: the faster),
    which stands for the entry of `values` beside it. `steady` levels do not vary: they are the
    rows that the paper pads P_map with.

    The layer's `trim` setting multiplies T by `stretch`. A read ends after `read_cycles`, if set.
    """

    charge_cycles: float
    currents: tuple[float, ...]
    offset: float
    spike_cycles: tuple[int, ...]
    values: tuple[float, ...]
    steady: tuple[int, ...] = ()
    delay_cycles: float = later(0.0)
    trim: int = later(0)
    stretch: float = later(1.0)
    read_cycles: int | None = later(None)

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
    def crossings(self) -> NDArray[np.float64]:
        """When each level fires, in cycles and without variation."""
        net = np.array(self.currents) - self.offset
        return crossing_times(self.charge_cycles * self.stretch, net) + self.delay_cycles

    @property
    def last_cycles(self) -> NDArray[np.int64]:
        """The last cycle that is read as each spike time, the slowest aside."""
        cycles = np.array(self.spike_cycles)
        return np.asarray((cycles[:-1] + cycles[1:]) // 2, np.int64)

    def spikes_of(self, times: NDArray[np.float64]) -> NDArray[np.int64]:
        """Which spike time each crossing is read as."""
        return np.searchsorted(self.last_cycles, latch(times))

    def count(self, times: NDArray[np.float64]) -> Probabilities:
        """[level, spike time], from crossings by [level, sample]."""
        counts = [np.bincount(row, minlength=len(self.values)) for row in self.spikes_of(times)]
        return np.asarray(np.array(counts) / times.shape[1])

    def deviations(
        self, spread: Spread, currents: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        """The standard deviation of each level's net current."""
        currents = np.array(self.currents) if currents is None else currents
        found = np.hypot(currents * spread.sigma, self.offset * spread.offset_sigma)
        found[..., list(self.steady)] = 0
        return np.asarray(np.hypot(found, np.sqrt(currents.clip(0)) * spread.circuit.cell_sigma))

    def spike_times(self, spread: Spread) -> SpikeTimes:
        """Over all neurons of a chip that has no shared error."""
        circuit = spread.circuit
        if (currents := circuit.sampled_currents) is None:
            currents = np.array([self.currents])
        return SpikeTimes(
            np.full((len(currents), 1), self.charge_cycles * self.stretch),
            currents - self.offset,
            self.deviations(spread, currents),
            self.delay_cycles,
            circuit.cycles(circuit.jitter_ps),
            circuit.threshold_sigma,
        )

    def probabilities(self, spread: Spread) -> Probabilities:
        """[level, spike time]."""
        times = self.spike_times(spread)
        if spread.monte_carlo:
            return self.count(times.sample(np.random.default_rng(spread.seed), spread.monte_carlo))
        return np.asarray(times.shares(self.last_cycles).mean(axis=0))

    def readout(self, spread: Spread) -> Readout:
        return Readout(self.probabilities(spread), self.values)
