"""Co-design: for a given capacitor, the offset or trim and the values that lose least.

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

from capmin_compiler.hardware.clock import latch
from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.table import TableCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.value_tables import VALUE_BITS, level_weights, quantised
from capmin_compiler.methods.axes import Axes, Drive
from capmin_compiler.methods.method import Method, register, sizes_capacitor
from capmin_compiler.ops.errors import require

_OFFSET_STEP = 1 / 8
_EDGE_MARGIN = 0.01
"""Every nominal crossing stays this share of its time away from a deciding clock edge."""

_TRIM_RESERVE = 3.0
"""A layer's own trim leaves room for this many deviations of a chip's errors."""

_MOST_TRIMS_TRIED = 64
# Below the first, the readout is one comparator, which works at any T in this model; a real
# capacitor would drown in parasitics instead.
_SMALL_CHARGE_CYCLES = (1.5, 2.1, 2.5, 3.1, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5, 11.5, 13.5)


def _with_spike_times(neuron: NeuronSetup, circuit: ThresholdCircuit) -> NeuronSetup:
    """The nominal spike times, with the cycle after the read's last as the time-out."""
    charge_cycles = neuron.charge_cycles * neuron.stretch
    last = int(latch(charge_cycles + neuron.delay_cycles))
    if isinstance(circuit, TableCircuit):
        last = circuit.full_read_cycles(charge_cycles, len(neuron.currents) - 1)
    timeout = (neuron.read_cycles or last) + 1
    cycles = np.unique(np.append(np.minimum(latch(neuron.crossings), timeout), timeout))
    return replace(neuron, spike_cycles=tuple(cycles.tolist()), values=(0.0,) * len(cycles))


def _fitted(p_map: Numbers, weights: Histogram) -> tuple[float, Histogram]:
    """The share of the levels' variance that the readings explain, and their values at gain 1."""
    levels = np.arange(len(weights))
    centred = levels - weights @ levels
    joint = weights[:, None] * p_map
    shares = joint.sum(axis=0)
    means = centred @ joint / np.maximum(shares, 1e-300)
    gain = float(shares @ means**2 / (weights @ centred**2))
    return gain, np.clip(weights @ levels + means / max(gain, 1e-9), 0, levels[-1])


def _is_clear_of_edges(neuron: NeuronSetup) -> bool:
    early, late = (
        neuron.spikes_of(neuron.crossings * (1 + side * _EDGE_MARGIN)) for side in (-1, 1)
    )
    return bool(np.array_equal(early, late))


def _offsets(currents: Histogram, weights: Histogram) -> list[float]:
    mean = float(weights @ currents)
    deviation = math.sqrt(weights @ (currents - mean) ** 2)
    step = _OFFSET_STEP * max(1.0, float(2 ** np.floor(np.log2(deviation / 2))))
    steps = np.arange(
        np.floor((mean - 6 * deviation) / step), np.ceil((mean + deviation) / step) + 1
    )
    return list(np.unique((steps * step).clip(0)).tolist())


