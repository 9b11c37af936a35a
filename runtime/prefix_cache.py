"""This module caches the output of a network's digital prefix, for reuse on later chips.

The digital prefix is the steps before the first analog or random one. Its output for a batch is the
same on every chip.
"""

import threading
from collections.abc import Callable, Hashable
from weakref import WeakKeyDictionary

from capmin_compiler.runtime.backend import Backend
from capmin_compiler.runtime.plan import Values

MOST_BYTES = 2**28

CacheLookup = Callable[[Hashable, Callable[[], Values]], Values]
"""A cache look-up returns the values stored under a key, or calls the function to compute them."""


class PrefixCache:
    """A PrefixCache saves recomputing a network's first, digital steps for every simulated chip.

    The steps before the first analog or random one are the *digital prefix*. The cache holds their
    output for each set of samples, model and batch.

    An entry lives as long as its samples object does, and is stored only if the total stays within
    MOST_BYTES. Entries are never evicted to make room: runs go through their batches in order, so
    eviction would remove exactly the entry that is needed next.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.Lock()
        self._kept: WeakKeyDictionary[object, dict[Hashable, tuple[Values, int]]] = (
            WeakKeyDictionary()
        )

    def of(self, samples: object, model: Hashable) -> CacheLookup:
        """Return the cache look-up for the batches of these samples on this model."""

        def cache_lookup(batch: Hashable, make: Callable[[], Values]) -> Values:
            with self._lock:
                own = self._kept.setdefault(samples, {})
                if (model, batch) in own:
                    return dict(own[model, batch][0])
            kept = {name: self._backend.kept(tensor) for name, tensor in make().items()}
            values = {name: kept[name][0] for name in kept}
            size = sum(n for _, n in kept.values())
            with self._lock:
                used = sum(n for batches in self._kept.values() for _, n in batches.values())
                if used + size <= MOST_BYTES:
                    own[model, batch] = values, size
            return dict(values)

        return cache_lookup
