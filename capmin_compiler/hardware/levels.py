"""Defines array types, and the default histogram of levels.

A level is the number of cells in a tile whose input matches their weight.
"""

import math

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
Integers = NDArray[np.int64]
Histogram = Numbers


def binomial_prior(array_size: int) -> Histogram:
    """Return the histogram of levels if every cell matched with probability 1/2."""
    return np.array(
        [math.comb(array_size, level) / 2**array_size for level in range(array_size + 1)]
    )
