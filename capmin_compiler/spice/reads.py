"""Describes the reads of an array in ngspice: their inputs, their waveforms and their results.

A read computes one sum on an array of cells, which charge a capacitor called the membrane. Several
reads follow each other in one transient analysis. Each cell gets its input from a row of two wires
(rails): x is high for +1, and y for -1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmin_compiler.hardware.levels import Integers
from capmin_compiler.spice.session import Waveform

WIRE_FF_PER_CELL = 1.0
"""The capacitance of a membrane's wire, which is about five micrometres long for each cell."""

EDGE_NS = 0.02
EMPTY_MV = 5.0
"""The voltage below which a membrane counts as empty. A reset must last until it is reached."""

PARTS = ("array", "comparator", "reset", "rows", "clocks")


@dataclass(frozen=True)
class Pattern:
    """Says how many of an array's cells mismatch and how many are idle in one read.

    Attributes:
        mismatches: The number of cells whose input differs from their weight.
        idle: The number of cells whose input is 0. All remaining cells match.
        number: Selects one of many random arrangements of the cells with these counts.
    """

    mismatches: int
    idle: int = 0
    number: int = 0

    def products(self, size: int, seed: int) -> Integers:
        """Return each cell's product of input and weight: -1 (mismatch), 0 (idle) or 1 (match)."""
        counts = (self.mismatches, self.idle, size - self.mismatches - self.idle)
        rng = np.random.default_rng([seed, self.mismatches, self.idle, self.number])
        return rng.permutation(np.repeat([-1, 0, 1], counts))


@dataclass(frozen=True)
class Read:
    """Holds the measurements of one simulated read.

    Attributes:
        spike_ns: The time from the start of the read to the spike, or None if there was no spike.
        residue_mv: The voltage that the previous read left on the membrane.
        emptied_ns: How long the reset after this read took to empty the membrane.
        energies_pj: The energy of each part of the circuit, in the order of PARTS.
        details: Further measurements, which each kind of neuron defines. The time of an event
            counts from the start of the read, and is None if the event did not happen within it.
        on_chip_pj: The read's whole energy on a chip, with its share of the row drivers and their
            wires. It is None if the rows were driven by ideal sources.
    """

    spike_ns: float | None
    residue_mv: float
    emptied_ns: float
    energies_pj: tuple[float, ...]
    details: tuple[float | None, ...]
    on_chip_pj: float | None = None


@dataclass(frozen=True)
class RowLoad:
    """Says what one row's driver must drive: a cell and a piece of wire in each column.

    Attributes:
        columns: The number of columns that share the driver.
        wire_ff: The capacitance of the wire across one cell.
    """

    columns: int
    wire_ff: float


def rails_of(size: int) -> list[str]:
    """Return the names of the rails of `size` cells."""
    return [f"{side}{cell}" for cell in range(size) for side in "xy"]


def cell_wiring(size: int, membranes: str) -> list[str]:
    """Return the netlist lines of `size` cells, and of the sources that select their rails.

    `membranes` names the nodes that the cells charge.
    """
    lines = ["Vhigh high 0 0", "Vrows rows 0 0"]
    lines += [f"V{rail} s{rail} 0 pwl(0 0 1 0)" for rail in rails_of(size)]
    for cell in range(size):
        weight = "high 0" if cell % 2 else "0 high"  # half are +1, to use both transistor stacks
        lines.append(f"Xcell{cell} supply {membranes} x{cell} y{cell} {weight} cell")
    return lines


def ideal_rows(size: int) -> list[str]:
    """Return the lines that make each selected rail an ideal copy of the node `pulse`.

    The source Vrows carries the current of all rails, so that their energy can be measured.
    """
    return [f"B{rail} {rail} rows v=v(pulse)*v(s{rail})" for rail in rails_of(size)]


def driven_rows(rails: Sequence[str], pulse: str, load: RowLoad) -> list[str]:
    """Return the lines of a buffer for the node `pulse`, and of a driver and wire for each rail.

    Only one column is built from transistors. The source Vgate<rail> measures the current into its
    cell, and a controlled source draws that current again for each of the other columns. Vrows
    supplies the buffer and the drivers.
    """
    rows = len(rails) // 2
    line = f"{pulse}_line"
    lines = [
        f"X{line} {pulse} {line} rows pulse_buffer rows={rows} columns={load.columns}",
        f"C{line} {line} 0 {rows * load.wire_ff:.6g}f",
    ]
    for rail in rails:
        lines += [
            f"X{rail} {line} s{rail} w{rail} rows driver columns={load.columns}",
            f"C{rail} w{rail} 0 {load.columns * load.wire_ff:.6g}f",
            f"Vgate{rail} {rail} w{rail} 0",
            f"F{rail} 0 w{rail} Vgate{rail} {load.columns - 1}",
        ]
    return lines


def row_selects(
    products: Integers, changes_ns: Sequence[float], half_idle: bool, volts: float = 1.0
) -> dict[str, Waveform]:
    """Return the waveforms that select each cell's rails, given the products by [read, cell].

    The inputs change from read i to the next at `changes_ns[i]`. If `half_idle` is set, every
    second idle cell has both rails high, so that it conducts. A selected rail has `volts`.
    """
    inputs = products * np.where(np.arange(products.shape[1]) % 2, 1, -1)
    both = half_idle & (inputs == 0) & (np.cumsum(inputs == 0, axis=1) % 2 == 1)
    selects: dict[str, Waveform] = {}
    for rail, high in (("x", (inputs > 0) | both), ("y", (inputs < 0) | both)):
        for cell, values in enumerate((volts * high.T).tolist()):
            corners = [(0.0, values[0])]
            for time, before, after in zip(changes_ns, values, values[1:], strict=False):
                corners += [(time, before), (time + 5 * EDGE_NS, after)] * (before != after)
            selects[f"V{rail}{cell}"] = [*corners, (changes_ns[-1] + 1, values[-1])]
    return selects


def pulses(starts_ns: Sequence[float], width_ns: float, rest: float, active: float) -> Waveform:
    """Return a waveform that goes from `rest` to `active` volts for `width_ns` at each start.

    The start and the width refer to the midpoints of the edges.
    """
    corners = [(0.0, rest)]
    for start in starts_ns:
        for middle, before, after in ((start, rest, active), (start + width_ns, active, rest)):
            corners += [(middle - EDGE_NS / 2, before), (middle + EDGE_NS / 2, after)]
    return corners
