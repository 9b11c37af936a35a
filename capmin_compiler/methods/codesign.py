"""Implements co-design, which fits each layer's readout to a given capacitor.

It chooses the offset current or the trim, and the value of each reading, for the least squared
error. Levels whose spike times collide share a reading, and a time-out is one more reading. Each
reading stands for the mean level that produces it. Such means shrink the sums, so they are then
stretched about the layer's mean until the gain (the slope of read value against level) is 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Self

import numpy as np

from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neuron_circuit import Drive, NeuronCircuit, SetupRequest
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.value_tables import VALUE_BITS, level_weights, quantised
from capmin_compiler.methods.axes import SweepAxes
from capmin_compiler.methods.method import DesignTarget, Method, register
from capmin_compiler.ops.errors import require


def _fitted(p_map: Numbers, weights: Histogram) -> tuple[float, Histogram]:
    """Return the share of the levels' variance that the readings explain, and their values.

    The values are stretched to a gain of 1.
    """
    levels = np.arange(len(weights))
    centred = levels - weights @ levels
    joint = weights[:, None] * p_map
    shares = joint.sum(axis=0)
    means = centred @ joint / np.maximum(shares, 1e-300)
    gain = float(shares @ means**2 / (weights @ centred**2))
    return gain, np.clip(weights @ levels + means / max(gain, 1e-9), 0, levels[-1])


def _middle(axes: SweepAxes) -> float:
    """Return the middle one of the sweep's values of T."""
    return sorted(axes.charge_cycles)[len(axes.charge_cycles) // 2]


@register
@dataclass(frozen=True)
class CoDesign(Method[NeuronCircuit]):
    """Chooses each layer's set-up, and the value of each reading, for the least squared error.

    It works for every kind of neuron. The two parameters apply to a neuron that times spikes.

    Attributes:
        charge_cycles: T, the clock cycles that one cell's current takes to reach the threshold.
            It fixes the capacitor. With None, a search chooses it.
        read_cycles: The clock cycle after which a read ends. None waits for the slowest level.
    """

    name: ClassVar[str] = "codesign"
    title: ClassVar[str] = "co-design"
    default_drive: ClassVar[Drive] = "offset"
    tuned: ClassVar[bool] = True
    searched_fields: ClassVar[tuple[str, ...]] = ("charge_cycles",)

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
        require(
            self.chosen_drive != "paper" and self.ranges == "per-layer",
            "--method codesign designs each layer for the offset or the direct drive. Leave out"
            " --drive and --ranges, or give --drive direct.",
        )

    def _request(self, target: DesignTarget) -> SetupRequest:
        return SetupRequest(
            array_size=target.array_size,
            drive=self.chosen_drive,
            current_variation=replace(self.current_variation(), monte_carlo=None),
            charge_cycles=self.charge_cycles,
            read_cycles=self.read_cycles,
        )

    def check(self, target: DesignTarget[NeuronCircuit]) -> None:
        super().check(target)
        target.circuit.check_request(self._request(target))

    def needs_search(self, circuit: NeuronCircuit) -> bool:
        return circuit.has_free_capacitor and self.charge_cycles is None

    def _ranked(
        self, histogram: Histogram, target: DesignTarget[NeuronCircuit]
    ) -> Iterator[NeuronSetup]:
        """Yield the set-ups that a layer could have, with the least squared error first."""
        circuit = target.circuit
        request = self._request(target)
        weights = level_weights(histogram)
        fits = [
            (setup, *_fitted(circuit.p_map(setup, request.current_variation), weights))
            for setup in circuit.setups(request, weights)
        ]
        for setup, _, values in sorted(fits, key=lambda fit: -fit[1]):
            yield setup if circuit.is_own_readout else setup.with_values(quantised(values))

    def setups(
        self, histograms: Sequence[Histogram], target: DesignTarget[NeuronCircuit]
    ) -> list[NeuronSetup]:
        return [next(self._ranked(histogram, target)) for histogram in histograms]

    def alternatives(
        self, setup: NeuronSetup, histogram: Histogram, target: DesignTarget[NeuronCircuit]
    ) -> list[NeuronSetup]:
        """Return a one-bit set-up with its threshold trimmed one level up, and one level down.

        Their squared errors are nearly equal. But a MaxPool or an arg max after the layer depends
        only on the high levels, so the choice can change the accuracy by whole points.
        """
        circuit = target.circuit
        has_trim = len(circuit.trim_settings) > 1
        if not (has_trim and self.chosen_drive == "direct" and len(setup.values) == 2):
            return []

        def threshold(of: NeuronSetup) -> int:
            return int(np.count_nonzero(circuit.nominal_readings(of) == 0))

        best: dict[int, NeuronSetup] = {}
        for other in self._ranked(histogram, target):
            best.setdefault(threshold(other) - threshold(setup), other)
        return [best[shift] for shift in (1, -1) if shift in best]

    def label(self, array_size: int, charge_cycles: float | None) -> str:
        read = f", reads of {self.read_cycles}" if self.read_cycles else ""
        return f"{self.title}, T = {charge_cycles:g} cycles{read}" if charge_cycles else self.title

    def extra_hardware(self) -> str:
        source = "" if self.chosen_drive == "direct" else "an offset source, "
        return f"Co-design adds {source}tables of {VALUE_BITS}-bit values, and a stored row order."

    def candidates(self, target: DesignTarget[NeuronCircuit]) -> list[Self]:
        cycles = target.circuit.charge_cycles_to_try(self._request(target))
        return [replace(self, charge_cycles=t) for t in cycles]

    def shorter_reads(self, target: DesignTarget[NeuronCircuit]) -> list[Self]:
        lengths = target.circuit.read_cycles_to_try(self._request(target))
        return [replace(self, read_cycles=length) for length in lengths]

    @classmethod
    def sweep_points(cls, axes: SweepAxes, target: DesignTarget[NeuronCircuit]) -> Iterator[Self]:
        """Yield each T at each σ, and the offset's variation at the largest σ and the middle T."""
        drive = target.circuit.default_drive or cls.default_drive
        if not target.circuit.times_spikes:
            yield cls(drive=drive)
            return
        for sigma, cycles in product(axes.sigma, axes.charge_cycles):
            yield cls(drive=drive, sigma=sigma, charge_cycles=cycles)
        if axes.charge_cycles and drive != "direct":
            middle = cls(drive=drive, sigma=max(axes.sigma), charge_cycles=_middle(axes))
            yield from (replace(middle, offset_sigma=varied) for varied in axes.offset_sigma)

    def distance_from_typical(self, axes: SweepAxes, array_size: int) -> tuple[float, ...]:
        return self.charge_cycles != _middle(axes), self.offset_sigma, -self.sigma
