"""A Readout rewritten as the small integer tables that the fast kernels look up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.readout import DRAWS, ONE, Readout, varying_rows


@dataclass(frozen=True)
class ReadTables:
    """With `row = clamp(level, low, high) - low`, a read gives `base + step * codes[entry]`.

    Without thresholds the entry is the row. Otherwise it is `first[row]` plus the number of
    `thresholds[row]` that the draw exceeds; these ascend, and DRAWS - 1 is never exceeded.

    The tables of several `neurons` follow each other: neuron i's rows start at `i * rows`.
    If they read `by_sum`, the row is twice that above, plus the parity.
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
        values = np.atleast_2d(readout.fixed_values)
        neurons, width = values.shape
        stacked = readout.cumulative.reshape(neurons, -1, width)
        low, high = varying_rows(stacked.swapaxes(0, 1).reshape(stacked.shape[1], -1))
        by_sum = isinstance(readout, ChipReadouts) and readout.by_sum
        kept = stacked[:, low : high + 1]
        if by_sum:  # both rows of the lowest and of the highest level must stand for all beyond
            low, high = max(low - 1, 0) // 2, min(high + 1, stacked.shape[1] - 1) // 2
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
        return (self.high - self.low + 1) * (1 + self.by_sum)

    @property
    def value_bits(self) -> int:
        return int(self.codes.max()).bit_length()

    @property
    def span(self) -> int:
        """The most thresholds that any level has. It is 0 for a deterministic readout."""
        return int(self.thresholds.shape[1])

    @property
    def is_clipping(self) -> bool:
        """Whether the code is the row itself, so that no table is needed."""
        return not (self.span or self.by_sum) and np.array_equal(self.codes, np.arange(self.rows))

    def own_ranges(self) -> NDArray[np.int64]:
        """[neuron, first or last]: the rows outside which a neuron's table only repeats itself."""
        rows = np.column_stack([self.first, self.thresholds]).reshape(self.neurons, self.rows, -1)
        return np.array(list(map(varying_rows, rows)))

    def padded_thresholds(self, width: int) -> NDArray[np.int32]:
        return np.pad(self.thresholds, [(0, 0), (0, width - self.span)], constant_values=DRAWS - 1)
