"""Computes the clock cycle in which a spike is latched, and the least T that separates currents.

T (`charge_cycles`) is the number of clock cycles that one cell's current takes to charge the
capacitor to the threshold. Currents are in units of one cell's current.
"""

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
    """Return the cycle in which each threshold crossing is latched.

    `times` are in cycles. An infinite time gives NEVER.
    """
    return np.asarray(np.minimum(np.floor(np.asarray(times) * _EDGE) + 1, NEVER).astype(np.int64))


def crossing_times(charge_cycles: ArrayLike, currents: ArrayLike) -> NDArray[np.float64]:
    """Return T / i for each current i (the paper's Eq. 5), or infinity if i is not positive."""
    currents = np.asarray(currents, np.float64)
    times = np.full(np.broadcast(charge_cycles, currents).shape, np.inf)
    np.divide(charge_cycles, currents, out=times, where=currents > 0)
    return times


def spike_cycles(charge_cycles: float, currents: ArrayLike, delay: float = 0) -> NDArray[np.int64]:
    """Return the cycle in which each current's spike is latched, after the comparator's `delay`."""
    return latch(crossing_times(charge_cycles, currents) + delay)


def smallest_charge_cycles(
    needs: Sequence[tuple[Currents, int]], delay: float = 0, least: float = 0
) -> float:
    """Return the least T at which each set of currents gives enough distinct spike times.

    `needs` pairs each set with the number that it must give. The result is at least `least`.

    A larger T can make currents collide again, so bisection would not work. Instead, the search
    raises a lower bound on T: two currents that share a cycle cannot separate until the slower one
    leaves that cycle.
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
