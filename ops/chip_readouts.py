"""This module holds the readouts of a simulated chip, on which tiles can read differently.

A neuron is the circuit that reads a tile's level (its number of matching cells).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.ops.readout import DRAWS, ONE, Readout, cumulative_of

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class ChipReadouts:
    """A ChipReadouts holds a readout table for each neuron that one layer uses on one chip.

    A chip exists only while it is simulated, so this is never stored in a file.

    Attributes:
        cumulative: Each neuron's `Readout.cumulative`, indexed [neuron, level, reading].
        fixed_values: Each neuron's `Readout.fixed_values`, indexed [neuron, reading].
        assignment: The neuron that reads each tile, indexed [channel, tile]. If there is only one
            column, all tiles of a channel share a neuron.
        by_sum: Whether the rows are indexed by s + a instead of by level, where s is the tile's sum
            and a is the array size. A table then has 2a + 2 rows, and can distinguish two sums of
            the same level, such as s = 0 and s = 1.
        in_strips: Whether random reads draw in strips of 512 images, as ops/draws.py defines.
        is_typical: Whether this is no chip's, and only stands for the layer's own readout.
    """

    cumulative: Integers
    fixed_values: Integers
    assignment: Integers
    by_sum: bool = False
    in_strips: bool = False
    is_typical: bool = False

    @classmethod
    def typical(cls, readout: Readout, channels: int) -> Self | None:
        """Return a readout that tells odd sums from even ones as one neuron, and others as None."""
        if readout.odd_p_map is None:
            return None
        tables = cumulative_of(readout.by_sum)[None], readout.fixed_values[None]
        return cls(*tables, np.zeros((channels, 1), np.int64), by_sum=True, is_typical=True)

    @classmethod
    def of(
        cls,
        p_maps: NDArray[np.float64],
        values: NDArray[np.float64],
        assignment: Integers,
        by_sum: bool = False,
        in_strips: bool = False,
    ) -> Self:
        """Build the tables from probabilities `p_maps[neuron, level, reading]` and their values."""
        cumulative = cumulative_of(p_maps)
        fixed = np.broadcast_to(np.rint(values * ONE).astype(np.int64), cumulative[:, 0].shape)
        return cls(cumulative, fixed, assignment, by_sum, in_strips)

    @cached_property
    def is_deterministic(self) -> bool:
        """Return whether every neuron always gives the same reading for a given row."""
        return bool(np.all(self.cumulative % DRAWS == 0))

    def read(self, neurons: Integers, levels: Integers, draws: ArrayLike = 0) -> Integers:
        """Return the fixed-point value that each neuron reads, given its level and random draw.

        If `by_sum` is set, `levels` must hold s + a instead of levels.
        """
        count, height, width = self.cumulative.shape
        # Offsetting each row by DRAWS makes one sorted list, so one search serves all rows.
        starts = np.arange(count * height).reshape(count, height, 1) * DRAWS
        rows = neurons * height + levels
        keys = rows * DRAWS + np.asarray(draws, np.int64)
        passed = np.searchsorted((self.cumulative + starts).ravel(), keys, side="right")
        return np.asarray(self.fixed_values[neurons, passed - rows * width])
