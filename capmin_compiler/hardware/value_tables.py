"""The table that turns a latched cycle into a value."""

import numpy as np

from capmin_compiler.hardware.levels import Histogram, binomial_prior
from capmin_compiler.ops.readout import ONE

VALUE_BITS = 8
"""The width of an entry in a table of values."""


def level_weights(histogram: Histogram) -> Histogram:
    """A trace of the prior gives a sane value to readings that calibration never saw."""
    prior = binomial_prior(len(histogram) - 1)
    return np.asarray(histogram / histogram.sum() * (1 - 1e-6) + prior * 1e-6)


def quantised(values: Histogram) -> Histogram:
    """Values as a base plus a step times a code of VALUE_BITS bits."""
    low = np.ceil(values.min() * ONE)
    step = max(1, np.ceil((values.max() * ONE - low) / (2**VALUE_BITS - 1)))
    codes = np.minimum(
        np.rint((values * ONE - low) / step), (values.max() * ONE - low) // step
    ).clip(0)
    return np.asarray((low + step * codes) / ONE)
