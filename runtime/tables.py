"""This module converts a Readout to the small integer look-up tables that the fast kernels use."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.readout import DRAWS, ONE, Readout, varying_ranges, varying_rows


@dataclass(frozen=True)
class ReadTables:
    """ReadTables hold a readout as integer tables, so that a kernel can apply it by look-up.

    A readout says which value the hardware reports for each *level* of an analog array. An array of
    a cells that computes the dot product s has the level (s + a) // 2. The division drops the
    lowest bit of s + a, the *parity*, so two neighbouring sums share each level. Both can occur,
    because an input or a weight of 0 adds 0 to s instead of +1 or -1.

    Values are fixed-point integers, in which ONE (256) stands for 1. A noisy read is decided by a
    *draw*: a uniform random integer from 0 to DRAWS - 1, where DRAWS is 65,536.

    With `row = clamp(level, low, high) - low`, a read gives `base + step * codes[entry]`. A
    deterministic readout has no thresholds, and the entry is the row. Otherwise the entry is
    `first[row]` plus the number of `thresholds[row]` that the read's random draw exceeds.

    Attributes:
        low: The lowest level that has a row. All lower levels read as it does.
        high: The highest level that has a row. All higher levels read as it does.
        first: For each row of a random readout, the entry of the lowest value that it can give.
        thresholds: For each row, its thresholds in ascending order. No draw exceeds DRAWS - 1.
        codes: For each entry, the value read, as a number of steps above `base`.
        base: The lowest value, in fixed point (units of 1 / ONE).
        step: The difference in value between consecutive codes, in fixed point.
        neurons: The number of neurons (readout circuits) that have their own table. The tables are
            concatenated, so the rows of neuron i start at `i * rows`.
        by_sum: Whether the neurons distinguish the two sums that share a level. The row is then
            twice the row defined above, plus the parity.
    """

    low: int
    high: int
    first: NDArray[np.int32]
    thresholds: NDArray[np.int32]
    codes: NDArray[np.int32]
    base: int
    step: int
    neurons: int
    by_sum: bool

    @classmethod
    def of(cls, readout: Readout | ChipReadouts) -> "ReadTables":
        """Build the tables for one readout, or for the readouts of all neurons of a chip."""
        values = np.atleast_2d(readout.fixed_values)
        neurons, width = values.shape
        stacked = readout.cumulative.reshape(neurons, -1, width)
        low, high = varying_rows(stacked.swapaxes(0, 1).reshape(stacked.shape[1], -1))
        by_sum = isinstance(readout, ChipReadouts) and readout.by_sum
        kept = stacked[:, low : high + 1]
        if by_sum:  # widen the range, so that both rows of an end level hold for all beyond it
            low = max(low - 1, 0) // 2
            high = min(high + 1, stacked.shape[1] - 1) // 2
            kept = stacked[:, 2 * low : 2 * high + 2]
        cumulative = kept.reshape(-1, width)
        first = (cumulative == 0).sum(axis=1)
        span = int(((cumulative < DRAWS).sum(axis=1) - first).max())
        columns = np.minimum(first[:, None] + np.arange(span), width - 1)
        thresholds = np.take_along_axis(cumulative, columns, axis=1) - 1
        first += np.repeat(np.arange(neurons) * width, kept.shape[1])
        values = values.ravel() if span else values.ravel()[first]
        base = int(values.min())
        step = int(np.gcd.reduce(values - base)) or ONE
        codes = (values - base) // step
        first, limits, numbers = (array.astype(np.int32) for array in (first, thresholds, codes))
        return cls(low, high, first, limits, numbers, base, step, neurons, by_sum)

    @property
    def rows(self) -> int:
        """Return the number of rows in one neuron's table."""
        return (self.high - self.low + 1) * (1 + self.by_sum)

    @property
    def value_bits(self) -> int:
        """Return the number of bits that the largest code needs."""
        return int(self.codes.max()).bit_length()

    @property
    def span(self) -> int:
        """Return the largest number of thresholds in a row, or 0 for a deterministic readout."""
        return int(self.thresholds.shape[1])

    @property
    def is_clipping(self) -> bool:
        """Return whether each row's code equals its index, so that no look-up is needed."""
        return not (self.span or self.by_sum) and np.array_equal(self.codes, np.arange(self.rows))

    def own_ranges(self) -> NDArray[np.int64]:
        """Return [neuron, 2]: the first and last row of the part of each table that varies.

        Rows before that range repeat its first row, and rows after it repeat its last.
        """
        rows = np.column_stack([self.first, self.thresholds]).reshape(self.neurons, self.rows, -1)
        return varying_ranges(rows)

    def padded_thresholds(self, width: int) -> NDArray[np.int32]:
        """Return the thresholds, padded to `width` columns with a value that no draw exceeds."""
        return np.pad(self.thresholds, [(0, 0), (0, width - self.span)], constant_values=DRAWS - 1)
