"""This module caches what kernels derive from a layer's weights, across chips and designs."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from capmin_compiler.ops.submac import SubMacLayer

_Value = TypeVar("_Value")
_MOST_KEYS = 16


class Memo:
    """A memo is a small thread-safe cache that computes each value once.

    When it is full, it discards all its entries.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value stored under `key`, calling `make` to compute it if there is none."""
        with self._lock:
            if key not in self._values:
                if len(self._values) >= _MOST_KEYS:
                    self._values.clear()
                self._values[key] = make()
            found: _Value = self._values[key]
            return found


class WeightCache:
    """A WeightCache lets simulated chips share what kernels derive from a layer's weights.

    It hands out the same `Memo` (a small cache) for as long as the weights stay the same.
    """

    def __init__(self) -> None:
        self._last: tuple[SubMacLayer, Memo] | None = None

    def of(self, layer: SubMacLayer) -> Memo:
        """Return the previous layer's Memo if this layer packs the same weights, or else a new one.

        The weights and the cell order must be the same array objects, and the array size and the
        alternation must be equal.
        """
        if last := self._last:
            known, memo = last
            same = known.weights is layer.weights and known.order is layer.order
            if same and (known.array_size, known.alternate) == (layer.array_size, layer.alternate):
                return memo
        self._last = layer, (memo := Memo())
        return memo
