"""Helps to build the table that turns a neuron's reading, such as a latched cycle, into a value."""

import numpy as np

from capmin_compiler.hardware.levels import Histogram, binomial_prior
from capmin_compiler.ops.readout import ONE

VALUE_BITS = 8
"""The width of an entry in a table of values."""


def level_weights(histogram: Histogram) -> Histogram:
    """Return the normalised histogram, mixed with one millionth of the binomial prior.

    The prior gives a sensible value to readings that no sample produced.
    """
    prior = binomial_prior(len(histogram) - 1)
    return np.asarray(histogram / histogram.sum() * (1 - 1e-6) + prior * 1e-6)


def in_units(values: Histogram) -> Histogram:
    """Return the values in fixed-point units of 1 / ONE, rounded to six decimals.

    The last bits of a value depend on the order in which a BLAS library adds. A value such as 0
    lies exactly on a quantisation step, and those bits would decide which way it is rounded.
    """
    return np.round(values * ONE, 6)


def quantised(values: Histogram) -> Histogram:
    """Return the values rounded to a base plus a step times a code of VALUE_BITS bits."""
    units = in_units(values)
    low = np.ceil(units.min())
    step = max(1, np.ceil((units.max() - low) / (2**VALUE_BITS - 1)))
    codes = np.minimum(np.rint((units - low) / step), (units.max() - low) // step).clip(0)
    return np.asarray((low + step * codes) / ONE)
