"""This module defines the Readout, which is the runtime's model of the analog hardware.

An array of a cells produces a level: the number of cells, from 0 to a, whose input matches their
weight. A readout says which value the hardware reports for each level. "The paper" is the CapMin
paper.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.ops.errors import require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE, MAX_READINGS, MIN_ARRAY_SIZE

ONE = 256
"""Values and sums are integers in units of 1 / ONE, so that adding them is exact."""

DRAWS = 65536
"""A draw is uniform on 0..DRAWS - 1, so probabilities act in steps of 1 / DRAWS."""

_ROW_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False, init=False)
class Readout:
    """A Readout gives the probability that each level is read as each value.

    Values are rounded to 1/256 of a level and sorted. Columns of equal value are merged and columns
    that never occur are dropped, so equal readouts have equal arrays.

    Attributes:
        p_map: `p_map[level, j]` is the probability that the level is read as `values[j]`.
        values: The possible readings in ascending order, measured in levels.
        odd_p_map: The same as `p_map` for a tile whose sum is one above that of its level, which
            happens if an odd number of cells is idle. None means that the level alone decides.
        energy_pj: The energy of one read, if this is a user's own readout and that is known.
        latency_ns: The duration of that read.
        area_um2: The area of a tile with this readout. The runtime ignores all three costs.
    """

    COSTS: ClassVar = ("energy_pj", "latency_ns", "area_um2")

    p_map: NDArray[np.float32]
    values: NDArray[np.float64]
    odd_p_map: NDArray[np.float32] | None
    energy_pj: float | None
    latency_ns: float | None
    area_um2: float | None

    def __init__(
        self,
        p_map: ArrayLike,
        values: ArrayLike,
        odd_p_map: ArrayLike | None = None,
        *,
        energy_pj: float | None = None,
        latency_ns: float | None = None,
        area_um2: float | None = None,
    ) -> None:
        for name, cost in zip(self.COSTS, (energy_pj, latency_ns, area_um2), strict=True):
            object.__setattr__(self, name, cost)
        matrix = np.asarray(p_map, np.float64)
        given = np.asarray(values, np.float64)
        _validate(matrix, given)
        levels = len(matrix)
        if odd_p_map is not None:
            odd = np.asarray(odd_p_map, np.float64)
            require(odd.shape == matrix.shape, "The P_map of odd sums must have P_map's shape.")
            _validate(odd, given)
            matrix = np.concatenate([matrix, odd])
        distinct, column = np.unique(np.rint(given * ONE) / ONE, return_inverse=True)
        joined = np.zeros((len(distinct), len(matrix)))
        np.add.at(joined, column, matrix.T)
        stored = joined.T.astype(np.float32)
        used = stored.any(axis=0)
        object.__setattr__(self, "p_map", np.ascontiguousarray(stored[:levels, used]))
        object.__setattr__(self, "odd_p_map", None if odd_p_map is None else stored[levels:, used])
        object.__setattr__(self, "values", distinct[used] + 0.0)
        self.p_map.flags.writeable = self.values.flags.writeable = False

    @classmethod
    def from_table(cls, table: ArrayLike, **costs: float) -> Self:
        """Return the deterministic readout that reads level i as `table[i]`."""
        values, column = np.unique(np.asarray(table, np.float64), return_inverse=True)
        return cls(np.eye(len(values))[column], values, None, **costs)

    @classmethod
    def clipping(cls, array_size: int, low: int, high: int, **costs: float) -> Self:
        """Return the readout that clips each level to the range `low`..`high` (the paper's Eq. 4).

        The range 0..`array_size` gives the exact readout, which reads every level as itself.
        """
        return cls.from_table(np.clip(np.arange(array_size + 1), low, high), **costs)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Readout)
            and np.array_equal(self.values, other.values)
            and np.array_equal(self.by_sum, other.by_sum)
        )

    def __hash__(self) -> int:
        return hash((self.values.tobytes(), self.p_map.tobytes()))

    @property
    def costs(self) -> dict[str, float]:
        """Return those costs of a read that are known, by their names."""
        return {name: x for name in self.COSTS if (x := getattr(self, name)) is not None}

    @property
    def array_size(self) -> int:
        """Return the number of cells in the array, which is also the highest level."""
        return len(self.p_map) - 1

    @cached_property
    def by_sum(self) -> NDArray[np.float32]:
        """Return the probability of each value by [s + a, value], where s is the tile's sum."""
        odd = self.p_map if self.odd_p_map is None else self.odd_p_map
        return np.stack([self.p_map, odd], axis=1).reshape(2 * len(odd), -1)

    @cached_property
    def fixed_values(self) -> NDArray[np.int64]:
        """Return `values` as fixed-point integers, in units of 1 / ONE."""
        return np.rint(self.values * ONE).astype(np.int64)

    @cached_property
    def cumulative(self) -> NDArray[np.int64]:
        """Return the cumulative probabilities of each level, as integers from 0 to DRAWS.

        A draw selects column j if exactly j entries of its level's row are at most the draw.
        """
        return cumulative_of(self.p_map)

    @cached_property
    def is_deterministic(self) -> bool:
        """Return whether each level always gives the same reading, whatever the draw."""
        return bool(np.all(cumulative_of(self.by_sum) % DRAWS == 0))

    @property
    def likeliest(self) -> NDArray[np.float64]:
        """Return the most probable value of each level."""
        return np.asarray(self.values[self.p_map.argmax(axis=1)])

    @property
    def reads_levels(self) -> bool:
        """Return whether every value is itself a level, as in all of the paper's methods."""
        return bool(np.isin(self.values, np.arange(self.array_size + 1)).all())

    @property
    def clip(self) -> tuple[int, int]:
        """Return the lower and upper end of the clipping range.

        If all values are levels, these are the smallest and the largest value. Otherwise they are
        the levels between which the most probable reading still changes.
        """
        if self.reads_levels:
            return int(self.values[0]), int(self.values[-1])
        return varying_rows(self.likeliest[:, None])

    def square(self) -> NDArray[np.float32]:
        """Return P_map padded with zeros to one column for every level, as in the paper.

        This requires `reads_levels` to be true.
        """
        matrix = np.zeros((len(self.p_map),) * 2, np.float32)
        matrix[:, self.values.astype(np.int64)] = self.p_map
        return matrix

    def read(self, levels: NDArray[np.int64], draws: ArrayLike = 0) -> NDArray[np.int64]:
        """Return the fixed-point value that is read at each level, given its random draw."""
        if self.is_deterministic:
            return np.asarray(self.fixed_values[self.p_map.argmax(axis=1)][levels])
        # Offsetting each row by DRAWS makes one sorted list, so one search serves all rows.
        edges = (self.cumulative + np.arange(len(self.p_map))[:, None] * DRAWS).ravel()
        passed = np.searchsorted(edges, levels * DRAWS + np.asarray(draws, np.int64), side="right")
        return np.asarray(self.fixed_values[passed - levels * len(self.values)])


def cumulative_of(probabilities: NDArray[np.floating]) -> NDArray[np.int64]:
    """Return the cumulative sums along the last axis, scaled to integers from 0 to DRAWS."""
    sums = np.cumsum(probabilities, axis=-1, dtype=np.float64)
    return np.rint(sums / sums[..., -1:] * DRAWS).astype(np.int64)


def varying_rows(table: NDArray[np.generic]) -> tuple[int, int]:
    """Return the first and last index of the shortest range in which the table's rows change.

    Rows before the range equal its first row, and rows after it equal its last. A table whose rows
    are all equal gives (0, 0).
    """
    first, last = varying_ranges(table[None])[0].tolist()
    return first, last


def varying_ranges(tables: NDArray[np.generic]) -> NDArray[np.int64]:
    """Return `varying_rows` for each of several tables, as [table, first or last]."""
    changes = (tables[:, 1:] != tables[:, :-1]).any(axis=2)
    rows = np.arange(changes.shape[1])
    last = np.where(changes, rows + 1, 0).max(axis=1, initial=0)
    first = np.where(changes, rows, len(rows)).min(axis=1, initial=len(rows))
    return np.stack([np.minimum(first, last), last], axis=-1)


def _validate(p_map: NDArray[np.float64], values: NDArray[np.float64]) -> None:
    require(
        p_map.ndim == 2 and values.shape == p_map.shape[1:] and 0 < values.size <= MAX_READINGS,
        f"P_map has shape {p_map.shape} and its values {values.shape}; it needs one column for"
        f" each of 1 to {MAX_READINGS} values.",
    )
    size = len(p_map) - 1
    require(
        MIN_ARRAY_SIZE <= size <= MAX_ARRAY_SIZE,
        f"P_map has {size + 1} rows; it needs one for each level of an array of {MIN_ARRAY_SIZE}"
        f" to {MAX_ARRAY_SIZE} cells.",
    )
    require(
        np.all(np.abs(values) <= 4 * size),
        f"A readout's values must be finite and within ±{4 * size}.",
    )
    with np.errstate(all="ignore"):
        sound = (p_map >= 0).all(axis=1) & (np.abs(p_map.sum(axis=1) - 1) <= _ROW_TOLERANCE)
    require(sound.all(), f"P_map row {sound.argmin()} must hold probabilities that sum to 1.")
