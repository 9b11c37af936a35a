"""This module orders a layer's rows, which decides the cells that share a tile (one array read).

The order changes only the wiring, never the exact sum.

A tile's mean square sum is the total of C[i, j] over its pairs of cells, where C is the elementwise
product of the weights' and the inputs' second moments. Putting cells that cancel into one tile
narrows the level histogram, so the same few spike times resolve it better.
"""

import numpy as np
from numpy.typing import NDArray

MAX_CELLS = 12_000
"""The most products in one output for which an order is searched.

The search holds a number for every pair of them, which would take too much memory beyond this.
A larger layer gets a random order, which gives part of the benefit.
"""


def narrowing_order(
    weights: NDArray[np.int8], patches: NDArray[np.int8], array_size: int
) -> NDArray[np.int64]:
    """Return a permutation of the cells that narrows the layer's level histogram.

    The cells are placed greedily, the most correlated first. Each goes to the tile with room whose
    mean square sum it raises least. `weights` is [channel, cell], and `patches` holds sample inputs
    as [patch, cell].
    """
    cells = weights.shape[1]
    if cells > MAX_CELLS:
        return np.random.default_rng(0).permutation(cells)
    # Sums of these small integers are exact in float32, so the order is the same on any machine.
    w = weights.astype(np.float32)
    x = patches.astype(np.float32)
    coupling = w.T @ w
    coupling *= x.T @ x
    np.fill_diagonal(coupling, 0)
    room = np.diff(np.minimum(np.arange(0, cells + array_size, array_size), cells))
    cost = np.zeros((len(room), cells))
    tile_of = np.empty(cells, np.int64)
    for cell in np.argsort(-np.abs(coupling).sum(axis=1, dtype=np.float64), kind="stable"):
        tile = tile_of[cell] = np.where(room > 0, cost[:, cell], np.inf).argmin()
        room[tile] -= 1
        cost[tile] += coupling[cell]
    return np.argsort(tile_of, kind="stable")
