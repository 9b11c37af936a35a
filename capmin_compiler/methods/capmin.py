"""Implements CapMin (the paper's Section III-A), which shrinks the capacitor by keeping k levels.

An array of a cells has a + 1 levels, one for each number of matches. CapMin keeps the k most
frequent, and finds the smallest capacitor that gives each of them its own spike time. The drive
says how kept levels are turned into currents; docs/hardware.md describes the three drives.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.hardware.clock import Currents, crossing_times, latch, spike_cycles
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import Drive, NeuronCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.methods.axes import SweepAxes
from capmin_compiler.methods.method import DesignTarget, Method, register
from capmin_compiler.ops.errors import CapminWarning, require

Levels = NDArray[np.int64]

DEFAULT_LEVELS = 14
FEWEST_SWEPT = 5
_MOST_SWEPT = 32


def most_frequent(histogram: Histogram, count: int) -> Levels:
    """Return the `count` most frequent levels, ascending. Ties go to the lower level."""
    return np.sort(np.argsort(-histogram, kind="stable")[:count])


def nearest_kept(kept: Levels, array_size: int) -> Levels:
    """Return each level's nearest kept level, as an index into `kept`. Ties go to the lower."""
    return np.asarray(np.abs(np.arange(array_size + 1)[:, None] - kept).argmin(axis=1))


def _offset(currents: Currents, kept: Levels) -> float:
    """Return the offset current that leaves the highest kept level one step of current.

    If that level is a, which draws no current, the offset is negative and adds a step. If all
    levels are kept, the offset is 0.
    """
    if len(kept) == len(currents):
        return 0.0
    return float(np.append(currents, 2 * currents[-1] - currents[-2])[kept[-1] + 1])


def _slowest_distinct(charge_cycles: float, pool: Currents, count: int, delay: float) -> Currents:
    """Return a current of `pool` for each of up to `count` slowest spike times, fastest first.

    If several currents share a cycle, the one that fires nearest to its middle is taken.
    """
    times = crossing_times(charge_cycles, pool) + delay
    cycles = latch(times)
    off_middle = np.abs(times - (cycles - 0.5))
    return np.array(
        [
            pool[np.where(cycles == c, off_middle, np.inf).argmin()]
            for c in np.unique(cycles)[-count:]
        ]
    )


def reassigned(setup: ThresholdSetup, kept: Levels, currents: Currents) -> ThresholdSetup:
    """Return the set-up with its currents reassigned, as the `paper` drive does.

    Level `kept[i]` draws `currents[i]`. Any other level draws the current of its nearest kept
    level, without variation.
    """
    size = len(setup.currents) - 1
    steady = np.setdiff1d(np.arange(size + 1), kept)
    return replace(
        setup,
        currents=tuple(currents[nearest_kept(kept, size)].tolist()),
        steady=tuple(steady.tolist()),
    )


def _setup(
    charge_cycles: float,
    currents: Currents,
    offset: float,
    kept: Levels,
    drawn: Currents,
    histogram: Histogram,
    delay: float,
) -> ThresholdSetup:
    """Return the set-up in which the `kept` levels fire with the net currents `drawn`.

    Kept levels that share a spike time all read as the most frequent of them.
    """
    cycles = spike_cycles(charge_cycles, drawn, delay)
    distinct = np.unique(cycles).tolist()
    values = [float(kept[np.where(cycles == c, histogram[kept], -1).argmax()]) for c in distinct]
    setup = ThresholdSetup(
        charge_cycles, tuple(currents.tolist()), offset, tuple(distinct), tuple(values)
    )
    return replace(setup, delay_cycles=delay)


def capmin_setups(
    kept: Sequence[Levels], histograms: Sequence[Histogram], drive: Drive, circuit: ThresholdCircuit
) -> list[ThresholdSetup]:
    """Return a set-up for each layer's kept levels, all on one capacitor.

    That capacitor is the circuit's, if it fixes one. Otherwise it is the smallest that gives every
    kept level its own spike time.
    """
    size = len(histograms[0]) - 1
    currents = circuit.currents(size)
    count = max(map(len, kept))
    fixed = circuit.fixed_charge_cycles
    delay = circuit.delay_cycles
    layers = list(zip(kept, histograms, strict=True))
    # With all a + 1 levels kept there is nothing to reassign: the highest draws no current.
    if drive == "paper" and count <= size:
        needed = circuit.smallest_charge_cycles([(currents[:-1], count)])
        charge_cycles = fixed or needed
        drawn = _slowest_distinct(charge_cycles, currents[:-1], count, delay)
        if len(drawn) < count:
            drawn = _slowest_distinct(needed, currents[:-1], count, delay)
        return [
            reassigned(
                _setup(charge_cycles, currents, 0.0, levels, drawn, histogram, delay),
                levels,
                drawn,
            )
            for levels, histogram in layers
        ]
    offsets = [_offset(currents, levels) if drive == "offset" else 0.0 for levels in kept]
    nets = [currents[levels] - offset for levels, offset in zip(kept, offsets, strict=True)]
    charge_cycles = fixed or circuit.smallest_charge_cycles([(net, len(net)) for net in nets])
    return [
        _setup(charge_cycles, currents, offset, levels, net, histogram, delay)
        for (levels, histogram), offset, net in zip(layers, offsets, nets, strict=True)
    ]


