"""Simulates the race neuron as transistors, and fits its analytical model to them.

Matching cells charge one capacitor (a membrane), and mismatching cells charge another. The lead is
the first membrane's voltage minus the second's, and a latch reads its sign. The signed sum s is the
number of matches minus the number of mismatches. Row s + size of a transfer curve belongs to it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmin_compiler.hardware.levels import Integers
from capmin_compiler.hardware.neuron_setup import FixedSetup, NeuronSettings
from capmin_compiler.hardware.neurons import NETLISTS
from capmin_compiler.hardware.neurons.race import RaceCircuit, bit_probabilities
from capmin_compiler.hardware.variation import (
    NOMINAL,
    Condition,
)
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.spice.reads import (
    EMPTY_MV,
    WIRE_FF_PER_CELL,
    Pattern,
    Read,
    pulses,
    row_selects,
    row_wiring,
)
from capmin_compiler.spice.session import NgspiceSession, Waveform
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.testbench import (
    CORNER_SIGMAS,
    FIT_SEED,
    CircuitFit,
    Purpose,
    Testbench,
    TransferCurve,
    register_testbench,
    slopes,
    transfer_curve,
)

MISMATCHED_NEURONS = 60

_RESET_NS = 1.5
_STEP_NS = 0.1
_DECIDED = 0.5
"""The latch has decided once its outputs differ by this fraction of the supply."""

_MEMBRANES = ("match", "mismatch")
_SOURCES = ("Vsupply", "Vdd", "Vgates", "Vreset", "Vrows", "Vtrigger", "Vclock")


@dataclass(frozen=True)
class _Stimulus:
    """Describes how a race neuron is wired and driven during a read.

    A read has three phases: a pulse on the rows charges the membranes, the latch decides, and the
    reset empties the membranes. `Read.spike_ns` is None if the latch reads a 1. `Read.details`
    holds the match and mismatch membranes' voltages in mV, the width of the pulse in ns, and the
    difference between the latch's outputs as a fraction of the supply.

    Attributes:
        size: The number of cells in the array.
        vdd_v: The nominal supply of the latch and the gates.
        v0_v: The nominal supply from which the cells charge the membranes.
        capacitance_pf: The capacitor of each membrane, without the wire.
        charge_ns: The time from the start of a read to the latch's clock.
        latch_ns: The time that the latch gets to decide.
        reset_ns: How long the reset lasts.
    """

    size: int
    vdd_v: float
    v0_v: float
    capacitance_pf: float
    charge_ns: float
    latch_ns: float
    reset_ns: float

    def wiring(self) -> str:
        farads = f"{self.capacitance_pf + WIRE_FF_PER_CELL * self.size / 1e3:.9g}p"
        lines = ["Vsupply supply 0 0", "Vdd vdd 0 0", "Vgates gates 0 0"]
        lines += [f"V{name} {name} 0 pwl(0 0 1 0)" for name in ("trigger", "clock", "reset")]
        lines += [
            "Xlatch match mismatch one zero clock vdd latch",
            "Xpulse trigger pulse gates pulse",
        ]
        lines += [f"C{node} {node} 0 1.5f" for node in ("one", "zero", "pulse")]  # next gate's load
        for node in _MEMBRANES:
            lines += [f"C{node} {node} 0 {farads}", f"X{node} {node} reset reset"]
        return "\n".join([*lines, *row_wiring(self.size, " ".join(_MEMBRANES))])

    def reads(
        self, session: NgspiceSession, products: Integers, condition: Condition
    ) -> list[Read]:
        """Run the reads, and repeat them with five times finer steps if a latch is undecided.

        Long steps of Gear's integration method can hold a fast latch at its metastable point, which
        does not happen on a real chip.
        """
        found = self._reads(session, products, condition, _STEP_NS)
        if any(map(_is_undecided, found)):
            found = self._reads(session, products, condition, _STEP_NS / 5)
        return found

    def _reads(
        self, session: NgspiceSession, products: Integers, condition: Condition, step_ns: float
    ) -> list[Read]:
        """Run the reads in one transient with a time step of at most `step_ns`."""
        vdd = self.vdd_v * condition.supply
        v0 = self.v0_v * condition.supply
        length = self.charge_ns + self.latch_ns
        starts = (0.1 + (length + self.reset_ns) * np.arange(len(products))).tolist()
        sources: dict[str, Waveform] = {"Vsupply": v0, "Vdd": vdd, "Vgates": vdd, "Vhigh": vdd}
        sources |= {
            "Vtrigger": pulses(starts, length, 0, vdd),
            "Vreset": pulses(starts, length, vdd, 0),
        }
        sources["Vclock"] = pulses([x + self.charge_ns for x in starts], self.latch_ns, vdd, 0)
        sources |= row_selects(products, [x + length + self.reset_ns / 2 for x in starts], False)
        vectors = [f"v({node})" for node in (*_MEMBRANES, "one", "zero", "pulse")]
        vectors += [f"i({source})" for source in _SOURCES]
        stop = starts[-1] + length + self.reset_ns
        waves = session.transient(sources, condition.temperature, stop, step_ns, vectors)

        def measured(start: float) -> Read:
            span = (start - 0.05, start - 0.05 + length + self.reset_ns)
            end = start + length
            lead = waves.at("one", end - 0.02) - waves.at("zero", end - 0.02)
            clocks = sum(waves.driven_pj(source, vdd, *span) for source in ("Vtrigger", "Vclock"))
            energies = (
                *(waves.drawn_pj("Vsupply", v0, *span), waves.drawn_pj("Vdd", vdd, *span)),
                *(waves.driven_pj("Vreset", vdd, *span), waves.driven_pj("Vrows", vdd, *span)),
                clocks + waves.drawn_pj("Vgates", vdd, *span),
            )
            rise = waves.reaches("pulse", vdd / 2, span[0], end) or 0
            width = waves.stays_above("pulse", vdd / 2, span[0], end) - rise
            volts = [1e3 * waves.at(node, start + self.charge_ns - 0.02) for node in _MEMBRANES]
            return Read(
                spike_ns=None if lead > 0 else length,
                residue_mv=1e3 * max(abs(waves.at(node, span[0])) for node in _MEMBRANES),
                emptied_ns=max(
                    waves.stays_above(x, EMPTY_MV / 1e3, end, span[1]) for x in _MEMBRANES
                ),
                energies_pj=energies,
                details=(*volts, width, abs(lead) / vdd),
            )

        return list(map(measured, starts))


def _lead_mv(read: Read) -> float:
    """Return the match membrane's voltage minus the mismatch membrane's."""
    return (read.details[0] or 0) - (read.details[1] or 0)


def _is_undecided(read: Read) -> bool:
    return (read.details[3] or 0) < _DECIDED


def _reading(read: Read) -> int:
    """Return the latch's decision: 1 if it found that the matches lead, and otherwise 0."""
    return int(read.spike_ns is None)


