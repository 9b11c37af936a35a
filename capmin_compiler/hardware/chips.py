"""One chip: the errors that it is made with, and the spike times that follow from them."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.neuron import Neuron, Spread
from capmin_compiler.hardware.spike_times import Numbers, SpikeTimes

KINDS_OF_NEURON = 256
"""Where every tile has a neuron of its own, it is one of this many that span the errors."""

_LEAST_FACTOR = 0.01


@dataclass(frozen=True)
class Chip:
    """`current`, `capacitance` and `offset` are the relative errors that all neurons share.

    `own[error, neuron]` holds standard normal numbers: for the cells, the comparator, and a frozen
    --sigma and --offset-sigma. `samples` picks each neuron's row of a table of spike times.
    `per_read` is the variation that is left to the run's draws.
    """

    circuit: Circuit
    current: float
    capacitance: float
    offset: float
    own: Numbers
    samples: NDArray[np.int64] | None
    frozen: Spread
    per_read: Spread

    @classmethod
    def draw(
        cls, circuit: Circuit, seed: int, channels: int, frozen: Spread, per_read: Spread
    ) -> Self:
        """`channels` is the most that a layer has: neurons beyond those stay idle."""
        shared = np.random.default_rng([seed, 0]).standard_normal(3)
        shared *= (
            circuit.chip_current_sigma,
            circuit.chip_capacitance_sigma,
            circuit.chip_offset_sigma,
        )
        rng, table = np.random.default_rng([seed, 1]), len(circuit.spike_times_ns or ())
        samples: Any = None
        if circuit.neurons:
            own = rng.standard_normal((min(circuit.neurons, channels), 4)).T
            samples = rng.integers(table, size=own.shape[1]) if table else None
        elif (
            circuit.cell_sigma or circuit.comparator_sigma_mv or frozen.sigma or frozen.offset_sigma
        ):
            shares = (np.arange(KINDS_OF_NEURON) + 0.5) / KINDS_OF_NEURON
            quantiles = [NormalDist().inv_cdf(share) for share in shares]
            own = np.array([rng.permutation(quantiles) for _ in range(4)])
            samples = np.arange(KINDS_OF_NEURON) % table if table else None
        else:
            own = np.zeros((4, max(table, 1)))
            samples = np.arange(table) if table else None
        current, capacitance, offset = np.maximum(shared, _LEAST_FACTOR - 1).tolist()
        return cls(circuit, current, capacitance, offset, own, samples, frozen, per_read)

    @property
    def size(self) -> int:
        """How many different neurons it has."""
        return int(self.own.shape[1])

    def spike_times(self, neuron: Neuron, trims: NDArray[np.int64]) -> SpikeTimes:
        """Of every neuron, when it runs the layer that `neuron` was designed for."""
        circuit, (cells, comparator, array, source) = self.circuit, self.own[..., None]
        currents = np.tile(neuron.currents, (self.size, 1))
        if (table := circuit.sampled_currents) is not None:
            currents = table[self.samples]
        varies = np.isin(np.arange(currents.shape[1]), neuron.steady, invert=True)
        mismatch = np.sqrt(currents.clip(0)) * circuit.cell_sigma * cells
        currents = currents * (1 + varies * self.frozen.sigma * array) + mismatch
        offset = neuron.offset * (1 + self.offset + varies * self.frozen.offset_sigma * source)
        volts = circuit.comparator_sigma_mv / 1e3 * comparator
        stretch = circuit.stretch(neuron.charge_cycles, trims[:, None], self.capacitance, volts)
        return SpikeTimes(
            neuron.charge_cycles * stretch / (1 + self.current),
            currents - offset,
            neuron.deviations(self.per_read, currents),
            circuit.delay_cycles,
            circuit.cycles(circuit.jitter_ps),
        )


def moved(neuron: Neuron, designed: Circuit, actual: Circuit) -> Neuron:
    """The neuron on another circuit. Its capacitor stays, unless that circuit fixes another."""
    before = designed.capacitance_pf or designed.capacitance_for(neuron.charge_cycles)
    change = actual.charge_cycles(actual.capacitance_pf or before) / designed.charge_cycles(before)
    size = len(neuron.currents) - 1
    currents = np.array(neuron.currents)
    if actual.spike_times_ns is None:
        currents = np.interp(currents, designed.currents(size)[::-1], actual.currents(size)[::-1])
    else:  # a table's currents are counted in its own T
        change *= (actual.fixed_charge_cycles or 0) / neuron.charge_cycles
        change *= designed.clock_ghz / actual.clock_ghz
    return replace(
        neuron, charge_cycles=neuron.charge_cycles * change, currents=tuple(currents.tolist())
    )
