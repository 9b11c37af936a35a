"""Co-design: for a given capacitor, the offset current and the values that lose least.

Levels whose spike times collide share a reading, and a time-out is one more reading. Each
reading stands for the mean level that produces it. Such means shrink the sums, so they are then
stretched about the layer's mean until the gain is 1.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.costs import baseline_charge_cycles
from capmin_compiler.hardware.levels import Histogram, binomial_prior
from capmin_compiler.hardware.neuron import Neuron, Spread
from capmin_compiler.hardware.spikes import latch, spike_cycles
from capmin_compiler.methods.axes import Axes, Drive
from capmin_compiler.methods.method import Method, register
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.readout import ONE

VALUE_BITS = 8
"""The width of an entry in a layer's table of values."""

_OFFSET_STEP = 1 / 8
_EDGE_MARGIN = 0.01
"""Every nominal crossing stays this share of its time away from a deciding clock edge."""

# Below the first, the readout is one comparator, which works at any T in this model; a real
# capacitor would drown in parasitics instead.
_SMALL_CHARGE_CYCLES = (1.5, 2.1, 2.5, 3.1, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5, 11.5, 13.5)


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


def _middle(axes: Axes) -> float:
    return sorted(axes.charge_cycles)[len(axes.charge_cycles) // 2]


@register
@dataclass(frozen=True)
class CoDesign(Method):
    method: ClassVar[str] = "codesign"
    title: ClassVar[str] = "co-design"
    marker: ClassVar[str] = "s"
    default_drive: ClassVar[Drive] = "offset"
    tuned: ClassVar[bool] = True

    charge_cycles: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.charge_cycles is None or 0.1 <= self.charge_cycles <= 1e7,
            f"--charge-cycles must be from 0.1 to 10,000,000, not {self.charge_cycles}.",
        )
        self._exclusive(("budget", "charge_cycles"))
        require(
            self.chosen_drive == "offset" and self.ranges == "per-layer",
            "--method codesign gives each layer an offset of its own. Leave out --drive and"
            " --ranges.",
        )

    def searches(self, circuit: Circuit) -> bool:
        require(
            circuit.capacitance_pf is None or self.charge_cycles is None,
            "The circuit fixes capacitance_pf, so co-design has no --charge-cycles to choose."
            " Leave one out; in a sweep, give --methods without codesign.",
        )
        return circuit.capacitance_pf is None and self.charge_cycles is None

    def neurons(self, histograms: Sequence[Histogram], circuit: Circuit) -> list[Neuron]:
        cycles = circuit.fixed_charge_cycles or self.charge_cycles
        assert cycles is not None
        return [codesign_neuron(one, cycles, circuit, self.spread) for one in histograms]

    def label(self, charge_cycles: float | None) -> str:
        return f"{self.title}, T = {charge_cycles:g} cycles"

    def needs(self) -> str:
        return (
            "Beyond the paper's circuit, co-design needs an offset current source that is set per"
            " layer and follows V0 - V as the cells do, a table per layer from spike times to"
            " values, adders that wide, and the layer's inputs wired to the rows in the stored"
            " order. ½·C·Vth² leaves out the energy that the offset source draws. Table entries"
            f" have {VALUE_BITS} bits."
        )

    def candidates(self, circuit: Circuit) -> list[Self]:
        cycles = list(_SMALL_CHARGE_CYCLES)
        largest = max(baseline_charge_cycles(circuit, self.array_size), cycles[0])
        while cycles[-1] < largest:
            cycles.append(math.floor(cycles[-1] * 1.2) + 0.5)
        return [replace(self, budget=None, charge_cycles=t) for t in cycles if t <= largest]

    @classmethod
    def points(cls, axes: Axes, shared: dict[str, Any]) -> Iterator[Self]:
        """The offset's variation is swept at the largest sigma, on the middle T."""
        shared = shared | {"drive": "offset"}
        for sigma, cycles in product(axes.sigma, axes.charge_cycles):
            yield cls(**shared, sigma=sigma, charge_cycles=cycles)
        for varied in axes.offset_sigma if axes.charge_cycles else ():
            sigma, cycles = max(axes.sigma), _middle(axes)
            yield cls(**shared, sigma=sigma, charge_cycles=cycles, offset_sigma=varied)

    def distance(self, axes: Axes) -> tuple[float, ...]:
        return self.charge_cycles != _middle(axes), self.offset_sigma, -self.sigma
