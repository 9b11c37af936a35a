"""Simulates the threshold neuron as transistors, and fits its analytical model to them.

This is the neuron of the CapMin paper. Mismatching cells charge a capacitor, the membrane. The
crossing is the moment at which the membrane reaches Vth, and the spike is the comparator's response
to it. A trim is a setting that adjusts one neuron's capacitor or reference voltage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmin_compiler.common.records import to_json
from capmin_compiler.hardware.clock import latch
from capmin_compiler.hardware.levels import Histogram, Integers, Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSettings
from capmin_compiler.hardware.neurons import NETLISTS
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.variation import NOMINAL, Condition
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.spice.reads import (
    EDGE_NS,
    EMPTY_MV,
    WIRE_FF_PER_CELL,
    Pattern,
    Read,
    cell_wiring,
    ideal_rows,
    pulses,
    row_selects,
)
from capmin_compiler.spice.session import NgspiceSession, Waveform
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.testbench import (
    CORNER_SIGMAS,
    FIT_SEED,
    LONGEST_RESET_NS,
    PATTERNS,
    SLOWEST,
    CircuitFit,
    Purpose,
    Testbench,
    TransferCurve,
    register_testbench,
    slopes,
    transfer_curve,
)

MISMATCHED_NEURONS = 32

_STEPS = 20
_CAPACITANCES_PF = (2.2, 8.8)
"""The two capacitances that the fit uses, for an array of 32 cells.

The first is about that of a read that takes one clock cycle. The delay is fitted at that one.
"""

_CELL_UM2 = 4 * 0.42
_REST_UM2 = 38.3 + 13.2
"""The areas of one cell and of the rest of the neuron, estimated without a layout.

