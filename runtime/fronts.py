"""Keeps what the digital front of a network gives for each batch, for the chips that follow."""

import threading
from collections.abc import Callable, Hashable
from weakref import WeakKeyDictionary

from capmin_compiler.runtime.backend import Backend
from capmin_compiler.runtime.plan import Values

MOST_BYTES = 2**28

Recall = Callable[[Hashable, Callable[[], Values]], Values]
"""Gives the values that are kept under a key, or else makes them."""


class Fronts:
    """A front is kept while its samples exist and there is room.

    None is ever pushed out: runs go through their batches in order, and so each would push out
    the very one that is needed next.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend, self._lock = backend, threading.Lock()
        self._kept: WeakKeyDictionary[object, dict[Hashable, tuple[Values, int]]] = (
            WeakKeyDictionary()
        )

    def of(self, samples: object, model: Hashable) -> Recall:
        def recall(batch: Hashable, make: Callable[[], Values]) -> Values:
            with self._lock:
                own = self._kept.setdefault(samples, {})
                if (model, batch) in own:
                    return dict(own[model, batch][0])
            kept = {name: self._backend.kept(tensor) for name, tensor in make().items()}
            values, size = {name: kept[name][0] for name in kept}, sum(n for _, n in kept.values())
            with self._lock:
                used = sum(n for batches in self._kept.values() for _, n in batches.values())
                if used + size <= MOST_BYTES:
                    own[model, batch] = values, size
            return dict(values)

        return recall
