"""Models the race neuron, which compares two membrane capacitors and outputs one bit.

Matching cells charge one membrane, mismatching cells charge the other, and a latch says which
voltage is higher. There is no reference voltage, so changes of current, supply and timing affect
both sides alike. The reading is the sign of the tile's sum s. An idle cell (padding or a zero)
charges neither membrane, so no parity bit is added to the result.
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
    ActiveShares,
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
    """Describes a race neuron. The fields are the keys of its circuit file.

    Attributes:
        v0_v: The cells' supply voltage.
        i_on_ua: One cell's current into an empty membrane.
        capacitance_pf: The capacitor of each membrane.
        parasitic_pf: The fixed parasitic capacitance of each membrane.
        cell_ff: The capacitance that every cell adds to each membrane.
        pulse_ps: How long the cells conduct. The pulse falls within `charge_ns`.
        charge_ns: The duration of the charging phase.
        latch_ns: The duration of the latching phase, which comes next. The reset follows it.
        comparator_noise_mv: The standard deviation of the latch's noise in each read.
        comparator_pj: The latch's energy for one read.
        comparator_tie_pj: What the latch takes in addition if the membranes tie, and it is slow.
        comparator_idle_pj: What it takes in addition if all cells are idle, since it is slower on
            low membranes. This falls in proportion as cells become active.
        baseline: The built-in circuit from which the baseline is taken: the threshold neuron, with
            k = a kept levels, that costs are compared with. None takes the ideal circuit.
    """

    kind: ClassVar[str] = "race"
    idle_rows_rest: ClassVar[bool] = True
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
    comparator_tie_pj: float = number(0.0, "picojoules", (1e-6, 100))
    comparator_idle_pj: float = number(0.0, "picojoules", (1e-6, 100))
    baseline: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.pulse_ps <= 1e3 * self.charge_ns,
            f"pulse_ps ({self.pulse_ps:g}) does not fit into charge_ns. Raise that.",
        )

    def varies(self, current_variation: CurrentVariation) -> bool:
        return True  # thermal (kT/C) noise is always present, and decides ties

    def missing_keys(self) -> list[str]:
        keys = ("comparator_pj", "reset_pj", "row_pj", "clock_pj")
        if not (unset := [key for key in keys if not getattr(self, key)]):
            return []
        return [
            f"The circuit does not set {', '.join(unset)}, so those parts take no energy."
            ' Add base = "sky130-race" to its file for fitted values.'
        ]

    def membrane_pf(self, size: int) -> float:
        """Return the total capacitance of one membrane, for an array of `size` cells."""
        return self.capacitance_pf + self.parasitic_pf + self.cell_ff * size / 1e3

    def noise_mv(self, size: int, condition: Condition) -> float:
        """Return the RMS noise between the membranes: kT/C noise on each, and the latch's own."""
        thermal = 2 * _BOLTZMANN_PJ * (condition.temperature + 273.15) / self.membrane_pf(size)
        return math.hypot(1e3 * math.sqrt(thermal), self.comparator_noise_mv)

    def charged_mv(
        self, cells: Numbers, size: int, condition: Condition = NOMINAL, speed: float = 1
    ) -> Numbers:
        """Return a membrane's voltage after the pulse, for each number of conducting `cells`.

        This is the charging curve that the paper's Eq. 5 solves for the time. `speed` is the chip's
        charging rate relative to the nominal one.
        """
        rate = 1e-6 * self.i_on_ua * self.pulse_ps / self.v0_v / self.membrane_pf(size)
        rate *= speed * self.drift("current", condition)
        return np.asarray(-1e3 * self.v0_v * condition.supply * np.expm1(-rate * cells))

    def lead_mv(
        self, sums: Numbers, size: int, condition: Condition = NOMINAL, speed: float = 1
    ) -> Numbers:
        """Return the matches' membrane voltage minus the mismatches', for each tile sum."""
        match, mismatch = (
            self.charged_mv((size + side * sums) / 2, size, condition, speed) for side in (1, -1)
        )
        return match - mismatch

    def _cells_mv(self, size: int, condition: Condition = NOMINAL, speed: float = 1) -> float:
        """Return the standard deviation of `lead_mv` if each cell's current had a σ of 100%."""
        return math.sqrt(size) * float(self.lead_mv(np.array(1.0), size, condition, speed))

    def setups(self, request: SetupRequest, weights: Histogram) -> list[FixedSetup]:
        return [FixedSetup(request.array_size, (0.0, 0.0))]

    def p_map(self, setup: FixedSetup, current_variation: CurrentVariation) -> Numbers:
        return self._typical(setup.array_size, above_level=0)

    def odd_p_map(self, setup: FixedSetup) -> Numbers:
        return self._typical(setup.array_size, above_level=1)

    def _typical(self, size: int, above_level: int) -> Numbers:
        """Return the mean neuron's P_map, for sums that lie so far above those of the levels."""
        sums = 2.0 * np.arange(size + 1) - size + above_level
        cells = self._cells_mv(size) * math.hypot(self.cell_sigma, self.pattern_sigma)
        deviation = math.hypot(self.comparator_sigma_mv, cells, self.noise_mv(size, NOMINAL))
        return bit_probabilities(self.lead_mv(sums, size) / deviation)

    def probabilities(
        self, size: int, condition: Condition, speed: float, errors: Numbers
    ) -> Numbers:
        """Return the probability of each reading, by [neuron, s + size, reading].

        `errors[0]` and `errors[1]` hold each neuron's standard normal errors of its cells and of
        its latch.
        """
        cells = self._cells_mv(size, condition, speed)
        offsets = cells * self.cell_sigma * errors[0] + self.comparator_sigma_mv * errors[1]
        lead = self.lead_mv(np.arange(-size, size + 2.0), size, condition, speed)
        noise = math.hypot(cells * self.pattern_sigma, self.noise_mv(size, condition))
        return bit_probabilities((lead - offsets[:, None]) / noise)

    def chip(self, spec: ChipSpec) -> Chip:
        return _RaceChip(self, spec)

    def sizing(self, setups: Sequence[FixedSetup], array_size: int) -> Sizing:
        """Return the latency, and the total capacitance of both membranes.

        The total is reported because most of it belongs to the cells and not to the capacitors.
        """
        total_pf = 2 * self.membrane_pf(array_size)
        parasitic_pf = total_pf - 2 * self.capacitance_pf
        return Sizing(total_pf, self.charge_ns + self.latch_ns, parasitic_pf=parasitic_pf)

    def energies_pj(
        self, setup: FixedSetup, latency_ns: float, active: ActiveShares
    ) -> dict[str, Numbers | float]:
        size = setup.array_size
        volts = self.charged_mv(active.cells * np.arange(size + 1.0), size) / 1e3
        array = self.v0_v * self.membrane_pf(size) * (volts + volts[::-1])
        latch = self.comparator_pj + self.comparator_idle_pj * (1 - active.cells)
        latches = latch + self.comparator_tie_pj * (2 * np.arange(size + 1) == size)
        return {
            "array": array,
            "comparator": latches,
            **self.gates_pj(size * active.rows),
        }


def bit_probabilities(margins: Numbers) -> Numbers:
    """Return the probabilities of reading 0 and 1, by [..., reading].

    `margins` are the voltage differences at the latch, in standard deviations of their error.
    """
    return np.stack([probability_above(margins), probability_above(-margins)], axis=-1)


class _RaceChip(Chip[FixedSetup]):
    """Models one chip of race neurons, with a shared speed and each neuron's own mismatch."""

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
