"""The race neuron: matches charge one membrane, mismatches another, and a latch says which won.

It has no reference, so current, supply and timing move both sides alike. Its reading is the sign of
s. An idle cell charges neither membrane, so it adds no parity.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from capmin_compiler.hardware.chip import Chip, ChipSpec, mismatches
from capmin_compiler.hardware.keys import LARGEST, SMALLEST, number
from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neuron_circuit import (
    NeuronCircuit,
    SetupRequest,
    Sizing,
    register_kind,
)
from capmin_compiler.hardware.neuron_setup import FixedSetup, NeuronSettings
from capmin_compiler.hardware.spike_times import probability_above
from capmin_compiler.hardware.variation import (
    NOMINAL,
    ChipErrors,
    Condition,
    CurrentVariation,
    NeuronErrors,
    ReadErrors,
)
from capmin_compiler.ops.errors import require

_BOLTZMANN_PJ = 1.380649e-11


@register_kind
@dataclass(frozen=True)
class RaceCircuit(ChipErrors, NeuronErrors, ReadErrors, NeuronCircuit[FixedSetup]):
    """Each membrane has `capacitance_pf`, `parasitic_pf`, and `cell_ff` for every cell.

    The pulse falls within `charge_ns`, and the latch and the reset follow. `baseline` names the
    built-in circuit whose k = a neuron it is compared with.
    """

    kind: ClassVar[str] = "race"
    adds_parity: ClassVar[bool] = False
    stuck_products: ClassVar[tuple[int, int]] = (-1, 0)

    alternate: bool = True
    v0_v: float = number(0.55, "volts", (0.05, 20), SMALLEST)
    i_on_ua: float = number(30.0, "microamperes", (1e-3, 1e4), SMALLEST)
    capacitance_pf: float = number(0.2, "picofarads", (1e-4, 1e3), SMALLEST)
    parasitic_pf: float = number(0.0, "picofarads", (1e-5, 20))
    cell_ff: float = number(0.0, "femtofarads", (0.01, 1e3))
    pulse_ps: float = number(220.0, "picoseconds", (1, 1e5), SMALLEST)
    charge_ns: float = number(1.0, "nanoseconds", (0.1, 100), 0.1)
    latch_ns: float = number(4.0, "nanoseconds", (0.1, 100), 0.1)
    comparator_noise_mv: float = number(0.0, "millivolts", (0.01, LARGEST), drawn="read")
    comparator_pj: float = number(0.0, "picojoules", (1e-5, 100))
    baseline: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.pulse_ps <= 1e3 * self.charge_ns,
            f"pulse_ps ({self.pulse_ps:g}) does not fit into charge_ns. Raise that.",
        )

    def varies(self, current_variation: CurrentVariation) -> bool:
        return True  # kT/C, if nothing else, decides a tie

    def membrane_pf(self, size: int) -> float:
        return self.capacitance_pf + self.parasitic_pf + self.cell_ff * size / 1e3

    def noise_mv(self, size: int, condition: Condition) -> float:
        """Between the membranes: kT/C on each, and the latch's own."""
        thermal = 2 * _BOLTZMANN_PJ * (condition.temperature + 273.15) / self.membrane_pf(size)
        return math.hypot(1e3 * math.sqrt(thermal), self.comparator_noise_mv)

    def charged_mv(
        self, cells: Numbers, size: int, condition: Condition = NOMINAL, speed: float = 1
    ) -> Numbers:
        """A membrane after the pulse, as Eq. 5 has it before it is solved for the time."""
        rate = 1e-6 * self.i_on_ua * self.pulse_ps / self.v0_v / self.membrane_pf(size)
        rate *= speed * self.drift("current", condition)
        return np.asarray(-1e3 * self.v0_v * condition.supply * np.expm1(-rate * cells))

    def lead_mv(
        self, sums: Numbers, size: int, condition: Condition = NOMINAL, speed: float = 1
    ) -> Numbers:
        """How far the matches' membrane stands above the other."""
        match, mismatch = (
            self.charged_mv((size + side * sums) / 2, size, condition, speed) for side in (1, -1)
        )
        return match - mismatch

    def _cells_mv(self, size: int, condition: Condition = NOMINAL, speed: float = 1) -> float:
        """The deviation of the lead, if every cell's current had a deviation of 1."""
        return math.sqrt(size) * float(self.lead_mv(np.array(1.0), size, condition, speed))

    def setups(self, request: SetupRequest, weights: Histogram) -> list[FixedSetup]:
        return [FixedSetup(request.array_size, (0.0, 0.0))]

    def p_map(self, setup: FixedSetup, current_variation: CurrentVariation) -> Numbers:
        size = setup.array_size
        cells = self._cells_mv(size) * math.hypot(self.cell_sigma, self.pattern_sigma)
        deviation = math.hypot(self.comparator_sigma_mv, cells, self.noise_mv(size, NOMINAL))
        return bit_probabilities(self.lead_mv(2.0 * np.arange(size + 1) - size, size) / deviation)

    def probabilities(
        self, size: int, condition: Condition, speed: float, errors: Numbers
    ) -> Numbers:
        """[neuron, s + a, reading], from the neurons' standard normal errors of cells and latch."""
        cells = self._cells_mv(size, condition, speed)
        offsets = cells * self.cell_sigma * errors[0] + self.comparator_sigma_mv * errors[1]
        lead = self.lead_mv(np.arange(-size, size + 2.0), size, condition, speed)
        noise = math.hypot(cells * self.pattern_sigma, self.noise_mv(size, condition))
        return bit_probabilities((lead - offsets[:, None]) / noise)

    def chip(self, spec: ChipSpec) -> Chip:
        return _RaceChip(self, spec)

    def sizing(self, setups: Sequence[FixedSetup], array_size: int) -> Sizing:
        """All that the two membranes hold counts, since most of it is the cells' own."""
        return Sizing(2 * self.membrane_pf(array_size), self.charge_ns + self.latch_ns)

    def energies_pj(self, setup: FixedSetup, latency_ns: float) -> dict[str, Numbers | float]:
        size = setup.array_size
        volts = self.charged_mv(np.arange(size + 1.0), size) / 1e3
        array = self.v0_v * self.membrane_pf(size) * (volts + volts[::-1])
        return {"array": array, "comparator": self.comparator_pj, **self.gates_pj(size)}


def bit_probabilities(margins: Numbers) -> Numbers:
    """[..., reading], from margins in deviations."""
    return np.stack([probability_above(margins), probability_above(-margins)], axis=-1)


class _RaceChip(Chip[FixedSetup]):
    by_sum = True

    def __init__(self, circuit: RaceCircuit, spec: ChipSpec) -> None:
        shared = np.random.default_rng([spec.seed, 0]).standard_normal(2)
        shared *= (circuit.chip_current_sigma, circuit.chip_capacitance_sigma)
        current, capacitance = np.maximum(1 + shared, 0.01).tolist()
        rng = np.random.default_rng([spec.seed, 1])
        self._circuit = circuit
        self._speed = current / capacitance
        self._errors = mismatches(rng, circuit.neurons, spec.channels, 2)
        self.size = self._errors.shape[1]

    def probabilities(
        self, setup: FixedSetup, condition: Condition, settings: NeuronSettings | None = None
    ) -> Numbers:
        return self._circuit.probabilities(setup.array_size, condition, self._speed, self._errors)
