"""CapMin (the paper's Section III-A): keep the k most frequent levels, and size the capacitor."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.neuron import Neuron
from capmin_compiler.hardware.spikes import (
    Currents,
    crossing_times,
    smallest_charge_cycles,
    spike_cycles,
)

Drive = Literal["paper", "offset", "direct"]
Histogram = NDArray[np.float64]
Levels = NDArray[np.int64]


def binomial_prior(array_size: int) -> Histogram:
    """The level histogram if every cell matched with probability 1/2."""
    return np.array(
        [math.comb(array_size, level) / 2**array_size for level in range(array_size + 1)]
    )


def most_frequent(histogram: Histogram, count: int) -> Levels:
    """The kept levels, ascending. Ties go to the lower level."""
    return np.sort(np.argsort(-histogram, kind="stable")[:count])


def nearest_kept(kept: Levels, array_size: int) -> Levels:
    """For each level, the position in `kept` of the nearest one. Ties go to the lower."""
    return np.asarray(np.abs(np.arange(array_size + 1)[:, None] - kept).argmin(axis=1))


def baseline_charge_cycles(circuit: Circuit, array_size: int) -> float:
    """T at k = a, where every current has a spike time of its own."""
    return smallest_charge_cycles([(circuit.currents(array_size)[:-1], array_size)])


def _offset(currents: Currents, kept: Levels) -> float:
    """What leaves the highest kept level one step of current. At level a that adds a step."""
    if len(kept) == len(currents):
        return 0.0
    return float(np.append(currents, 2 * currents[-1] - currents[-2])[kept[-1] + 1])


def _slowest_distinct(charge_cycles: float, pool: Currents, count: int) -> Currents:
    """The currents that drive up to `count` slowest spike times, fastest first."""
    cycles, times = spike_cycles(charge_cycles, pool), crossing_times(charge_cycles, pool)
    off_middle = np.abs(times - (cycles - 0.5))
    return np.array(
        [
            pool[np.where(cycles == c, off_middle, np.inf).argmin()]
            for c in np.unique(cycles)[-count:]
        ]
    )


def reassigned(neuron: Neuron, kept: Levels, currents: Currents) -> Neuron:
    """The `paper` drive: kept level i draws `currents[i]`, and any other that of its nearest."""
    size = len(neuron.currents) - 1
    steady = np.setdiff1d(np.arange(size + 1), kept)
    return replace(
        neuron,
        currents=tuple(currents[nearest_kept(kept, size)].tolist()),
        steady=tuple(steady.tolist()),
    )


def _neuron(
    charge_cycles: float,
    currents: Currents,
    offset: float,
    kept: Levels,
    drawn: Currents,
    histogram: Histogram,
) -> Neuron:
    """Kept levels that share a spike time all read as the most frequent of them."""
    cycles = spike_cycles(charge_cycles, drawn)
    distinct = np.unique(cycles).tolist()
    values = [float(kept[np.where(cycles == c, histogram[kept], -1).argmax()]) for c in distinct]
    return Neuron(charge_cycles, tuple(currents.tolist()), offset, tuple(distinct), tuple(values))


def capmin_neurons(
    kept: Sequence[Levels], histograms: Sequence[Histogram], drive: Drive, circuit: Circuit
) -> list[Neuron]:
    """One neuron per layer, all on one capacitor: the circuit's, or the smallest that serves."""
    size = len(histograms[0]) - 1
    currents, count = circuit.currents(size), max(map(len, kept))
    fixed = circuit.capacitance_pf and circuit.charge_cycles(circuit.capacitance_pf)
    layers = list(zip(kept, histograms, strict=True))
    # With all a + 1 levels kept there is nothing to reassign: the highest draws no current.
    if drive == "paper" and count <= size:
        needed = smallest_charge_cycles([(currents[:-1], count)])
        charge_cycles = fixed or needed
        drawn = _slowest_distinct(charge_cycles, currents[:-1], count)
        if len(drawn) < count:
            drawn = _slowest_distinct(needed, currents[:-1], count)
        return [
            reassigned(
                _neuron(charge_cycles, currents, 0.0, levels, drawn, histogram), levels, drawn
            )
            for levels, histogram in layers
        ]
    offsets = [_offset(currents, levels) if drive == "offset" else 0.0 for levels in kept]
    nets = [currents[levels] - offset for levels, offset in zip(kept, offsets, strict=True)]
    charge_cycles = fixed or smallest_charge_cycles([(net, len(net)) for net in nets])
    return [
        _neuron(charge_cycles, currents, offset, levels, net, histogram)
        for (levels, histogram), offset, net in zip(layers, offsets, nets, strict=True)
    ]
