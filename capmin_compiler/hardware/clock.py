"""The clock: when a current is latched, and the least T that keeps currents apart."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.ops.errors import OptionError

Currents = NDArray[np.float64]

NEVER = 2**40
"""The cycle of a current that does not fire."""

# A crossing on a clock edge is latched in the next cycle, also when rounding puts it just before.
_EDGE = 1 + 1e-12
_MAX_SEARCH_STEPS = 200_000


def latch(times: ArrayLike) -> NDArray[np.int64]:
    """The cycle in which a crossing, timed in cycles, is latched. Infinity is NEVER."""
    return np.asarray(np.minimum(np.floor(np.asarray(times) * _EDGE) + 1, NEVER).astype(np.int64))


def crossing_times(charge_cycles: ArrayLike, currents: ArrayLike) -> NDArray[np.float64]:
    """Eq. 5: T / i."""
    currents = np.asarray(currents, np.float64)
    times = np.full(np.broadcast(charge_cycles, currents).shape, np.inf)
    np.divide(charge_cycles, currents, out=times, where=currents > 0)
    return times


def spike_cycles(charge_cycles: float, currents: ArrayLike, delay: float = 0) -> NDArray[np.int64]:
    return latch(crossing_times(charge_cycles, currents) + delay)


def smallest_charge_cycles(
    needs: Sequence[tuple[Currents, int]], delay: float = 0, least: float = 0
) -> float:
    """The least T at which each set of currents has at least its number of distinct spike times.

    A larger T can make currents collide again, so bisection would not do. Instead: two currents
    that share a cycle cannot part before the slower one leaves it, which bounds T from below.
    """
    sets = {(tuple(np.sort(c[c > 0])), count - int((c <= 0).any())) for c, count in needs}
    arrays = [(np.array(currents), count) for currents, count in sets]
    charge_cycles = max(least, (1 - delay % 1) * min(float(currents[0]) for currents, _ in arrays))
    for _ in range(_MAX_SEARCH_STEPS):
        bound = charge_cycles
        for currents, count in arrays:
            cycles = spike_cycles(charge_cycles, currents, delay)
            shared = np.flatnonzero(cycles[:-1] == cycles[1:])
            if (missing := count - len(currents) + len(shared)) > 0:
                leaving = np.sort((cycles[shared] - delay) * currents[shared])
                bound = max(bound, float(leaving[missing - 1]))
        if bound == charge_cycles:
            return charge_cycles
        charge_cycles = bound
    raise OptionError(
        "No practical capacitor separates these currents. Check the circuit's currents_ua."
    )
