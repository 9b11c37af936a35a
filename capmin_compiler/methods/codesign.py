"""Co-design: for a given capacitor, the offset current and the values that lose least.

Levels whose spike times collide share a reading, and a time-out is one more reading. Each
reading stands for the mean level that produces it. Such means shrink the sums, so they are then
stretched about the layer's mean until the gain is 1.
"""

from dataclasses import replace

import numpy as np

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.neuron import Neuron, Spread
from capmin_compiler.hardware.spikes import latch, spike_cycles
from capmin_compiler.methods.capmin import Histogram, binomial_prior
from capmin_compiler.ops.readout import ONE

VALUE_BITS = 8
"""The width of an entry in a layer's table of values."""

_OFFSET_STEP = 1 / 8
_EDGE_MARGIN = 0.01
"""Every nominal crossing stays this share of its time away from a deciding clock edge."""


def _spike_times(charge_cycles: float, net: Histogram) -> tuple[int, ...]:
    """The nominal spike times, with the cycle after the latency as the time-out."""
    timeout = int(latch(charge_cycles)) + 1
    cycles = np.unique(np.append(np.minimum(spike_cycles(charge_cycles, net), timeout), timeout))
    return tuple(cycles.tolist())


def _fitted(neuron: Neuron, weights: Histogram, spread: Spread) -> tuple[float, Histogram]:
    """The share of the levels' variance that the readings explain, and their values at gain 1."""
    levels = np.arange(len(weights))
    centred = levels - weights @ levels
    joint = weights[:, None] * neuron.probabilities(spread)
    shares = joint.sum(axis=0)
    means = centred @ joint / np.maximum(shares, 1e-300)
    gain = float(shares @ means**2 / (weights @ centred**2))
    return gain, np.clip(weights @ levels + means / max(gain, 1e-9), 0, levels[-1])


def _is_clear_of_edges(neuron: Neuron) -> bool:
    early, late = (
        neuron.spikes_of(neuron.crossings * (1 + side * _EDGE_MARGIN)) for side in (-1, 1)
    )
    return bool(np.array_equal(early, late))


def _quantised(values: Histogram) -> tuple[float, ...]:
    """Values as a base plus a step times a code of VALUE_BITS bits."""
    low = np.ceil(values.min() * ONE)
    step = max(1, np.ceil((values.max() * ONE - low) / (2**VALUE_BITS - 1)))
    codes = np.minimum(
        np.rint((values * ONE - low) / step), (values.max() * ONE - low) // step
    ).clip(0)
    return tuple(((low + step * codes) / ONE).tolist())


def codesign_neuron(
    histogram: Histogram, charge_cycles: float, circuit: Circuit, spread: Spread
) -> Neuron:
    """The `offset` drive's neuron with the least squared error for these levels."""
    size = len(histogram) - 1
    currents = circuit.currents(size)
    # A trace of the prior gives a sane value to readings that calibration never saw.
    weights = histogram / histogram.sum() * (1 - 1e-6) + binomial_prior(size) * 1e-6
    mean = weights @ currents
    deviation = np.sqrt(weights @ (currents - mean) ** 2)
    step = _OFFSET_STEP * max(1, 2 ** np.floor(np.log2(deviation / 2)))
    offsets = (
        np.arange(np.floor((mean - 6 * deviation) / step), np.ceil((mean + deviation) / step) + 1)
        * step
    )

    def candidate(offset: float) -> Neuron:
        cycles = _spike_times(charge_cycles, currents - offset)
        return Neuron(charge_cycles, tuple(currents.tolist()), offset, cycles, (0.0,) * len(cycles))

    neurons = [candidate(offset) for offset in np.unique(offsets.clip(0)).tolist()]
    closed_form = replace(spread, monte_carlo=None)
    if not spread.sigma:  # with variation, P_map already prices the edges
        neurons = list(filter(_is_clear_of_edges, neurons)) or neurons
    best = max(neurons, key=lambda neuron: _fitted(neuron, weights, closed_form)[0])
    return replace(best, values=_quantised(_fitted(best, weights, closed_form)[1]))
