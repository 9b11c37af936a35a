"""This analysis writes a layer's weights as a sum of planes that hold only -1, 0 and +1.

Integers are written in sign and magnitude: plane j holds bit j of a weight's magnitude, with the
weight's sign. Most weights are small, so the high planes are then mostly 0. In two's complement,
every small negative weight would fill them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_BITS = 8
MOST_LEVELS = 2**MOST_BITS

_COLUMNS_TRIED_FIRST = 32


@dataclass(frozen=True)
class WeightPlanes:
    """Holds weights as `scale` times a sum of planes.

    Attributes:
        planes: Each plane as [output channel, cell]. A row of it holds only 0 and ± one factor,
            which is a power of two if the weights are integers.
        scale: Each output channel's scale.
    """

    planes: list[NDArray[np.float32]]
    scale: NDArray[np.float64]


def _steps(weights: NDArray[np.float64], tolerance: float) -> NDArray[np.float64] | None:
    """Return, for each row, the largest step of which all its weights are small multiples."""
    largest = np.abs(weights).max(axis=1, keepdims=True)
    shares = weights / np.where(largest > 0, largest, 1)
    counts = np.zeros(len(weights))
    for count in range(1, MOST_LEVELS):
        rows = np.flatnonzero(counts == 0)
        for columns in (slice(_COLUMNS_TRIED_FIRST), slice(None)):
            multiples = shares[rows, columns] * count
            errors = np.abs(multiples - np.rint(multiples)).max(axis=1)
            rows = rows[errors <= min(tolerance * count, 0.2)]
        counts[rows] = count
        if counts.all():
            return np.asarray(largest[:, 0] / counts)
    return None


def _of_integers(weights: NDArray[np.float64], tolerance: float) -> WeightPlanes | None:
    """Return the planes of weights that are integers of at most 8 bits, times each row's scale."""
    if (steps := _steps(weights, tolerance)) is None:
        return None
    integers = np.rint(weights / np.where(steps > 0, steps, 1)[:, None]).astype(np.int16)
    if np.ptp(integers, axis=1).max() >= MOST_LEVELS:
        return None
    planes = (np.sign(integers) * (np.abs(integers) & 1 << bit) for bit in range(MOST_BITS))
    return WeightPlanes([plane.astype(np.float32) for plane in planes if plane.any()], steps)


def _of_two_values(weights: NDArray[np.float64], tolerance: float) -> WeightPlanes | None:
    """Return a plane for each of two values, if no row has more than two besides 0.

    That covers ternary weights whose positive and negative values differ in size.
    """
    planes = []
    rest = weights
    for _ in range(2):
        value = np.take_along_axis(rest, np.abs(rest).argmax(axis=1)[:, None], axis=1)
        taken = np.abs(rest - value) <= tolerance * np.abs(value)
        planes.append((taken * value).astype(np.float32))
        rest = np.where(taken, 0, rest)
    # Any row of one or two weights would pass, although it is not quantised at all.
    quantised = weights.shape[1] > 2 and not rest.any()
    return WeightPlanes(planes, np.ones(len(weights))) if quantised else None


def weight_planes(weights: NDArray[Any]) -> WeightPlanes | None:
    """Return the fewest planes of weights [output channel, cell], or None if there are none."""
    if weights.dtype.kind != "f" or not weights.any() or not np.isfinite(weights).all():
        return None
    tolerance = 2e-3 if weights.dtype == np.float16 else 1e-5
    exact = weights.astype(np.float64)
    found = (_of_integers(exact, tolerance), _of_two_values(exact, tolerance))
    return min(filter(None, found), key=lambda one: len(one.planes), default=None)