def _trims(neuron: NeuronSetup, circuit: ThresholdCircuit) -> list[NeuronSetup]:
    """The settings that a layer may take for itself, the middle first."""
    cells = circuit.cell_sigma / math.sqrt(len(neuron.currents) / 2)
    shared = (circuit.chip_current_sigma, circuit.chip_capacitance_sigma)
    reserve = 1 + _TRIM_RESERVE * math.hypot(*shared, cells, circuit.threshold_sigma)
    settings = circuit.trim_settings[:: -(-len(circuit.trim_settings) // _MOST_TRIMS_TRIED)]
    stretches = circuit.stretch(neuron.charge_cycles, list(settings)).tolist()
    return [
        replace(neuron, trim=trim, stretch=stretch)
        for trim, stretch in sorted(zip(settings, stretches, strict=True), key=lambda x: abs(x[0]))
        if trim == 0 or stretches[0] * reserve <= stretch <= stretches[-1] / reserve
    ]


def _levels_in_time(neuron: NeuronSetup) -> int:
    return int(np.count_nonzero(neuron.spikes_of(neuron.crossings) == 0))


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
    read_cycles: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.charge_cycles is None or 0.1 <= self.charge_cycles <= 1e7,
            f"--charge-cycles must be from 0.1 to 10,000,000, not {self.charge_cycles}.",
        )
        require(
            self.read_cycles is None or 1 <= self.read_cycles <= 1e7,
            f"--read-cycles must be from 1 to 10,000,000, not {self.read_cycles}.",
        )
        self._exclusive(("budget", "charge_cycles"))
        require(
            self.chosen_drive != "paper" and self.ranges == "per-layer",
            "--method codesign designs each layer for the offset or the direct drive. Leave out"
            " --drive and --ranges, or give --drive direct.",
        )

    def check(self, circuit: NeuronCircuit) -> None:
        super().check(circuit)
        if not isinstance(circuit, ThresholdCircuit):
            return
        require(
            sizes_capacitor(circuit) or self.charge_cycles is None,
            "The circuit's capacitance_pf or --spike-times fixes the capacitor, so co-design has no"
            " --charge-cycles to choose. Leave one out; in a sweep, add --methods capmin,capmin-v.",
        )
        require(
            (self.charge_cycles or math.inf) >= circuit.least_charge_cycles,
            f"The circuit's parasitic_pf alone gives T = {circuit.least_charge_cycles:.3g}. Raise"
            " --charge-cycles.",
        )
        require(
            (self.read_cycles or math.inf) > circuit.delay_cycles,
            f"The comparator's delay_ps alone takes {circuit.delay_cycles:.3g} cycles. Raise"
            " --read-cycles.",
        )

    def searches(self, circuit: NeuronCircuit) -> bool:
        return sizes_capacitor(circuit) and self.charge_cycles is None

    def _setups(self, weights: Histogram, circuit: NeuronCircuit) -> list[NeuronSetup]:
        if not isinstance(circuit, ThresholdCircuit):
            return circuit.setups(self.array_size)
        cycles = circuit.fixed_charge_cycles or self.charge_cycles
        currents = circuit.currents(self.array_size)
        assert cycles is not None
        plain = NeuronSetup(cycles, tuple(currents.tolist()), 0.0, (1,), (0.0,))
        plain = replace(plain, delay_cycles=circuit.delay_cycles, read_cycles=self.read_cycles)
        if self.chosen_drive == "offset":
            setups = [replace(plain, offset=offset) for offset in _offsets(currents, weights)]
        else:
            setups = _trims(plain, circuit)
        setups = [_with_spike_times(setup, circuit) for setup in setups]
        if circuit.blurs_edges(self.spread):  # P_map then prices the edges
            return setups
        return list(filter(_is_clear_of_edges, setups)) or setups

    def _ranked(self, histogram: Histogram, circuit: NeuronCircuit) -> Iterator[NeuronSetup]:
        """The setups that a layer could have, the one with the least squared error first."""
        weights, closed_form = level_weights(histogram), replace(self.spread, monte_carlo=None)
        setups = self._setups(weights, circuit)
        fits = [(setup, *_fitted(circuit.p_map(setup, closed_form), weights)) for setup in setups]
        for setup, _, values in sorted(fits, key=lambda fit: -fit[1]):
            yield replace(setup, values=tuple(quantised(values).tolist()))

    def neurons(self, histograms: Sequence[Histogram], circuit: NeuronCircuit) -> list[NeuronSetup]:
        return [next(self._ranked(histogram, circuit)) for histogram in histograms]

    def rivals(
        self, neuron: NeuronSetup, histogram: Histogram, circuit: NeuronCircuit
    ) -> list[NeuronSetup]:
        """A single comparator, trimmed a level up or down.

        The squared error hardly tells them apart. But a MaxPool or an arg max behind the layer
        cares about the high levels only, which can be worth points of accuracy.
        """
        if (
            self.chosen_drive != "direct"
            or len(circuit.trim_settings) == 1
            or len(neuron.values) != 2
        ):
            return []
        best: dict[int, NeuronSetup] = {}
        for other in self._ranked(histogram, circuit):
            best.setdefault(_levels_in_time(other) - _levels_in_time(neuron), other)
        return [best[shift] for shift in (1, -1) if shift in best]

    def label(self, charge_cycles: float | None) -> str:
        read = f", reads of {self.read_cycles}" if self.read_cycles else ""
        return f"{self.title}, T = {charge_cycles:g} cycles{read}" if charge_cycles else self.title

    def needs(self) -> str:
        source = "" if self.chosen_drive == "direct" else "an offset source, "
        return f"Co-design adds {source}tables of {VALUE_BITS}-bit values, and a stored row order."

    def candidates(self, circuit: NeuronCircuit) -> list[Self]:
        assert isinstance(circuit, ThresholdCircuit)
        cycles = list(_SMALL_CHARGE_CYCLES)
        # On a chip that is too fast, the baseline's own spike times collide.
        largest = circuit.baseline(self.array_size).charge_cycles * (2 if circuit.has_chips else 1)
        largest = max(largest, cycles[0])
        while cycles[-1] < largest:
            cycles.append(math.floor(cycles[-1] * 1.2) + 0.5)
        if self.chosen_drive == "direct":
            # Without an offset, a clock edge must fall beside the middle level for T to serve.
            edges = sorted({1, 2, 3, 4, 6, self.read_cycles or 1})
            cycles += [(self.array_size - 1) / 2 * (edge - circuit.delay_cycles) for edge in edges]
        least = max(circuit.least_charge_cycles, cycles[0])
        chosen = self.chosen()
        return [
            replace(chosen, charge_cycles=t) for t in sorted(set(cycles)) if least <= t <= largest
        ]

    def shorter_reads(self, circuit: NeuronCircuit) -> list[Self]:
        """Those that end when a few cells' net current fires, or most of half the array's."""
        if self.read_cycles or not self.charge_cycles or not isinstance(circuit, ThresholdCircuit):
            return []
        shares = (1 / 2, 3 / 8, 1 / 4) if self.chosen_drive == "direct" else (1 / 8, 1 / 16)
        currents = [max(share * self.array_size, 2) for share in shares]
        lengths = {int(latch(self.charge_cycles / i + circuit.delay_cycles)) for i in currents}
        return [replace(self, read_cycles=length) for length in sorted(lengths)]

    @classmethod
    def points(cls, axes: Axes, shared: dict[str, Any], circuit: NeuronCircuit) -> Iterator[Self]:
        """The offset's variation is swept at the largest sigma, on the middle T."""
        if not isinstance(circuit, ThresholdCircuit):
            yield cls(**shared, drive="direct")
            return
        shared = shared | {"drive": circuit.drive or "offset"}
        for sigma, cycles in product(axes.sigma, axes.charge_cycles):
            yield cls(**shared, sigma=sigma, charge_cycles=cycles)
        for varied in axes.offset_sigma if axes.charge_cycles and circuit.drive != "direct" else ():
            sigma, cycles = max(axes.sigma), _middle(axes)
            yield cls(**shared, sigma=sigma, charge_cycles=cycles, offset_sigma=varied)

    def distance(self, axes: Axes) -> tuple[float, ...]:
        return self.charge_cycles != _middle(axes), self.offset_sigma, -self.sigma
