"""This module tabulates the values that each neuron can read at each count of matching cells.

`readouts.py` needs nothing else to choose a form of readout and to fill in its records.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.readout import DRAWS
from capmin_compiler.ops.submac import SubMacLayer

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Outcomes:
    """Outcomes list the values that reading an analog array can give, and what selects each.

    A *neuron* is one readout circuit, a *count* is the number of inputs that match their weights,
    and a *draw* is a random integer from 0 to `DRAWS` - 1 (65,535).

    A read gives `values[neuron, count, j]`, where j is the number of entries of `bounds[neuron,
    count]` that its draw reaches.

    Attributes:
        values: The possible values, as [neuron, count, outcome].
        bounds: The lowest draw that gives each outcome after the first. No draw reaches `DRAWS`.
    """

    values: Integers
    bounds: Integers

    @classmethod
    def of(cls, layer: SubMacLayer) -> Self:
        """Return the layer's outcomes, indexed by the rows of its own readout tables."""
        readout = layer.neurons or layer.readout
        values = np.atleast_2d(readout.fixed_values)[:, None]
        cumulative = readout.cumulative.reshape(len(values), -1, values.shape[-1])
        first, last = ((cumulative < x).sum(axis=-1, keepdims=True) for x in (1, DRAWS))
        columns = np.minimum(first + np.arange((last - first).max() + 1), last)
        bounds = np.take_along_axis(cumulative, columns[..., :-1], axis=-1)
        return cls(np.take_along_axis(values, columns, axis=-1), bounds)

    def by_count(self, layer: SubMacLayer, shifts: Integers) -> tuple[Self, Integers]:
        """Return the outcomes indexed by the count of matches, and the neuron of each tile.

        A tile's dot product plus the array size is twice the count, plus
        `shifts[border, channel, tile]`. Each pair of a neuron and a shift that occurs becomes one
        neuron of the result.
        """
        by_sum = bool(layer.neurons and layer.neurons.by_sum)
        shifts = shifts if by_sum else shifts >> 1
        least = int(shifts.min())
        kinds = int(np.ptp(shifts)) + 1
        assigned = layer.neurons.assignment if layer.neurons else np.zeros((1, 1), np.int64)
        pairs = assigned * kinds + (shifts - least if kinds > 1 else np.zeros((1, 1, 1), np.int64))
        used = np.bincount(pairs.ravel()) > 0
        neurons, own = np.divmod(np.flatnonzero(used)[:, None], kinds)
        rows = np.arange(layer.array_size + 1) * (1 + by_sum) + own + least
        where = neurons, rows.clip(0, self.values.shape[1] - 1)
        values = self.values[where]
        bounds = self.bounds[where]
        if (bounds == DRAWS).all():  # no tile of this layer can reach a row with a random outcome
            values = values[..., :1]
            bounds = bounds[..., :0]
        return type(self)(values, bounds), (np.cumsum(used) - 1)[pairs]

    @property
    def draws(self) -> bool:
        """Return whether reads need a random draw."""
        return self.bounds.size > 0
