"""Simulates the race neuron as transistors, and fits its analytical model to them.

Matching cells charge one capacitor (a membrane), and mismatching cells charge another. The lead is
the first membrane's voltage minus the second's, and a latch reads its sign. The signed sum s is the
number of matches minus the number of mismatches. Row s + size of a transfer curve belongs to it.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capmin_compiler.hardware.neuron_setup import FixedSetup, NeuronSettings
from capmin_compiler.hardware.neurons import NETLISTS
from capmin_compiler.hardware.neurons.race import RaceCircuit, bit_probabilities
from capmin_compiler.hardware.variation import (
    NOMINAL,
    Condition,
)
from capmin_compiler.ops.errors import BackendError, CapminWarning, require
from capmin_compiler.spice.reads import (
    EMPTY_MV,
    PARTS,
    Pattern,
    Read,
    RowLoad,
)
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.testbench import (
    CORNER_SIGMAS,
    FIT_SEED,
    LONGEST_RESET_NS,
    SLOWEST,
    CircuitFit,
    Purpose,
    Testbench,
    TransferCurve,
    register_testbench,
    slopes,
    transfer_curve,
)
from capmin_compiler.spice.testbenches.race_stimulus import RaceDetails, RaceStimulus

MISMATCHED_NEURONS = 60
"""How many neurons of up to 32 cells a fit simulates. Larger ones take longer, and get fewer."""

_RESET_NS = 1.5
"""The length of the reset, for a circuit that gives none."""


def _lead_mv(read: Read) -> float:
    return RaceDetails.of(read).lead_mv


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

    def stimulus(self, size: int | None = None) -> RaceStimulus:
        """Return the stimulus for an array of `size` cells, by default the testbench's own size."""
        circuit = self.circuit
        load = None
        if self.pool.process.defines("driver", "pulse_buffer"):
            area = circuit.tile_um2(circuit.sizing((), self.size)) or 0
            wire_ff = self.accelerator.wire_ff_per_cell(area, self.size)
            load = RowLoad(self.accelerator.columns, round(wire_ff, 3))
        return RaceStimulus(
            size=size or self.size,
            vdd_v=self.pool.process.vdd_v,
            v0_v=circuit.v0_v,
            capacitance_pf=circuit.capacitance_pf,
            charge_ns=circuit.charge_ns,
            latch_ns=circuit.latch_ns,
            reset_ns=circuit.reset_ns or _RESET_NS,
            load=load,
        )

    def prepare(self, setups: Sequence[FixedSetup]) -> float:
        self.pool.check_mismatch(stimulus := self.stimulus())
        if stimulus.load is None:
            message = (
                "The template has no subcircuits `driver` and `pulse_buffer`, so its rows are"
                " driven by ideal sources. Copy both from the default template."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        return stimulus.cycle_ns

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
        details = list(map(RaceDetails.of, reads))
        found.undecided = sum(one.is_undecided for one in details)
        found.late = sum(one.rail_ends_ns > self.circuit.charge_ns for one in details)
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
        details = RaceDetails.of(read)
        volts = (details.match_mv + details.mismatch_mv) / 2e3
        require(
            0 < volts < v0 and _reading(read) and details.rail_ns,
            f"At {neuron.corner}, the neuron does not read a 1 where matches lead. Its netlist is"
            f" kept in {self.pool.folder}; check the template, and v0_v and the times in"
            " --circuit.",
            BackendError,
        )
        return -math.log1p(-volts / v0) / (size / 2), read.energies_pj[0] / v0 / (2 * volts), read

    def _choose_reset_time(self) -> None:
        """Set the reset to the time that the slowest corner needs, in steps of 0.25 ns."""
        trial = replace(self.stimulus(), reset_ns=LONGEST_RESET_NS)
        needs = self.pool.at_corners(
            lambda x: max(x.reads(trial, c, [Pattern(self.size)])[0].emptied_ns for c in SLOWEST)
        )
        self.circuit = replace(self.circuit, reset_ns=math.ceil(4 * (max(needs) + 0.05)) / 4)

    def latch_keys(self) -> dict[str, float]:
        """Return the keys for what the latch takes in addition at a tie, and with idle cells."""
        size = self.size
        patterns = [Pattern((size - 1) // 2), Pattern(size // 2, size % 2), Pattern(0, size - 2)]
        (reads,) = self.pool.each(
            lambda neuron: neuron.reads(self.stimulus(), NOMINAL, patterns),
            [(self.pool.process.corners[0], None)],
        )
        usual, tied, sparse = (read.energies_pj[PARTS.index("comparator")] for read in reads)
        return {
            "comparator_tie_pj": max(0.0, tied - usual),
            "comparator_idle_pj": max(0.0, sparse - usual) * size / (size - 2),
        }

    def fit(self) -> CircuitFit:
        pool = self.pool
        size = self.size
        corners = self.pool.process.corners
        self._choose_reset_time()
        self.prepare(())
        found = pool.at_corners(lambda neuron: self._middle(neuron, NOMINAL, size))
        (rate, farads, read) = found[0]
        rates = [one[0] for one in found]

        def typical(neuron: SimulatedNeuron) -> tuple[float, dict[str, float]]:
            drifts = slopes(lambda x: self._middle(neuron, x, size)[0], "current")
            return self._middle(neuron, NOMINAL, 2 * size)[1], drifts

        ((doubled, drifts),) = pool.each(typical, [(corners[0], None)])
        cell_pf = max(0.0, doubled - farads) / size
        pulse_ps = 1e3 * RaceDetails.of(read).rail_ns
        _, comparator, reset, rows, clocks = read.energies_pj
        measured: dict[str, Any] = drifts | {
            "i_on_ua": 1e6 * rate * self.circuit.v0_v * farads / pulse_ps,
            "cell_ff": 1e3 * cell_pf,
            "parasitic_pf": max(0.0, farads - size * cell_pf - self.circuit.capacitance_pf),
            "pulse_ps": pulse_ps,
            "comparator_pj": comparator,
            "reset_pj": reset,
            "row_pj": rows / size,
            "clock_pj": clocks,
            "pulse_pj": RaceDetails.of(read).pulse_pj,
            "chip_current_sigma": min(0.25, max(abs(x / rate - 1) for x in rates) / CORNER_SIGMAS),
        }
        measured |= self.latch_keys()
        circuit = replace(self.circuit, **measured)
        count = max(2, MISMATCHED_NEURONS * 32 // max(32, size))
        curves = pool.each(
            lambda neuron: self._sign_curve(neuron, NOMINAL),
            [(corners[n % len(corners)], FIT_SEED + n) for n in range(count)],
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
            {"corner": corner, "pulse_ps": 1e3 * RaceDetails.of(x).rail_ns}
            | {"membrane_mv": x.details[0]}
            | {"level_mv": _lead_mv(x), "supply_energy_pj": sum(x.energies_pj)}
            for corner, (_, _, x) in zip(corners, found, strict=True)
        ]
        return CircuitFit(
            replace(circuit, comparator_sigma_mv=offset, pattern_sigma=pattern), table
        )
