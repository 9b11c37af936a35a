"""This module runs the same samples through a network one layer at a time.

Tuning measures a layer's output, changes the layer, and goes on to the next one. Running the
network from its input each time would take a time that grows with the square of its depth.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from capmin_compiler.runtime.backend import Backend, Batch
from capmin_compiler.runtime.plan import Plan, Values

MOST_BYTES = 2**29


@dataclass(frozen=True)
class _Position:
    """Holds how far one batch has come: the next step, the tensors it needs, and their bytes."""

    step: int
    values: Values
    size: int


class Stepwise:
    """Keeps each batch's tensors from one run to the next, so that no step is run again.

    It serves one plan, one set of samples and one seed. A batch whose tensors would bring the total
    above MOST_BYTES is not kept, and starts from its input the next time.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.Lock()
        self._positions: dict[tuple[int, int], _Position] = {}

    def compute(
        self,
        name: str,
        settled_layers: int,
        plan: Plan,
        batch: Batch,
        fetch: Callable[[], Sequence[NDArray[Any]]],
    ) -> list[NDArray[Any]]:
        """Return, as a list of one, the value `name` for the batch, whose inputs `fetch` gives.

        The first `settled_layers` analog layers must stay as they are in all later calls.
        """
        key = batch.first, batch.size
        with self._lock:
            start = self._positions.pop(key, None)
        start = start or _Position(0, plan.uploaded(fetch()), 0)
        stop = plan.first_step_after(settled_layers)
        values = plan.advance(start.values, range(start.step, stop), batch)
        kept = {x: self._backend.kept(values[x]) for x in values if plan.is_read_from(x, stop)}
        size = sum(count for _, count in kept.values())
        with self._lock:
            if size + sum(other.size for other in self._positions.values()) <= MOST_BYTES:
                self._positions[key] = _Position(stop, {x: kept[x][0] for x in kept}, size)
        return self._backend.download([plan.run_until(name, values, stop, batch)])
