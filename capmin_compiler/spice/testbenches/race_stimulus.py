"""Wires a race neuron in ngspice, drives its reads, and measures each of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capmin_compiler.hardware.levels import Integers
from capmin_compiler.hardware.variation import Condition
from capmin_compiler.spice.reads import (
    EMPTY_MV,
    WIRE_FF_PER_CELL,
    Read,
    RowLoad,
    cell_wiring,
    driven_rows,
    ideal_rows,
    pulses,
    rails_of,
    row_selects,
)
from capmin_compiler.spice.session import NgspiceSession, Waveform, Waves

_LONGEST_STEP_NS = 0.3
_ROWS_FOR_A_PULSE = 32
"""One pulse generator and its buffer serve so many rows."""

_DECIDED = 0.5
"""The latch has decided once its outputs differ by this fraction of the supply."""

_MEMBRANES = ("match", "mismatch")
_SOURCES = ("Vsupply", "Vdd", "Vgates", "Vreset", "Vrows", "Vtrigger", "Vclock")


class RaceDetails(NamedTuple):
    """Names the entries of `Read.details` for a race neuron.

    Attributes:
        match_mv: The voltage of the membrane that the matches charge, when the latch starts.
        mismatch_mv: The same for the mismatches.
        pulse_ns: The width of the pulse that leaves the pulse generator.
        latch_share: The difference between the latch's outputs, as a fraction of the supply.
        rail_ns: The width of the pulse on the first cell's rail. It is 0 if that cell is idle.
        rail_ends_ns: When that rail is low again, counted from the start of the read.
        pulse_pj: The energy of the pulse generators, which is a part of the clocks' energy.
    """

    match_mv: float
    mismatch_mv: float
    pulse_ns: float
    latch_share: float
    rail_ns: float
    rail_ends_ns: float
    pulse_pj: float

    @classmethod
    def of(cls, read: Read) -> "RaceDetails":
        """Return the details of a read."""
        return cls(*(value or 0.0 for value in read.details))

    @property
    def lead_mv(self) -> float:
        """Return how far the matches' membrane stands above the other."""
        return self.match_mv - self.mismatch_mv

    @property
    def is_undecided(self) -> bool:
        return self.latch_share < _DECIDED


def _width_ns(waves: Waves, node: str, volts: float, start: float, stop: float) -> float:
    """Return how long a pulse on a node stays above `volts`."""
    return waves.stays_above(node, volts, start, stop) - (
        waves.reaches(node, volts, start, stop) or 0
    )


