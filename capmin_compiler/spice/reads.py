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
    """

    spike_ns: float | None
    residue_mv: float
    emptied_ns: float
    energies_pj: tuple[float, ...]
    details: tuple[float | None, ...]


def row_wiring(size: int, membranes: str) -> list[str]:
    """Return the netlist lines of `size` cells and their row drivers.

    A selected rail follows the node `pulse`. The source Vrows carries the current of all rows, so
    that their energy can be measured. `membranes` names the nodes that the cells charge.
    """
    lines = ["Vhigh high 0 0", "Vrows rows 0 0"]
    for cell in range(size):
        for rail in (f"x{cell}", f"y{cell}"):
            lines += [
                f"V{rail} s{rail} 0 pwl(0 0 1 0)",
                f"B{rail} {rail} rows v=v(pulse)*v(s{rail})",
            ]
        weight = "high 0" if cell % 2 else "0 high"  # half are +1, to use both transistor stacks
        lines.append(f"Xcell{cell} supply {membranes} x{cell} y{cell} {weight} cell")
    return lines


def row_selects(
    products: Integers, changes_ns: Sequence[float], half_idle: bool
) -> dict[str, Waveform]:
    """Return the waveforms that select each cell's rails, given the products by [read, cell].

    The inputs change from read i to the next at `changes_ns[i]`. If `half_idle` is set, every
    second idle cell has both rails high, so that it conducts.
    """
    inputs = products * np.where(np.arange(products.shape[1]) % 2, 1, -1)
    both = half_idle & (inputs == 0) & (np.cumsum(inputs == 0, axis=1) % 2 == 1)
    selects: dict[str, Waveform] = {}
    for rail, high in (("x", (inputs > 0) | both), ("y", (inputs < 0) | both)):
        for cell, values in enumerate(high.T.astype(float).tolist()):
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
