"""Measures how large a model's inputs are, so that data on another scale can be recognised."""

from dataclasses import dataclass

import numpy as np

from capmin_compiler.data.feeding import Feed

_SAMPLES_SURVEYED = 128
_FEWEST_SAMPLES = 8
_FAR = 1.8
"""Scales that differ by this factor are far apart. It tells 0..1 from -1..1."""


@dataclass(frozen=True)
class InputScale:
    """Describes the values that one input of a model gets, after preprocessing.

    Attributes:
        low: The lowest value.
        high: The highest value.
        mean: The mean value.
        spread: The mean distance from that mean.
    """

    low: float
    high: float
    mean: float
    spread: float

    def is_far_from(self, other: "InputScale") -> bool:
        """Return whether the two differ in their scale or their offset, and not only by chance.

        Both the ends and the bulk of the values must have moved, since an outlier moves only the
        former, and sparser data only the latter.
        """
        small, large = sorted((self, other), key=lambda scale: scale.high - scale.low)
        span = large.high - large.low
        scaled = span > _FAR * (small.high - small.low) and large.spread > _FAR * small.spread
        moves = (self.low - other.low, self.high - other.high)
        shifted = min(map(abs, moves)) > span / 3 and abs(self.mean - other.mean) > large.spread
        return scaled or shifted

    def fits(self, low: float, high: float) -> bool:
        """Return whether the values exceed this range by at most a third of it at either end."""
        return max(low - self.low, self.high - high) <= (high - low) / 3


def scales_of(feed: Feed, fewest_samples: int = _FEWEST_SAMPLES) -> list[InputScale]:
    """Return the scale of each input on evenly spaced samples, or nothing if they are too few."""
    if len(feed) < fewest_samples:
        return []
    rows = np.unique(np.linspace(0, len(feed) - 1, _SAMPLES_SURVEYED).astype(np.int64))
    scales = []
    for batch in feed.rows(rows):
        x = batch.astype(np.float64)
        figures = (x.min(), x.max(), x.mean(), np.abs(x - x.mean()).mean())
        scales.append(InputScale(*(float(f"{figure:.6g}") for figure in figures)))
    return scales
