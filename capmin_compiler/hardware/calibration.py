"""Calibrates a chip as a production tester would: it sets the trims and refits the values.

The tester applies input patterns whose level (the number of matching cells) is known. A trim is a
setting that scales one neuron's capacitor or reference voltage. Calibration knows the design and
what the chip latches. It never sees the chip's errors or any data sample.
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
"""A function that measures a chip with the given settings. Its second argument is True during the
search for the trims. It returns the share of reads with each reading, by [neuron, level, reading].
"""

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
    """Measure a chip, and return the observed share of each reading by [neuron, level, reading].

    The shares come from a finite number of reads, so they have sampling noise, as a tester's do.
    """
    probabilities = chip.tested(setup, settings, trimming)
    if np.isin(probabilities, (0, 1)).all():
        return probabilities
    totals = probabilities.sum(axis=-1, keepdims=True)
    return rng.multinomial(_READS, probabilities / totals) / _READS


@dataclass(frozen=True)
class Calibrator:
    """Sets the trims of one layer's neurons, and refits their tables of values.

    Attributes:
        values: The design's value of each reading.
        edges: The design's clock cycles that separate the readings.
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
        """Return the trims, edges and values for the chip that `read` measures.

        `settings` are the possible trim settings. With `own_tables` each neuron gets its own table
        of values, and otherwise all share one. Adjacent readings are merged if they have the same
        value in every table.
        """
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
        """Return each neuron's trim setting at which its mean reading equals the design's.

        The search is by successive approximation. If several settings match, the middle one is
        taken, because it leaves the most room for drift.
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
            """Return each neuron's largest setting whose excess is below `limit`, or the lowest.

            Bisection works because a larger setting is slower, and so reads higher levels.
            """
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
        """Return the clock edges at which to measure, which include the design's own.

        Every early edge is used, but only some late ones, where spike times lie far apart.
        """
        edges = [1]
        while edges[-1] < self.read_cycles:
            step = max(1, edges[-1] // (2 * len(self.expected)))
            edges.append(min(edges[-1] + step, self.read_cycles))
        designed = self.edges
        return np.union1d(edges, designed[designed <= self.read_cycles])

    def _values(self, probabilities: Numbers) -> Numbers:
        """Return the fitted value of each reading, by [neuron, reading].

        A reading's value is the mean of `expected` over the levels that produce it. Averaging
        shrinks the values, so they are then stretched to the design's gain, as in co-design.
        """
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
        # An unobserved reading takes the value of the last observed one before it, or of the first.
        seen = np.where(
            totals > 0, np.arange(totals.shape[1]), (totals > 0).argmax(axis=1)[:, None]
        )
        values = np.take_along_axis(values, np.maximum.accumulate(seen, axis=1), axis=1)
        fixed = np.rint(in_units(values)).astype(np.int64)
        if np.ptp(fixed) < 2**VALUE_BITS * np.gcd.reduce(fixed - fixed.min(), axis=None):
            return np.asarray(fixed / ONE)
        return quantised(values)
