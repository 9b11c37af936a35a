"""The readouts of one chip's neurons, for a layer whose tiles do not all read alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.ops.readout import DRAWS, ONE

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class ChipReadouts:
    """`cumulative[neuron, level, j]` and `fixed_values[neuron, j]` are those of a Readout.

    `assignment[channel, tile]` names each tile's neuron. With one column, all of a channel's
    tiles share it. A chip exists only while it is simulated, so no file holds this.

    A neuron that reads `by_sum` tells s = 0 from s = 1. Its 2a + 2 rows are numbered by s + a.
    Their reads may draw `in_strips`, as ops/draws.py defines.
    """

    cumulative: Integers
    fixed_values: Integers
    assignment: Integers
    by_sum: bool = False
    in_strips: bool = False

    @classmethod
    def of(
        cls,
        p_maps: NDArray[np.float64],
        values: NDArray[np.float64],
        assignment: Integers,
        by_sum: bool = False,
        in_strips: bool = False,
    ) -> Self:
        sums = np.cumsum(p_maps, axis=-1)
        cumulative = np.rint(sums / sums[..., -1:] * DRAWS).astype(np.int64)
        fixed = np.broadcast_to(np.rint(values * ONE).astype(np.int64), cumulative[:, 0].shape)
        return cls(cumulative, fixed, assignment, by_sum, in_strips)

    @cached_property
    def is_deterministic(self) -> bool:
        return bool(np.all(self.cumulative % DRAWS == 0))

    def read(self, neurons: Integers, levels: Integers, draws: ArrayLike = 0) -> Integers:
        """The fixed-point value that each neuron reads in each row, given its draw."""
        count, height, width = self.cumulative.shape
        # Row after row, the cumulative counts form one ascending list.
        starts = np.arange(count * height).reshape(count, height, 1) * DRAWS
        rows = neurons * height + levels
        keys = rows * DRAWS + np.asarray(draws, np.int64)
        passed = np.searchsorted((self.cumulative + starts).ravel(), keys, side="right")
        return np.asarray(self.fixed_values[neurons, passed - rows * width])