@dataclass(frozen=True)
class RaceStimulus:
    """Describes how a race neuron is wired and driven during a read.

    A read has three phases: a pulse on the rows charges the membranes, the latch decides, and the
    reset empties the membranes. `Read.spike_ns` is None if the latch reads a 1.

    Attributes:
        size: The number of cells in the array.
        vdd_v: The nominal supply of the latch and the gates.
        v0_v: The nominal supply from which the cells charge the membranes.
        capacitance_pf: The capacitor of each membrane, without the wire.
        charge_ns: The time from the start of a read to the latch's clock.
        latch_ns: The time that the latch gets to decide.
        reset_ns: How long the reset lasts.
        load: What each row's driver drives. With None, the rows are driven by ideal sources.
    """

    size: int
    vdd_v: float
    v0_v: float
    capacitance_pf: float
    charge_ns: float
    latch_ns: float
    reset_ns: float
    load: RowLoad | None = None

    @property
    def cycle_ns(self) -> float:
        """Return the time from one read to the next."""
        return self.charge_ns + self.latch_ns + self.reset_ns

    def wiring(self) -> str:
        farads = f"{self.capacitance_pf + WIRE_FF_PER_CELL * self.size / 1e3:.9g}p"
        lines = ["Vsupply supply 0 0", "Vdd vdd 0 0", "Vgates gates 0 0"]
        lines += [f"V{name} {name} 0 pwl(0 0 1 0)" for name in ("trigger", "clock", "reset")]
        lines.append("Xlatch match mismatch one zero clock vdd latch")
        lines += [f"C{node} {node} 0 1.5f" for node in ("one", "zero")]  # the next gate's load
        for node in _MEMBRANES:
            lines += [f"C{node} {node} 0 {farads}", f"X{node} {node} reset reset"]
        return "\n".join([*lines, *cell_wiring(self.size, " ".join(_MEMBRANES)), *self._rows()])

    def _rows(self) -> list[str]:
        """Return the lines of the pulse generators, and of all that carries a pulse to the rows."""
        if self.load is None:
            generator = ["Xpulse trigger pulse gates pulse", "Cpulse pulse 0 1.5f"]
            return [*generator, *ideal_rows(self.size)]
        groups = -(-self.size // _ROWS_FOR_A_PULSE)
        rails = np.reshape(rails_of(self.size), (self.size, 2))
        lines = []
        for number, group in enumerate(np.array_split(rails, groups)):
            pulse = f"pulse{number or ''}"
            lines.append(f"X{pulse} trigger {pulse} gates pulse")
            lines += driven_rows(group.ravel().tolist(), pulse, self.load)
        return lines

    def reads(
        self, session: NgspiceSession, products: Integers, condition: Condition
    ) -> list[Read]:
        """Run the reads, and repeat them with ten times finer steps if a latch is undecided.

        Long steps of Gear's integration method can hold a fast latch at its metastable point, which
        does not happen on a real chip.
        """
        found = self.reads_in_steps(session, products, condition, _LONGEST_STEP_NS)
        if any(RaceDetails.of(read).is_undecided for read in found):
            found = self.reads_in_steps(session, products, condition, _LONGEST_STEP_NS / 10)
        return found

    def reads_in_steps(
        self, session: NgspiceSession, products: Integers, condition: Condition, step_ns: float
    ) -> list[Read]:
        """Run the reads in one transient with a time step of at most `step_ns`."""
        vdd = self.vdd_v * condition.supply
        length = self.charge_ns + self.latch_ns
        starts = (0.1 + self.cycle_ns * np.arange(len(products))).tolist()
        sources: dict[str, Waveform] = {
            "Vsupply": self.v0_v * condition.supply,
            "Vdd": vdd,
            "Vgates": vdd,
            "Vhigh": vdd,
            "Vrows": vdd if self.load else 0.0,
            "Vtrigger": pulses(starts, length, 0, vdd),
            "Vreset": pulses(starts, length, vdd, 0),
            "Vclock": pulses([x + self.charge_ns for x in starts], self.latch_ns, vdd, 0),
        }
        changes = [start + length for start in starts]  # the inputs change as the reset begins
        sources |= row_selects(products, changes, False, vdd if self.load else 1.0)
        vectors = [f"v({node})" for node in (*_MEMBRANES, "one", "zero", "pulse", "x0", "y0")]
        vectors += [f"i({source})" for source in dict.fromkeys([*_SOURCES, *self._gate_meters()])]
        stop = starts[-1] + self.cycle_ns
        waves = session.transient(sources, condition.temperature, stop, step_ns, vectors)
        return [self._measured(waves, start, condition) for start in starts]

    def _gate_meters(self) -> list[str]:
        """Return the sources through which the current into the cells' gates flows."""
        return [f"Vgate{rail}" for rail in rails_of(self.size)] if self.load else ["Vrows"]

    def _measured(self, waves: Waves, start: float, condition: Condition) -> Read:
        """Return the read that begins at `start`."""
        vdd = self.vdd_v * condition.supply
        span = (start - 0.05, start - 0.05 + self.cycle_ns)
        latched = start + self.charge_ns - 0.02
        end = start + self.charge_ns + self.latch_ns
        output = waves.at("one", end - 0.02) - waves.at("zero", end - 0.02)

        array = waves.drawn_pj("Vsupply", self.v0_v * condition.supply, *span)
        latch = waves.drawn_pj("Vdd", vdd, *span)
        reset = waves.driven_pj("Vreset", vdd, *span)
        gates = sum(waves.driven_pj(meter, vdd, *span) for meter in self._gate_meters())
        clock = waves.driven_pj("Vclock", vdd, *span)
        pulse = waves.driven_pj("Vtrigger", vdd, *span) + waves.drawn_pj("Vgates", vdd, *span)
        on_chip = None
        if self.load:
            shared = pulse + waves.drawn_pj("Vrows", vdd, *span)
            on_chip = array + latch + reset + clock + shared / self.load.columns

        details = RaceDetails(
            match_mv=1e3 * waves.at("match", latched),
            mismatch_mv=1e3 * waves.at("mismatch", latched),
            pulse_ns=_width_ns(waves, "pulse", vdd / 2, span[0], end),
            latch_share=abs(output) / vdd,
            rail_ns=max(_width_ns(waves, x, vdd / 2, span[0], end) for x in ("x0", "y0")),
            rail_ends_ns=max(waves.stays_above(x, vdd / 4, start, end) for x in ("x0", "y0")),
            pulse_pj=pulse,
        )
        return Read(
            spike_ns=None if output > 0 else end - start,
            residue_mv=1e3 * max(abs(waves.at(node, span[0])) for node in _MEMBRANES),
            emptied_ns=max(waves.stays_above(x, EMPTY_MV / 1e3, end, span[1]) for x in _MEMBRANES),
            energies_pj=(array, latch, reset, gates, clock + pulse),
            details=tuple(details),
            on_chip_pj=on_chip,
        )
