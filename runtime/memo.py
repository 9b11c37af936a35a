"""Keeps what a kernel derives from a layer's weights, while chips and designs change the rest."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from capmin_compiler.ops.submac import SubMacLayer

_Value = TypeVar("_Value")
_MOST_KEYS = 16


class Memo:
    """Makes each value once, however many threads ask. When it is full it starts anew."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        with self._lock:
            if key not in self._values:
                if len(self._values) >= _MOST_KEYS:
                    self._values.clear()
                self._values[key] = make()
            found: _Value = self._values[key]
            return found


class WeightMemos:
    """One Memo for as long as the layers that it is given hold the very same arrays."""

    def __init__(self) -> None:
        self._last: tuple[SubMacLayer, Memo] | None = None

    def of(self, layer: SubMacLayer) -> Memo:
        if last := self._last:
            known, memo = last
            same = known.weights is layer.weights and known.order is layer.order
            if same and (known.array_size, known.alternate) == (layer.array_size, layer.alternate):
                return memo
        self._last = layer, (memo := Memo())
        return memo
