"""What a tester does to a chip: apply patterns of known level, set the trims, refit the table.

It knows the design and what the chip latches. It never sees the chip's errors or any sample.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capmin_compiler.hardware.chip import Chip
from capmin_compiler.hardware.levels import Histogram, Integers, Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSettings, NeuronSetup
from capmin_compiler.hardware.value_tables import VALUE_BITS, in_units, level_weights, quantised
from capmin_compiler.ops.readout import ONE

ReadChip = Callable[[NeuronSettings, bool], Numbers]
"""Reads a chip under some settings, and is told whether the trim is still sought. It returns the
share of the reads that gave each reading, by [neuron, level, reading]."""

_READS = 1000
"""How often a tester reads each level of each neuron, for one measurement."""

_MAX_STRETCH = 4.0


@dataclass(frozen=True)
class Calibration:
    """Holds the result of calibrating one layer: the settings, and `values[neuron, reading]`."""

    settings: NeuronSettings
    values: Numbers


def read_chip(
    chip: Chip,
    setup: NeuronSetup,
    rng: np.random.Generator,
    settings: NeuronSettings,
    trimming: bool,
) -> Numbers:
    """Return all that a tester learns of a chip: the counts of a finite number of reads."""
    probabilities = chip.tested(setup, settings, trimming)
    if np.isin(probabilities, (0, 1)).all():
        return probabilities
    totals = probabilities.sum(axis=-1, keepdims=True)
    return rng.multinomial(_READS, probabilities / totals) / _READS


@dataclass(frozen=True)
class Calibrator:
    """Sets the trims of one layer's neurons, and fits their tables of values again.

    Attributes:
        values: The design's value of each reading.
        edges: The design's clock cycles that part the readings.
        expected: The mean value that the design reads at each level.
        histogram: How often each level occurs.
        read_cycles: The last cycle in which a spike can be latched.
    """

    values: Numbers
    edges: Integers
    expected: Numbers
    histogram: Histogram
    read_cycles: int

    def calibrate(
        self, read: ReadChip, neurons: int, settings: range, own_tables: bool
    ) -> Calibration:
        trims = self._trims(read, neurons, settings)
        edges = self._edges()
        probabilities = read(NeuronSettings(trims, edges), False)
        values = self._values(
            probabilities if own_tables else probabilities.mean(axis=0, keepdims=True)
        )
        differs = (values[:, 1:] != values[:, :-1]).any(axis=0)
        return Calibration(
            NeuronSettings(trims, edges[differs]), values[:, np.append(differs, True)]
        )

    def _trims(self, read: ReadChip, neurons: int, settings: range) -> Integers:
        """By successive approximation, the setting at which the mean reading is the design's.

        Where several settings give it, the middle one leaves the most room for drift.
        """
        if len(settings) == 1:
            return np.zeros(neurons, np.int64)
        weights = level_weights(self.histogram)
        values = self.values

        def excess(trims: Integers) -> Numbers:
            found = read(NeuronSettings(trims, self.edges), True) @ values
            # Rounded, so that a tie stays one with any BLAS.
            return np.asarray(np.round((found - self.expected) @ weights, 12))

        def last_below(limit: float) -> Integers:
            """A larger setting is slower, and so reads higher levels."""
            found = np.full(neurons, settings.start)
            for bit in reversed(range(len(settings).bit_length() - 1)):
                trial = found + (1 << bit)
                found = np.where(excess(trial) < limit, trial, found)
            return found

        below = last_below(-1e-4)
        level = last_below(1e-4)
        above = np.minimum(below + 1, settings[-1])
        nearer = np.where(np.abs(excess(below)) <= np.abs(excess(above)), below, above)
        return np.where(level > below, (above + level) // 2, nearer)

    def _edges(self) -> Integers:
        """Every clock edge of a read, but fewer of the late ones, where levels lie far apart."""
        edges = [1]
        while edges[-1] < self.read_cycles:
            step = max(1, edges[-1] // (2 * len(self.expected)))
            edges.append(min(edges[-1] + step, self.read_cycles))
        designed = self.edges
        return np.union1d(edges, designed[designed <= self.read_cycles])

    def _values(self, probabilities: Numbers) -> Numbers:
        """Each reading's mean `expected`, stretched to the design's gain as co-design does."""
        weights = level_weights(self.histogram)
        levels = np.arange(len(self.expected))
        centred = levels - weights @ levels
        mean = weights @ self.expected
        joint = probabilities * weights[:, None]
        totals = joint.sum(axis=1)
        means = (self.expected - mean) @ joint / np.maximum(totals, 1e-300)
        wanted = float(weights @ (centred * self.expected))
        found = (centred @ joint * means).sum(axis=1)
        stretch = wanted / np.maximum(found, max(wanted / _MAX_STRETCH, 1e-12))
        values = np.clip(mean + means * stretch[:, None], -levels[-1], 2 * levels[-1])
        # A cycle that never came reads as the last one before it that did, or as the first.
        seen = np.where(
            totals > 0, np.arange(totals.shape[1]), (totals > 0).argmax(axis=1)[:, None]
        )
        values = np.take_along_axis(values, np.maximum.accumulate(seen, axis=1), axis=1)
        fixed = np.rint(in_units(values)).astype(np.int64)
        if np.ptp(fixed) < 2**VALUE_BITS * np.gcd.reduce(fixed - fixed.min(), axis=None):
            return np.asarray(fixed / ONE)
        return quantised(values)
