"""Models the paper's threshold neuron, which measures a level by the time of a spike.

The mismatching cells of an array charge one membrane capacitor. A comparator fires when the voltage
reaches the threshold Vth, and a counter latches the clock cycle. T (`charge_cycles`) is the number
of cycles that this takes with one cell's current, I_on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from capmin_compiler.hardware.calibration import Calibrator
from capmin_compiler.hardware.chip import Chip, ChipSpec, mismatches
from capmin_compiler.hardware.clock import NEVER, latch, smallest_charge_cycles, spike_cycles
from capmin_compiler.hardware.keys import LARGEST, LARGEST_SIGMA, SMALLEST, fraction, number, within
from capmin_compiler.hardware.levels import Histogram, Integers, Numbers
from capmin_compiler.hardware.neuron_circuit import (
    ActiveShares,
    Drive,
    NeuronCircuit,
    SetupRequest,
    Sizing,
    register_kind,
)
from capmin_compiler.hardware.neuron_setup import NeuronSettings, NeuronSetup
from capmin_compiler.hardware.neurons import threshold_choices
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.spike_times import SpikeTimes
from capmin_compiler.hardware.trim import TrimKeys
from capmin_compiler.hardware.variation import (
    NOMINAL,
    ChipErrors,
    Condition,
    CurrentVariation,
    NeuronErrors,
    ReadErrors,
)
from capmin_compiler.ops.errors import require

_SMALLEST_CAPACITOR_PF = 0.001
_LEAST_FACTOR = 0.01
_MOST_TRIMS_TRIED = 64

_EDGE_MARGIN = 0.01
"""The share of its time by which a nominal spike should miss any edge between two readings."""

_TRIM_RESERVE = 3.0
"""A layer's own trim leaves room for this many standard deviations of a chip's errors."""


def _is_clear_of_edges(setup: ThresholdSetup) -> bool:
    """Return whether slightly earlier and slightly later spikes would give the same readings."""
    early, late = (setup.spikes_of(setup.crossings * (1 + side * _EDGE_MARGIN)) for side in (-1, 1))
    return bool(np.array_equal(early, late))


@register_kind
@dataclass(frozen=True)
class ThresholdCircuit(
    TrimKeys, ChipErrors, NeuronErrors, ReadErrors, NeuronCircuit[ThresholdSetup]
):
    """Describes a threshold neuron. The fields are the keys of its circuit file.

    The defaults of Vth and the clock are the paper's. Those of V0 and I_on are assumptions that
    reproduce the paper's latencies.

    Attributes:
        v0_v: V0, the cells' supply voltage.
        vth_v: Vth, the comparator's reference voltage.
        i_on_ua: I_on, one cell's current into an empty capacitor.
        clock_ghz: The frequency of the counter's clock.
        capacitance_pf: The membrane capacitor. With None, the design chooses it.
        currents_ua: The measured current at each level, falling from level 0. With None, every
            conducting cell adds I_on.
        parasitic_pf: The fixed capacitance in parallel with the capacitor.
        delay_ps: The comparator's delay.
        chip_offset_sigma: The relative standard deviation, between chips, of the offset current
            that the "offset" drive subtracts from the array's.
        jitter_ps: The standard deviation of the timing noise in each read.
        comparator_uw: The comparator's power during a read.
        reset_pj_per_pf: The reset's extra energy for each picofarad of the capacitor.
        delay_per_celsius: The delay's temperature coefficient, as in `ConditionCoefficients`.
        delay_per_supply: The delay's supply coefficient, likewise.
        drive: The default drive of co-designs. A drive says how levels are turned into currents.
    """

    kind: ClassVar[str] = "threshold"
    setup_class: ClassVar[type[NeuronSetup]] = ThresholdSetup
    times_spikes: ClassVar[bool] = True
    can_be_calibrated: ClassVar[bool] = True

    v0_v: float = number(0.8, "volts", (0.05, 20), SMALLEST)
    vth_v: float = number(0.225, "volts", (0, LARGEST), SMALLEST)
    i_on_ua: float = number(100.0, "microamperes", (1e-3, 1e4), SMALLEST)
    clock_ghz: float = number(2.0, "gigahertz", (1e-4, 50), SMALLEST)
    capacitance_pf: float | None = number(None, "picofarads", (1e-4, 1e5), SMALLEST)
    currents_ua: tuple[float, ...] | None = None
    parasitic_pf: float = number(0.0, "picofarads", (1e-5, 20))
    delay_ps: float = number(0.0, "picoseconds", (1, 1e5))
    chip_offset_sigma: float = fraction("chip")
    jitter_ps: float = number(0.0, "picoseconds", (0.01, 1e4), drawn="read")
    comparator_uw: float = number(0.0, "microwatts", (0.01, 1e5))
    reset_pj_per_pf: float = number(0.0, "picojoules per picofarad", (1e-6, 10))
    delay_per_celsius: float = number(0.0, "shares per °C", (-0.05, 0.05), -0.1, most=0.1)
    delay_per_supply: float = number(0.0, "exponents", (-20, 20), -50, most=50)
    drive: Literal["offset", "direct"] | None = None
    spike_times_ns: tuple[tuple[float | None, ...], ...] | None = None
    """A user's table of spike times. If it is given, the circuit is a TableCircuit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_trim()
        require(
            self.vth_v < self.v0_v,
            f"vth_v ({self.vth_v}) is never reached. Set it below v0_v ({self.v0_v}).",
        )
        room_mv = 1e3 * min(self.vth_v, self.v0_v - self.vth_v) * LARGEST_SIGMA
        require(
            self.comparator_sigma_mv <= room_mv,
            f"comparator_sigma_mv is {self.comparator_sigma_mv:g}, so some thresholds would lie"
            f" outside 0 to v0_v. Give at most {room_mv:g} millivolts.",
        )
        require(
            self.drive in (None, "offset", "direct"),
            f'drive is {self.drive!r}. Give "offset" or "direct", as the default of co-designs.',
        )
        require(
            self.trim != "reference" or self.vth_v * self.largest_trim < self.v0_v,
            "At the top of trim_range the reference lies above v0_v. Narrow the range.",
        )
        if (currents := self.currents_ua) is not None:
            require(
                isinstance(currents, list | tuple | np.ndarray)
                and all(within(current, 0, LARGEST) for current in currents)
                and all(higher - lower >= SMALLEST for higher, lower in pairwise(currents)),
                "currents_ua must be a list of currents that fall from level 0 to the highest"
                " level, since cells conduct on a mismatch. Reverse the list if it rises.",
            )
            object.__setattr__(self, "currents_ua", tuple(map(float, currents)))

    # Charging

    def cycles(self, picoseconds: float) -> float:
        """Convert picoseconds to clock cycles."""
        return picoseconds * self.clock_ghz / 1e3

    @property
    def delay_cycles(self) -> float:
        """Return the comparator's delay in clock cycles."""
        return self.cycles(self.delay_ps)

    @property
    def time_constants(self) -> float:
        """Return how many RC time constants the capacitor takes to reach Vth."""
        return -math.log1p(-self.vth_v / self.v0_v)

    @property
    def cycles_per_pf(self) -> float:
        """Return how much T grows with each picofarad."""
        seconds = 1e-12 * self.v0_v * self.time_constants / (self.i_on_ua * 1e-6)
        return seconds * self.clock_ghz * 1e9

    def charge_cycles(self, capacitance_pf: float) -> float:
        """Return T for this capacitor plus the parasitic capacitance (the paper's Eq. 5)."""
        return (capacitance_pf + self.parasitic_pf) * self.cycles_per_pf

    def capacitance_for(self, charge_cycles: float) -> float:
        """Return the capacitor in pF that gives this T, at the middle setting of any trim."""
        return charge_cycles / self.cycles_per_pf - self.parasitic_pf

    @property
    def least_charge_cycles(self) -> float:
        """Return the smallest possible T, at which nearly all capacitance is parasitic."""
        return self.charge_cycles(_SMALLEST_CAPACITOR_PF) if self.parasitic_pf else 0.0

    @property
    def fixed_charge_cycles(self) -> float | None:
        """Return T if the circuit fixes the capacitor, and otherwise None."""
        return None if self.capacitance_pf is None else self.charge_cycles(self.capacitance_pf)

    def smallest_charge_cycles(self, needs: Sequence[tuple[Numbers, int]]) -> float:
        """Return the least T at which each set of currents gives its number of spike times."""
        return smallest_charge_cycles(needs, self.delay_cycles, self.least_charge_cycles)

    def currents(self, array_size: int) -> Numbers:
        """Return the array's current at each level, in units of I_on."""
        if self.currents_ua is None:
            return np.arange(array_size, -1, -1, dtype=np.float64)
        require_levels("currents_ua", len(self.currents_ua), array_size)
        return np.array([current / self.i_on_ua for current in self.currents_ua])

    def sampled_currents(self, setup: ThresholdSetup) -> Numbers:
        """Return the currents by [sample, level]. Only a TableCircuit has several samples."""
        return np.array([setup.currents])

    def full_read_cycles(self, charge_cycles: float, array_size: int) -> int:
        """Return the length of a full read: the cycle in which one conducting cell fires."""
        return int(spike_cycles(charge_cycles, self.currents(array_size)[-2], self.delay_cycles))

    def stretch(
        self,
        charge_cycles: float,
        settings: ArrayLike = 0,
        capacitance_error: float = 0.0,
        comparator_v: ArrayLike = 0.0,
    ) -> Numbers:
        """Return the factor by which these trim settings and errors multiply T.

        `capacitance_error` is relative, and `comparator_v` is the comparator's offset in volts.
        """
        trimmed = self.trimmed(settings)
        capacitor = (1 + capacitance_error) * (trimmed if self.trim == "capacitor" else 1)
        reference = self.vth_v * (trimmed if self.trim == "reference" else np.ones_like(trimmed))
        share = np.clip((reference + np.asarray(comparator_v)) / self.v0_v, 1e-9, 1 - 1e-9)
        own = 1 - self.parasitic_pf * self.cycles_per_pf / charge_cycles
        charging = np.log1p(-share) / np.log1p(-self.vth_v / self.v0_v)
        return np.asarray((1 + own * (capacitor - 1)) * charging)

    def retarget(self, setup: ThresholdSetup, designed: Self) -> ThresholdSetup:
        """Return the set-up with the T and the currents that it has on this circuit.

        The design keeps its capacitor, unless this circuit fixes another.
        """
        before = designed.capacitance_pf or designed.capacitance_for(setup.charge_cycles)
        change = self.charge_cycles(self.capacitance_pf or before) / designed.charge_cycles(before)
        old, new = (x.currents(setup.array_size)[::-1] for x in (designed, self))
        currents = tuple(np.interp(setup.currents, old, new).tolist())
        return replace(setup, charge_cycles=setup.charge_cycles * change, currents=currents)

    # What a user or a search may choose

    @property
    def default_drive(self) -> Drive | None:
        return self.drive

    @property
    def has_free_capacitor(self) -> bool:
        return self.fixed_charge_cycles is None

    @property
    def takes_a_mapping(self) -> bool:
        return self.spike_times_ns is None and not self.has_errors("chip", "neuron", "read")

    def check_drive(self, drive: Drive) -> None:
        """Accept every drive."""

    def check_budget(self) -> None:
        require(
            self.has_free_capacitor,
            "The circuit's capacitance_pf or --spike-times fixes the capacitor, so --budget has"
            " nothing to choose. Leave one out.",
        )

    def assumptions(self) -> list[str]:
        return [
            "Hardware figures come from the circuit model, not from the paper: V0 ="
            f" {self.v0_v:g} V, Vth = {self.vth_v:g} V, I_on = {self.i_on_ua:g} µA,"
            f" {self.clock_ghz:g} GHz. V0, I_on and σ are assumptions, since the paper gives none."
        ]

    def idle_keys(self, drive: Drive) -> list[str]:
        if self.chip_offset_sigma and drive != "offset":
            return ["The circuit's chip_offset_sigma has no effect: the design has no offset."]
        return []

    def check_request(self, request: SetupRequest) -> None:
        require(
            self.has_free_capacitor or request.charge_cycles is None,
            "The circuit's capacitance_pf or --spike-times fixes the capacitor, so co-design has no"
            " --charge-cycles to choose. Leave one out; in a sweep, add --methods capmin,capmin-v.",
        )
        require(
            (request.charge_cycles or math.inf) >= self.least_charge_cycles,
            f"The circuit's parasitic_pf alone gives T = {self.least_charge_cycles:.3g}. Raise"
            " --charge-cycles.",
        )
        require(
            (request.read_cycles or math.inf) > self.delay_cycles,
            f"The comparator's delay_ps alone takes {self.delay_cycles:.3g} cycles. Raise"
            " --read-cycles.",
        )

    def charge_cycles_to_try(self, request: SetupRequest) -> list[float]:
        # If chips vary, go beyond the baseline's T: on a fast chip even its spike times collide.
        largest = self.baseline(request.array_size).charge_cycles * (2 if self.has_chips else 1)
        return threshold_choices.charge_cycles_to_try(
            request, self.least_charge_cycles, largest, self.delay_cycles
        )

    def read_cycles_to_try(self, request: SetupRequest) -> list[int]:
        return threshold_choices.read_cycles_to_try(request, self.delay_cycles)

    def setups(self, request: SetupRequest, weights: Histogram) -> list[ThresholdSetup]:
        """Return a set-up for each offset or, under the direct drive, for each trim setting."""
        cycles = self.fixed_charge_cycles or request.charge_cycles
        currents = self.currents(request.array_size)
        assert cycles is not None
        plain = ThresholdSetup(cycles, tuple(currents.tolist()), 0.0, (1,), (0.0,))
        plain = replace(plain, delay_cycles=self.delay_cycles, read_cycles=request.read_cycles)
        if request.drive == "offset":
            offsets = threshold_choices.offsets_to_try(currents, weights)
            setups = [replace(plain, offset=offset) for offset in offsets]
        else:
            setups = self._with_each_trim(plain)
        setups = list(map(self._with_spike_times, setups))
        if self.blurs_edges(request.current_variation):  # P_map includes errors at the edges
            return setups
        return list(filter(_is_clear_of_edges, setups)) or setups

    def _with_each_trim(self, setup: ThresholdSetup) -> list[ThresholdSetup]:
        """Return the set-up at each trim setting that a layer may take, with the middle first."""
        cells = self.cell_sigma / math.sqrt(len(setup.currents) / 2)
        shared = (self.chip_current_sigma, self.chip_capacitance_sigma)
        reserve = 1 + _TRIM_RESERVE * math.hypot(*shared, cells, self.threshold_sigma)
        settings = self.trim_settings[:: -(-len(self.trim_settings) // _MOST_TRIMS_TRIED)]
        stretches = self.stretch(setup.charge_cycles, list(settings)).tolist()
        pairs = sorted(zip(settings, stretches, strict=True), key=lambda pair: abs(pair[0]))
        return [
            replace(setup, trim=trim, stretch=stretch)
            for trim, stretch in pairs
            if trim == 0 or stretches[0] * reserve <= stretch <= stretches[-1] / reserve
        ]

    def _last_cycle(self, setup: ThresholdSetup) -> int:
        """Return the last cycle of a read that is not cut short."""
        return int(latch(setup.charge_cycles * setup.stretch + setup.delay_cycles))

    def _with_spike_times(self, setup: ThresholdSetup) -> ThresholdSetup:
        """Return the set-up with a reading for each nominal spike time, and one for no spike."""
        timeout = (setup.read_cycles or self._last_cycle(setup)) + 1
        cycles = np.unique(np.append(np.minimum(latch(setup.crossings), timeout), timeout))
        return replace(setup, spike_cycles=tuple(cycles.tolist()), values=(0.0,) * len(cycles))

    def nominal_readings(self, setup: ThresholdSetup) -> Integers:
        return setup.spikes_of(setup.crossings)

    # Variation

    @property
    def threshold_sigma(self) -> float:
        """Return the relative σ of a spike time due to the comparator's offset, to first order."""
        return self.comparator_sigma_mv / 1e3 / (self.v0_v - self.vth_v) / self.time_constants

    def blurs_edges(self, current_variation: CurrentVariation) -> bool:
        """Return whether the design expects random errors to move spikes across clock edges.

        If the neuron has a trim, the design assumes that calibration removes each neuron's own
        errors.
        """
        drawn = ("read",) if self.trim else ("read", "neuron")
        return current_variation.sigma > 0 or self.has_errors(*drawn)

    def varies(self, current_variation: CurrentVariation) -> bool:
        return self.blurs_edges(current_variation) or current_variation.offset_sigma > 0

    def needs_no_chips(self, frozen: bool) -> bool:
        return not (
            self.has_errors("chip", "neuron")
            or (frozen and (self.neurons or self.has_errors("read")))
        )

    def p_map(self, setup: ThresholdSetup, current_variation: CurrentVariation) -> Numbers:
        """Return the probability of each reading, by [level, reading] (the paper's Eq. 6).

        It includes this circuit's errors per read and, unless a trim removes them, per neuron.
        """
        currents = self.sampled_currents(setup)
        untrimmed = not self.trim
        times = SpikeTimes(
            np.full((len(currents), 1), setup.charge_cycles * setup.stretch),
            currents - setup.offset,
            setup.deviations(
                current_variation,
                currents,
                math.hypot(self.cell_sigma * untrimmed, self.pattern_sigma),
            ),
            setup.delay_cycles,
            self.cycles(self.jitter_ps),
            self.threshold_sigma * untrimmed,
        )
        if current_variation.monte_carlo:
            return setup.count(
                times.sample(
                    np.random.default_rng(current_variation.seed), current_variation.monte_carlo
                )
            )
        return np.asarray(times.probabilities(setup.last_cycles).mean(axis=0))

    def chip(self, spec: ChipSpec) -> Chip:
        return ThresholdChip(self, spec)

    def calibrator(
        self, setup: ThresholdSetup, expected: Numbers, histogram: Histogram, latency_ns: float
    ) -> Calibrator:
        read_cycles = round(latency_ns * self.clock_ghz)
        values = np.array(setup.values)
        return Calibrator(values, setup.last_cycles, expected, histogram, read_cycles)

    def label(self, drive: Drive, variation: str) -> str:
        return f"{drive} drive, {variation}"

    # Costs

    def baseline(self, array_size: int) -> ThresholdSetup:
        """Return the baseline's set-up (k = a), in which every current has its own spike time."""
        currents = self.currents(array_size)
        cycles = self.smallest_charge_cycles([(currents[:-1], array_size)])
        latched = np.unique(spike_cycles(cycles, currents, self.delay_cycles)).tolist()
        values = (0.0,) * len(latched)
        return ThresholdSetup(
            cycles, tuple(currents.tolist()), 0, tuple(latched), values, (), self.delay_cycles
        )

    def _latency_cycles(self, setups: Sequence[ThresholdSetup], cycles: float, size: int) -> int:
        """Return the cycles that a read takes in the slowest layer.

        With measured currents, a kept level may be slower than one cell's current.
        """
        if setups and setups[0].read_cycles:
            return setups[0].read_cycles
        stretch = max((setup.stretch for setup in setups), default=1)
        slowest = self.full_read_cycles(cycles * stretch, size)
        if self.currents_ua is None:
            return slowest
        fired = {int(cycle) for setup in setups for cycle in latch(setup.crossings[:-1])}
        kept = {cycle for setup in setups for cycle in setup.spike_cycles}
        return max([slowest, *(fired & kept - {NEVER})])

    def sizing(self, setups: Sequence[ThresholdSetup], array_size: int) -> Sizing:
        """Return the capacitance, latency, stored energy and T of a design.

        A `--mapping` has no set-ups, so its figures are known only if the circuit fixes the
        capacitor. A bank of trim capacitors counts at its largest setting.
        """
        if (cycles := setups[0].charge_cycles if setups else self.fixed_charge_cycles) is None:
            return Sizing(None, None)
        latency = self._latency_cycles(setups, cycles, array_size) / self.clock_ghz
        capacitance = self.capacitance_pf or self.capacitance_for(cycles)
        capacitance *= self.largest_trim if self.trim == "capacitor" else 1
        return Sizing(capacitance, latency, 0.5 * capacitance * self.vth_v**2, cycles)

    def read_lengths(self, setup: ThresholdSetup, latency_ns: float) -> Numbers:
        """Return the cycles that a read takes at each level.

        A read ends at the edge that latches the spike, or at the last edge that decides a reading.
        """
        last = min([round(latency_ns * self.clock_ghz), *setup.last_cycles[-1:].tolist()])
        return np.minimum(latch(setup.crossings), last).astype(np.float64)

    def array_energies_pj(self, setup: ThresholdSetup, cycles: Numbers) -> Numbers:
        """Return the energy that the array draws at each level, in reads of these lengths.

        The energy is V0 · I_on · (n + offset) · ∫ (1 - V/V0) dt. The n conducting cells include the
        current that the offset source sinks, and the term `offset` is that source's replica branch.
        If the offset exceeds the cells' current, the capacitor stays at 0 V.
        """
        currents = np.array(setup.currents)
        charge_cycles = setup.charge_cycles * (setup.stretch if self.trim == "capacitor" else 1)
        decay = (currents - setup.offset).clip(1e-9) * self.time_constants / charge_cycles
        nanoseconds = -np.expm1(-decay * cycles) / decay / self.clock_ghz
        microwatts = self.v0_v * self.i_on_ua * (currents + abs(setup.offset))
        return np.asarray(microwatts * nanoseconds / 1e3)

    def parts_pj(self, setup: ThresholdSetup, cycles: Numbers) -> dict[str, Numbers | float]:
        """Return the energy of one read by part, given its length in cycles at each level.

        The reset's energy grows with the capacitor, because its switch does.
        """
        parts = self.gates_pj(setup.array_size)
        switch = self.reset_pj_per_pf * self.capacitance_for(setup.charge_cycles)
        return parts | {
            "array": self.array_energies_pj(setup, cycles),
            "comparator": self.comparator_uw * cycles / self.clock_ghz / 1e3,
            "reset": parts["reset"] + switch,
        }

    def energies_pj(
        self, setup: ThresholdSetup, latency_ns: float, active: ActiveShares
    ) -> dict[str, Numbers | float]:
        return self.parts_pj(setup, self.read_lengths(setup, latency_ns))


def require_levels(key: str, entries: int, array_size: int) -> None:
    """Refuse a circuit key whose list does not have exactly one entry for each level."""
    require(
        entries == array_size + 1,
        f"The circuit's {key} has {entries} entries. An array of {array_size} needs"
        f" {array_size + 1}, one for each level; mend the list or --array-size.",
    )


class ThresholdChip(Chip[ThresholdSetup]):
    """Models one chip of threshold neurons.

    Attributes:
        current: The relative error of the cells' current, which all neurons share.
        capacitance: The same for the capacitor.
        offset: The same for the offset current.
        own: Each neuron's standard normal errors, by [error, neuron]. The four rows are for the
            cells, the comparator, and `--sigma` and `--offset-sigma` if those are frozen (drawn
            once per chip).
        samples: Each neuron's row in a table of spike times.
    """

    def __init__(self, circuit: ThresholdCircuit, spec: ChipSpec) -> None:
        self._circuit = circuit
        table = len(circuit.spike_times_ns or ())
        # The simulator's own draws can freeze one error for each tile. If there are further errors
        # or trims, each tile must be tied to a neuron that holds them.
        trims = spec.calibrated and circuit.trim
        more = circuit.has_errors("read") or trims if spec.frozen else trims and table
        self.by_neuron = bool(circuit.neurons or circuit.has_errors("neuron") or more)
        self._frozen = CurrentVariation()
        self._per_read = spec.current_variation
        if self.by_neuron and spec.frozen:
            self._frozen = spec.current_variation
            self._per_read = CurrentVariation()

        shared = np.random.default_rng([spec.seed, 0]).standard_normal(3)
        shared *= (
            circuit.chip_current_sigma,
            circuit.chip_capacitance_sigma,
            circuit.chip_offset_sigma,
        )
        self.current, self.capacitance, self.offset = np.maximum(shared, _LEAST_FACTOR - 1).tolist()
        rng = np.random.default_rng([spec.seed, 1])
        self.own = np.zeros((4, table or 1))
        if circuit.neurons or circuit.has_errors("neuron") or self._frozen != CurrentVariation():
            self.own = mismatches(rng, circuit.neurons, spec.channels, 4)
        self.size = self.own.shape[1]
        self.samples = np.arange(self.size) % (table or 1)
        if table and circuit.neurons:
            self.samples = rng.integers(table, size=self.size)

    def spike_times(
        self, setup: ThresholdSetup, trims: Integers, condition: Condition = NOMINAL
    ) -> SpikeTimes:
        """Return the spike-time model of this chip's neurons, at these trims and this condition."""
        circuit = self._circuit
        (cells, comparator, array, source) = self.own[..., None]
        currents = circuit.sampled_currents(setup)[self.samples]
        varies = np.isin(np.arange(currents.shape[1]), setup.steady, invert=True)
        mismatch = np.sqrt(currents.clip(0)) * circuit.cell_sigma * cells
        currents = currents * (1 + varies * self._frozen.sigma * array) + mismatch
        offset = setup.offset * (1 + self.offset + varies * self._frozen.offset_sigma * source)
        volts = circuit.comparator_sigma_mv / 1e3 * comparator
        stretch = circuit.stretch(setup.charge_cycles, trims[:, None], self.capacitance, volts)
        return SpikeTimes(
            setup.charge_cycles
            * stretch
            / (1 + self.current)
            / circuit.drift("current", condition),
            currents - offset,
            setup.deviations(self._per_read, currents, circuit.pattern_sigma),
            circuit.delay_cycles * circuit.drift("delay", condition),
            circuit.cycles(circuit.jitter_ps),
        )

    def probabilities(
        self, setup: ThresholdSetup, condition: Condition, settings: NeuronSettings | None = None
    ) -> Numbers:
        settings = settings or setup.settings(self.size)
        return self.spike_times(setup, settings.trims, condition).probabilities(settings.edges)