def kept_setups(
    kept: Sequence[Levels], histograms: Sequence[Histogram], drive: Drive, circuit: ThresholdCircuit
) -> list[ThresholdSetup]:
    """Return `capmin_setups`, and warn if kept levels share spike times on a fixed capacitor."""
    setups = capmin_setups(kept, histograms, drive, circuit)
    if (fewest := min(len(setup.values) for setup in setups)) < len(kept[0]):
        message = (
            f"On the fixed capacitor, spike times collide: {len(kept[0])} kept levels share"
            f" {fewest} spike times, and those that collide read alike. Co-design makes better use"
            " of a given capacitor."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    return setups


@register
@dataclass(frozen=True)
class CapMin(Method[ThresholdCircuit]):
    """Keeps the k most frequent levels of each layer, and reads any other as the nearest kept one.

    Attributes:
        levels: k. None means 14, or the array size if that is less.
        clip: The lowest and the highest level to keep in every layer, instead of `levels`.
    """

    name: ClassVar[str] = "capmin"
    title: ClassVar[str] = "CapMin"
    neuron: ClassVar[type[NeuronCircuit]] = ThresholdCircuit
    searched_fields: ClassVar[tuple[str, ...]] = ("levels", "clip")

    levels: int | None = None
    clip: tuple[int, int] | None = None

    def check_size(self, array_size: int) -> None:
        a = array_size
        require(
            self.levels is None or 2 <= self.levels <= a + 1,
            f"--levels must be from 2 to {a + 1} for an array of {a}, not {self.levels}.",
        )
        low, high = self.clip or (0, a)
        require(
            0 <= low < high <= a,
            f"--clip needs 0 <= LO < HI <= {a} for an array of {a}, not {low}:{high}.",
        )
        require(
            self.clip is None or self.levels is None,
            "--clip already decides what --levels sets. Give one of them.",
        )

    def levels_kept(self, array_size: int) -> int:
        if self.clip:
            return self.clip[1] - self.clip[0] + 1
        return self.levels or min(DEFAULT_LEVELS, array_size)

    def setups(
        self, histograms: Sequence[Histogram], target: DesignTarget[ThresholdCircuit]
    ) -> list[ThresholdSetup]:
        count = self.levels_kept(target.array_size)
        kept = [most_frequent(histogram, count) for histogram in histograms]
        if self.clip:
            kept = [np.arange(self.clip[0], self.clip[1] + 1)] * len(histograms)
        return kept_setups(kept, histograms, self.chosen_drive, target.circuit)

    def label(self, array_size: int, charge_cycles: float | None) -> str:
        if self.clip:
            return f"{self.title}, levels {self.clip[0]}:{self.clip[1]}"
        return f"{self.title}, k = {self.levels_kept(array_size)}"

    def candidates(self, target: DesignTarget[ThresholdCircuit]) -> list[Self]:
        counts = [2]
        while counts[-1] <= target.array_size:
            counts.append(min(counts[-1] + max(1, counts[-1] // 16 - 1), target.array_size + 1))
        return [replace(self, levels=count) for count in counts]

    @classmethod
    def sweep_points(
        cls, axes: SweepAxes, target: DesignTarget[ThresholdCircuit]
    ) -> Iterator[Self]:
        """Yield k from 32 down to 5. A k that fits only the sweep's larger arrays is left out."""
        size = target.array_size
        levels = axes.levels or range(min(size, _MOST_SWEPT), min(size, FEWEST_SWEPT) - 1, -1)
        for drive, sigma, k in product(axes.drive, axes.sigma, levels):
            if k <= size + 1 or size == max(axes.array_size):
                yield cls(drive=drive, sigma=sigma, ranges=axes.ranges, levels=k)

    def distance_from_typical(self, axes: SweepAxes, array_size: int) -> tuple[float, ...]:
        return abs(self.levels_kept(array_size) - DEFAULT_LEVELS), self.sigma