@register_testbench
class RaceTestbench(Testbench[RaceCircuit, FixedSetup]):
    """Simulates race neurons as transistors, and fits a `RaceCircuit` to them."""

    kind = RaceCircuit.kind
    template = NETLISTS / "race.spice"
    parts = ("cell", "reset", "pulse", "latch")
    by_sum = True

    def stimulus(self, size: int | None = None) -> _Stimulus:
        """Return the stimulus for an array of `size` cells, by default the testbench's own size."""
        c = self.circuit
        sizes = size or self.size, self.pool.process.vdd_v, c.v0_v, c.capacitance_pf
        return _Stimulus(*sizes, c.charge_ns, c.latch_ns, c.reset_ns or _RESET_NS)

    def prepare(self, setups: Sequence[FixedSetup]) -> float:
        self.pool.check_mismatch(stimulus := self.stimulus())
        return stimulus.charge_ns + stimulus.latch_ns + stimulus.reset_ns

    def _pattern(self, row: int, number: int) -> Pattern:
        """Return the pattern of cells with this `number` for the sum s = row - size.

        An odd row (an odd s, if the size is even) needs idle cells. Pattern 0 has one. The others
        have up to about a third of the cells idle, as at the border of an image.
        """
        room = self.size - abs(row - self.size)
        idle = row % 2 + 2 * min(self.size // 6, room // 2) * (row % 2 and number > 0)
        return Pattern((2 * self.size - idle - row) // 2, idle, number)

    def _sign_curve(self, neuron: SimulatedNeuron, condition: Condition) -> TransferCurve:
        """Measure the latch's decision for each sum s, without noise."""

        def read(wanted: list[tuple[int, int]]) -> list[Read]:
            return neuron.reads(self.stimulus(), condition, [self._pattern(*x) for x in wanted])

        return transfer_curve(
            read, _reading, range(self.size - 1, self.size + 2), 2 * self.size + 1, 2
        )

    def transfer_curve(
        self,
        neuron: SimulatedNeuron,
        setup: FixedSetup,
        condition: Condition,
        settings: NeuronSettings | None,
        purpose: Purpose,
    ) -> TransferCurve:
        """Measure the neuron's transfer curve, and add noise to it.

        A transient has no noise, so noise is added afterwards, around the lead at which the latch
        changes its decision. The reads only give a lower and an upper bound for that lead, so it is
        placed at random between the two.
        """
        found = self._sign_curve(neuron, condition)
        reads = [read for row in found.reads.values() for read in row]
        below, above = ([_lead_mv(x) for x in reads if _reading(x) == bit] for bit in (0, 1))
        trip = 0.0
        if below and above:
            share = np.random.default_rng(neuron.seed).random()
            trip = max(below) + share * (min(above) - max(below))
            noise = self.circuit.noise_mv(self.size, condition)
            for row, own in found.reads.items():
                margins = [abs(_lead_mv(x) - trip) * (2 * _reading(x) - 1) for x in own]
                found.probabilities[row] = bit_probabilities(np.array(margins) / noise).mean(axis=0)
        found.moved = sum(x.residue_mv > max(EMPTY_MV, abs(_lead_mv(x) - trip)) for x in reads)
        found.undecided = sum(map(_is_undecided, reads))
        found.probabilities = found.probabilities[[*range(len(found.probabilities)), -1]]
        return found

    def _middle(
        self, neuron: SimulatedNeuron, condition: Condition, size: int
    ) -> tuple[float, float, Read]:
        """Simulate a read in which the matches just lead (s = 2, or s = 1 for an odd size).

        Return the number of time constants by which one cell charges a membrane during the pulse,
        the membrane's capacitance in pF, and the read itself.
        """
        (read,) = neuron.reads(self.stimulus(size), condition, [Pattern((size - 1) // 2)])
        v0 = self.circuit.v0_v * condition.supply
        volts = ((read.details[0] or 0) + (read.details[1] or 0)) / 2e3
        require(
            0 < volts < v0 and _reading(read) and read.details[2],
            f"At {neuron.corner}, the neuron does not read a 1 where matches lead. Its netlist is"
            f" kept in {self.pool.folder}; check the template, and v0_v and the times in"
            " --circuit.",
            BackendError,
        )
        return -math.log1p(-volts / v0) / (size / 2), read.energies_pj[0] / v0 / (2 * volts), read

    def fit(self) -> CircuitFit:
        pool = self.pool
        size = self.size
        corners = self.pool.process.corners
        self.prepare(())
        found = pool.at_corners(lambda neuron: self._middle(neuron, NOMINAL, size))
        (rate, farads, read) = found[0]
        rates = [one[0] for one in found]

        def typical(neuron: SimulatedNeuron) -> tuple[float, dict[str, float]]:
            drifts = slopes(lambda x: self._middle(neuron, x, size)[0], "current")
            return self._middle(neuron, NOMINAL, 2 * size)[1], drifts

        ((doubled, drifts),) = pool.each(typical, [(corners[0], None)])
        cell_pf = max(0.0, doubled - farads) / size
        pulse_ps = 1e3 * (read.details[2] or 0)
        _, comparator, reset, rows, clocks = read.energies_pj
        measured: dict[str, Any] = drifts | {
            "i_on_ua": 1e6 * rate * self.circuit.v0_v * farads / pulse_ps,
            "cell_ff": 1e3 * cell_pf,
            "parasitic_pf": max(0.0, farads - size * cell_pf - self.circuit.capacitance_pf),
            "pulse_ps": pulse_ps,
            "reset_ns": self.stimulus().reset_ns,
            "comparator_pj": comparator,
            "reset_pj": reset,
            "row_pj": rows / size,
            "clock_pj": clocks,
            "chip_current_sigma": min(0.25, max(abs(x / rate - 1) for x in rates) / CORNER_SIGMAS),
        }
        circuit = replace(self.circuit, **measured)
        curves = pool.each(
            lambda neuron: self._sign_curve(neuron, NOMINAL),
            [(corners[n % len(corners)], FIT_SEED + n) for n in range(MISMATCHED_NEURONS)],
            "Mismatch",
        )
        # Find the s at which each latch changes its decision. Because s is an integer, rounding
        # adds 1/12 to the variance, which is subtracted below.
        trips = np.array([one.probabilities[:, 0].sum() - size - 0.5 for one in curves])
        per_sum = float(circuit.lead_mv(np.array(1.0), size))
        offset = per_sum * math.sqrt(max(0.0, float(np.mean(trips**2)) - 1 / 12))
        full = [
            list(map(_lead_mv, x)) for one in curves for row, x in one.reads.items() if row % 2 == 0
        ]
        scatter = math.sqrt(np.mean([np.var(leads, ddof=1) for leads in full if len(leads) > 1]))
        pattern = scatter / (_lead_mv(read) / (2 - size % 2)) / math.sqrt(size)
        table = [
            {"corner": corner, "pulse_ps": 1e3 * (x.details[2] or 0), "membrane_mv": x.details[0]}
            | {"level_mv": _lead_mv(x), "supply_energy_pj": sum(x.energies_pj)}
            for corner, (_, _, x) in zip(corners, found, strict=True)
        ]
        return CircuitFit(
            replace(circuit, comparator_sigma_mv=offset, pattern_sigma=pattern), table
        )
