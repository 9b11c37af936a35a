"""Lists the offsets, capacitors and read lengths that co-design tries for a threshold neuron.

A capacitor is given as T, the clock cycles that one cell's current takes to reach the threshold.
"""

import math

import numpy as np

from capmin_compiler.hardware.clock import latch
from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neuron_circuit import SetupRequest

_OFFSET_STEP = 1 / 8

# Below the first value, the readout is one comparator, which works at any T in this model. In a
# real circuit, parasitic capacitance would dominate so small a capacitor.
_SMALL_CHARGE_CYCLES = (1.5, 2.1, 2.5, 3.1, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5, 11.5, 13.5)


def offsets_to_try(currents: Numbers, weights: Histogram) -> list[float]:
    """Return offset currents from far below the layer's mean current to a little above it."""
    mean = float(weights @ currents)
    deviation = math.sqrt(weights @ (currents - mean) ** 2)
    step = _OFFSET_STEP * max(1.0, float(2 ** np.floor(np.log2(deviation / 2))))
    steps = np.arange(
        np.floor((mean - 6 * deviation) / step), np.ceil((mean + deviation) / step) + 1
    )
    return list(np.unique((steps * step).clip(0)).tolist())


def charge_cycles_to_try(
    request: SetupRequest, least: float, largest: float, delay_cycles: float
) -> list[float]:
    """Return values of T from `least` to `largest`, ascending, each about 20% above the last."""
    cycles = list(_SMALL_CHARGE_CYCLES)
    least = max(least, cycles[0])
    largest = max(largest, cycles[0])
    while cycles[-1] < largest:
        cycles.append(math.floor(cycles[-1] * 1.2) + 0.5)
    if request.drive == "direct":
        # Without an offset, a clock edge must fall beside the middle level for a T to be useful.
        edges = sorted({1, 2, 3, 4, 6, request.read_cycles or 1})
        cycles += [(request.array_size - 1) / 2 * (edge - delay_cycles) for edge in edges]
    return [t for t in sorted(set(cycles)) if least <= t <= largest]


def read_cycles_to_try(request: SetupRequest, delay_cycles: float) -> list[int]:
    """Return read lengths that end once the common levels have fired, with the shortest first.

    Under an offset the common levels draw a few cells' net current. Without one they draw about
    half of the array's.
    """
    if request.read_cycles or not request.charge_cycles:
        return []
    shares = (1 / 2, 3 / 8, 1 / 4) if request.drive == "direct" else (1 / 8, 1 / 16)
    currents = [max(share * request.array_size, 2) for share in shares]
    return sorted({int(latch(request.charge_cycles / i + delay_cycles)) for i in currents})