Each micrometre of transistor width in the default template counts as 1 µm².
"""


@dataclass(frozen=True)
class _Stimulus:
    """Describes how a threshold neuron is wired and driven during a read.

    The cells conduct for a window of time, and a reset follows. The only entry of `Read.details` is
    the crossing time. The energy of the window counts up to the clock edge that latches the spike,
    and no further than `last_edge_ns`.

    Attributes:
        size: The number of cells in the array.
        vdd_v: The nominal supply of the comparator and the gate drivers.
        v0_v: The nominal supply from which the cells charge the membrane.
        vth_v: The membrane voltage at which the crossing is measured.
        reference_v: The comparator's reference, which is Vth after any reference trim.
        clock_ghz: The frequency of the clock that latches the spike.
        capacitance_pf: The fixed capacitor, without the wire and the trim bank.
        bank: The capacitors of the trim bank, each as (picofarads, whether it is switched on).
        offset_ua: The constant current that is drawn from the membrane during the window.
        window_ns: How long the cells conduct.
        last_edge_ns: The time of the last clock edge of a read.
        reset_ns: How long the reset lasts.
    """

    size: int
    vdd_v: float
    v0_v: float
    vth_v: float
    reference_v: float
    clock_ghz: float
    capacitance_pf: float
    bank: tuple[tuple[float, bool], ...]
    offset_ua: float
    window_ns: float
    last_edge_ns: float
    reset_ns: float

    def wiring(self) -> str:
        fixed = self.capacitance_pf + WIRE_FF_PER_CELL * self.size / 1e3
        total = self.capacitance_pf + sum(pf for pf, _ in self.bank)
        lines = ["Vsupply supply 0 0", "Vdd vdd 0 0", "Vreference reference 0 0"]
        lines += [f"V{name} {name} 0 pwl(0 0 1 0)" for name in ("pulse", "reset")]
        lines += [f"Cmem mem 0 {fixed:.9g}p", f"Xreset mem reset reset pf={total:.9g}"]
        lines += [
            "Xcomparator mem reference spike pulse vdd comparator",
            *cell_wiring(self.size, "mem"),
            *ideal_rows(self.size),
        ]
        for bit, (pf, _) in enumerate(self.bank):
            lines += [f"Vtrim{bit} trim{bit} 0 0", f"Xtrim{bit} mem trim{bit} trim_bit pf={pf:.9g}"]
        if self.offset_ua:
            lines.append(f"Xoffset mem pulse vdd offset ua={self.offset_ua:.9g}")
        return "\n".join(lines)

    def reads(
        self, session: NgspiceSession, products: Integers, condition: Condition
    ) -> list[Read]:
        vdd = self.vdd_v * condition.supply
        v0 = self.v0_v * condition.supply
        window = self.window_ns
        period = window + self.reset_ns
        starts = (0.1 + period * np.arange(len(products))).tolist()
        sources: dict[str, Waveform] = {"Vsupply": v0, "Vdd": vdd, "Vhigh": vdd}
        sources |= {f"Vtrim{bit}": vdd * on for bit, (_, on) in enumerate(self.bank)}
        sources |= {
            "Vpulse": pulses(starts, window, 0, vdd),
            "Vreset": pulses(starts, window, vdd, 0),
        }
        sources |= row_selects(products, [x + window + self.reset_ns / 3 for x in starts], True)
        sources["Vreference"] = self.reference_v
        vectors = [
            "v(mem)",
            "v(spike)",
            *(f"i(V{x})" for x in ("supply", "dd", "reset", "rows", "pulse")),
        ]
        stop = starts[-1] + period
        step = window / _STEPS / (1 if window < 1 else 2.5)
        waves = session.transient(sources, condition.temperature, stop, step, vectors)

        def measured(start: float) -> Read:
            first = start - EDGE_NS
            end = start + window
            last = start + period - EDGE_NS
            fired = waves.reaches("spike", vdd / 2, start, end)
            latched = (
                math.inf
                if fired is None
                else (math.floor(fired * self.clock_ghz) + 1) / self.clock_ghz
            )
            edge = start + min(latched, self.last_edge_ns, window)
            energies = (
                waves.drawn_pj("Vsupply", v0, first, edge)
                + waves.drawn_pj("Vsupply", v0, end, last),
                waves.drawn_pj("Vdd", vdd, first, edge),
                waves.drawn_pj("Vdd", vdd, end, last)
                + waves.driven_pj("Vreset", vdd, end - EDGE_NS, last),
                waves.driven_pj("Vrows", vdd, first, edge),
                waves.driven_pj("Vpulse", vdd, first, edge),
            )
            limits = (("mem", EMPTY_MV / 1e3), ("spike", vdd / 10))
            emptied = max(waves.stays_above(node, volts, end, last) for node, volts in limits)
            crossing = waves.reaches("mem", self.vth_v, start, end)
            return Read(fired, 1e3 * abs(waves.at("mem", first)), emptied, energies, (crossing,))

        return list(map(measured, starts))


def _relative_fit(columns: Sequence[Numbers], measured: Numbers) -> list[float]:
    """Return the weights of `columns` whose sum fits `measured` with the least relative error."""
    scaled = np.stack(columns, axis=1) / measured[:, None]
    return [float(x) for x in np.linalg.lstsq(scaled, np.ones(len(measured)))[0]]


@register_testbench
class ThresholdTestbench(Testbench[ThresholdCircuit, ThresholdSetup]):
    """Simulates threshold neurons as transistors, and fits a `ThresholdCircuit` to them."""

    kind = ThresholdCircuit.kind
    template = NETLISTS / "threshold.spice"
    parts = ("cell", "reset", "trim_bit", "comparator", "offset")

    def _stimulus(self, capacitance_pf: float, window_ns: float, trim: int = 0) -> _Stimulus:
        """Return the stimulus for a capacitor, a window and a trim setting, without an offset."""
        circuit = self.circuit
        bank = list[tuple[float, bool]]()
        reference = circuit.vth_v * float(
            circuit.trimmed(trim if circuit.trim == "reference" else 0)
        )
        if circuit.trim == "capacitor":
            step = capacitance_pf * float(circuit.trimmed(1) - 1)
            code = trim - circuit.trim_settings.start
            bank = [(step * 2**bit, bool(code >> bit & 1)) for bit in range(circuit.trim_bits or 0)]
            capacitance_pf *= float(circuit.trimmed(circuit.trim_settings.start))
        return _Stimulus(
            size=self.size,
            vdd_v=self.pool.process.vdd_v,
            v0_v=circuit.v0_v,
            vth_v=circuit.vth_v,
            reference_v=reference,
            clock_ghz=circuit.clock_ghz,
            capacitance_pf=capacitance_pf,
            bank=tuple(bank),
            offset_ua=0.0,
            window_ns=window_ns,
            last_edge_ns=window_ns,
            reset_ns=circuit.reset_ns or LONGEST_RESET_NS,
        )

    def _of_setup(self, setup: ThresholdSetup, trim: int) -> _Stimulus:
        """Return the stimulus for a layer's setup at a trim setting. Call `prepare` first."""
        circuit = self.circuit
        window = self._window_ns
        found = self._stimulus(circuit.capacitance_for(setup.charge_cycles), window, trim)
        # This offset is a constant current sink, while the current of replica cells would fall as
        # the membrane charges. The sink therefore draws their mean current.
        mean_ua = circuit.i_on_ua * circuit.vth_v / circuit.v0_v / circuit.time_constants
        last = float(circuit.read_lengths(setup, window).max()) / circuit.clock_ghz
        return replace(found, offset_ua=max(0.0, setup.offset * mean_ua), last_edge_ns=last)

    def _choose_reset_time(self, stimulus: _Stimulus) -> None:
        """Set `reset_ns` in `self.circuit` to what the slowest corner needs.

        The time is rounded up to a multiple of half a clock cycle, and is at least 0.25 ns.
        """
        trial = replace(stimulus, reset_ns=LONGEST_RESET_NS)
        needs = self.pool.at_corners(
            lambda x: max(x.reads(trial, c, [Pattern(self.size)])[0].emptied_ns for c in SLOWEST)
        )
        halves = math.ceil((max(needs) + EDGE_NS) * 2 * self.circuit.clock_ghz)
        self.circuit = replace(
            self.circuit, reset_ns=max(0.25, halves / 2 / self.circuit.clock_ghz)
        )

    def prepare(self, setups: Sequence[ThresholdSetup]) -> float:
        self._window_ns = self.circuit.sizing(setups, self.size).latency_ns or 0.0
        self._tested: dict[tuple[SimulatedNeuron, float], list[tuple[int, int, int]]] = {}
        if not self.circuit.reset_ns:
            self._choose_reset_time(self._of_setup(setups[0], 0))
        self.pool.check_mismatch(self._of_setup(setups[0], 0))
        return self._window_ns + self.circuit.reset_ns

    def _cycle(self, spike_ns: float | None) -> int:
        """Return the clock cycle that latches a spike, or NEVER if there is no spike."""
        return int(latch((math.inf if spike_ns is None else spike_ns) * self.circuit.clock_ghz))

    def _pattern(self, level: int, number: int) -> Pattern:
        """Return the pattern of cells with this `number` for a level.

        Every third pattern has idle cells. The row drivers turn on both rails of every second idle
        cell, so that two idle cells count as one match and one mismatch.
        """
        halves = min(self.size // 8, level, self.size - level) * (number % PATTERNS == 1)
        return Pattern(self.size - level - halves, 2 * halves, number)

    def _readings_in_trimming(
        self, neuron: SimulatedNeuron, setup: ThresholdSetup, trim: int, edges: Integers
    ) -> list[int]:
        """Return the reading of each level at one trim setting, for the search for the best trim.

        Neither a higher level nor a larger trim makes the neuron fire sooner. Earlier results
        therefore bound most readings, and few levels need a simulation.
        """
        known = self._tested.setdefault((neuron, setup.offset), [])
        stimulus = self._of_setup(setup, trim)

        def reading(level: int) -> int:
            earliest = max((c for a, b, c in known if a <= level and b <= trim), default=0)
            latest = min(
                (c for a, b, c in known if a >= level and b >= trim), default=self._cycle(None)
            )
            if np.searchsorted(edges, earliest) < np.searchsorted(edges, latest):
                pattern = self._pattern(level, PATTERNS * (2 + trim % 7))
                latest = self._cycle(neuron.reads(stimulus, NOMINAL, [pattern])[0].spike_ns)
                known.append((level, trim, latest))
            return int(np.searchsorted(edges, latest))

        def between(low: int, high: int, first: int, last: int) -> list[int]:
            if first == last or high - low == 1:
                return [first] * (high - low - 1)
            found = reading(middle := (low + high) // 2)
            return [*between(low, middle, first, found), found, *between(middle, high, found, last)]

        return [*between(-1, self.size, 0, len(edges)), len(edges)]

    def transfer_curve(
        self,
        neuron: SimulatedNeuron,
        setup: ThresholdSetup,
        condition: Condition,
        settings: NeuronSettings | None,
        purpose: Purpose,
    ) -> TransferCurve:
        settings = settings or setup.settings(1)
        trim = int(settings.trims[0])
        edges = settings.edges
        if purpose == "trim":
            return TransferCurve(
                probabilities=np.eye(len(edges) + 1)[
                    self._readings_in_trimming(neuron, setup, trim, edges)
                ]
            )
        stimulus = self._of_setup(setup, trim)
        first = PATTERNS * (purpose == "table")

        def read(wanted: list[tuple[int, int]]) -> list[Read]:
            return neuron.reads(
                stimulus, condition, [self._pattern(x, first + n) for x, n in wanted]
            )

        def reading(one: Read, later: float = 1.0) -> int:
            return int(np.searchsorted(edges, self._cycle(one.spike_ns and one.spike_ns * later)))

        def from_empty(one: Read) -> int:
            head_start = (
                one.residue_mv / 1e3 / self.circuit.vth_v if one.residue_mv > EMPTY_MV else 0
            )
            return reading(one, 1 / max(1 - head_start, 1e-3))

        middle = self.size // 2
        found = transfer_curve(
            read, reading, range(max(0, middle - 2), middle + 2), self.size + 1, len(edges) + 1
        )
        found.moved = sum(
            reading(x) != from_empty(x) for reads in found.reads.values() for x in reads
        )
        return found

    def _timed(self, capacitance_pf: float, fewest: int) -> _Stimulus:
        """Return a stimulus whose window lets `fewest` conducting cells fire at any corner."""
        cycles = 2.2 * self.circuit.charge_cycles(capacitance_pf) / fewest
        return self._stimulus(capacitance_pf, cycles / self.circuit.clock_ghz + 0.6)

    def baseline_pj(self, histogram: Histogram) -> float:
        """Return the mean energy of a read of the baseline neuron, at the typical corner.

        The baseline tells all levels apart (k = a). `histogram` gives each level's frequency.
        """
        capacitance = self.circuit.capacitance_for(self.circuit.baseline(self.size).charge_cycles)
        levels = np.unique(
            np.searchsorted(np.cumsum(histogram), [0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995])
        )
        levels = levels.clip(0, self.size - 1)
        if not self.circuit.reset_ns:
            self._choose_reset_time(self._timed(_CAPACITANCES_PF[0], self.size // 2))
        stimulus = self._timed(capacitance, self.size - int(levels[-1]))
        patterns = [Pattern(self.size - level) for level in levels.tolist()]
        (reads,) = self.pool.each(
            lambda x: x.reads(stimulus, NOMINAL, patterns), [(self.pool.process.corners[0], None)]
        )
        energies = np.interp(np.arange(self.size + 1), levels, [sum(x.energies_pj) for x in reads])
        return float(histogram @ energies)

    # Fitting

    @property
    def _capacitances_pf(self) -> list[float]:
        """Return the two capacitances that the fit uses, scaled to the array size."""
        return [pf * self.size / 32 for pf in _CAPACITANCES_PF]

    def _times(
        self,
        neuron: SimulatedNeuron,
        pf: float,
        patterns: Sequence[Pattern],
        condition: Condition = NOMINAL,
    ) -> tuple[Numbers, Numbers, Numbers]:
        """Return the crossing times, the spike times, and the energies by [part, read]."""
        reads = neuron.reads(
            self._timed(pf, min(x.mismatches for x in patterns)), condition, patterns
        )
        require(
            all(read.spike_ns and read.details[0] for read in reads),
            f"At {neuron.corner}, the neuron does not fire in time. Its netlist is kept in"
            f" {self.pool.folder}; check the template, and v0_v, vth_v and i_on_ua in --circuit.",
            BackendError,
        )
        crossings, spikes = np.array([(read.details[0], read.spike_ns) for read in reads]).T
        return crossings, spikes, np.array([read.energies_pj for read in reads]).T

    def fit_corner(self, neuron: SimulatedNeuron) -> tuple[ThresholdCircuit, dict[str, Any]]:
        """Return the circuit fitted at the neuron's corner, and a dict of figures for that corner.

        The fit uses reads in which a quarter to three quarters of the cells conduct. The figures
        include its largest relative errors in crossing time, spike time and energy.
        """
        base = self.circuit
        counts = [max(1, self.size * n // 8) for n in range(2, 7)]
        found = [
            self._times(neuron, pf, list(map(Pattern, counts))) for pf in self._capacitances_pf
        ]
        crossings, spikes, energies = (np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
        cells = np.tile(counts, 2).astype(float)
        farads = np.repeat(self._capacitances_pf, len(counts))
        per_pf, rest = _relative_fit([farads / cells, 1 / cells], crossings)
        modelled = (per_pf * farads + rest) / cells
        delay = float(np.mean((spikes - modelled)[: len(counts)]))
        cycles = latch(spikes * base.clock_ghz).astype(float)
        ones = np.ones(len(cells))
        _, comparator, reset, rows, clocks = energies
        (per_ns,) = _relative_fit([cycles / base.clock_ghz], comparator)
        reset_pj, reset_per_pf = _relative_fit([ones, farads], reset)
        circuit = replace(
            base,
            i_on_ua=base.i_on_ua * base.cycles_per_pf / base.clock_ghz / per_pf,
            parasitic_pf=max(0.0, rest / per_pf),
            delay_ps=max(0.0, 1e3 * delay),
            comparator_uw=max(0.0, 1e3 * per_ns),
            reset_pj=max(0.0, reset_pj),
            reset_pj_per_pf=max(0.0, reset_per_pf),
            row_pj=float(rows.mean()) / self.size,
            clock_pj=float(clocks.mean()),
        )
        totals = []
        for n, pf, cycle in zip(cells.astype(int), farads, cycles, strict=True):
            currents = (float(n),) * (self.size + 1)
            setup = ThresholdSetup(circuit.charge_cycles(pf), currents, 0.0, (1,), (0.0,))
            totals.append(
                sum(np.mean(x) for x in circuit.parts_pj(setup, np.array([cycle])).values())
            )
        pairs = {"crossing": (modelled, crossings), "spike": (modelled + delay, spikes)}
        pairs["energy"] = (np.array(totals), energies.sum(axis=0))
        errors = {f"{name}_error": float(np.abs(a / b - 1).max()) for name, (a, b) in pairs.items()}
        return circuit, {"corner": neuron.corner, "circuit": to_json(circuit), **errors}

    def _fit_slopes(self, neuron: SimulatedNeuron) -> dict[str, float]:
        """Return the temperature and supply coefficients of the cell current and of the delay."""

        def times(condition: Condition) -> list[float]:
            found = self._times(
                neuron, self._capacitances_pf[0], [Pattern(self.size // 2)], condition
            )
            return [float(x[0]) for x in found[:2]]

        currents = slopes(lambda x: 1 / times(x)[0], "current")
        return currents | slopes(lambda x: max(1e-3, times(x)[1] - times(x)[0]), "delay")

    def fit(self) -> CircuitFit:
        pool = self.pool
        middle = self.size // 2
        typical_corner = self.pool.process.corners[0]
        self._choose_reset_time(self._timed(self._capacitances_pf[0], middle))
        pool.check_mismatch(self._timed(self._capacitances_pf[0], middle))
        circuits, rows = zip(*pool.at_corners(self.fit_corner), strict=True)
        (drifts,) = pool.each(self._fit_slopes, [(typical_corner, None)])
        patterns = [Pattern(middle, number=number) for number in range(PATTERNS)]
        found = pool.each(
            lambda neuron: self._times(neuron, self._capacitances_pf[0], patterns)[:2],
            [(typical_corner, FIT_SEED + number) for number in range(MISMATCHED_NEURONS)],
            "Mismatch",
        )
        crossings, spikes = np.moveaxis(np.array(found), 1, 0) / np.mean(np.array(found)[:, 0])
        within = float(crossings.var(axis=1, ddof=1).mean())
        between = max(0.0, float(crossings.mean(axis=1).var(ddof=1)) - within / PATTERNS)
        typical = circuits[0]
        per_mv = replace(circuits[0], comparator_sigma_mv=1.0).threshold_sigma
        measured: dict[str, Any] = drifts | {
            "chip_current_sigma": max(abs(x.i_on_ua / typical.i_on_ua - 1) for x in circuits)
            / CORNER_SIGMAS,
            "cell_sigma": math.sqrt(between * middle),
            "pattern_sigma": math.sqrt(within * middle),
            "comparator_sigma_mv": float((spikes - crossings).mean(axis=1).std(ddof=1) / per_mv),
        }
        if pool.process.sky130:
            measured["neuron_um2"] = self.size * _CELL_UM2 + _REST_UM2
        return CircuitFit(replace(typical, **measured), list(rows))
