"""Reads that follow each other in one transient: their patterns, their rows and their results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capmin_compiler.hardware.levels import Integers
from capmin_compiler.spice.session import Waveform

WIRE_FF_PER_CELL = 1.0
"""A membrane's wire, about five micrometres for each cell."""

EDGE_NS = 0.02
EMPTY_MV = 5.0
"""A reset lasts until a membrane is below this."""

PARTS = ("array", "comparator", "reset", "rows", "clocks")


@dataclass(frozen=True)
class Pattern:
    """So many cells mismatch, and so many are idle. Another `number` takes other cells."""

    mismatches: int
    idle: int = 0
    number: int = 0

    def products(self, size: int, seed: int) -> Integers:
        counts = (self.mismatches, self.idle, size - self.mismatches - self.idle)
        rng = np.random.default_rng([seed, self.mismatches, self.idle, self.number])
        return rng.permutation(np.repeat([-1, 0, 1], counts))


@dataclass(frozen=True)
class Read:
    """Times count from the read's start, and are None if nothing happened within it.

    `residue_mv` is what the read before left, and `emptied_ns` how long its own reset needed.
    `energies_pj` follow PARTS. A kind of neuron may add `details`.
    """

    spike_ns: float | None
    residue_mv: float
    emptied_ns: float
    energies_pj: tuple[float, ...]
    details: tuple[float | None, ...]


def row_wiring(size: int, membranes: str) -> list[str]:
    """Each row follows the node `pulse` if it is selected. Vrows carries the current of all."""
    lines = ["Vhigh high 0 0", "Vrows rows 0 0"]
    for cell in range(size):
        for rail in (f"x{cell}", f"y{cell}"):
            lines += [
                f"V{rail} s{rail} 0 pwl(0 0 1 0)",
                f"B{rail} {rail} rows v=v(pulse)*v(s{rail})",
            ]
        weight = "high 0" if cell % 2 else "0 high"  # half are +1, so that both stacks serve
        lines.append(f"Xcell{cell} supply {membranes} x{cell} y{cell} {weight} cell")
    return lines


def row_selects(
    products: Integers, changes_ns: Sequence[float], half_idle: bool
) -> dict[str, Waveform]:
    """From products by [read, cell]. With `half_idle`, every second idle cell conducts."""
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
    """Half way up at each start, and half way down after the width."""
    corners = [(0.0, rest)]
    for start in starts_ns:
        for middle, before, after in ((start, rest, active), (start + width_ns, active, rest)):
            corners += [(middle - EDGE_NS / 2, before), (middle + EDGE_NS / 2, after)]
    return corners
