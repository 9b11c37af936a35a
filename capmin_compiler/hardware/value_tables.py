"""The table that turns a latched cycle into a value."""

import numpy as np

from capmin_compiler.hardware.levels import Histogram, binomial_prior
from capmin_compiler.ops.readout import ONE

VALUE_BITS = 8
"""The width of an entry in a table of values."""


def level_weights(histogram: Histogram) -> Histogram:
    """A trace of the prior gives a sane value to readings that no sample gave."""
    prior = binomial_prior(len(histogram) - 1)
    return np.asarray(histogram / histogram.sum() * (1 - 1e-6) + prior * 1e-6)


def in_units(values: Histogram) -> Histogram:
    """In units of 1 / ONE, without the last bits, which follow the order of a BLAS's additions.

    A value such as 0 lies on a step, and those bits would decide the side.
    """
    return np.round(values * ONE, 6)


def quantised(values: Histogram) -> Histogram:
    """Values as a base plus a step times a code of VALUE_BITS bits."""
    units = in_units(values)
    low = np.ceil(units.min())
    step = max(1, np.ceil((units.max() - low) / (2**VALUE_BITS - 1)))
    codes = np.minimum(np.rint((units - low) / step), (units.max() - low) // step).clip(0)
    return np.asarray((low + step * codes) / ONE)
